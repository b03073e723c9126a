"""When to stop iterating: at what looks like a minimum, at a dead end, or on a runaway.

A small gradient proves little: `exp(-x)` and `x**3` have one, with a positive Hessian. So the loop
goes on until the Newton step is small too, and the Hessian *steady*: barely changed by the last
step. That only makes a claim. `judge.py` decides whether it is a success.
"""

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
    # Twice the decrease that the step predicts.
    decrement: Array
    lowest: Array
    idle: Array
    runaway: Array
    # The last step that counted towards `runaway`.
    escape: Array

    @classmethod
    def starting_at(cls, x: Array) -> "Trend":
        zero, none = jnp.zeros((), x.dtype), jnp.int32(0)
        return cls(zero, jnp.max(jnp.abs(x)), jnp.abs(x), zero, zero, none, none, jnp.zeros_like(x))

    def failure(self, status: Status | Array) -> Array:
        """A runaway that ends in underflow or rounding noise is still a runaway."""
        return first_that_holds(
            (self.runaway >= _RUNAWAY_AFTER, Status.NO_MINIMUM), otherwise=status
        )

    def heading(self, point: Point, last_step: Array) -> Array:
        """The last step of a runaway may be all rounding, and point anywhere."""
        ran_away = (point.status == int(Status.NO_MINIMUM)) & (self.runaway >= _RUNAWAY_AFTER)
        return jnp.where(ran_away, self.escape, last_step)

    def has_little_left(self, task: Task, fun: Array) -> Array:
        # Where f tends to zero, as with separable data, its terms and their rounding do not.
        share, drop = task.eps ** (1 / 3), self.first_fun - fun
        size_of_f = jnp.abs(fun) + share * jnp.minimum(drop, task.fscale)
        return self.decrement <= jnp.minimum(share * size_of_f, _TAIL * drop)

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
    point, eps, at_start = face.seen(point), task.eps, point.nit == 0
    step, pivots, previous_pivots, lowest, shift = evidence
    first_fun = jnp.where(at_start, point.fun, trend.first_fun)
    magnitude, drop = jnp.abs(point.fun), jnp.abs(first_fun - point.fun)
    terms, decrement = size_of_terms(point.x, face.diagonal), jnp.abs(jnp.sum(point.jac * step))

    # How long the step is, and what rounding could hide.
    sizes_for = lambda change: span(point.x, face.scale.unit, face.diagonal, terms + change)
    sizes = sizes_for(jnp.minimum(drop, magnitude + task.fscale))
    size = reach(sizes, step)
    short = reach(sizes_for(magnitude + task.fscale), step) <= eps ** (1 / 3)
    hidden = jnp.where(short, task.fscale, 0)
    floor = task.recipe.decrement_noise(magnitude, terms + hidden, jnp.abs(lowest + shift))
    at_floor = decrement <= ROUNDINGS * eps * magnitude + floor
    # Over a short step the slopes are more trustworthy than the values.
    noise = task.recipe.value_noise(magnitude, terms)
    noise += jnp.where(short, eps**0.5 * (magnitude + task.fscale), 0)

    # What the last step changed.
    slight = _STEADY * jnp.minimum(point.step_length, 1)
    steady = jnp.all(jnp.abs(pivots - previous_pivots) < slight * jnp.abs(previous_pivots))
    stalled = at_floor & (decrement >= (1 - slight) * trend.decrement) & ~at_start
    level = task.gradient_is_small(point)
    upwards = lowest > task.recipe.least_curvature
    definite = (shift == 0) & upwards
    firm = definite & steady

    # A minimum.
    arrived = (level & (size <= task.tol)) | (size <= _NEGLIGIBLE * eps)
    at_once = definite & arrived & (size <= max(_ALREADY_THERE, _NEGLIGIBLE * eps))
    converged = jnp.where(at_start, at_once, firm & (arrived | (stalled & short)))
    converged &= face.is_settled(jnp.where(stalled, 0, decrement))

    # A dead end.
    still = (level & (size <= jnp.minimum(task.tol, eps**0.5))) | (size <= _NEARLY_NEGLIGIBLE * eps)
    idling = (still & ~firm) | (stalled & (firm | (jnp.abs(lowest) <= task.zero_curvature)))
    idling &= face.is_settled(jnp.zeros_like(size))
    idle = jnp.where(idling, trend.idle + 1, jnp.where(at_floor, trend.idle, 0))

    # A runaway.
    escaping, slowing = _course(task, point, last_step, face, evidence)
    collapsed = decrement < _COLLAPSE * trend.decrement
    escaping &= ~short & ~collapsed
    # In the tail, rounding noise slows some steps too.
    slowing &= short | ~trend.is_in_tail(task, point.fun)
    slowing &= collapsed | upwards
    runaway = jnp.where(slowing, jnp.where(short | steady, 0, trend.runaway // 2), trend.runaway)
    runaway = jnp.where(escaping, trend.runaway + 1, runaway)
    # While the curvature holds, the minimum may just be that of data far smaller than the start.
    last_share = jnp.where(upwards, eps**2, ROUNDINGS * eps)
    least_gain = ROUNDINGS * eps * magnitude + last_share * jnp.minimum(drop, task.fscale)
    is_saddle = (lowest < -(eps**0.5)) | jnp.any(face.only(face.diagonal) < 0)
    spent = level & (decrement <= least_gain) & (escaping | ~is_saddle)
    diverged = has_diverged(point, first_fun, trend.first_norm) & (escaping | ~definite)
    run_away = diverged | (spent & (runaway >= 2 * _RUNAWAY_AFTER))

    return Diagnosis(
        trend=update(
            trend,
            first_fun=first_fun,
            unit=face.scale.unit,
            decrement=decrement,
            lowest=lowest,
            idle=idle,
            runaway=runaway,
            escape=jnp.where(escaping, step, trend.escape),
        ),
        status=first_that_holds((converged, Status.CONVERGED), (run_away, Status.NO_MINIMUM)),
        kind=first_that_holds(
            (definite, Status.CONVERGED),
            (jnp.abs(lowest) > task.zero_curvature**0.5, Status.INDEFINITE),
            otherwise=Status.SINGULAR,
        ),
        dead_end=idle >= _DEAD_END_AFTER,
        span=sizes,
        step_size=size,
        short=short,
        steady=steady,
        noise=noise,
    )


def _course(
    task: Task, point: Point, last_step: Array, face: Face, evidence: Evidence
) -> tuple[Array, Array]:
    """Of the parameters that the step changes most: whether one heads outwards at an undiminished
    pace, into fading curvature; and whether all are slowing down."""
    step, side = evidence.step, jnp.sign(point.x)
    relative = jnp.abs(step) / face.scale.size
    leaders = relative > jnp.max(relative) / 2
    keep_pace = leaders & (jnp.abs(step) >= _NOT_SHRINKING * jnp.abs(last_step))
    outwards = (side * step > 0) & (side * last_step > 0)
    if task.box is not None:
        outwards &= jnp.isinf(task.box.room(point.x, side))
    fading = jnp.any(evidence.pivots < _FADING * evidence.previous_pivots)
    escaping = jnp.any(keep_pace & outwards) & fading & (point.step_length >= _REAL_GROWTH)
    return escaping, jnp.any(leaders) & ~jnp.any(keep_pace)
