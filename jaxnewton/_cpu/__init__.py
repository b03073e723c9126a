"""The native path: solves as machine code for this CPU, through llvmlite.

Delete this folder and everything still works, more slowly. docs/architecture.md is its map.
"""
