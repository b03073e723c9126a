"""Geodesic acceleration: bend a step so as to cancel the residuals' second derivative along it.

With a step d and a share h of it, `r(x + h d) - r(x) - h J d` is `h**2 r_dd / 2`. The correction
solves the step's own damped system, with `J' r_dd / 2` in place of the gradient.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnewton._curvature.squares import SECOND_ORDER, with_second_order
from jaxnewton._methods.line_search import Search
from jaxnewton._problem.box import clip
from jaxnewton._problem.task import Point, Task, Trial
from jaxnewton._steps.scales import scaled_norm
from jaxnewton._tracing.types import update

# The curvature is measured over this share of the step, and trusted if it bends it by under this.
_PROBE, _MAX_BEND = 0.25, 0.375


class Bend(NamedTuple):
    """A planned step that waits for its acceleration, and the scales that it was planned in."""

    is_due: Array
    size: Array
    # Zero for a held parameter.
    metric: Array

    def probe(self, task: Task, point: Point, search: Search) -> Array:
        return clip(task.box, point.x + _PROBE * self._free(task, search.direction))

    def apply(
        self, task: Task, point: Point, search: Search, model: Array, damping: Array, probe: Trial
    ) -> Search:
        """`probe.jac` is the iterate's J' times the residuals at the probe."""
        curvature, step = task.curvature, self._free(task, search.direction)
        model = model if task.box is None else curvature.restrict(model, self.metric > 0)
        gram = with_second_order(model, jnp.zeros_like(model[SECOND_ORDER]))
        linear = point.jac + curvature.times(gram, probe.x - point.x)
        bend = self._free(task, probe.jac - linear) / _PROBE**2
        correction = curvature.factor_solve(model, damping * self.metric, -bend[None])[0][0]
        is_slight = scaled_norm(self.size, correction) < _MAX_BEND * scaled_norm(self.size, step)
        correction = jnp.where(is_slight, correction, 0)
        length = scaled_norm(self.size, step + correction)
        return update(search, direction=search.direction + correction, scaled_norm=length)

    def _free(self, task: Task, v: Array) -> Array:
        return v if task.box is None else jnp.where(self.metric > 0, v, 0)
