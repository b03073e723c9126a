"""Curvature of a sparse Hessian, given as its values on a fixed pattern.

The factorisation runs on the host, through `jax.pure_callback`, one member of a batch after
another. This file gives those calls their shapes and their derivatives.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnewton._sparse import Pattern, matvec, to_bcoo
from jaxnewton._sparse.factor import Factoriser, factoriser_for
from jaxnewton._sparse.hessian import index_array, take
from jaxnewton._tracing import host


@dataclasses.dataclass(frozen=True)
class Sparse:
    """Numerical trouble never raises: it shows as NaN or as a pivot that is not positive."""

    pattern: Pattern

    def empty(self, x: Array) -> Array:
        return jnp.zeros(self.pattern.size, x.dtype)

    def times(self, h: Array, v: Array) -> Array:
        return matvec(h, v, self.pattern)

    def diagonal(self, h: Array) -> Array:
        return take(h, index_array(self.pattern.starts[:-1]))

    def restrict(self, h: Array, free: Array) -> Array:
        rows, cols = index_array(self.pattern.rows), index_array(self.pattern.cols)
        return jnp.where(take(free, rows) & take(free, cols), h, (rows == cols).astype(h.dtype))

    def factor_solve(self, h: Array, shift: Array, rhs: Array) -> tuple[Array, Array]:
        """Solve `H + diag(shift)` for each row of `rhs`; also return the D of its LDL^T.

        The matrix is positive definite, and the solution valid, only if every pivot is positive.
        """
        shift = jnp.broadcast_to(shift, (self.pattern.n,))
        solution, pivots = _on_host(
            Factoriser.factor_solve, self.pattern, [rhs.shape, shift.shape], h, shift, rhs
        )
        return solution, pivots

    def solve_indefinite(self, h: Array, b: Array) -> tuple[Array, Array]:
        """`H^-1 b` for any symmetric H, and whether H is singular."""
        (solution,) = _on_host(Factoriser.solve, self.pattern, [b.shape], h, b)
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
    return _on_host(Factoriser.logdet, pattern, [()], h)[0]


@_logdet.defjvp
def _logdet_jvp(
    pattern: Pattern, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    value, gradient = _logdet_and_gradient(pattern, *primals)
    return value, jnp.sum(gradient * tangents[0])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _logdet_and_gradient(pattern: Pattern, h: Array) -> list[Array]:
    return _on_host(Factoriser.logdet_and_gradient, pattern, [(), h.shape], h)


@_logdet_and_gradient.defjvp
def _no_second_derivative(pattern: Pattern, primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "A sparse log-determinant has no second derivative: it would need the whole inverse. "
        'Take differences of the gradient instead, as minimize does with hess="fd".'
    )


def _on_host(
    method: Callable[..., Any], pattern: Pattern, shapes: list[tuple[int, ...]], *arrays: Array
) -> list[Array]:
    factoriser_for(pattern)  # Analyse now, so that a missing package raises an ordinary error.
    dtype = arrays[0].dtype
    outputs = jax.pure_callback(
        _HostCall(method, pattern, dtype),
        [jax.ShapeDtypeStruct(host.words_shape(shape, dtype), np.uint32) for shape in shapes],
        *(host.to_words(lax.stop_gradient(array).astype(dtype)) for array in arrays),
        vmap_method="sequential",
    )
    return [host.from_words(output, dtype) for output in outputs]


@dataclasses.dataclass(frozen=True)
class _HostCall:
    """Equal by content, unlike a closure, so that JAX can reuse what it compiled."""

    method: Callable[..., Any]
    pattern: Pattern
    dtype: np.dtype

    def __call__(self, *arrays: Array) -> list[np.ndarray]:
        host.check_interrupt()
        operands = [host.read_words(a, self.dtype).astype(np.float64, copy=False) for a in arrays]
        factoriser = factoriser_for(self.pattern)
        with factoriser.lock, np.errstate(all="ignore"):
            outputs = self.method(factoriser, *operands)
            return [host.write_words(output, self.dtype) for output in outputs]
