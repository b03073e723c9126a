"""A sparse Cholesky factor, stored so that its arithmetic is that of dense blocks."""

import numpy as np

from jaxnewton._sparse.cholmod import analyse
from jaxnewton._sparse.extra import require_all
from jaxnewton._sparse.pattern import Pattern

# Numba's caches from earlier releases look for `Supernodes` here.
from jaxnewton._sparse.supernodes import Supernodes, find_places, find_supernodes


class Cholesky:
    """The factor `L` of `H[order][:, order]`, for one matrix on the pattern at a time."""

    def __init__(self, pattern: Pattern) -> None:
        require_all()
        from jaxnewton._sparse import kernels  # It imports Numba.

        self._kernels = kernels
        self.order, starts, rows = analyse(pattern)
        nodes: Supernodes = find_supernodes(starts, rows)
        self._nodes = nodes
        rank = np.argsort(self.order)
        self._places = find_places(nodes, rank[pattern.rows], rank[pattern.cols])
        self._diagonal = self._places[pattern.starts[:-1]][self.order]
        self._values = np.empty(nodes.value_starts[-1])

        heights, widths = np.diff(nodes.row_starts), np.diff(nodes.first)
        below = heights - widths
        self._square = np.empty(below.max() ** 2)
        self._panel = np.empty(max(heights.max(), (below * widths).max()))
        self._slots = np.empty(below.max(), np.int64)

    def factorise(self, h: np.ndarray) -> np.ndarray:
        """The D of the LDL^T of the matrix; NaN unless that is positive definite."""
        if np.isfinite(h).all():
            self._values.fill(0)
            self._values[self._places] = h
            if self._kernels.factorise(self._nodes, self._values, self._square, self._slots):
                pivots: np.ndarray = self._values[self._diagonal] ** 2
                return pivots
        return np.full(self.order.size, np.nan)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """Solve for each row of `rhs`."""
        permuted, solution = rhs.take(self.order, axis=1), np.empty_like(rhs)
        self._kernels.substitute(self._nodes, self._values, permuted, self._panel)
        for row, values in zip(solution, permuted, strict=True):
            row[self.order] = values
        return solution

    def selected_inverse(self) -> np.ndarray:
        """The entries of `H^-1` on the pattern."""
        inverse = self._values.copy()
        self._kernels.invert(self._nodes, inverse, self._square, self._panel, self._slots)
        entries: np.ndarray = inverse[self._places]
        return entries
