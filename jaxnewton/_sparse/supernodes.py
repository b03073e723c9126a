"""Where a sparse Cholesky factor keeps its entries."""

from typing import NamedTuple

import numpy as np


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


def find_supernodes(starts: np.ndarray, rows: np.ndarray) -> Supernodes:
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


def find_places(nodes: Supernodes, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """Where the factor stores each entry (i, j), or its mirror image."""
    n, heights = nodes.owner.size, np.diff(nodes.row_starts)
    row, col = np.maximum(i, j), np.minimum(i, j)
    node = nodes.owner[col]
    keys = np.repeat(np.arange(heights.size), heights) * n + nodes.rows
    slot = np.searchsorted(keys, node * n + row) - nodes.row_starts[node]
    places: np.ndarray = nodes.value_starts[node] + (col - nodes.first[node]) * heights[node] + slot
    return places
