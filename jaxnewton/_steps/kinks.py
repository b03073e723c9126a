"""Hold a parameter on a kink: a value of it at which its slope jumps upwards.

A broken line has one wherever its breakpoint meets a data point, and step halving would stall
there. So once a short trial has crossed a kink, bisection locates it to rounding. It then acts as a
bound, and the other parameters go on. The held one hops to the other side with each step, so that
it is released if the slope on either side leads away.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnewton._problem.box import Box
from jaxnewton._problem.problem import ROUNDINGS
from jaxnewton._problem.task import Point, Task, Trial
from jaxnewton._steps.scales import size_of_terms
from jaxnewton._tracing.types import select


class Kinks(NamedTuple):
    # The point just across the kinks: x itself in every parameter that is on none.
    beyond: Array
    # The parameters that the planned step takes there.
    hops: Array
    # During a bisection: the parameters whose slopes jump, and a point on each side of the jump.
    sought: Array
    near: Array
    far: Array

    @classmethod
    def none_at(cls, x: Array) -> "Kinks":
        no = jnp.zeros_like(x, bool)
        return cls(x, no, no, x, x)

    @property
    def is_bisecting(self) -> Array:
        return jnp.any(self.sought)

    def next_trial(self, planned: Array, is_first: Array) -> Array:
        planned = jnp.where(self.hops & is_first, self.beyond, planned)
        return jnp.where(self.is_bisecting, (self.near + self.far) / 2, planned)

    def tell(
        self, task: Task, point: Point, hess: Array, trial: Trial, usable: Array, length: Array
    ) -> "Kinks":
        """Start to bisect where a step of small scaled `length` gains nothing; or go on with it."""
        stalls = (length < task.eps**0.25) & (trial.fun >= point.fun)
        moved = (trial.x != point.x) & ~self.hops
        find = lambda: _crossed(task, point, hess, trial, moved)
        jumps = lax.cond(usable & (self.is_bisecting | stalls), find, lambda: jnp.zeros_like(moved))
        is_far = jnp.any(jumps)
        return self._replace(
            sought=jnp.where(is_far, jumps, self.sought),
            near=jnp.where(is_far, jnp.where(self.is_bisecting, self.near, point.x), trial.x),
            far=jnp.where(is_far, trial.x, self.far),
        )

    def settle(
        self, task: Task, unit: Array, credible: Array, rise: Array, noise: Array
    ) -> tuple["Kinks", Array]:
        """Whether to move onto a kink that has been located: not if f itself jumps up there."""
        size = jnp.abs(self.far) + jnp.where(unit > 0, unit, 1)
        wide = jnp.abs(self.far - self.near) > 2 * task.eps * size
        located = self.is_bisecting & ~jnp.any(self.sought & wide)
        arrives = located & credible & (rise <= noise)
        return select(located & ~arrives, self.abandoned(), self), arrives

    def is_stale(self, task: Task, x: Array, length: Array) -> Array:
        """After a long step, the slope that was seen across a kink is out of date."""
        return jnp.any(self.beyond != x) & (length > task.eps ** (1 / 3))

    def abandoned(self) -> "Kinks":
        return self._replace(sought=jnp.zeros_like(self.sought))

    def after_move(self, old: Array, new: Array) -> "Kinks":
        """A parameter that has stayed or hopped keeps its kink."""
        kept = jnp.where(new == old, self.beyond, jnp.where(new == self.beyond, old, new))
        found = jnp.where(new == self.far, self.near, self.far)
        return self.abandoned()._replace(beyond=jnp.where(self.sought, found, kept))


def as_bounds(task: Task, x: Array, kinks: Kinks | None) -> Task:
    if task.box is None or kinks is None:
        return task
    lower, upper = task.box
    walls = Box(jnp.where(kinks.beyond < x, x, lower), jnp.where(kinks.beyond > x, x, upper))
    return dataclasses.replace(task, box=walls)


def gaps(x: Array, kinks: Kinks | None, free: Array | None) -> Array | None:
    if kinks is None or free is None:
        return None
    return jnp.where(free, 0, jnp.abs(kinks.beyond - x))


def _crossed(task: Task, point: Point, hess: Array, trial: Trial, moved: Array) -> Array:
    """Those of the `moved` parameters whose slopes change far more than the Hessian allows."""
    step, diagonal = jnp.where(moved, trial.x - point.x, 0), task.curvature.diagonal(hess)
    # Derivatives may be infinite on a bound.
    diagonal, linear = (
        jnp.where(jnp.isfinite(v), jnp.abs(v), 0)
        for v in (diagonal, task.curvature.times(hess, step))
    )
    root, size_of_f = jnp.sqrt(diagonal), jnp.abs(point.fun) + size_of_terms(point.x, diagonal)
    effect = jnp.sum(root * jnp.abs(step)) + ROUNDINGS * task.eps * jnp.sqrt(size_of_f)
    change = trial.jac - point.jac
    jumps = moved & (jnp.abs(change) > task.eps**-0.25 * (root * effect + linear))
    # A jump against a parameter's own step shows a kink that lies across several of them.
    return jumps & jnp.all(~jumps | ((change > 0) == (step > 0)))
