"""Step halving, and the directions that lead out of saddles and dead ends."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxnewton._inputs import checks
from jaxnewton._methods.descent import (
    DescentMethod,
    DescentState,
    end_if,
    slope_along,
    stagnation_status,
)
from jaxnewton._problem.problem import ROUNDINGS
from jaxnewton._problem.task import Point, Task, Trial
from jaxnewton._status import Status
from jaxnewton._steps.active_set import ActiveSet
from jaxnewton._steps.scales import scaled_norm
from jaxnewton._steps.wolfe import SUFFICIENT_DECREASE
from jaxnewton._tracing.types import update

# A quadratic has still fallen when its slope has turned this far upwards, relative to the first.
_OVERSHOOT = 0.8
# After a rejection, no step is longer than this many times the size of x.
_MAX_SCALED_NORM = 1024
# The first trial along a direction of negative or zero curvature, relative to the size of x.
_FIRST_SCALED_NORM = 0.1
# Trials on alternate sides of a dead end, each half as long, before it is accepted as one.
_PROBES = 8


def has_fallen(
    task: Task, point: Point, direction: Array, length: Array, noise: Array, trial: Trial
) -> Array:
    """Armijo's test; or, where rounding hides the decrease, a test on the slopes."""
    if task.box is not None:
        clipped = (trial.x <= task.box.lower) | (trial.x >= task.box.upper)
        direction = jnp.where(clipped, (trial.x - point.x) / length, direction)
    slope = slope_along(point.jac, direction, task)
    rise = trial.fun - point.fun
    visibly = (rise < 0) & (rise <= SUFFICIENT_DECREASE * length * slope)
    overshoots = slope_along(trial.jac, direction, task) > -_OVERSHOOT * slope
    # A step of a few roundings overshoots by chance.
    barely_moves = jnp.all(jnp.abs(trial.x - point.x) <= ROUNDINGS * task.eps * jnp.abs(point.x))
    return visibly | ((-slope <= noise) & (rise <= noise) & (barely_moves | ~overshoots))


def negative_curvature_step(
    task: Task, point: Point, active: ActiveSet, direction: Array, size: Array
) -> Array:
    """A modest step along `direction` or against it: not uphill, and as far as can be inwards."""
    backwards = jnp.sum(active.only(point.jac) * direction) > 0
    if task.box is not None:
        lost = lambda d: jnp.sum(jnp.where(task.box.blocks(point.x, d), jnp.abs(d) / size, 0))
        ahead, behind = lost(direction), lost(-direction)
        backwards = jnp.where(ahead == behind, backwards, ahead > behind)
    sign = jnp.where(backwards, -_FIRST_SCALED_NORM, _FIRST_SCALED_NORM)
    return direction * (sign / scaled_norm(size, direction))


@dataclasses.dataclass(frozen=True)
class HalvingMethod(DescentMethod):
    # Enough to take a step from the size of x to below its rounding error.
    max_half: int = 60

    def __post_init__(self) -> None:
        object.__setattr__(self, "max_half", checks.count("max_half", self.max_half))

    @property
    def takes_bounds(self) -> bool:
        return True

    def accepts(self, task: Task, state: DescentState, trial: Trial) -> Array:
        point, search = state.point, state.search
        fallen = has_fallen(task, point, search.direction, search.length, search.noise, trial)
        clearly_lower = trial.fun < point.fun - search.noise
        return jnp.where(search.probing, clearly_lower, fallen)

    def retreat(self, task: Task, state: DescentState) -> DescentState:
        point, search = state.point, state.search
        halved = jnp.minimum(search.length / 2, _MAX_SCALED_NORM / search.scaled_norm)
        vanished = jnp.all(point.x + halved * search.direction == point.x)
        length = jnp.where(search.probing, -search.length / 2, halved)
        state = state._replace(search=update(search, length=length))
        exhausted = ~search.probing & ((search.rejections > self.max_half) | vanished)
        state = end_if(exhausted, state.progress.failure(Status.LINE_SEARCH_FAILED), state)
        no_way_out = search.probing & (search.rejections >= _PROBES)
        return end_if(no_way_out, stagnation_status(state), state)
