"""Bounds on the flat parameters, and the arithmetic on them that the methods share."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Box(NamedTuple):
    lower: Array
    upper: Array

    @property
    def fixed(self) -> Array:
        return self.lower == self.upper

    @property
    def invalid(self) -> Array:
        """For each parameter, whether no finite value lies within its bounds."""
        return ~((self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf))

    def clip(self, x: Array) -> Array:
        return jnp.where(x < self.lower, self.lower, jnp.where(x > self.upper, self.upper, x))

    def is_on(self, x: Array) -> Array:
        return (x <= self.lower) | (x >= self.upper)

    def room(self, x: Array, direction: Array) -> Array:
        """How far each parameter can go the way that `direction` points."""
        return jnp.where(direction > 0, self.upper - x, x - self.lower)

    def blocks(self, x: Array, direction: Array) -> Array:
        """Which parameters are on a bound that `direction` would take them through."""
        return ((direction < 0) & (x <= self.lower)) | ((direction > 0) & (x >= self.upper))

    def movable(self, x: Array, gradient: Array) -> Array:
        """Which parameters are neither fixed nor pressed against a bound."""
        return ~(self.fixed | self.blocks(x, -gradient))


def clip(box: Box | None, x: Array) -> Array:
    return x if box is None else box.clip(x)


def projected(box: Box | None, x: Array, gradient: Array) -> Array:
    """The gradient, without what only presses against the bounds."""
    return gradient if box is None else jnp.where(box.movable(x, gradient), gradient, 0)
