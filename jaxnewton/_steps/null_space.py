"""Directions that keep a working set of linear constraints, and directions that change just one.

A `Basis` has n *slots*, each with a vector. A constraint of the working set holds a slot, whose
vector raises it by 1 and changes no other of the set. The vectors of the free slots change none:
they span the null space (Nocedal and Wright, section 15.3).

Every operation is an update of rank one, with the same shapes whatever the working set is.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnewton._tracing.types import like, select

FREE = -1


class Basis(NamedTuple):
    vectors: Array
    # The number of the constraint that holds each slot, or `FREE`.
    holders: Array

    @property
    def free(self) -> Array:
        return self.holders == FREE

    @property
    def null(self) -> Array:
        return jnp.where(self.free[:, None], self.vectors, 0)

    def coordinates(self, gradient: Array) -> Array:
        """The slope along each vector. Where the free ones are 0, the others are multipliers."""
        return times(self.vectors, gradient)

    def combine(self, lengths: Array) -> Array:
        return times(self.vectors.T, lengths)

    def holds(self, count: int) -> Array:
        """Which of the constraints hold a slot."""
        return jnp.any(self._pairs(count), axis=0)

    def in_slots(self, by_constraint: Array) -> Array:
        """Each holder's entry, and 0 in a free slot."""
        return jnp.sum(jnp.where(self._pairs(by_constraint.size), by_constraint[None], 0), axis=1)

    def by_constraint(self, in_slots: Array, count: int) -> Array:
        """Each constraint's entry, and 0 for one that holds no slot."""
        return jnp.sum(jnp.where(self._pairs(count), in_slots[:, None], 0), axis=0)

    def effects(self, normal: Array, error: float) -> Array:
        """What each vector does to a constraint. An effect that may be all error is 0."""
        terms = self.vectors * normal[None]
        return _unless_cancelled(jnp.sum(terms, axis=1), jnp.sum(jnp.abs(terms), axis=1), error)

    def updated(
        self, slot: Array, vector: Array, holder: Any, less: Array, error: float
    ) -> "Basis":
        """With a new `vector` in the `slot`, and the matrix `less` taken from the others."""
        others = _unless_cancelled(self.vectors - less, jnp.abs(less), error)
        vectors = jnp.where(slot[:, None], vector[None], others)
        return Basis(vectors, jnp.where(slot, like(self.holders, holder), self.holders))

    def _pairs(self, count: int) -> Array:
        return self.holders[:, None] == jnp.arange(count, dtype=jnp.int32)[None]


def eliminate(normals: Array, priority: Array, ease: Array, error: float) -> Basis:
    """The basis for those constraints whose `priority` is positive, less any that are redundant.

    Each takes the slot of the parameter that it is solved for, the one whose effect times its
    `ease` is greatest. So a free vector moves its own parameter by 1, and no other free one.
    Whether a constraint is redundant depends on cancellation alone, and so on no units.
    """

    def take_next(state: tuple[Basis, Array]) -> tuple[Basis, Array]:
        basis, priority = state
        chosen, number = greatest(priority)
        effects = basis.effects(row_of(normals, chosen), error)
        strengths = jnp.where(basis.free, jnp.abs(effects) * ease, 0)
        slot, _ = greatest(strengths)
        vector = row_of(basis.vectors, slot) / row_of(effects, slot)
        taken = basis.updated(slot, vector, number, effects[:, None] * vector[None], error)
        return select(jnp.max(strengths) > 0, taken, basis), jnp.where(chosen, 0, priority)

    identity = jnp.diag(jnp.ones_like(ease))
    first = Basis(identity, jnp.full_like(ease, FREE, jnp.int32)), priority
    return lax.while_loop(lambda state: jnp.any(state[1] > 0), take_next, first)[0]


def conjugate(basis: Basis, hess: Array) -> tuple[Basis, Array]:
    """Make the free vectors orthonormal in `hess`, and the others orthogonal to them.

    This is Cholesky's factorisation of the reduced Hessian. Also returns whether that is positive
    definite, without which the vectors mean nothing.
    """

    def take_next(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        vectors, waiting, _ = state
        slot, _ = greatest(waiting.astype(jnp.int32))
        vector = row_of(vectors, slot)
        image = times(hess, vector)
        pivot, waiting = jnp.sum(vector * image), waiting & ~slot
        shares = jnp.where(waiting | ~basis.free, times(vectors, image) / pivot, 0)
        others = vectors - shares[:, None] * vector[None]
        return jnp.where(slot[:, None], vector[None] * lax.rsqrt(pivot), others), waiting, pivot > 0

    first = basis.vectors, basis.free, jnp.all(jnp.isfinite(hess))
    vectors, _, ok = lax.while_loop(lambda s: s[2] & jnp.any(s[1]), take_next, first)
    return basis._replace(vectors=vectors), ok


def greatest(scores: Array) -> tuple[Array, Array]:
    """The place of the first greatest score: as a mask, and as a number."""
    places = jnp.arange(scores.size, dtype=jnp.int32)
    number = jnp.min(jnp.where(scores == jnp.max(scores), places, scores.size))
    return places == number, number


def row_of(array: Array, mask: Array) -> Array:
    """The one row that is marked. Unlike an index, a mask may differ between lanes at no cost."""
    marked = jnp.where(mask if array.ndim == 1 else mask[:, None], array, 0)
    return jnp.sum(marked, axis=0, dtype=array.dtype)


def times(matrix: Array, v: Array) -> Array:
    return jnp.sum(matrix * v[None], axis=1)


def _unless_cancelled(value: Array, terms: Array, error: float) -> Array:
    return jnp.where(jnp.abs(value) <= error * terms, 0, value)
