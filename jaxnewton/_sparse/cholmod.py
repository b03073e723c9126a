"""CHOLMOD, through CVXOPT's binding: the only file that knows which library factorises."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxnewton._sparse.extra import require
from jaxnewton._sparse.inverse import Triangle
from jaxnewton._sparse.pattern import Pattern

# Use the ordering that is passed in, and go supernodal when the factor is dense enough to gain.
_OPTIONS = {"nmethods": 1, "supernodal": 1}
# CVXOPT's codes for the systems D x = b and x = P b.
_SOLVE_DIAGONAL, _PERMUTE = 6, 7

# CVXOPT has one CHOLMOD workspace and one set of options for the whole process.
_library_lock = threading.Lock()


@contextlib.contextmanager
def _library() -> Iterator[Any]:
    cholmod: Any = require("cvxopt.cholmod")
    with _library_lock:
        theirs, cholmod.options = cholmod.options, _OPTIONS
        try:
            yield cholmod
        finally:
            cholmod.options = theirs


class Cholmod:
    """Factors of matrices that share a pattern, in the approximate minimum degree order."""

    def __init__(self, pattern: Pattern) -> None:
        cvxopt = require("cvxopt")
        self._dense = cvxopt.matrix
        self._n = pattern.n
        rows, cols = (cvxopt.matrix(a.astype(np.int64)) for a in (pattern.rows, pattern.cols))
        self._matrix = cvxopt.spmatrix(1.0, rows, cols, (self._n, self._n))
        self._order = require("cvxopt.amd").order(self._matrix)
        self.order = np.asarray(self._order).ravel()
        self._factor: Any = None
        self._supernodal = False

    def factorise(self, values: np.ndarray) -> np.ndarray:
        """The pivots of the new factor; NaN if the factorisation broke down."""
        if not np.isfinite(values).all():
            return np.full(self._n, np.nan)
        self._matrix.V = self._dense(values)
        with _library() as cholmod:
            if self._factor is None:
                self._factor = cholmod.symbolic(self._matrix, p=self._order)
            try:
                cholmod.numeric(self._matrix, self._factor)
            except ArithmeticError:
                return np.full(self._n, np.nan)
            # A supernodal factor is LL^T and any other is LDL^T. Only this call tells them apart.
            with contextlib.suppress(ValueError):
                pivots: np.ndarray = np.asarray(cholmod.diag(self._factor)).ravel() ** 2
                self._supernodal = True
                return pivots
        pivots = 1 / self.solve(np.ones((1, self._n)), _SOLVE_DIAGONAL)[0]
        return pivots

    def solve(self, rhs: np.ndarray, system: int = 0) -> np.ndarray:
        """Solve for each row of `rhs`."""
        columns = self._dense(0.0, rhs.shape[::-1])
        rows = np.asarray(columns).T
        rows[...] = rhs
        with _library() as cholmod:
            cholmod.solve(self._factor, columns, sys=system)
        return rows

    def release(self) -> Triangle:
        """Hand over the factor's entries.

        CVXOPT can only do so by emptying its factor. The next `factorise` lays out a new one, in
        the order already found.
        """
        order = self.solve(np.arange(self._n, dtype=float)[None], _PERMUTE)[0].astype(np.int64)
        factor, self._factor = self._factor, None
        with _library() as cholmod:
            starts, rows, values = (np.asarray(a).ravel() for a in cholmod.getfactor(factor).CCS)
        if self._supernodal:
            root_pivots = values[starts[:-1]]
            values /= np.repeat(root_pivots, np.diff(starts))
            values[starts[:-1]] = root_pivots**2
        return Triangle(order, starts, rows, values)
