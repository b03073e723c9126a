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

from jaxnewton._curvature.qr import triangle_of
from jaxnewton._tracing.types import rarely

GRAM, SECOND_ORDER, FACTOR = range(3)
# R is not needed if each pivot of J'J is over its diagonal entry times eps to this power.
WELL_CONDITIONED = 0.4


@dataclasses.dataclass(frozen=True)
class NormalEquations:
    """The first two matrices alone, in the storage of `plain`, which may be sparse."""

    plain: Any

    def empty(self, x: Array) -> Array:
        return jnp.stack([self.plain.empty(x)] * 2)

    def diagonal(self, h: Array) -> Array:
        """That of J'J, which is never negative. NaN where that of S is not finite."""
        gram, rest = self.plain.diagonal(h[GRAM]), self.plain.diagonal(h[SECOND_ORDER])
        return jnp.where(jnp.isfinite(rest), gram, jnp.nan)

    def restrict(self, h: Array, free: Array) -> Array:
        rest = self.plain.masked(h[SECOND_ORDER], free, free)
        return jnp.stack([self.plain.restrict(h[GRAM], free), rest])

    def factor_solve(self, h: Array, shift: Array, rhs: Array) -> tuple[Array, Array]:
        solved: tuple[Array, Array] = self.plain.factor_solve(h[GRAM] + h[SECOND_ORDER], shift, rhs)
        return solved

    def times(self, h: Array, v: Array) -> Array:
        product: Array = self.plain.times(h[GRAM] + h[SECOND_ORDER], v)
        return product

    def solve(self, h: Array, b: Array) -> Array:
        def by_factor(_: object, rhs: Array) -> Array:
            return self.factor_solve(lax.stop_gradient(h), jnp.zeros_like(rhs), rhs[None])[0][0]

        product = functools.partial(NormalEquations.times, self, h)
        solution: Array = lax.custom_linear_solve(product, b, by_factor, symmetric=True)
        return solution

    def export(self, h: Array) -> Any:
        return self.plain.export(h[GRAM])


@dataclasses.dataclass(frozen=True)
class Squares(NormalEquations):
    """The methods from `factor` on know how a triangular matrix is stored."""

    # J has lost rank if J'J, scaled to a unit diagonal, has an eigenvalue below this.
    least: Any
    # A result shows `J'J + S` and its inverse, in place of J'J and its inverse.
    shows_whole: bool = False

    def empty(self, x: Array) -> Array:
        return jnp.zeros((3, *self.plain.empty(x).shape), x.dtype)

    def restrict(self, h: Array, free: Array) -> Array:
        # `_inverse_root` gives a held parameter the row that its column of R now lacks.
        factor = self.plain.masked(h[FACTOR], jnp.ones_like(free), free)
        return jnp.concatenate([super().restrict(h, free), factor[None]])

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
            turned = jax.vmap(self._lower_times, (None, 0))(root, rhs)
            inner = self._congruent(root, h[SECOND_ORDER])
            solved, pivots = self.plain.factor_solve(inner, jnp.ones_like(shift), turned)
            solved = jax.vmap(self._upper_times, (None, 0))(root, solved)
            return solved, pivots / self.plain.diagonal(root) ** 2

        return rarely(jnp.any(h[FACTOR] != 0), through_factor, super().factor_solve(h, shift, rhs))

    def times(self, h: Array, v: Array) -> Array:
        by_factor = self._lower_times(h[FACTOR], self._upper_times(h[FACTOR], v))
        gram = jnp.where(jnp.any(h[FACTOR] != 0), by_factor, self.plain.times(h[GRAM], v))
        return jnp.add(gram, self.plain.times(h[SECOND_ORDER], v))

    def inverse(self, h: Array) -> Array:
        """The inverse of what `export` gives."""
        fixed, zeros = lax.stop_gradient(h), jnp.zeros(h.shape[-1], h.dtype)

        def through_factor() -> Array:
            root = self._inverse_root(fixed, zeros)
            middle = self.plain.restrict(root, zeros != 0)  # The identity.
            if self.shows_whole:
                middle = self.plain.inverse(middle + self._congruent(root, fixed[SECOND_ORDER]))
            return self._congruent_back(root, middle)

        quickly = self.plain.inverse(self._shown(fixed))
        inverse = rarely(jnp.any(fixed[FACTOR] != 0), through_factor, quickly)
        # `least` may be traced.
        return as_inverse(dataclasses.replace(self, least=None), self._shown(h), inverse)

    def export(self, h: Array) -> Any:
        return self.plain.export(self._shown(h))

    def _shown(self, h: Array) -> Array:
        return h[GRAM] + h[SECOND_ORDER] if self.shows_whole else h[GRAM]

    def _inverse_root(self, h: Array, shift: Array) -> Array:
        """The triangular W with `W W' = (J'J + shift)^-1`. NaN if that is singular."""
        diagonal, ones = self.plain.diagonal(h[GRAM]), jnp.ones_like(shift)
        is_empty = self._lower_times(jnp.abs(h[FACTOR]), ones) == 0
        root = self._inverse_with(h[FACTOR], jnp.sqrt(shift + jnp.where(is_empty, diagonal, 0)))
        inflation = self._upper_times(root * root, ones) * (diagonal + shift)
        return jnp.where(jnp.max(inflation) * self.least < 1, root, jnp.nan)

    def factor(self, matrix: Array) -> Array:
        """The R of J."""
        return jnp.asarray(triangle_of(jnp, matrix))

    def _inverse_with(self, factor: Array, added: Array) -> Array:
        """The inverse of R, once the rows of `diag(added)` have joined it."""
        return inverse_of_upper(self.factor(jnp.concatenate([factor, jnp.diag(added)])))

    def _upper_times(self, upper: Array, v: Array) -> Array:
        return jnp.sum(upper * v[None], axis=1)

    def _lower_times(self, upper: Array, v: Array) -> Array:
        """Its transpose times v."""
        return jnp.sum(upper.T * v[None], axis=1)

    def _congruent(self, root: Array, matrix: Array) -> Array:
        return matrix_product(root.T, matrix, root)

    def _congruent_back(self, root: Array, matrix: Array) -> Array:
        return matrix_product(root, matrix, root.T)

    def _change_of_inverse(self, matrix: Array, inverse: Array, change: Array) -> Array:
        finite = jnp.where(jnp.isfinite(inverse), inverse, 0)
        return -matrix_product(finite, change, finite)


def with_second_order(h: Array, term: Array) -> Array:
    return jnp.stack([term if k == SECOND_ORDER else h[k] for k in range(len(h))])


def inverse_of_upper(upper: Array) -> Array:
    return solve_triangular(upper, jnp.eye(len(upper), dtype=upper.dtype))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_inverse(squares: Squares, matrix: Array, inverse: Array) -> Array:
    """`inverse`, with the derivatives of the inverse of `matrix`."""
    return inverse


@as_inverse.defjvp
def _as_inverse_jvp(
    squares: Squares, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    inverse = as_inverse(squares, *primals)
    return inverse, squares._change_of_inverse(primals[0], inverse, tangents[0])


def matrix_product(*matrices: Array) -> Array:
    return functools.reduce(functools.partial(jnp.matmul, precision="highest"), matrices)
