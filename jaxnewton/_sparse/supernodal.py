"""A sparse Cholesky factor, stored so that its arithmetic is that of dense blocks."""

from typing import NamedTuple

import numpy as np

from jaxnewton._sparse.cholmod import analyse
from jaxnewton._sparse.extra import kernels
from jaxnewton._sparse.pattern import Pattern


class Supernodes(NamedTuple):
    """Runs of columns that have the same rows below their diagonal block.

    Supernode s has the columns `first[s]:first[s + 1]`, the rows from `rows[row_starts[s]]` on, and
    a column-major block from `values[value_starts[s]]` on. `owner` maps a column to its supernode.
    """

    first: np.ndarray
    row_starts: np.ndarray
    rows: np.ndarray
    value_starts: np.ndarray
    owner: np.ndarray


class Cholesky:
    """The factor `L` of `H[order][:, order]`, for one matrix on the pattern at a time."""

    def __init__(self, pattern: Pattern) -> None:
        self._kernels = kernels()
        self.order, starts, rows = analyse(pattern)
        self._nodes = nodes = _supernodes(starts, rows)
        rank = np.argsort(self.order)
        self._places = _places(nodes, rank[pattern.rows], rank[pattern.cols])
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


def _supernodes(starts: np.ndarray, rows: np.ndarray) -> Supernodes:
    counts = np.diff(starts)
    n = counts.size
    continues = (counts[:-1] == counts[1:] + 1) & (rows[starts[:-2] + 1] == np.arange(1, n))
    first = np.flatnonzero(np.concatenate([[True], ~continues, [True]]))
    heights, widths = counts[first[:-1]], np.diff(first)
    row_starts = np.append(0, np.cumsum(heights))
    kept = np.arange(row_starts[-1]) + np.repeat(starts[first[:-1]] - row_starts[:-1], heights)
    owner = np.repeat(np.arange(widths.size), widths)
    value_starts = np.append(0, np.cumsum(heights * widths))
    return Supernodes(first, row_starts, rows[kept].astype(np.int64), value_starts, owner)


def _places(nodes: Supernodes, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """Where the factor stores each entry (i, j), or its mirror image."""
    n, heights = nodes.owner.size, np.diff(nodes.row_starts)
    row, col = np.maximum(i, j), np.minimum(i, j)
    node = nodes.owner[col]
    keys = np.repeat(np.arange(heights.size), heights) * n + nodes.rows
    slot = np.searchsorted(keys, node * n + row) - nodes.row_starts[node]
    places: np.ndarray = nodes.value_starts[node] + (col - nodes.first[node]) * heights[node] + slot
    return places
