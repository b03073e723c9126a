"""Factorise a small Hessian and solve, for all lanes at once."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnewton._cpu.graph import Graph
from jaxnewton._cpu.storage import Storage
from jaxnewton._cpu.values import Value, Values

T = TypeVar("T")

# Up to this size a loop costs more than its arithmetic.
_MAX_UNROLLED = 3


@dataclasses.dataclass(frozen=True)
class FactorSolve:
    """Gaussian elimination without pivoting: LDL^T, stable where H is positive definite."""

    # Whether to work on nodes, rather than on arrays.
    is_cheap: bool
    # If given, H is the vector of its stored entries.
    storage: Storage | None = None

    def avals(self, h: Any, shift: Any, rhs: Any) -> list[Any]:
        return [jax.core.ShapedArray(like.shape, h.dtype) for like in (rhs, shift)]

    def run(self, machine: Values, inputs: Sequence[Value]) -> list[Value]:
        avals = self.avals(*(value.aval for value in inputs))
        if self.is_cheap:
            h, shift, rhs = map(machine.nodes, inputs)
            if self.storage is not None:
                h = self.storage.nodes(h, machine.graph.hole(avals[0].dtype))
            results = _on_nodes(machine.graph, h, shift, rhs)
            return list(map(Value.of_nodes, avals, results))
        return list(map(machine.with_lanes, avals, _on_arrays(*map(machine.full, inputs))))


def _on_nodes(graph: Graph, h: np.ndarray, shift: np.ndarray, rhs: np.ndarray) -> list[np.ndarray]:
    n, op = len(h), graph.op
    a = np.concatenate([h, rhs.T], axis=1)
    for j in range(n):
        a[j, j] = op("add", a[j, j], shift[j])
    multipliers = {}
    for j in range(n):
        present = [k for k in range(j + 1, a.shape[1]) if a[j, k].name != "hole"]
        multipliers[j] = {i: op("div", a[j, i], a[j, j]) for i in present if i < n}
        for i, multiplier in multipliers[j].items():
            for k in present[present.index(i) :]:
                a[i, k] = op("sub", a[i, k], op("mul", multiplier, a[j, k]))
    solved = a[:, n:].T.copy()
    for y in solved:
        for j in reversed(range(n)):
            y[j] = op("div", y[j], a[j, j])
            for i, multiplier in multipliers[j].items():
                y[j] = op("sub", y[j], op("mul", multiplier, y[i]))
    return [solved, a.diagonal()]


@jax.jit
def _on_arrays(h: Array, shift: Array, rhs: Array) -> tuple[Array, Array]:
    """All arrays may have a further axis, last, for the lanes."""
    n = len(h)
    lane_axes = (1,) * (h.ndim - 2)
    columns = jnp.arange(n + len(rhs), dtype=jnp.int32).reshape(-1, *lane_axes)
    augmented = jnp.concatenate([h, jnp.swapaxes(rhs, 0, 1)], axis=1)

    def reduced_row(j: Any, upper: Array, pivots: Array) -> Array:
        # Row j of U = D L^T, from the rows above it. Those not yet computed are zero.
        # XLA computes a quotient once. A product it would fuse below, and then not vectorise.
        multipliers = _row(upper, j, axis=1) / pivots
        row = _row(augmented, j) + jnp.where(columns == j, _row(shift, j)[None], 0)
        return functools.reduce(
            lambda r, k: r - multipliers[k : k + 1] * upper[k], range(n - 1), row
        )

    def store(j: Any, upper: Array, pivots: Array, row: Array) -> tuple[Array, Array]:
        return _set_row(upper, j, row), _set_row(pivots, j, _row(row, j))

    def eliminate(j: Any, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # Each row is stored a turn late. Written as it is computed, it would cost a copy of U.
        done = store(j, *state)
        return *done, reduced_row(j + 1, *done)

    first = augmented[0] + jnp.where(columns == 0, shift[:1], 0)
    start = jnp.zeros_like(augmented), jnp.ones_like(h[0]), first
    upper, pivots = store(jnp.int32(n - 1), *_for_each(n - 1, eliminate, start))
    rows = columns[:n, None]

    def substitute(from_end: Any, y: Array) -> Array:
        j = n - 1 - from_end
        solved = (_row(y, j) / _row(pivots, j)[None])[None]
        reduced = y - _row(upper, j, axis=1)[:, None] * solved
        return jnp.where(rows < j, reduced, jnp.where(rows == j, solved, y))

    return jnp.swapaxes(_for_each(n, substitute, upper[:, n:]), 0, 1), pivots


def _for_each(count: int, body: Callable[[Any, T], T], state: T) -> T:
    return lax.fori_loop(
        0, count, lambda j, s: body(jnp.int32(j), s), state, unroll=count <= _MAX_UNROLLED
    )


def _row(array: Array, j: Any, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, j, axis, keepdims=False, allow_negative_indices=False)


def _set_row(array: Array, j: Any, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, row, j, 0, allow_negative_indices=False)
