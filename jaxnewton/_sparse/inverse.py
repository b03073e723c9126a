"""The selected inverse: the entries of H^-1 on the pattern of H's factor.

With H = L D L^T and Z = H^-1, Takahashi's recurrence goes from the last column to the first:

    Z[below, j] = -Z[below, below] @ L[below, j]
    Z[j, j]     = 1 / D[j] - L[below, j] @ Z[below, j]

where `below` is the rows of L's column j under the diagonal. Every entry that it reads is on the
pattern of L, so it takes about twice the arithmetic of the factorisation.
"""

from typing import NamedTuple

import numpy as np

from jaxnewton._sparse.extra import compiled


class Triangle(NamedTuple):
    """The LDL^T factor of `H[order][:, order]`, by sorted columns, with D on L's diagonal."""

    order: np.ndarray
    starts: np.ndarray
    rows: np.ndarray
    values: np.ndarray

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """Solve for each row of `rhs`."""
        solution = np.empty_like(rhs)
        for b, x in zip(rhs, solution, strict=True):
            permuted = b[self.order]
            compiled(_substitute)(self.starts, self.rows, self.values, permuted)
            x[self.order] = permuted
        return solution

    def inverse_at(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """`H^-1[rows, cols]`, for entries on the pattern of H."""
        n, longest = self.order.size, np.diff(self.starts).max()
        inverse = np.empty_like(self.values)
        block, slot = np.empty(longest * longest), np.full(n, -1)
        compiled(_takahashi)(self.starts, self.rows, self.values, inverse, block, slot)

        rank = np.empty_like(self.order)
        rank[self.order] = np.arange(n)
        i, j = rank[rows], rank[cols]
        entries = np.empty(rows.size)
        lower = (np.maximum(i, j), np.minimum(i, j))
        compiled(_look_up)(self.starts, self.rows, inverse, *lower, entries)
        return entries


def _takahashi(
    starts: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    inverse: np.ndarray,
    block: np.ndarray,
    slot: np.ndarray,
) -> None:
    """Fill `inverse`, one supernode (a run of columns with the same rows below) at a time.

    A supernode's part of Z is gathered into the dense `block` once, so that the arithmetic has no
    indirect addressing. `slot` maps a row of L to its place in the block, and is -1 elsewhere.
    """
    end = starts.size - 1
    while end > 0:
        first = end - 1
        while (
            first > 0
            and starts[first] - starts[first - 1] == starts[first + 1] - starts[first] + 1
            and rows[starts[first - 1] + 1] == first
        ):
            first -= 1
        members = rows[starts[first] : starts[first + 1]]
        size, width = members.size, end - first

        for a in range(size):
            slot[members[a]] = a
        for a in range(width, size):
            for p in range(starts[members[a]], starts[members[a] + 1]):
                if slot[rows[p]] >= 0:
                    block[a * size + slot[rows[p]]] = inverse[p]
                if rows[p] == members[size - 1]:
                    break
        for a in range(size):
            slot[members[a]] = -1

        for a in range(width - 1, -1, -1):
            start, count = starts[first + a], size - a - 1
            factor = values[start + 1 : start + 1 + count]
            column = block[a * size + a + 1 : (a + 1) * size]
            for b in range(count):
                column[b] = 0.0
            # The block holds one triangle, so each of its columns also serves as a row.
            for b in range(count):
                corner = (a + 1 + b) * (size + 1)
                known = block[corner + 1 : corner + count - b]
                factor_tail, column_tail = factor[b + 1 :], column[b + 1 :]
                weight = factor[b]
                total = block[corner] * weight
                for c in range(known.size):
                    total += known[c] * factor_tail[c]
                    column_tail[c] -= known[c] * weight
                column[b] -= total
            diagonal = 1.0 / values[start]
            for b in range(count):
                diagonal -= factor[b] * column[b]
                inverse[start + 1 + b] = column[b]
            inverse[start] = block[a * size + a] = diagonal
        end = first


def _look_up(
    starts: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    wanted_rows: np.ndarray,
    wanted_cols: np.ndarray,
    found: np.ndarray,
) -> None:
    for e in range(found.size):
        low, high = starts[wanted_cols[e]], starts[wanted_cols[e] + 1]
        while high - low > 1:
            middle = (low + high) // 2
            if rows[middle] > wanted_rows[e]:
                high = middle
            else:
                low = middle
        found[e] = values[low]


def _substitute(starts: np.ndarray, rows: np.ndarray, values: np.ndarray, x: np.ndarray) -> None:
    """Overwrite `x` with `(L D L^T)^-1 x`."""
    for j in range(x.size):
        for p in range(starts[j] + 1, starts[j + 1]):
            x[rows[p]] -= values[p] * x[j]
    for j in range(x.size - 1, -1, -1):
        total = x[j] / values[starts[j]]
        for p in range(starts[j] + 1, starts[j + 1]):
            total -= values[p] * x[rows[p]]
        x[j] = total
