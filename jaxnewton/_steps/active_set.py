"""Which parameters the bounds hold, and Newton's step on the others.

This is Bertsekas's projected Newton method (1982). A parameter that is
pushed against a bound, or is about to be, leaves the linear system and steps onto the bound. Every
trial is clipped to the box, so any number of bounds can change in a step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnewton._curvature.base import Curvature
from jaxnewton._problem.problem import ROUNDINGS
from jaxnewton._problem.task import Point, Task
from jaxnewton._steps.scales import Scale, size_of_terms

# A parameter is about to be held if its own Newton step, and this share of its size, reach a bound.
_NEAR = 0.01
# A push counts as settled once the other parameters' next step could not change it by a quarter.
_FIRM = 4


class ActiveSet(NamedTuple):
    """The view from an iterate. Without bounds `free` is `None`, and nothing is held."""

    free: Array | None
    # The step onto the bounds of those that are about to be held.
    approach: Array | None
    # How hard each held parameter is pushed: zero if it has not arrived, infinite if it is fixed.
    multiplier: Array | None
    scale: Scale
    diagonal: Array

    @classmethod
    def at(
        cls, task: Task, point: Point, diagonal: Array, unit: Array, blocked: Array | None = None
    ) -> "ActiveSet":
        """`blocked` marks parameters to hold although nothing pushes them."""
        box, x, gradient = task.box, point.x, point.jac
        if box is None:
            return cls(None, None, None, Scale.at(x, point.fun, gradient, diagonal, unit), diagonal)
        # Derivatives may be infinite on a bound, as those of a square root are.
        diagonal = _or_zero(diagonal)
        scale = Scale.at(x, point.fun, _or_zero(gradient), diagonal, unit)
        curvature, multiplier, gap = jnp.abs(diagonal), jnp.abs(gradient), box.room(x, -gradient)
        size_of_f = size_of_terms(x, diagonal) + jnp.abs(point.fun)
        noise = ROUNDINGS * task.spec.gradient_error * jnp.sqrt(size_of_f)
        pushed = multiplier > noise * jnp.sqrt(curvature)
        near = pushed & (gap * curvature <= multiplier) & (gap <= _NEAR * scale.size)
        held = near | box.fixed if blocked is None else near | box.fixed | blocked
        # Twice the gap, so that the clipped step lands exactly.
        approach = jnp.where(near & ~box.fixed, jnp.where(gradient > 0, -2 * gap, 2 * gap), 0)
        multiplier = jnp.where(box.fixed, jnp.inf, jnp.where(near & (gap == 0), multiplier, 0))
        return cls(~held, approach, multiplier, scale, diagonal)

    def only(self, v: Array, elsewhere: Array | float = 0) -> Array:
        """`v` in the free parameters."""
        return v if self.free is None else jnp.where(self.free, v, elsewhere)

    def seen(self, point: Point) -> Point:
        return point._replace(jac=self.only(point.jac))

    def matrix(self, curvature: Curvature, hess: Array) -> Array:
        return hess if self.free is None else curvature.restrict(hess, self.free)

    def operator(self, product: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return lambda v: self.only(product(self.only(v)))

    def whole(self, step: Array) -> Array:
        """A step in the free parameters, with the approach of the others."""
        return step if self.approach is None else self.only(step, self.approach)

    def is_settled(self, decrement: Array) -> Array | bool:
        """Whether each held parameter is on its bound, and will stay pushed after the next step."""
        if self.free is None or self.multiplier is None:
            return True
        doubt = _FIRM * jnp.sqrt(jnp.abs(self.diagonal)) * jnp.sqrt(decrement)
        return jnp.all(self.free | (self.multiplier > doubt))


def _or_zero(v: Array) -> Array:
    return jnp.where(jnp.isfinite(v), v, 0)
