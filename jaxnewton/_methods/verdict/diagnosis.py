"""When to stop iterating: at what looks like a minimum, at a dead end, or on a runaway.

A small gradient proves little: `exp(-x)` and `x**3` have one, with a positive Hessian. So the loop
goes on until the Newton step is small too, and the Hessian *steady*: barely changed by the last
step. That only makes a claim. `verdict.py` decides whether it is a success.
"""

import dataclasses
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnewton._methods.base import Point, Task
from jaxnewton._methods.steps.face import Face
from jaxnewton._methods.steps.units import reach, size_of_terms, span
from jaxnewton._problem.problem import ROUNDINGS
from jaxnewton._status import Status, first_that_holds
from jaxnewton._tracing.types import update

# A step of this many roundings of x is below working precision.
_NEGLIGIBLE = 4
# At a start this close to a minimum, a step to confirm that the Hessian is steady is pointless.
_ALREADY_THERE = 1e-12
# Steps towards a degenerate point only halve. It must be recognised before they become negligible.
_NEARLY_NEGLIGIBLE = 64
# A full step towards an inflection halves the curvature; towards a proper minimum it keeps it.
_STEADY = 0.1
# On the way to a minimum at infinity, each step leaves at most 1/e of the curvature.
_FADING = 0.6
# A step counts as not shrinking from this share of the one before.
_NOT_SHRINKING = 0.9
# x has grown if by this share of the step planned. Less is creeping along the edge of a domain.
_REAL_GROWTH = 1e-3
# A runaway's predicted decrease shrinks by a steady factor. One that falls to this share converges.
_COLLAPSE = 1e-2
# A runaway is in its tail once it has this share of its whole descent left to gain.
_TAIL = 1e-3
# Iterations in a row that establish a dead end, and a runaway.
_DEAD_END_AFTER = 3
_RUNAWAY_AFTER = 4
# Growth of x, and of -f, that counts as divergence: far from overflow, and from any sane problem.
_DIVERGED = {np.dtype("float64"): (1e20, 1e40), np.dtype("float32"): (1e10, 1e20)}


class Evidence(NamedTuple):
    """What a method has learned about the curvature at the iterate."""

    step: Array
    # The Hessian's pivots or curvatures, and the same ones at the previous iterate.
    pivots: Array
    previous_pivots: Array
    # The smallest eigenvalue and the shift, both relative to the Hessian's diagonal.
    lowest: Array
    shift: Array


class Trend(NamedTuple):
    """What the diagnosis remembers of the iterates so far."""

    first_fun: Array
    first_norm: Array
    unit: Array
    decrement: Array
    lowest: Array
    idle: Array
    runaway: Array

    @classmethod
    def starting_at(cls, x: Array) -> "Trend":
        zero, none = jnp.zeros((), x.dtype), jnp.int32(0)
        return cls(zero, jnp.max(jnp.abs(x)), jnp.abs(x), zero, zero, none, none)

    def failure(self, status: Status | Array) -> Array:
        """A runaway that ends in underflow or rounding noise is still a runaway."""
        return first_that_holds(
            (self.runaway >= _RUNAWAY_AFTER, Status.NO_MINIMUM), otherwise=status
        )

    def has_little_left(self, task: Task, fun: Array) -> Array:
        little = jnp.minimum(task.eps ** (1 / 3) * jnp.abs(fun), _TAIL * (self.first_fun - fun))
        return self.decrement <= little

    def is_in_tail(self, task: Task, fun: Array) -> Array:
        """Whether this is a runaway with next to nothing left to gain."""
        return (self.runaway >= _RUNAWAY_AFTER // 2) & self.has_little_left(task, fun)


class Diagnosis(NamedTuple):
    trend: Trend
    # CONVERGED, NO_MINIMUM or RUNNING.
    status: Array
    kind: Array
    # The iterates have stopped moving, and this does not look like a minimum.
    dead_end: Array
    # Sizes that do not depend on units, nor shrink with x; and the Newton step relative to them.
    span: Array
    step_size: Array
    # A quadratic model is exact, to rounding, over the Newton step; and held over the last one.
    short: Array
    steady: Array
    # Changes in f below this may be rounding error.
    noise: Array


def has_diverged(point: Point, first_fun: Array, first_norm: Array) -> Array:
    far, deep = _DIVERGED[point.x.dtype]
    too_far = jnp.max(jnp.abs(point.x)) > far * (first_norm + 1)
    return too_far | (point.fun < -deep * (jnp.abs(first_fun) + 1))


def diagnose(
    task: Task, point: Point, trend: Trend, last_step: Array, face: Face, evidence: Evidence
) -> Diagnosis:
    ask = _Questions(task, face.seen(point), trend, last_step, face, evidence)
    idle = jnp.where(ask.is_idling, trend.idle + 1, jnp.where(ask.is_at_floor, trend.idle, 0))
    runaway = jnp.where(ask.is_recovering, trend.runaway // 2, trend.runaway)
    runaway = jnp.where(ask.has_recovered, 0, runaway)
    runaway = jnp.where(ask.is_escaping, trend.runaway + 1, runaway)
    return Diagnosis(
        trend=update(
            trend,
            first_fun=ask.first_fun,
            unit=face.scale.unit,
            decrement=ask.decrement,
            lowest=evidence.lowest,
            idle=idle,
            runaway=runaway,
        ),
        status=first_that_holds(
            (ask.has_converged, Status.CONVERGED), (ask.has_run_away(runaway), Status.NO_MINIMUM)
        ),
        kind=first_that_holds(
            (ask.is_definite, Status.CONVERGED),
            (jnp.abs(evidence.lowest) > task.zero_curvature**0.5, Status.INDEFINITE),
            otherwise=Status.SINGULAR,
        ),
        dead_end=idle >= _DEAD_END_AFTER,
        span=ask.span,
        step_size=ask.step_size,
        short=ask.is_short,
        steady=ask.is_steady,
        noise=ask.noise,
    )


@dataclasses.dataclass(frozen=True)
class _Questions:
    task: Task
    point: Point
    trend: Trend
    last_step: Array
    face: Face
    evidence: Evidence

    @cached_property
    def at_start(self) -> Array:
        return self.point.nit == 0

    @cached_property
    def first_fun(self) -> Array:
        return jnp.where(self.at_start, self.point.fun, self.trend.first_fun)

    @cached_property
    def drop(self) -> Array:
        return jnp.abs(self.first_fun - self.point.fun)

    @cached_property
    def magnitude(self) -> Array:
        return jnp.abs(self.point.fun)

    @cached_property
    def terms(self) -> Array:
        return size_of_terms(self.point.x, self.face.diagonal)

    @cached_property
    def decrement(self) -> Array:
        """Twice the decrease that the step predicts."""
        return jnp.abs(jnp.sum(self.point.jac * self.evidence.step))

    def _span(self, size_of_f: Array) -> Array:
        return span(self.point.x, self.face.scale.unit, self.face.diagonal, size_of_f)

    @cached_property
    def span(self) -> Array:
        return self._span(self.terms + jnp.minimum(self.drop, self.magnitude + self.task.fscale))

    @cached_property
    def step_size(self) -> Array:
        return reach(self.span, self.evidence.step)

    @cached_property
    def is_short(self) -> Array:
        wide = self._span(self.terms + self.magnitude + self.task.fscale)
        return reach(wide, self.evidence.step) <= self.task.eps ** (1 / 3)

    @cached_property
    def noise(self) -> Array:
        task = self.task
        noise = task.recipe.value_noise(self.magnitude, self.terms)
        # Over a short step the slopes are more trustworthy than the values.
        return noise + jnp.where(self.is_short, task.eps**0.5 * (self.magnitude + task.fscale), 0)

    @cached_property
    def is_level(self) -> Array:
        return self.task.gradient_is_small(self.point)

    @cached_property
    def curves_upwards(self) -> Array:
        return self.evidence.lowest > self.task.recipe.least_curvature

    @cached_property
    def is_definite(self) -> Array:
        return (self.evidence.shift == 0) & self.curves_upwards

    @cached_property
    def slight_change(self) -> Array:
        return _STEADY * jnp.minimum(self.point.step_length, 1)

    @cached_property
    def is_steady(self) -> Array:
        now, before = self.evidence.pivots, self.evidence.previous_pivots
        return jnp.all(jnp.abs(now - before) < self.slight_change * jnp.abs(before))

    @cached_property
    def is_at_floor(self) -> Array:
        """Whether the predicted decrease is no more than rounding could cause."""
        task, evidence = self.task, self.evidence
        hidden = jnp.where(self.is_short, task.fscale, jnp.minimum(self.drop, task.fscale))
        floor = task.recipe.decrement_noise(
            self.magnitude, self.terms + hidden, jnp.abs(evidence.lowest + evidence.shift)
        )
        return self.decrement <= ROUNDINGS * task.eps * self.magnitude + floor

    @cached_property
    def has_stalled(self) -> Array:
        no_smaller = self.decrement >= (1 - self.slight_change) * self.trend.decrement
        return self.is_at_floor & no_smaller & ~self.at_start

    @cached_property
    def has_converged(self) -> Array:
        size, negligible = self.step_size, _NEGLIGIBLE * self.task.eps
        arrived = (self.is_level & (size <= self.task.tol)) | (size <= negligible)
        at_once = arrived & (size <= max(_ALREADY_THERE, negligible))
        in_the_end = self.is_steady & (arrived | (self.has_stalled & self.is_short))
        settled = self.face.is_settled(jnp.where(self.has_stalled, 0, self.decrement))
        return self.is_definite & settled & jnp.where(self.at_start, at_once, in_the_end)

    @cached_property
    def is_idling(self) -> Array:
        """Whether the iterates barely move, although this does not look like a minimum."""
        task, size = self.task, self.step_size
        still = self.is_level & (size <= jnp.minimum(task.tol, task.eps**0.5))
        still |= size <= _NEARLY_NEGLIGIBLE * task.eps
        firm = self.is_definite & self.is_steady
        flat = jnp.abs(self.evidence.lowest) <= task.zero_curvature
        idling = (still & ~firm) | (self.has_stalled & (firm | flat))
        return idling & self.face.is_settled(jnp.zeros_like(size))

    @cached_property
    def leaders(self) -> Array:
        """The parameters that the step changes most."""
        relative = jnp.abs(self.evidence.step) / self.face.scale.size
        return relative > jnp.max(relative) / 2

    @cached_property
    def keeps_pace(self) -> Array:
        return jnp.abs(self.evidence.step) >= _NOT_SHRINKING * jnp.abs(self.last_step)

    @cached_property
    def has_collapsed(self) -> Array:
        return self.decrement < _COLLAPSE * self.trend.decrement

    @cached_property
    def is_escaping(self) -> Array:
        """Whether a parameter heads outwards, at an undiminished pace, into fading curvature."""
        evidence, side = self.evidence, jnp.sign(self.point.x)
        outwards = (side * evidence.step > 0) & (side * self.last_step > 0)
        if self.task.box is not None:
            outwards &= jnp.isinf(self.task.box.room(self.point.x, side))
        fading = jnp.any(evidence.pivots < _FADING * evidence.previous_pivots)
        moving = (self.point.step_length >= _REAL_GROWTH) & ~self.is_short
        leaving = jnp.any(self.leaders & outwards & self.keeps_pace)
        # Along the floor of a flat valley, rounding alone sets the steps and the pivots.
        drifting = self.is_at_floor & (jnp.abs(evidence.lowest) <= self.task.eps**0.5)
        drifting &= self.trend.runaway == 0
        return leaving & fading & moving & ~self.has_collapsed & ~drifting

    @cached_property
    def is_recovering(self) -> Array:
        slowing = jnp.any(self.leaders) & ~jnp.any(self.leaders & self.keeps_pace)
        # A shift shortens a runaway's step and its gain too, but not to next to nothing.
        slowing &= self.is_short | ~(self.is_in_tail & (self.evidence.shift > 0))
        # Rounding noise slows some steps too, but does not hold the Hessian steady.
        noisy = self.is_at_floor | self.is_in_tail
        return slowing & (self.has_collapsed | (self.curves_upwards & (~noisy | self.is_steady)))

    @cached_property
    def has_recovered(self) -> Array:
        """In a long tail, noise can pass for one good step."""
        long_tail = self.is_in_tail & (self.trend.runaway >= _RUNAWAY_AFTER)
        return self.is_recovering & (self.is_short | (self.is_steady & ~long_tail))

    @cached_property
    def is_in_tail(self) -> Array:
        return self.trend.is_in_tail(self.task, self.point.fun)

    def has_run_away(self, escapes: Array) -> Array:
        task = self.task
        size_of_f = self.magnitude + jnp.minimum(self.drop, task.fscale)
        spent = self.is_level & (self.decrement <= ROUNDINGS * task.eps * size_of_f)
        diverged = has_diverged(self.point, self.first_fun, self.trend.first_norm)
        ended = self.is_escaping & (escapes >= 2 * _RUNAWAY_AFTER) & spent
        return ended | (diverged & (self.is_escaping | ~self.is_definite))
