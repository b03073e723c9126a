"""Curvature of a sparse Hessian, given as its values on a fixed pattern.

This file gives the calls of the host's factor their shapes and their derivatives.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnewton._sparse.factor import Factoriser
from jaxnewton._sparse.hessian import index_array, matvec, take, to_bcoo
from jaxnewton._sparse.on_host import on_host
from jaxnewton._sparse.pattern import Pattern


@dataclasses.dataclass(frozen=True)
class Sparse:
    """A `Curvature`."""

    pattern: Pattern

    def empty(self, x: Array) -> Array:
        return jnp.zeros(self.pattern.size, x.dtype)

    def times(self, h: Array, v: Array) -> Array:
        return matvec(h, v, self.pattern)

    def diagonal(self, h: Array) -> Array:
        return take(h, index_array(self.pattern.starts[:-1]))

    def masked(self, h: Array, rows: Array, columns: Array, identity: bool = False) -> Array:
        i, j = index_array(self.pattern.rows), index_array(self.pattern.cols)
        rest = (i == j).astype(h.dtype) if identity else 0
        return jnp.where(take(rows, i) & take(columns, j), h, rest)

    def restrict(self, h: Array, free: Array) -> Array:
        return self.masked(h, free, free, identity=True)

    def factor_solve(self, h: Array, shift: Array, rhs: Array) -> tuple[Array, Array]:
        shift = jnp.broadcast_to(shift, (self.pattern.n,))
        solution, pivots = on_host(
            Factoriser.factor_solve, self.pattern, [rhs.shape, shift.shape], h, shift, rhs
        )
        return solution, pivots

    def solve_indefinite(self, h: Array, b: Array) -> tuple[Array, Array]:
        (solution,) = on_host(Factoriser.solve, self.pattern, [b.shape], h, b)
        return solution, ~jnp.all(jnp.isfinite(solution))

    def solve(self, h: Array, b: Array) -> Array:
        """`H^-1 b`, differentiable to any order. NaN if H is singular."""
        solution: Array = lax.custom_linear_solve(
            lambda v: matvec(h, v, self.pattern),
            b,
            lambda _, rhs: self.solve_indefinite(h, rhs)[0],
            symmetric=True,
        )
        return solution

    def logdet(self, h: Array) -> Array:
        """`log(det(H))`, differentiable once. NaN unless H is positive definite."""
        return _logdet(self.pattern, h)

    def export(self, h: Array) -> Any:
        return to_bcoo(h, self.pattern)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _logdet(pattern: Pattern, h: Array) -> Array:
    return on_host(Factoriser.logdet, pattern, [()], h)[0]


@_logdet.defjvp
def _logdet_jvp(
    pattern: Pattern, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    value, gradient = _logdet_and_gradient(pattern, *primals)
    return value, jnp.sum(gradient * tangents[0])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _logdet_and_gradient(pattern: Pattern, h: Array) -> list[Array]:
    return on_host(Factoriser.logdet_and_gradient, pattern, [(), h.shape], h)


@_logdet_and_gradient.defjvp
def _no_second_derivative(pattern: Pattern, primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "A sparse log-determinant has no second derivative: it would need the whole inverse. "
        'Take differences of the gradient instead, as minimize does with hess="fd".'
    )
