"""A Hessian by differences of the gradient, for a method that is told one gradient a pass.

A step h is measured in standard errors, as `sqrt(|h * change in the gradient|)`. That is free of
the parameter's units, so a step that proves far too long or too short can be tried again.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnewton._problem import differences
from jaxnewton._problem.box import clip
from jaxnewton._problem.problem import ROUNDINGS
from jaxnewton._problem.task import Point, Task, Trial, all_finite
from jaxnewton._tracing.types import select, update

_MAX_RETRIES = 8
# A step is tried again if it is out by this factor, and changes by at most its square.
_FAR_OUT = 100


class Differences(NamedTuple):
    """Forward while the search runs, and central at its end."""

    rows: Array
    # The parameter to move next. Once that is past the last, the matrix is whole.
    axis: Array
    # Whether the first of two central probes has been taken. Its quotients are in `rows`.
    halfway: Array
    retries: Array
    stretch: Array
    # The method's trials until the next Hessian, and whether it is being taken.
    wait: Array
    is_due: Array

    @classmethod
    def at(cls, x: Array, wait: int = 0) -> "Differences":
        none, no, rows = jnp.int32(0), jnp.bool_(False), jnp.zeros(x.shape * 2, x.dtype)
        return cls(rows, none, no, none, jnp.ones((), x.dtype), jnp.int32(wait), no)

    @property
    def is_whole(self) -> Array:
        return self.axis >= len(self.rows)

    def matrix(self, task: Task) -> Array:
        """A fixed parameter cannot be moved, so its row is its column."""
        rows = self.rows
        rows = rows if task.box is None else jnp.where(task.box.fixed[:, None], rows.T, rows)
        return (rows + rows.T) / 2

    def next_point(self, task: Task, point: Point, curvature: Array, scale: Array) -> Array:
        """`curvature` estimates the diagonal. `scale` is a change of modest effect in each."""
        near, far = self._offsets(task, point, curvature, scale)
        return clip(task.box, point.x + jnp.where(self.halfway, far, near))

    def tell(
        self, task: Task, point: Point, curvature: Array, scale: Array, trial: Trial
    ) -> "Differences":
        own, x = self._own, point.x
        near = jnp.sum(self._offsets(task, point, curvature, scale)[0])
        step, change = jnp.sum(trial.x - x), trial.jac - point.jac
        quotients = jnp.where(step == 0, 0, change / step)
        first = jnp.sum(jnp.where(own[:, None], self.rows, 0), 0)
        # The parabola through the point and both probes.
        both = jnp.where(step == 0, 0, first + (first - quotients) * near / (step - near))
        rows = jnp.where(own[:, None], jnp.where(self.halfway, both, quotients), self.rows)

        pick = lambda v: jnp.sum(jnp.where(own, v, 0))
        factor = pick(_in_errors(task, point)) / jnp.sqrt(jnp.abs(step * pick(change)))
        factor = jnp.where(all_finite(trial.jac), factor, 0)
        # Elsewhere a small change is that of a plateau, which a longer step would leave.
        may_grow = jnp.any(own & ((x == 0) | on_bound(task, x))) & (self.stretch >= 1)
        may_shrink = jnp.abs(step) > task.eps**0.75 * jnp.abs(pick(x))
        spare = jnp.where(jnp.any(own & on_bound(task, x)), _FAR_OUT**0.25, _FAR_OUT)
        is_out = (may_shrink & (factor < 1 / spare)) | (may_grow & (factor > spare))
        retries = is_out & (step != 0) & ~self.halfway & (self.retries < _MAX_RETRIES)
        stretch = self.stretch * jnp.clip(factor, _FAR_OUT**-2, _FAR_OUT**2)
        waits = ~point.running & ~self.halfway & (step != 0)
        done = update(self, rows=rows, axis=self.axis + 1, halfway=False, retries=0, stretch=1)
        return select(
            retries,
            update(self, retries=self.retries + 1, stretch=stretch),
            select(waits, update(self, rows=rows, halfway=True), done),
        )

    @property
    def _own(self) -> Array:
        return jnp.arange(len(self.rows), dtype=jnp.int32) == self.axis

    def _offsets(
        self, task: Task, point: Point, curvature: Array, scale: Array
    ) -> tuple[Array, Array]:
        x, size = point.x, jnp.abs(point.x) + scale
        by_error = _in_errors(task, point) / jnp.sqrt(curvature)
        central = jnp.fmin(by_error, differences.step(task.eps, ROUNDINGS * size, 2))
        steps = jnp.where(point.running, differences.step(task.eps**0.8, size, 1), central)
        steps = jnp.where(on_bound(task, x), jnp.fmin(by_error, size), steps)
        steps = jnp.maximum(self.stretch * steps, task.eps**0.75 * jnp.abs(x))
        near, far = differences.two_offsets(task.box, x, differences.exact_steps(x, steps))
        return jnp.where(self._own, near, 0), jnp.where(self._own, far, 0)


def on_bound(task: Task, x: Array) -> Array:
    box = task.box
    return jnp.zeros_like(x, bool) if box is None else box.is_on(x)


def _in_errors(task: Task, point: Point) -> Array:
    """The step that is wanted. On a bound the gradient may be a limit, with far fewer digits."""
    move = jnp.sqrt(jnp.abs(point.fun) + task.fscale)
    central = differences.step(ROUNDINGS * task.eps, jnp.sqrt(move), 2)
    usual = jnp.where(point.running, differences.step(task.eps**0.8, move, 1), central)
    return jnp.maximum(usual, differences.step(task.eps**0.25, on_bound(task, point.x), 1))
