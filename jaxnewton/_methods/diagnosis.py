"""Judge an iterate: a minimum, a dead end, a runaway, or none of these yet.

A small gradient proves little: `exp(-x)` and `x**3` have one, with a positive Hessian. So a minimum
also needs a small Newton step and a *steady* Hessian, one that the last step barely changed. That
is the practical form of Kantorovich's condition for a solution to lie within the Newton step.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnewton._methods.base import Point, Task, reach
from jaxnewton._status import Status, first_that_holds
from jaxnewton._tracing.types import update

# A sum of many terms is off by up to about this many roundings.
ROUNDINGS = 16
# A step of this many roundings of x is below working precision.
_NEGLIGIBLE = 4
# At a start this close to a minimum, a step to confirm that the Hessian is steady is pointless.
_ALREADY_THERE = 1e-12
# Steps towards a degenerate point only halve. It must be recognised before they become negligible.
_NEARLY_NEGLIGIBLE = 64
# A full step towards an inflection halves the curvature; towards a proper minimum it keeps it.
STEADY = 0.1
# On the way to a minimum at infinity, each step leaves at most 1/e of the curvature.
_FADING = 0.6
# A step counts as not shrinking from this share of the one before.
_NOT_SHRINKING = 0.9
# x has grown if by this share of the step planned. Less is creeping along the edge of a domain.
_REAL_GROWTH = 1e-3
# Iterations in a row that establish a dead end, and a runaway.
_DEAD_END_AFTER = 3
_RUNAWAY_AFTER = 4
# Growth of x, and of -f, that counts as divergence: far from overflow, and from any sane problem.
_DIVERGED = {np.dtype("float64"): (1e20, 1e40), np.dtype("float32"): (1e10, 1e20)}


class Evidence(NamedTuple):
    """What a method has learned about the curvature at the iterate."""

    step: Array
    diagonal: Array
    # The Hessian's pivots or curvatures, and the same ones at the previous iterate.
    pivots: Array
    previous_pivots: Array
    # The smallest eigenvalue and the shift, both relative to the Hessian's diagonal.
    lowest: Array
    shift: Array


class Trend(NamedTuple):
    """What the diagnosis remembers of earlier iterates."""

    first_fun: Array
    first_norm: Array
    norm: Array
    step_norm: Array
    decrement: Array
    idle: Array
    runaway: Array

    @classmethod
    def starting_at(cls, x: Array) -> "Trend":
        zero, norm = jnp.zeros((), x.dtype), jnp.max(jnp.abs(x))
        return cls(zero, norm, norm, zero, zero, jnp.int32(0), jnp.int32(0))

    def failure(self, status: Status) -> Array:
        """A runaway that ends in underflow or rounding noise is still a runaway."""
        return first_that_holds(
            (self.runaway >= _RUNAWAY_AFTER, Status.NO_MINIMUM), otherwise=status
        )


class Diagnosis(NamedTuple):
    trend: Trend
    # CONVERGED, NO_MINIMUM or RUNNING.
    status: Array
    kind: Array
    # The iterates have stopped moving, and this is no certified minimum.
    dead_end: Array
    # The Newton step relative to x, in a measure that does not depend on units.
    step_size: Array
    # Changes in f below this may be rounding error.
    noise: Array


def zero_curvature(task: Task) -> float:
    """The relative eigenvalue that the Hessian's own error could produce, with a margin."""
    # The cap keeps differenced float32 Hessians usable, on well-conditioned problems.
    return min(float(task.problem.recipe.hessian_error**0.85), 3e-4)


def is_short(task: Task, x: Array, step: Array) -> Array:
    """Whether a quadratic model is exact, to rounding, over this step."""
    return reach(x, step) <= task.eps ** (1 / 3)


def has_diverged(point: Point, first_fun: Array, first_norm: Array) -> Array:
    far, deep = _DIVERGED[point.x.dtype]
    too_far = jnp.max(jnp.abs(point.x)) > far * (first_norm + 1)
    return too_far | (point.fun < -deep * (jnp.abs(first_fun) + 1))


def diagnose(task: Task, point: Point, trend: Trend, evidence: Evidence) -> Diagnosis:
    eps, x, step = task.eps, point.x, evidence.step
    at_start = point.nit == 0
    first_fun = jnp.where(at_start, point.fun, trend.first_fun)
    magnitude, drop = jnp.abs(point.fun), jnp.abs(first_fun - point.fun)
    decrement = jnp.abs(jnp.sum(point.jac * step))
    # The size of the terms in f, if it is a quadratic whose terms cancel.
    terms = jnp.sum(jnp.abs(evidence.diagonal) * x * x)
    size = _relative_size(
        x, step, evidence.diagonal, terms + jnp.minimum(drop, magnitude + task.fscale)
    )
    short = is_short(task, x, step)
    flat = task.gradient_is_small(point)

    zero = zero_curvature(task)
    definite = (evidence.shift == 0) & (evidence.lowest > zero)
    change = STEADY * jnp.minimum(point.step_length, 1)
    before = evidence.previous_pivots
    steady = jnp.all(jnp.abs(evidence.pivots - before) < change * jnp.abs(before))

    # At the rounding floor the predicted decrease is noise, and no longer shrinks.
    gradient_noise = (ROUNDINGS * task.problem.recipe.gradient_error) ** 2
    floor = (
        gradient_noise
        * (terms + magnitude + task.fscale)
        / jnp.abs(evidence.lowest + evidence.shift)
    )
    at_floor = decrement <= ROUNDINGS * eps * magnitude + floor
    stalled = at_floor & (decrement >= (1 - change) * trend.decrement) & ~at_start

    arrived = (flat & (size <= task.tol)) | (size <= _NEGLIGIBLE * eps)
    converged = definite & jnp.where(
        at_start,
        arrived & (size <= max(_ALREADY_THERE, _NEGLIGIBLE * eps)),
        steady & (arrived | (stalled & short)),
    )

    settled = (flat & (size <= jnp.minimum(task.tol, eps**0.5))) | (
        size <= _NEARLY_NEGLIGIBLE * eps
    )
    idling = (settled & ~(definite & steady)) | (
        stalled & ((definite & steady) | (jnp.abs(evidence.lowest) <= zero))
    )
    idle = jnp.where(idling, trend.idle + 1, jnp.where(at_floor, trend.idle, 0))

    norm, step_norm = jnp.max(jnp.abs(x)), jnp.max(jnp.abs(step))
    escaping = (
        jnp.any(evidence.pivots < _FADING * before)
        & (norm > trend.norm + _REAL_GROWTH * trend.step_norm)
        & (step_norm >= _NOT_SHRINKING * trend.step_norm)
        & ~short
    )
    recovering = (
        definite
        & (step_norm > 0)
        & (step_norm < _NOT_SHRINKING * trend.step_norm)
        & (~at_floor | steady)
    )
    runaway = jnp.where(
        escaping, trend.runaway + 1, jnp.where(recovering, trend.runaway // 2, trend.runaway)
    )
    exhausted = decrement <= ROUNDINGS * eps * (magnitude + jnp.minimum(drop, task.fscale))
    no_minimum = (escaping & (runaway >= 2 * _RUNAWAY_AFTER) & flat & exhausted) | (
        has_diverged(point, first_fun, trend.first_norm) & (escaping | ~definite)
    )

    noise = ROUNDINGS * eps * (magnitude + terms)
    return Diagnosis(
        trend=update(
            trend,
            first_fun=first_fun,
            norm=norm,
            step_norm=step_norm,
            decrement=decrement,
            idle=idle,
            runaway=runaway,
        ),
        status=first_that_holds((converged, Status.CONVERGED), (no_minimum, Status.NO_MINIMUM)),
        kind=first_that_holds(
            (definite, Status.CONVERGED),
            (jnp.abs(evidence.lowest) > zero**0.5, Status.INDEFINITE),
            otherwise=Status.SINGULAR,
        ),
        dead_end=idle >= _DEAD_END_AFTER,
        step_size=size,
        # Over a short step the slopes are more trustworthy than the values.
        noise=jnp.where(short, noise + eps**0.5 * (magnitude + task.fscale), noise),
    )


def _relative_size(x: Array, step: Array, diagonal: Array, scale_of_f: Array) -> Array:
    """A parameter near zero is measured against the move that changes f by `scale_of_f`, or 1."""
    curvature = jnp.abs(diagonal)
    unit = jnp.where(curvature > scale_of_f, jnp.sqrt(scale_of_f / curvature), 1)
    return jnp.max(jnp.abs(step) / (jnp.abs(x) + unit + float(jnp.finfo(x.dtype).tiny)))
