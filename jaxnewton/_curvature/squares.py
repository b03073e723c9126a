"""The Hessian of a sum of squares, stored as a stack of three matrices.

They are J'J; the rest of the Hessian, S; and the triangular factor R of J. Forming J'J squares the
condition number, so where that would cost digits the solves go through R. Elsewhere R is zero.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxnewton._curvature.dense import Dense
from jaxnewton._tracing.types import rarely

GRAM, SECOND_ORDER, FACTOR = range(3)
# R is not needed if each pivot of J'J is over its diagonal entry times eps to this power.
WELL_CONDITIONED = 0.4


@dataclasses.dataclass(frozen=True)
class Squares(Dense):
    plain: Dense
    # J has lost rank if J'J, scaled to a unit diagonal, has an eigenvalue below this.
    least: Any
    # A result shows `J'J + S` and its inverse, in place of J'J and its inverse.
    shows_whole: bool = False

    def empty(self, x: Array) -> Array:
        return jnp.zeros((3, x.size, x.size), x.dtype)

    def diagonal(self, h: Array) -> Array:
        """That of J'J, which is never negative. NaN where that of S is not finite."""
        gram, rest = self.plain.diagonal(h[GRAM]), self.plain.diagonal(h[SECOND_ORDER])
        return jnp.where(jnp.isfinite(rest), gram, jnp.nan)

    def restrict(self, h: Array, free: Array) -> Array:
        rest = jnp.where(free[:, None] & free[None], h[SECOND_ORDER], 0)
        # `_inverse_root` gives a held parameter the row that its column of R now lacks.
        factor = jnp.where(free[None], h[FACTOR], 0)
        return jnp.stack([self.plain.restrict(h[GRAM], free), rest, factor])

    def needs_factor(self, gram: Array) -> Array:
        """Whether J'J is finite, but too ill-conditioned to be solved with."""
        diagonal = self.plain.diagonal(gram)
        _, pivots = self.plain.factor_solve(gram, jnp.zeros_like(diagonal), diagonal[None])
        least = float(jnp.finfo(gram.dtype).eps) ** WELL_CONDITIONED * diagonal
        return ~jnp.all(pivots > least) & jnp.isfinite(jnp.sum(gram))

    def factor_solve(self, h: Array, shift: Array, rhs: Array) -> tuple[Array, Array]:
        """This fails, as an indefinite matrix does, where the shift leaves J short of full rank."""

        def through_factor() -> tuple[Array, Array]:
            root = self._inverse_root(h, shift)
            inner = self.product(root.T, h[SECOND_ORDER], root)
            middle, none = jnp.eye(len(root), dtype=h.dtype) + inner, jnp.zeros_like(shift)
            solved, pivots = self.plain.factor_solve(middle, none, self.product(rhs, root))
            return self.product(solved, root.T), pivots / jnp.diagonal(root) ** 2

        quickly = self.plain.factor_solve(h[GRAM] + h[SECOND_ORDER], shift, rhs)
        return rarely(jnp.any(h[FACTOR] != 0), through_factor, quickly)

    def times(self, h: Array, v: Array) -> Array:
        by_factor = _times(h[FACTOR].T, _times(h[FACTOR], v))
        return jnp.where(jnp.any(h[FACTOR] != 0), by_factor, _times(h[GRAM], v)) + _times(
            h[SECOND_ORDER], v
        )

    def solve(self, h: Array, b: Array) -> Array:
        def by_factor(_: object, rhs: Array) -> Array:
            return self.factor_solve(lax.stop_gradient(h), jnp.zeros_like(rhs), rhs[None])[0][0]

        product = functools.partial(_times, h[GRAM] + h[SECOND_ORDER])
        solution: Array = lax.custom_linear_solve(product, b, by_factor, symmetric=True)
        return solution

    def inverse(self, h: Array) -> Array:
        """The inverse of what `export` gives."""
        fixed = lax.stop_gradient(h)
        if self.shows_whole:
            identity = jnp.eye(h.shape[-1], dtype=h.dtype)
            solved = self.factor_solve(fixed, jnp.zeros_like(identity[0]), identity)[0]
            return _as_inverse(self.export(h), self.plain.export(solved))

        def through_factor() -> Array:
            root = self._inverse_root(fixed, jnp.zeros_like(fixed[0, 0]))
            return _product(root, root.T)

        quickly = self.plain.inverse(fixed[GRAM])
        return _as_inverse(h[GRAM], rarely(jnp.any(fixed[FACTOR] != 0), through_factor, quickly))

    def export(self, h: Array) -> Array:
        return self.plain.export(h[GRAM] + h[SECOND_ORDER] if self.shows_whole else h[GRAM])

    def factor(self, matrix: Array) -> Array:
        """The R of a QR factorisation."""
        # The zero rows keep R square when there are fewer residuals than parameters.
        rows, columns = matrix.shape
        return jnp.linalg.qr(jnp.pad(matrix, ((0, max(0, columns - rows)), (0, 0))), mode="r")

    def inverse_factor(self, matrix: Array) -> Array:
        return solve_triangular(self.factor(matrix), jnp.eye(matrix.shape[1], dtype=matrix.dtype))

    def product(self, *matrices: Array) -> Array:
        return _product(*matrices)

    def _inverse_root(self, h: Array, shift: Array) -> Array:
        """The triangular W with `W W' = (J'J + shift)^-1`. NaN if that is singular."""
        diagonal = self.plain.diagonal(h[GRAM])
        added = shift + jnp.where(jnp.all(h[FACTOR] == 0, axis=0), diagonal, 0)
        root = self.inverse_factor(jnp.concatenate([h[FACTOR], jnp.diag(jnp.sqrt(added))]))
        inflation = jnp.sum((root * jnp.sqrt(diagonal + shift)[:, None]) ** 2, axis=1)
        return jnp.where(jnp.max(inflation) * self.least < 1, root, jnp.nan)


def with_second_order(h: Array, term: Array) -> Array:
    return jnp.stack([h[GRAM], term, h[FACTOR]])


@jax.custom_jvp
def _as_inverse(matrix: Array, inverse: Array) -> Array:
    """`inverse`, with the derivatives of the inverse of `matrix`."""
    return inverse


@_as_inverse.defjvp
def _as_inverse_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    inverse = _as_inverse(*primals)
    finite = jnp.where(jnp.isfinite(inverse), inverse, 0)
    return inverse, -_product(finite, tangents[0], finite)


def _times(matrix: Array, v: Array) -> Array:
    return jnp.sum(matrix * v[None], axis=1)


def _product(*matrices: Array) -> Array:
    return functools.reduce(functools.partial(jnp.matmul, precision="highest"), matrices)
