"""The ordering and the pattern of the factor, from AMD and CHOLMOD through CVXOPT's binding."""

import threading
from typing import Any

import numpy as np

from jaxnewton._sparse.extra import one_blas_thread, require
from jaxnewton._sparse.pattern import Pattern

# Use the ordering that is passed in. Where the factor is dense enough to gain, pad it with zeros
# so that runs of columns have the same rows.
_OPTIONS = {"nmethods": 1, "supernodal": 1}
# CVXOPT's code for the system x = P b.
_PERMUTE = 7

# CVXOPT has one CHOLMOD workspace and one set of options for the whole process.
_library_lock = threading.Lock()


def analyse(pattern: Pattern) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An order, and the column starts and sorted rows of the factor of `H[order][:, order]`."""
    cvxopt, n = require("cvxopt"), pattern.n
    cholmod: Any = require("cvxopt.cholmod")
    # As lists, since CVXOPT refuses the buffer format "q", which is int64's on Windows.
    rows, cols = pattern.rows.tolist(), pattern.cols.tolist()
    # CVXOPT shows a factor only once it has values, so factorise the identity on this pattern.
    ones = cvxopt.matrix((pattern.rows == pattern.cols).astype(float))
    matrix = cvxopt.spmatrix(ones, rows, cols, (n, n))
    order = cvxopt.matrix(np.arange(n, dtype=float))
    with _library_lock, one_blas_thread():
        theirs, cholmod.options = cholmod.options, _OPTIONS
        try:
            factor = cholmod.symbolic(matrix, p=require("cvxopt.amd").order(matrix))
            cholmod.numeric(matrix, factor)
            cholmod.solve(factor, order, sys=_PERMUTE)
            starts, rows, _ = cholmod.getfactor(factor).CCS
        finally:
            cholmod.options = theirs
    return np.asarray(order, np.int64).ravel(), np.asarray(starts).ravel(), np.asarray(rows).ravel()
