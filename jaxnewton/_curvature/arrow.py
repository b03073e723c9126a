"""An arrow: a symmetric matrix with a small block for each member, and a border that all share.

    | A1        B1 |
    |     A2    B2 |      Only the blocks and the Schur complement C - sum(Bi' Ai^-1 Bi) are
    | B1' B2'   C  |      factorised, so cost and memory are linear in the members.

Each parameter keeps its row of `[Ai, Bi]`, or of `[0, C]` if it is shared. These are the columns of
one array, whose long axis so lies in order. An upper triangular factor is stored in the same way.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnewton._curvature.choose import dense_curvature
from jaxnewton._curvature.dense import Dense
from jaxnewton._curvature.qr import triangle_of


@dataclasses.dataclass(frozen=True)
class Arrow:
    """Each member has `width` parameters. x holds the first of every member, and so on; then
    the shared ones.

    Its methods take NumPy's or JAX's arrays, with any leading axes.
    """

    members: int
    width: int
    shared: int

    @property
    def size(self) -> int:
        """The number of parameters that one member reads."""
        return self.width + self.shared

    def split(self, x: Any) -> tuple[Any, Any]:
        own = self.members * self.width
        return x[..., :own].reshape(*x.shape[:-1], self.width, self.members).mT, x[..., own:]

    def join(self, xp: Any, own: Any, shared: Any) -> Any:
        return xp.concatenate([*(own[..., j] for j in range(self.width)), shared], -1)

    def spread(self, xp: Any, x: Any) -> Any:
        """A row for each member: its own entries, and then the shared ones."""
        own, shared = self.split(x)
        repeated = xp.broadcast_to(shared[..., None, :], (*own.shape[:-1], self.shared))
        return xp.concatenate([own, repeated], -1)

    def gather(self, xp: Any, rows: Any) -> Any:
        """The transpose of `spread`: the shared entries add up."""
        return self.join(xp, rows[..., : self.width], rows[..., self.width :].sum(-2))

    def seed(self, xp: Any, step: Any) -> Any:
        """The step in x that moves every member's parameters by `step`."""
        shape = (*step.shape[:-1], self.members, self.width)
        own = xp.broadcast_to(step[..., None, : self.width], shape)
        return self.join(xp, own, step[..., self.width :])

    def parts(self, h: Any) -> tuple[Any, Any]:
        """Each member's `[A, B]`, and C."""
        own, shared = self.split(h)
        return own.swapaxes(-3, -2).mT, shared[..., self.width :, :].mT

    def stored(self, xp: Any, rows: Any, corner: Any) -> Any:
        """The inverse of `parts`."""
        zeros = xp.zeros((*corner.shape[:-1], self.width), corner.dtype)
        return self.join(xp, rows.mT.swapaxes(-3, -2), xp.concatenate([zeros, corner], -1).mT)

    def assemble(self, xp: Any, matrices: Any) -> Any:
        """The sum of one matrix for each member, over the parameters that it reads."""
        k = self.width
        return self.stored(xp, matrices[..., :k, :], matrices[..., k:, k:].sum(-3))

    def factor(self, xp: Any, jacobian: Any, *shared_rows: Any) -> Any:
        """The R of J, from each member's rows. What its own R leaves is factorised with all."""
        own, k = triangle_of(xp, jacobian), self.width
        left = own[..., k:, k:].reshape(*own.shape[:-3], -1, self.shared)
        corner = triangle_of(xp, xp.concatenate([left, *shared_rows], -2))
        return self.stored(xp, own[..., :k, :], corner)

    def principal(self, xp: Any, rows: Any, corner: Any, is_triangular: bool = False) -> Any:
        """For each member, `[[A, B], [B', C]]`. `corner` has an axis for the members."""
        below = rows[..., self.width :].mT
        below = xp.zeros_like(below) if is_triangular else below
        corners = xp.broadcast_to(corner, (*below.shape[:-1], self.shared))
        return xp.concatenate([rows, xp.concatenate([below, corners], -1)], -2)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ArrowMatrix:
    """As a result shows it. Of an inverse, these are the entries that lie on the arrow."""

    values: Any
    arrow: Arrow = dataclasses.field(metadata={"static": True})


@dataclasses.dataclass(frozen=True)
class ArrowCurvature:
    arrow: Arrow
    max_small: int

    def empty(self, x: Array) -> Array:
        return jnp.zeros((self.arrow.size, x.size), x.dtype)

    def diagonal(self, h: Array) -> Array:
        (rows, corner), diagonal = self.arrow.parts(h), Dense().diagonal
        blocks = jnp.stack([rows[:, j, j] for j in range(self.arrow.width)], -1)
        return self.arrow.join(jnp, blocks, diagonal(corner))

    def times(self, h: Array, v: Array) -> Array:
        (rows, corner), (own, shared) = self.arrow.parts(h), self.arrow.split(v)
        across = jnp.sum(rows[..., self.arrow.width :] * own[..., None], (0, 1))
        upper = jnp.sum(rows * self.arrow.spread(jnp, v)[:, None], -1)
        return self.arrow.join(jnp, upper, across + Dense().times(corner, shared))

    def masked(self, h: Array, rows: Array, columns: Array, identity: bool = False) -> Array:
        arrow = self.arrow
        (upper, corner), (own, shared) = arrow.parts(h), arrow.split(rows)
        rest = identity * np.eye(arrow.size, dtype=h.dtype)
        kept = own[..., None] & arrow.spread(jnp, columns)[:, None]
        upper = jnp.where(kept, upper, rest[None, : arrow.width])
        corner = Dense().masked(corner, shared, arrow.split(columns)[1], identity)
        return arrow.stored(jnp, upper, corner)

    def restrict(self, h: Array, free: Array) -> Array:
        return self.masked(h, free, free, identity=True)

    def factor_solve(self, h: Array, shift: Array, rhs: Array) -> tuple[Array, Array]:
        arrow, (rows, corner) = self.arrow, self.arrow.parts(h)
        (own_shift, shared_shift), (own, shared) = arrow.split(shift), arrow.split(rhs)
        blocks, across = rows[..., : arrow.width], rows[..., arrow.width :].mT
        both = jnp.concatenate([across, own.swapaxes(0, 1)], 1)
        solved, own_pivots = jax.vmap(self._block.factor_solve)(blocks, own_shift, both)
        # B' A^-1 B, and below it B' A^-1 times each right-hand side.
        taken = jnp.sum(solved[:, :, None] * across[:, None], (0, 3))
        outer, pivots = self._corner.factor_solve(
            corner - taken[: arrow.shared], shared_shift, shared - taken[arrow.shared :]
        )
        coupling, inner = solved[:, : arrow.shared], solved[:, arrow.shared :].swapaxes(0, 1)
        inner -= jnp.sum(coupling[None] * outer[:, None, :, None], 2)
        return arrow.join(jnp, inner, outer), arrow.join(jnp, own_pivots, pivots)

    def inverse(self, h: Array) -> Array:
        """The entries of `H^-1` that lie on the arrow. NaN unless H is positive definite."""
        (rows, corner), k = self.arrow.parts(h), self.arrow.width
        inverses = jax.vmap(self._block.inverse)(rows[..., :k])
        coupling = small_product(inverses, rows[..., k:])
        corner = self._corner.inverse(corner - small_product(rows[..., k:].mT, coupling).sum(0))
        across = -small_product(coupling, corner[None])
        blocks = inverses - small_product(across, coupling.mT)
        return self.export(self.arrow.stored(jnp, jnp.concatenate([blocks, across], -1), corner))

    def export(self, h: Array) -> Array:
        (rows, corner), k = self.arrow.parts(h), self.arrow.width
        blocks = (rows[..., :k] + rows[..., :k].mT) / 2
        rows = jnp.concatenate([blocks, rows[..., k:]], -1)
        return self.arrow.stored(jnp, rows, Dense().export(corner))

    @property
    def _block(self) -> Dense:
        return dense_curvature(self.arrow.width, self.max_small)

    @property
    def _corner(self) -> Dense:
        return dense_curvature(self.arrow.shared, self.max_small)


def eliminate(xp: Any, rows: Any, held: Any, least: float) -> tuple[Any, Any]:
    """Each member's `B' A^-1 B` from its `[A, B]`, and which of its parameters took no part.

    Those are the `held` ones, and any whose pivot is under the share `least` of its diagonal entry.
    """
    width, taken, skipped = held.shape[-1], 0, []
    smallest = least * xp.diagonal(rows, axis1=-2, axis2=-1)
    for j in range(width):
        row, pivot = rows[..., 0, 1:], rows[..., 0, :1]
        skipped.append(held[..., j, None] | (pivot <= smallest[..., j, None]))
        row = xp.where(skipped[-1], 0, row) / xp.sqrt(xp.where(skipped[-1], 1, pivot))
        outer, left = row[..., None] * row[..., None, :], width - j - 1
        rows, taken = rows[..., 1:, 1:] - outer[..., :left, :], taken + outer[..., left:, left:]
    return taken, xp.concatenate(skipped, -1)


def small_product(a: Array, b: Array) -> Array:
    """`a @ b` for stacks of small matrices, which XLA's own product would take one at a time."""
    return jnp.sum(a[..., None] * b[..., None, :, :], -2)
