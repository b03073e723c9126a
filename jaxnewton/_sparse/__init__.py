"""Sparse Hessians: where the entries are, and how to get their values from a few products.

A sparse Hessian is a `Pattern`, which is static, and a 1-D array of values on that pattern.
"""
