"""Group the columns of a symmetric matrix so that one product per group reveals every entry.

Variables are ranked by falling degree, and entry (i, j) is read in the row of the later one, from
the product for the colour of the earlier one. That colour must occur only once in that row. A
dense row ranks first, so only its diagonal entry is read from it: it costs one colour, not n.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxnewton._sparse.extra import compiled
from jaxnewton._sparse.pattern import CACHED_PATTERNS, Pattern


class Colouring(NamedTuple):
    """Stored entry e is element `entry_row[e]` of `H @ (colours == entry_colour[e])`."""

    n_colours: int
    colours: np.ndarray
    entry_colour: np.ndarray
    entry_row: np.ndarray


@functools.lru_cache(CACHED_PATTERNS)
def colour(pattern: Pattern) -> Colouring:
    rows, cols, (colours, rank) = pattern.rows, pattern.cols, _greedy(pattern, _colour_greedily)
    row_is_later = rank[rows] > rank[cols]
    earlier, later = np.where(row_is_later, cols, rows), np.where(row_is_later, rows, cols)
    return Colouring(int(colours.max()) + 1, colours, colours[earlier], later)


def colour_apart(pattern: Pattern) -> np.ndarray:
    """Colours that only differ between neighbours. For the pattern of J'J, they suffice for J."""
    return _greedy(pattern, _colour_apart)[0]


def _greedy(pattern: Pattern, loops: Callable[..., None]) -> tuple[np.ndarray, np.ndarray]:
    """The colour and the rank of each variable."""
    import scipy.sparse

    n, rows, cols = pattern.n, pattern.rows, pattern.cols
    degree = np.bincount(rows, minlength=n) + np.bincount(cols, minlength=n)
    rank = np.empty(n, np.int32)
    rank[np.argsort(-degree, kind="stable")] = np.arange(n)

    half = scipy.sparse.csr_array((np.ones(pattern.size, bool), (rank[rows], rank[cols])), (n, n))
    graph = half + half.T
    graph.sort_indices()
    by_rank = np.empty(n, np.int32)
    compiled(loops)(graph.indptr, graph.indices, by_rank, np.full(n, -1, np.int32))
    return by_rank[rank], rank


def _colour_apart(
    starts: np.ndarray, neighbours: np.ndarray, colours: np.ndarray, barred_for: np.ndarray
) -> None:
    for vertex in range(colours.size):
        for other in neighbours[starts[vertex] : starts[vertex + 1]]:
            if other < vertex:
                barred_for[colours[other]] = vertex
        colours[vertex] = 0
        while barred_for[colours[vertex]] == vertex:
            colours[vertex] += 1


def _colour_greedily(
    starts: np.ndarray, neighbours: np.ndarray, colours: np.ndarray, barred_for: np.ndarray
) -> None:
    """Give each vertex in turn the lowest colour that is not yet read in any row it touches."""
    for vertex in range(colours.size):
        for p in range(starts[vertex], starts[vertex + 1]):
            row = neighbours[p]
            for q in range(starts[row], starts[row + 1]):
                other = neighbours[q]
                if other > row or other >= vertex:
                    break
                barred_for[colours[other]] = vertex
        lowest = 0
        while barred_for[lowest] == vertex:
            lowest += 1
        colours[vertex] = lowest
