"""A small Hessian, factorised in plain array arithmetic.

LAPACK takes a batch one matrix at a time, while this code vectorises across it. Its loops are
rolled, so compile time does not grow with n.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxnewton._curvature import qr
from jaxnewton._curvature.dense import Dense

T = TypeVar("T")

# Above this size LAPACK is faster.
MAX_SMALL = 40
# Up to this size a loop costs more than its arithmetic.
_MAX_UNROLLED = 3


@dataclasses.dataclass(frozen=True)
class Small(Dense):
    def factor_solve(self, h: Array, shift: Array, rhs: Array) -> tuple[Array, Array]:
        return _eliminate(h, shift, rhs)

    def solve_by_qr(self, a: Array, b: Array) -> tuple[Array, Array]:
        return qr.by_reflections(a, b)

    def inverse(self, h: Array) -> Array:
        """By sweeping: exchange one variable at a time, which leaves minus the inverse."""
        axes = jnp.arange(len(h), dtype=jnp.int32)

        def sweep(j: Any, a: Array) -> Array:
            row = _row(a, j)
            pivot = _row(row, j)
            ratio = jnp.where(axes == j, -1, row) / jnp.where(pivot > 0, pivot, jnp.nan)
            swept = jnp.where(axes[None] == j, ratio[:, None], a - row[:, None] * ratio[None])
            return jnp.where(axes[:, None] == j, ratio[None], swept)

        return -self.export(_for_each(len(h), sweep, self.export(h)))


def _eliminate(h: Array, shift: Array, rhs: Array) -> tuple[Array, Array]:
    """Gaussian elimination without pivoting: LDL^T, stable where H is positive definite."""
    n = len(h)
    axes = jnp.arange(n, dtype=jnp.int32)
    shifted = h + jnp.where(axes[:, None] == axes[None], shift[None], 0)

    def clear_column(j: Any, a: Array) -> Array:
        row = _row(a, j)
        multipliers = row[:n] / _row(row, j)
        return jnp.where(axes[:, None] > j, a - multipliers[:, None] * row[None], a)

    upper = _for_each(n - 1, clear_column, jnp.concatenate([shifted, rhs.T], axis=1))
    pivots = Dense().diagonal(upper[:, :n])

    def substitute(from_end: Any, y: Array) -> Array:
        j = n - 1 - from_end
        solved = (_row(y, j) / _row(pivots, j))[None]
        reduced = y - _row(upper, j, axis=1)[:, None] * solved
        return jnp.where(axes[:, None] < j, reduced, jnp.where(axes[:, None] == j, solved, y))

    return _for_each(n, substitute, upper[:, n:]).T, pivots


def _for_each(count: int, body: Callable[[Any, T], T], state: T) -> T:
    return lax.fori_loop(
        0, count, lambda j, s: body(jnp.int32(j), s), state, unroll=count <= _MAX_UNROLLED
    )


def _row(array: Array, j: Any, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, j, axis, keepdims=False, allow_negative_indices=False)
