"""Step halving, and the directions that lead away from saddles and from stagnation."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxnewton._inputs import checks
from jaxnewton._methods.descent import DescentMethod, DescentState, end_if, stagnation_status
from jaxnewton._methods.line_search import has_fallen
from jaxnewton._problem.task import Point, Task, Trial
from jaxnewton._status import Status
from jaxnewton._steps.active_set import ActiveSet
from jaxnewton._steps.scales import scaled_norm
from jaxnewton._tracing.types import update

# After a rejection, no step is longer than this many times the size of x.
_MAX_SCALED_NORM = 1024
# The first trial along a direction of negative or zero curvature, relative to the size of x.
_FIRST_SCALED_NORM = 0.1
# Trials on alternate sides of a stagnant point, each half as long, before the solve ends there.
_PROBES = 8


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
        fallen = has_fallen(task, point, search, trial)
        clearly_lower = trial.fun < point.fun - search.noise
        return jnp.where(search.probing, clearly_lower, fallen)

    def ceiling(self, task: Task, state: DescentState) -> Array:
        """In the tail of a divergence, the slopes of a higher point show whether it is noise."""
        point = state.point
        reads_all = (point.nfev == 0) | state.progress.is_in_tail(task, point.fun)
        return jnp.where(reads_all, jnp.inf, point.fun + state.search.noise)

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
