"""Compiled code on disk, so that a new process need not trace and compile it again."""
