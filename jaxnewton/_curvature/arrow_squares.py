"""The Hessian of a sum of squares whose J'J is an arrow. So are R and its inverse, W."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxnewton._curvature.arrow import Arrow, ArrowCurvature, small_product
from jaxnewton._curvature.squares import Squares, inverse_of_upper


@dataclasses.dataclass(frozen=True)
class ArrowSquares(Squares):
    plain: ArrowCurvature

    @property
    def arrow(self) -> Arrow:
        return self.plain.arrow

    def factor(self, matrix: Array) -> Array:
        return jnp.asarray(self.arrow.factor(jnp, matrix))

    def _inverse_with(self, factor: Array, added: Array) -> Array:
        arrow, k = self.arrow, self.arrow.width
        (rows, corner), (own, shared) = arrow.parts(factor), arrow.split(added)
        below = own[..., None] * jnp.eye(k, arrow.size, dtype=own.dtype)[None]
        both = arrow.factor(jnp, jnp.concatenate([rows, below], 1), corner, jnp.diag(shared))
        rows, corner = arrow.parts(both)
        blocks, corner = jax.vmap(inverse_of_upper)(rows[..., :k]), inverse_of_upper(corner)
        across = -small_product(small_product(blocks, rows[..., k:]), corner[None])
        return arrow.stored(jnp, jnp.concatenate([blocks, across], -1), corner)

    def _upper_times(self, upper: Array, v: Array) -> Array:
        rows, corner = self.arrow.parts(upper)
        own = jnp.sum(rows * self.arrow.spread(jnp, v)[:, None], -1)
        return self.arrow.join(jnp, own, jnp.sum(corner * self.arrow.split(v)[1][None], 1))

    def _lower_times(self, upper: Array, v: Array) -> Array:
        (rows, corner), (own, shared) = self.arrow.parts(upper), self.arrow.split(v)
        sums, k = jnp.sum(rows * own[..., None], 1), self.arrow.width
        total = sums[:, k:].sum(0) + jnp.sum(corner * shared[:, None], 0)
        return self.arrow.join(jnp, sums[:, :k], total)

    def _congruent(self, root: Array, matrix: Array) -> Array:
        arrow, (rows, corner) = self.arrow, self.arrow.parts(matrix)
        own, shared = arrow.parts(root)
        roots = arrow.principal(jnp, own, shared[None], is_triangular=True)
        each = arrow.principal(jnp, rows, jnp.zeros_like(corner)[None])
        each, k = functools.reduce(small_product, (roots.mT, each, roots)), arrow.width
        corner = each[:, k:, k:].sum(0) + super()._congruent(shared, corner)
        return arrow.stored(jnp, each[:, :k], corner)

    def _congruent_back(self, root: Array, matrix: Array) -> Array:
        """The entries of `W M W'` on the arrow, which read only those of M on it."""
        arrow, (rows, corner) = self.arrow, self.arrow.parts(matrix)
        own, shared = arrow.parts(root)
        roots = arrow.principal(jnp, own, shared[None], is_triangular=True)
        each = own, arrow.principal(jnp, rows, corner[None]), roots.mT
        corner = super()._congruent_back(shared, corner)
        return arrow.stored(jnp, functools.reduce(small_product, each), corner)

    def _change_of_inverse(self, matrix: Array, inverse: Array, change: Array) -> Array:
        """`-H^-1 dH H^-1` needs entries off the arrow, so differentiate the elimination."""
        is_definite = jnp.all(jnp.isfinite(inverse))
        safe = self.plain.restrict(matrix, jnp.broadcast_to(is_definite, matrix.shape[-1]))
        tangent: Array = jax.jvp(self.plain.inverse, (safe,), (change,))[1]
        return jnp.where(is_definite, tangent, 0)
