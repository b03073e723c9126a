"""When to stop iterating: at what looks like a minimum, on stagnation, or on divergence.

A small gradient proves little: `exp(-x)` and `x**3` have one, with a positive Hessian. So the loop
goes on until the Newton step is small too, and the Hessian *steady*: barely changed by the last
step. That only makes a claim. `judge.py` decides whether it is a success.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnewton._certificate.progress import DIVERGENT_AFTER, Progress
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
# In a divergence the decrement shrinks by a steady factor. One that falls to this share converges.
_COLLAPSE = 1e-2
_STAGNANT_AFTER = 3
# Growth of x, and of -f, that counts as divergence: far from overflow, and from any sane problem.
_DIVERGED = {np.dtype("float64"): (1e20, 1e40), np.dtype("float32"): (1e10, 1e20)}


class Diagnosis(NamedTuple):
    progress: Progress
    # CONVERGED, NO_MINIMUM or RUNNING; and what convergence here would amount to.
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
    # Changes in f below this may be rounding error; and so may a decrement below this.
    noise: Array
    floor: Array


class _Step(NamedTuple):
    """The planned step d, measured against the parameters and against rounding."""

    decrement: Array
    span: Array
    size: Array
    short: Array
    noise: Array
    floor: Array

    @property
    def at_floor(self) -> Array:
        return self.decrement <= self.floor


def diagnose(
    task: Task,
    point: Point,
    progress: Progress,
    last_step: Array,
    active: ActiveSet,
    evidence: Evidence,
) -> Diagnosis:
    point, at_start, min_eigenvalue = active.seen(point), point.nit == 0, evidence.min_eigenvalue
    progress = update(progress, first_fun=jnp.where(at_start, point.fun, progress.first_fun))
    step = _measure(task, point, progress, active, evidence)

    # Steady: the last step changed no pivot by 10%. Stalled: nor did it lower the decrement so.
    slight, before = _STEADY * jnp.minimum(point.step_length, 1), evidence.previous_pivots
    steady = jnp.all(jnp.abs(evidence.pivots - before) < slight * jnp.abs(before))
    stalled = step.at_floor & (step.decrement >= (1 - slight) * progress.decrement) & ~at_start
    definite = (evidence.shift == 0) & (min_eigenvalue > task.spec.least_curvature)

    converged = definite & _has_converged(task, point, active, step, steady, stalled)
    idles = _idles(task, point, active, evidence, step, definite & steady, stalled)
    idle = jnp.where(idles, progress.idle + 1, jnp.where(step.at_floor, progress.idle, 0))
    escapes, count = _count_divergence(
        task, point, progress, last_step, active, evidence, step, steady
    )
    is_far = has_diverged(point, progress.first_fun, progress.first_norm) & (escapes | ~definite)
    is_spent = _is_spent(task, point, progress, active, evidence, step, escapes)
    diverged = is_far | (is_spent & (count >= 2 * DIVERGENT_AFTER))

    progress = update(
        progress,
        unit=active.scale.unit,
        decrement=step.decrement,
        min_eigenvalue=min_eigenvalue,
        idle=idle,
        divergence=count,
        escape=jnp.where(escapes, evidence.step, progress.escape),
    )
    status = first_that_holds((converged, Status.CONVERGED), (diverged, Status.NO_MINIMUM))
    kind = first_that_holds(
        (definite, Status.CONVERGED),
        (jnp.abs(min_eigenvalue) > task.zero_curvature**0.5, Status.INDEFINITE),
        otherwise=Status.SINGULAR,
    )
    stagnant = idle >= _STAGNANT_AFTER
    return Diagnosis(
        progress,
        status,
        kind,
        stagnant,
        step.span,
        step.size,
        step.short,
        steady,
        step.noise,
        step.floor,
    )


def has_diverged(point: Point, first_fun: Array, first_norm: Array) -> Array:
    far, deep = _DIVERGED[point.x.dtype]
    too_far = jnp.max(jnp.abs(point.x)) > far * (first_norm + 1)
    return too_far | (point.fun < -deep * (jnp.abs(first_fun) + 1))


def _measure(
    task: Task, point: Point, progress: Progress, active: ActiveSet, evidence: Evidence
) -> _Step:
    spec, d, magnitude = task.spec, evidence.step, jnp.abs(point.fun)
    terms, size_of_f = size_of_terms(point.x, active.diagonal), magnitude + task.fscale
    span_for = lambda change: span(point.x, active.scale.unit, active.diagonal, terms + change)
    sizes = span_for(jnp.minimum(jnp.abs(progress.first_fun - point.fun), size_of_f))
    # The cubic term of f is below its noise.
    short = scaled_norm(span_for(size_of_f), d) <= spec.precision ** (1 / 3)
    hidden = jnp.where(short, task.fscale, 0)
    curvature = jnp.abs(evidence.min_eigenvalue + evidence.shift)
    floor = spec.least_gain * magnitude + spec.decrement_noise(magnitude, terms + hidden, curvature)
    # Over a short step the slopes are more trustworthy than the values.
    noise = spec.value_noise(magnitude, terms) + jnp.where(short, task.eps**0.5 * size_of_f, 0)
    return _Step(jnp.abs(jnp.sum(point.jac * d)), sizes, scaled_norm(sizes, d), short, noise, floor)


def _has_converged(
    task: Task, point: Point, active: ActiveSet, step: _Step, steady: Array, stalled: Array
) -> Array:
    """The gradient and the step are within `tol`; or the error of the gradient allows no better."""
    negligible = _NEGLIGIBLE * task.eps
    arrived = (task.gradient_is_small(point) & (step.size <= task.tol)) | (step.size <= negligible)
    # A black box is spared the evaluations that would show it stalling.
    is_limited = step.short & (step.at_floor if task.spec.is_black_box else stalled)
    at_once = arrived & (step.size <= max(_ALREADY_THERE, negligible))
    converged = jnp.where(point.nit == 0, at_once, steady & (arrived | is_limited))
    return converged & active.is_settled(jnp.where(stalled, 0, step.decrement))


def _idles(
    task: Task,
    point: Point,
    active: ActiveSet,
    evidence: Evidence,
    step: _Step,
    firm: Array,
    stalled: Array,
) -> Array:
    """x is still, but the Hessian is not `firm` (definite and steady); or the gains are noise."""
    still = task.gradient_is_small(point) & (step.size <= jnp.minimum(task.tol, task.eps**0.5))
    still |= step.size <= _NEARLY_NEGLIGIBLE * task.eps
    is_flat = jnp.abs(evidence.min_eigenvalue) <= task.zero_curvature
    idles = (still & ~firm) | (stalled & (firm | is_flat))
    return idles & active.is_settled(jnp.zeros_like(step.size))


def _count_divergence(
    task: Task,
    point: Point,
    progress: Progress,
    last_step: Array,
    active: ActiveSet,
    evidence: Evidence,
    step: _Step,
    steady: Array,
) -> tuple[Array, Array]:
    """Whether this step looks like one on `exp(-x)`; and the count of such steps.

    There a parameter that the step changes most moves away from zero as far as it last did, and the
    curvature fades. The count halves when all such parameters slow down, or at a minimum clears.
    """
    d, side = evidence.step, jnp.sign(point.x)
    relative = jnp.abs(d) / active.scale.size
    leaders = relative > jnp.max(relative) / 2
    keep_pace = leaders & (jnp.abs(d) >= _NOT_SHRINKING * jnp.abs(last_step))
    outwards = (side * d > 0) & (side * last_step > 0)
    if task.box is not None:
        outwards &= jnp.isinf(task.box.room(point.x, side))
    fades = jnp.any(evidence.pivots < _FADING * evidence.previous_pivots)
    collapsed = step.decrement < _COLLAPSE * progress.decrement
    escapes = jnp.any(keep_pace & outwards) & fades & (point.step_length >= _REAL_GROWTH)
    escapes &= ~step.short & ~collapsed

    slows = jnp.any(leaders) & ~jnp.any(keep_pace)
    slows &= step.short | ~progress.is_in_tail(task, point.fun)  # There, noise slows some steps.
    slows &= collapsed | (evidence.min_eigenvalue > task.spec.least_curvature)
    # With a symmetry, the leaders near a minimum are rounding noise along its flat directions.
    slows |= step.short & ~step.at_floor & (step.decrement < _FADING**2 * progress.decrement)
    count = progress.divergence
    slowed = jnp.where(step.short | steady, 0, count // 2)
    return escapes, jnp.where(escapes, count + 1, jnp.where(slows, slowed, count))


def _is_spent(
    task: Task,
    point: Point,
    progress: Progress,
    active: ActiveSet,
    evidence: Evidence,
    step: _Step,
    escapes: Array,
) -> Array:
    """Whether all that is left to gain is rounding, with no saddle to move away from."""
    eps, drop = task.eps, jnp.abs(progress.first_fun - point.fun)
    # While the curvature holds, the minimum may just be that of data far smaller than the start.
    share = jnp.where(evidence.min_eigenvalue > task.spec.least_curvature, eps**2, ROUNDINGS * eps)
    least_gain = ROUNDINGS * eps * jnp.abs(point.fun) + share * jnp.minimum(drop, task.fscale)
    is_saddle = (evidence.min_eigenvalue < -(eps**0.5)) | jnp.any(active.only(active.diagonal) < 0)
    return task.gradient_is_small(point) & (step.decrement <= least_gain) & (escapes | ~is_saddle)
