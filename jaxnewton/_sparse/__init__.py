"""Sparse Hessians: where the entries are, and how to get their values from a few products.

A sparse Hessian is a `Pattern`, which is static, and a 1-D array of values on that pattern.
"""

from jaxnewton._sparse.detection.detect import detect_pattern
from jaxnewton._sparse.hessian import (
    count_off_pattern,
    from_bcoo,
    matvec,
    misses_entries,
    sparse_hessian,
    to_bcoo,
    values_on_pattern,
)
from jaxnewton._sparse.matrix import inverse_diagonal, solve
from jaxnewton._sparse.pattern import Pattern, as_pattern

__all__ = [
    "Pattern",
    "as_pattern",
    "count_off_pattern",
    "detect_pattern",
    "from_bcoo",
    "inverse_diagonal",
    "matvec",
    "misses_entries",
    "solve",
    "sparse_hessian",
    "to_bcoo",
    "values_on_pattern",
]
