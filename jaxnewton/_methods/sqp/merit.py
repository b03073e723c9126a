"""A planned step, and the test of a trial along it.

A trial must lower the merit function `f + sum(weights * |misses|)`, whose weights exceed the
multipliers (Nocedal and Wright, section 18.3). A step along a curved constraint leaves it, and may
fail for that alone. The path is then bent back by a second-order correction (section 15.6).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnewton._methods.sqp.models import Local, distance_weights, violation
from jaxnewton._problem.constraints import Linearised
from jaxnewton._problem.problem import ROUNDINGS
from jaxnewton._problem.task import Task
from jaxnewton._steps.null_space import Basis
from jaxnewton._steps.scales import scaled_norm
from jaxnewton._steps.wolfe import SUFFICIENT_DECREASE

# A weight is at least this many times its multiplier, and keeps this share of its last value.
_MARGIN, _RECALL = 1.5, 0.3
# The correction is tried if the constraints' curvature explains this share of a rejection.
_EXPLAINS = 0.5


class Search(NamedTuple):
    """The trial is `x + length * direction + length**2 * correction`."""

    ready: Array
    direction: Array
    correction: Array
    length: Array
    # That of `direction`, relative to the sizes of the parameters.
    scaled_norm: Array
    # A parameter this near to a bound, or to zero, is put on it.
    snap: Array
    # For the Hessian at the trial.
    multipliers: Array
    # The merit function: its weights, its slope along `direction`, and its rounding error.
    weights: Array
    slope: Array
    noise: Array
    shift: Array
    rejections: Array
    is_corrected: Array
    # It goes beyond the trust radius; or it only looks for a way off a saddle or a plateau.
    is_leap: Array
    is_probe: Array

    @classmethod
    def at_start(cls, x: Array, count: int) -> "Search":
        zeros, zero, no = jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.bool_(False)
        each = jnp.zeros(count, x.dtype)
        numbers = zero, zero, zero, jnp.int32(0)
        return cls(~no, zeros, zeros, zero, zero, zeros, each, each, *numbers, no, no, no)

    def trial(self, task: Task, x: Array) -> Array:
        assert task.box is not None
        moved = x + self.length * (self.direction + self.length * self.correction)
        snap = self.snap + jnp.where(moved == x, 0, ROUNDINGS * task.eps * jnp.abs(x))
        for place in (0, *task.box):
            moved = jnp.where(jnp.abs(moved - place) <= snap, place, moved)
        return task.box.clip(moved)

    def lands(self, task: Task, x: Array) -> Array:
        """Whether the step puts a parameter on a bound or on zero. However short, it is taken."""
        assert task.box is not None
        there = self.trial(task, x)
        is_exact = (there == 0) | task.box.is_on(there)
        return jnp.any(is_exact & (there != x))

    def rise(self, is_restoring: Array, here: Local, there: Local) -> Array:
        """That of the merit function."""
        a, b = here.constraints, there.constraints
        penalty = jnp.sum(self.weights * (jnp.abs(b.misses()) - jnp.abs(a.misses())))
        restored = violation(b, self.weights) - violation(a, self.weights)
        return jnp.where(is_restoring, restored, there.fun - here.fun + penalty)

    def allows(self, rise: Array) -> Array:
        expected = self.length * self.slope
        has_fallen = (rise < 0) & (rise <= SUFFICIENT_DECREASE * expected)
        is_hidden = (-self.slope <= self.noise) & (rise <= self.noise)
        return jnp.where(self.is_probe, rise < -self.noise, has_fallen | is_hidden)

    def corrected(
        self, basis: Basis, size: Array, here: Linearised, there: Linearised, rise: Array
    ) -> tuple["Search", Array]:
        """The same step, bent to meet the working set as it was meant to; and whether to try it."""
        step = self.length * self.direction
        errors = there.values - here.values - here.change(step)
        back = -basis.combine(basis.in_slots(jnp.concatenate([jnp.zeros_like(step), errors])))
        excess = jnp.sum(self.weights * (jnp.abs(there.misses()) - jnp.abs(here.misses(step))))
        is_due = ~self.is_corrected & (excess > jnp.maximum(_EXPLAINS * rise, 0))
        is_due &= scaled_norm(size, back) <= self.length * self.scaled_norm
        return self._replace(correction=back / self.length**2, is_corrected=is_due), is_due


def weights_and_slope(
    local: Local, step: Array, multipliers: Array, before: Array, size: Array, slack: Array
) -> tuple[Array, Array]:
    """The weights, raised until a step that nears feasibility descends; and the slope along it."""
    c, per_distance = local.constraints, distance_weights(local.constraints, size)
    uphill = jnp.sum(jnp.where(step == 0, 0, local.gradient * step))
    gains = jnp.abs(c.misses()) - jnp.abs(c.misses(step))
    weights = jnp.maximum(_MARGIN * jnp.abs(multipliers), _RECALL * before)
    per_distance = jnp.where(gains > slack, per_distance, 0)
    lack, nearer = _MARGIN * uphill - jnp.sum(weights * gains), jnp.sum(per_distance * gains)
    weights += jnp.where((lack > 0) & (nearer > 0), lack / nearer * per_distance, 0)
    return weights, uphill - jnp.sum(weights * gains)
