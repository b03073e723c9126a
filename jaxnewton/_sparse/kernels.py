"""The loops of the supernodal factor, compiled by Numba. Importing this needs the sparse extra.

A supernode's block is `[L1; L2]`: a triangle of `width` rows, and `below` further rows. Those rows
cross in a dense square of later supernodes, which factorising updates and inverting reads.
"""

import numpy as np

from jaxnewton._sparse import blas
from jaxnewton._sparse.extra import compiled, one_blas_thread
from jaxnewton._sparse.supernodes import Supernodes

_LETTERS = np.frombuffer(b"LRNT", np.uint8)
_NUMBERS = np.array([0.0, 1.0, -1.0])
_L, _R, _N, _T = range(4)
# Byte offsets into `_NUMBERS`, and into the sizes that are passed to BLAS.
_ZERO, _ONE, _MINUS_ONE = 0, 8, 16
_WIDTH, _BELOW, _HEIGHT, _INFO = 0, 4, 8, 12


def factorise(nodes: Supernodes, values: np.ndarray, square: np.ndarray, slots: np.ndarray) -> bool:
    """Overwrite a matrix with its factor, and say whether it was positive definite."""
    sizes = np.zeros(4, np.int32)
    addresses = (a.ctypes.data for a in (_LETTERS, _NUMBERS, sizes, values, square))
    with one_blas_thread():
        return bool(_factorise(nodes, values, square, slots, sizes, *addresses))


def invert(
    nodes: Supernodes, values: np.ndarray, square: np.ndarray, panel: np.ndarray, slots: np.ndarray
) -> None:
    """Overwrite a factor with `Z = H^-1` on its pattern, by Takahashi's recurrence.

    From the last supernode to the first, with `Y = L2 L1^-1`: `Z2 = -Z[below, below] Y` and
    `Z1 = (L1 L1')^-1 - Y' Z2`. That takes about twice the arithmetic of the factorisation.
    """
    sizes = np.zeros(4, np.int32)
    addresses = (a.ctypes.data for a in (_LETTERS, _NUMBERS, sizes, values, square, panel))
    with one_blas_thread():
        _invert(nodes, values, square, panel, slots, sizes, *addresses)


@compiled
def _exchange(
    nodes: Supernodes,
    values: np.ndarray,
    square: np.ndarray,
    slots: np.ndarray,
    node: int,
    reads: np.bool_,
) -> None:
    """Read the lower triangle of `square` from where the node's rows cross, or subtract it."""
    first, row_starts, rows, value_starts, owner = nodes
    top = row_starts[node] + first[node + 1] - first[node]
    below = row_starts[node + 1] - top
    target = -1
    for b in range(below):
        column = rows[top + b]
        if owner[column] != target:
            target = owner[column]
            low = row_starts[target] + column - first[target]
            for c in range(b, below):
                high = row_starts[target + 1]
                while rows[low] != rows[top + c]:
                    middle = (low + high) >> 1
                    if rows[middle] > rows[top + c]:
                        high = middle
                    else:
                        low = middle
                slots[c] = low - row_starts[target]
                low += 1
        height = row_starts[target + 1] - row_starts[target]
        start = value_starts[target] + (column - first[target]) * height
        for c in range(b, below):
            # Unsigned indices spare the test for negative ones.
            there, here = np.uint64(start + slots[np.uint64(c)]), np.uint64(b * below + c)
            if reads:
                square[here] = values[there]
            else:
                values[there] -= square[here]


@compiled
def _factorise(
    nodes: Supernodes,
    values: np.ndarray,
    square: np.ndarray,
    slots: np.ndarray,
    sizes: np.ndarray,
    letter: int,
    number: int,
    size: int,
    at: int,
    square_at: int,
) -> bool:
    first, row_starts, _, value_starts, _ = nodes
    left, right, plain, turned = letter + _L, letter + _R, letter + _N, letter + _T
    lower, zero, one = left, number + _ZERO, number + _ONE
    w, m, h = size + _WIDTH, size + _BELOW, size + _HEIGHT
    for node in range(first.size - 1):
        width, height = first[node + 1] - first[node], row_starts[node + 1] - row_starts[node]
        start, below = value_starts[node], height - width
        if width == 1:
            if not values[start] > 0:
                return False
            values[start] = np.sqrt(values[start])
            for b in range(below):
                values[start + 1 + b] /= values[start]
                for c in range(b + 1):
                    square[c * below + b] = values[start + 1 + b] * values[start + 1 + c]
        else:
            sizes[0], sizes[1], sizes[2] = width, below, height
            l1, l2 = at + 8 * start, at + 8 * (start + width)
            blas.potrf(lower, w, l1, h, size + _INFO)
            if sizes[3]:
                return False
            if below:
                blas.trsm(right, lower, turned, plain, m, w, one, l1, h, l2, h)
                blas.syrk(lower, plain, m, w, one, l2, h, zero, square_at, m)
        if below:
            _exchange(nodes, values, square, slots, node, np.bool_(False))
    return True


@compiled
def _invert(
    nodes: Supernodes,
    values: np.ndarray,
    square: np.ndarray,
    panel: np.ndarray,
    slots: np.ndarray,
    sizes: np.ndarray,
    letter: int,
    number: int,
    size: int,
    at: int,
    square_at: int,
    y: int,
) -> None:
    first, row_starts, _, value_starts, _ = nodes
    left, right, plain, turned = letter + _L, letter + _R, letter + _N, letter + _T
    lower, zero, one, minus_one = left, number + _ZERO, number + _ONE, number + _MINUS_ONE
    w, m, h = size + _WIDTH, size + _BELOW, size + _HEIGHT
    for node in range(first.size - 2, -1, -1):
        width, height = first[node + 1] - first[node], row_starts[node + 1] - row_starts[node]
        start, below = value_starts[node], height - width
        if below:
            _exchange(nodes, values, square, slots, node, np.bool_(True))
        for a in range(width):
            for b in range(below):
                panel[a * below + b] = values[start + a * height + width + b]
        if width == 1:
            diagonal = 1.0
            for b in range(below):
                total = 0.0
                for c in range(below):
                    total += square[c * below + b if c < b else b * below + c] * panel[c]
                values[start + 1 + b] = -total / values[start]
                diagonal += total * panel[b]
            values[start] = diagonal / (values[start] * values[start])
        else:
            sizes[0], sizes[1], sizes[2] = width, below, height
            l1, l2 = at + 8 * start, at + 8 * (start + width)
            if below:
                blas.trsm(right, lower, plain, plain, m, w, one, l1, h, y, m)
            blas.potri(lower, w, l1, h, size + _INFO)
            if below:
                blas.symm(left, lower, m, w, minus_one, square_at, m, y, m, zero, l2, h)
                blas.gemm(turned, plain, w, w, m, minus_one, y, m, l2, h, one, l1, h)


@compiled
def substitute(nodes: Supernodes, values: np.ndarray, x: np.ndarray, dense: np.ndarray) -> None:
    """Overwrite each row of `x` with `(L L')^-1` times it: forwards through L, then back."""
    first, row_starts, rows, value_starts, _ = nodes
    count = first.size - 1
    for turn in range(2 * count):
        node = turn if turn < count else 2 * count - 1 - turn
        width, top = first[node + 1] - first[node], row_starts[node]
        height = row_starts[node + 1] - top
        for k in range(x.shape[0]):
            for b in range(height):
                dense[b] = x[k, rows[top + b]]
            for step in range(width):
                a = step if turn < count else width - 1 - step
                start = value_starts[node] + a * height
                if turn < count:
                    dense[a] = known = dense[a] / values[start + a]
                    for b in range(a + 1, height):
                        dense[np.uint64(b)] -= values[np.uint64(start + b)] * known
                else:
                    total = 0.0
                    for b in range(a + 1, height):
                        total += values[np.uint64(start + b)] * dense[np.uint64(b)]
                    dense[a] = (dense[a] - total) / values[start + a]
            for b in range(height if turn < count else width):
                x[k, rows[top + b]] = dense[b]
