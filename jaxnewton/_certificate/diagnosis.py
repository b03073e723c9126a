"""When to stop iterating: at what looks like a minimum, at a dead end, or on a runaway.

A small gradient proves little: `exp(-x)` and `x**3` have one, with a positive Hessian. So the loop
goes on until the Newton step is small too, and the Hessian *steady*: barely changed by the last
step. That only makes a claim. `judge.py` decides whether it is a success.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnewton._problem.problem import ROUNDINGS
from jaxnewton._problem.task import Point, Task
from jaxnewton._status import Status, first_that_holds
from jaxnewton._steps.active_set import ActiveSet
from jaxnewton._steps.scales import scaled_norm, size_of_terms, span
from jaxnewton._steps.shift import Evidence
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
_STAGNANT_AFTER = 3
_DIVERGENT_AFTER = 4
# Growth of x, and of -f, that counts as divergence: far from overflow, and from any sane problem.
_DIVERGED = {np.dtype("float64"): (1e20, 1e40), np.dtype("float32"): (1e10, 1e20)}


class Progress(NamedTuple):
    """What the diagnosis remembers of the iterates so far."""

    first_fun: Array
    first_norm: Array
    unit: Array
    # Twice the decrease that the step predicts.
    decrement: Array
    min_eigenvalue: Array
    idle: Array
    divergence: Array
    # The last step that counted towards `divergence`.
    escape: Array

    @classmethod
    def starting_at(cls, x: Array) -> "Progress":
        zero, none = jnp.zeros((), x.dtype), jnp.int32(0)
        return cls(zero, jnp.max(jnp.abs(x)), jnp.abs(x), zero, zero, none, none, jnp.zeros_like(x))

    def failure(self, status: Status | Array) -> Array:
        """A runaway that ends in underflow or rounding noise is still a runaway."""
        return first_that_holds(
            (self.divergence >= _DIVERGENT_AFTER, Status.NO_MINIMUM), otherwise=status
        )

    def heading(self, point: Point, last_step: Array) -> Array:
        """The last step of a runaway may be all rounding, and point anywhere."""
        ran_away = (point.status == int(Status.NO_MINIMUM)) & (self.divergence >= _DIVERGENT_AFTER)
        return jnp.where(ran_away, self.escape, last_step)

    def has_little_left(self, task: Task, fun: Array) -> Array:
        # Where f tends to zero, as with separable data, its terms and their rounding do not.
        share, drop = task.eps ** (1 / 3), self.first_fun - fun
        size_of_f = jnp.abs(fun) + share * jnp.minimum(drop, task.fscale)
        return self.decrement <= jnp.minimum(share * size_of_f, _TAIL * drop)

    def is_in_tail(self, task: Task, fun: Array) -> Array:
        """Whether this is a runaway with next to nothing left to gain."""
        return (self.divergence >= _DIVERGENT_AFTER // 2) & self.has_little_left(task, fun)


class Diagnosis(NamedTuple):
    progress: Progress
    # CONVERGED, NO_MINIMUM or RUNNING.
    status: Array
    kind: Array
    # The iterates have stopped moving, and this does not look like a minimum.
    stagnant: Array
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
    task: Task,
    point: Point,
    progress: Progress,
    last_step: Array,
    active: ActiveSet,
    evidence: Evidence,
) -> Diagnosis:
    point, eps, at_start = active.seen(point), task.eps, point.nit == 0
    step, pivots, previous_pivots, min_eigenvalue, shift = evidence
    first_fun = jnp.where(at_start, point.fun, progress.first_fun)
    magnitude, drop = jnp.abs(point.fun), jnp.abs(first_fun - point.fun)
    terms, decrement = size_of_terms(point.x, active.diagonal), jnp.abs(jnp.sum(point.jac * step))

    # How long the step is, and what rounding could hide.
    sizes_for = lambda change: span(point.x, active.scale.unit, active.diagonal, terms + change)
    sizes = sizes_for(jnp.minimum(drop, magnitude + task.fscale))
    size = scaled_norm(sizes, step)
    short = scaled_norm(sizes_for(magnitude + task.fscale), step) <= eps ** (1 / 3)
    hidden = jnp.where(short, task.fscale, 0)
    floor = task.spec.decrement_noise(magnitude, terms + hidden, jnp.abs(min_eigenvalue + shift))
    at_floor = decrement <= ROUNDINGS * eps * magnitude + floor
    # Over a short step the slopes are more trustworthy than the values.
    noise = task.spec.value_noise(magnitude, terms)
    noise += jnp.where(short, eps**0.5 * (magnitude + task.fscale), 0)

    # What the last step changed.
    slight = _STEADY * jnp.minimum(point.step_length, 1)
    steady = jnp.all(jnp.abs(pivots - previous_pivots) < slight * jnp.abs(previous_pivots))
    stalled = at_floor & (decrement >= (1 - slight) * progress.decrement) & ~at_start
    level = task.gradient_is_small(point)
    upwards = min_eigenvalue > task.spec.least_curvature
    definite = (shift == 0) & upwards
    firm = definite & steady

    # A minimum.
    arrived = (level & (size <= task.tol)) | (size <= _NEGLIGIBLE * eps)
    at_once = definite & arrived & (size <= max(_ALREADY_THERE, _NEGLIGIBLE * eps))
    converged = jnp.where(at_start, at_once, firm & (arrived | (stalled & short)))
    converged &= active.is_settled(jnp.where(stalled, 0, decrement))

    # A dead end.
    still = (level & (size <= jnp.minimum(task.tol, eps**0.5))) | (size <= _NEARLY_NEGLIGIBLE * eps)
    idling = (still & ~firm) | (stalled & (firm | (jnp.abs(min_eigenvalue) <= task.zero_curvature)))
    idling &= active.is_settled(jnp.zeros_like(size))
    idle = jnp.where(idling, progress.idle + 1, jnp.where(at_floor, progress.idle, 0))

    # A runaway.
    escaping, slowing = _course(task, point, last_step, active, evidence)
    collapsed = decrement < _COLLAPSE * progress.decrement
    escaping &= ~short & ~collapsed
    # In the tail, rounding noise slows some steps too.
    slowing &= short | ~progress.is_in_tail(task, point.fun)
    slowing &= collapsed | upwards
    divergence = jnp.where(
        slowing, jnp.where(short | steady, 0, progress.divergence // 2), progress.divergence
    )
    divergence = jnp.where(escaping, progress.divergence + 1, divergence)
    # While the curvature holds, the minimum may just be that of data far smaller than the start.
    last_share = jnp.where(upwards, eps**2, ROUNDINGS * eps)
    least_gain = ROUNDINGS * eps * magnitude + last_share * jnp.minimum(drop, task.fscale)
    is_saddle = (min_eigenvalue < -(eps**0.5)) | jnp.any(active.only(active.diagonal) < 0)
    spent = level & (decrement <= least_gain) & (escaping | ~is_saddle)
    diverged = has_diverged(point, first_fun, progress.first_norm) & (escaping | ~definite)
    run_away = diverged | (spent & (divergence >= 2 * _DIVERGENT_AFTER))

    return Diagnosis(
        progress=update(
            progress,
            first_fun=first_fun,
            unit=active.scale.unit,
            decrement=decrement,
            min_eigenvalue=min_eigenvalue,
            idle=idle,
            divergence=divergence,
            escape=jnp.where(escaping, step, progress.escape),
        ),
        status=first_that_holds((converged, Status.CONVERGED), (run_away, Status.NO_MINIMUM)),
        kind=first_that_holds(
            (definite, Status.CONVERGED),
            (jnp.abs(min_eigenvalue) > task.zero_curvature**0.5, Status.INDEFINITE),
            otherwise=Status.SINGULAR,
        ),
        stagnant=idle >= _STAGNANT_AFTER,
        span=sizes,
        step_size=size,
        short=short,
        steady=steady,
        noise=noise,
    )


def _course(
    task: Task, point: Point, last_step: Array, active: ActiveSet, evidence: Evidence
) -> tuple[Array, Array]:
    """Of the parameters that the step changes most: whether one heads outwards at an undiminished
    pace, into fading curvature; and whether all are slowing down."""
    step, side = evidence.step, jnp.sign(point.x)
    relative = jnp.abs(step) / active.scale.size
    leaders = relative > jnp.max(relative) / 2
    keep_pace = leaders & (jnp.abs(step) >= _NOT_SHRINKING * jnp.abs(last_step))
    outwards = (side * step > 0) & (side * last_step > 0)
    if task.box is not None:
        outwards &= jnp.isinf(task.box.room(point.x, side))
    fading = jnp.any(evidence.pivots < _FADING * evidence.previous_pivots)
    escaping = jnp.any(keep_pace & outwards) & fading & (point.step_length >= _REAL_GROWTH)
    return escaping, jnp.any(leaders) & ~jnp.any(keep_pace)
