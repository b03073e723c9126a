"""A dense Hessian, factorised by LAPACK or its accelerator counterparts."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import linalg

from jaxnewton._curvature import qr


@dataclasses.dataclass(frozen=True)
class Dense:
    def empty(self, x: Array) -> Array:
        return jnp.zeros(x.shape * 2, x.dtype)

    def times(self, h: Array, v: Array) -> Array:
        return jnp.sum(h * v[None], axis=1)

    def diagonal(self, h: Array) -> Array:
        n = h.shape[0]
        return lax.slice(h.reshape(n * n), (0,), (n * n,), (n + 1,))

    def masked(self, h: Array, rows: Array, columns: Array, identity: bool = False) -> Array:
        rest = jnp.eye(len(rows), dtype=h.dtype) if identity else 0
        return jnp.where(rows[:, None] & columns[None], h, rest)

    def restrict(self, h: Array, free: Array) -> Array:
        return self.masked(h, free, free, identity=True)

    def factor_solve(self, h: Array, shift: Array, rhs: Array) -> tuple[Array, Array]:
        factor = lax.linalg.cholesky(h + jnp.diag(shift), symmetrize_input=False)
        return linalg.cho_solve((factor, True), rhs.T).T, self.diagonal(factor) ** 2

    def solve_indefinite(self, h: Array, b: Array) -> tuple[Array, Array]:
        """By column-pivoted QR, on H equilibrated so that units do not decide its rank."""
        size = jnp.abs(self.diagonal(h))
        rows = jnp.max(jnp.abs(h), axis=1)
        scale = lax.rsqrt(jnp.where(size > 0, size, jnp.where(rows > 0, rows, 1)))
        scaled = h * scale[:, None] * scale[None]
        # A second pass, by rows, undoes the harm of a diagonal that is small by accident.
        rows = jnp.max(jnp.abs(scaled), axis=1)
        again = lax.rsqrt(jnp.where(rows > 0, rows, 1))
        scale, scaled = scale * again, scaled * again[:, None] * again[None]
        solution, pivots = self.solve_by_qr(scaled, scale * b)
        singular = ~(pivots[-1] > b.size * float(jnp.finfo(h.dtype).eps) * pivots[0])
        return scale * solution, singular

    def solve_by_qr(self, a: Array, b: Array) -> tuple[Array, Array]:
        # On a GPU, JAX's pivoted QR copies each matrix to the host.
        return lax.platform_dependent(a, b, cpu=qr.by_lapack, default=qr.by_reflections)

    def solve(self, h: Array, b: Array) -> Array:
        def by_factor(_: object, rhs: Array) -> Array:
            return self.factor_solve(lax.stop_gradient(h), jnp.zeros_like(rhs), rhs[None])[0][0]

        solution: Array = lax.custom_linear_solve(
            lambda v: jnp.sum(h * v[None], axis=1), b, by_factor, symmetric=True
        )
        return solution

    def inverse(self, h: Array) -> Array:
        """`H^-1`, differentiable. NaN unless H is positive definite."""
        inverse = linalg.cho_solve((lax.linalg.cholesky(h), True), jnp.eye(len(h), dtype=h.dtype))
        return self.export(inverse)

    def logdet(self, h: Array) -> Array:
        return 2 * jnp.sum(jnp.log(self.diagonal(lax.linalg.cholesky(h))))

    def export(self, h: Array) -> Array:
        return (h + h.T) / 2
