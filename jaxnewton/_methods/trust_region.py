"""The search for an objective whose every evaluation is costly, such as a marginal likelihood.

A differenced Hessian, renewed now and then, gives the scales, and BFGS updates it from every trial.
The steps keep within a trust region (Nocedal and Wright, chapter 4). That matters most for a
variance on a log scale, where one long step ends on a plateau with no way back.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnewton._methods.base import (
    Method,
    Point,
    Query,
    Request,
    Survey,
    Task,
    Trial,
    all_finite,
    plus_one_if,
)
from jaxnewton._methods.steps.face import Face
from jaxnewton._methods.steps.halving import SUFFICIENT_DECREASE
from jaxnewton._methods.steps.units import reach, span
from jaxnewton._methods.verdict.diagnosis import has_diverged
from jaxnewton._methods.verdict.true_hessian import survey_by_true_hessian
from jaxnewton._problem import differences
from jaxnewton._problem.box import Box, clip, projected
from jaxnewton._problem.objective import Params
from jaxnewton._problem.problem import ROUNDINGS, Problem, Recipe
from jaxnewton._status import Status, first_that_holds
from jaxnewton._tracing.types import select, update

# The region shrinks if f falls by less than the first share of the prediction, and grows above the
# second. A trial below the third is too far out to say anything of the curvature here.
_POOR, _GOOD, _WILD = 0.1, 0.6, -10
_GROWTH = 3
# The shifts that are tried for a step, relative to one that surely keeps it inside the region.
_SHIFTS = np.append(0, 1.2 ** np.arange(-200.0, 1))
# Room that a parameter does not use halves at each step, down to 1 or to this share of its value.
_LASTING = 0.2
# The Hessian is differenced again after this many trials for each parameter.
_RENEWAL = 3
# The least share of the estimate's curvature that a trial is believed to show: for shrinking the
# whole estimate, and for the update along the step (Powell's damping).
_MOST_SHRINKING, _MOST_FLATTENING = 0.1, 0.2
# The search ends after this many trials in a row whose gain would be lost in rounding.
_IDLE_TRIALS = 3


@dataclasses.dataclass(frozen=True)
class Uncalibrated(Recipe):
    """Spends no evaluations on the scales for differences, which the search learns anyway."""

    def calibrate(self, params: Params, x0: Array, box: Box | None = None) -> tuple[None, int]:
        return None, 0


class State(NamedTuple):
    point: Point
    estimate: Array
    # The half-widths of the region, which is a box.
    radius: Array
    step: Array
    idle: Array
    # The count of evaluations at which the Hessian is next differenced.
    renewal: Array
    first_fun: Array
    unit: Array


@dataclasses.dataclass(frozen=True)
class TrustRegion(Method):
    forms_hessian: ClassVar[bool] = False
    calls_objective: ClassVar[bool] = True

    @property
    def takes_bounds(self) -> bool:
        return True

    @property
    def asks_final_hessian(self) -> bool:
        return True

    @property
    def returns_hessian(self) -> bool:
        return True

    def init(self, task: Task, x: Array) -> State:
        identity, zero = jnp.eye(x.size, dtype=x.dtype), jnp.zeros((), x.dtype)
        point, unit = Point.before_evaluating(x), jnp.abs(x)
        radius, step, none = jnp.ones_like(x), jnp.zeros_like(x), jnp.int32(0)
        return State(point, identity, radius, step, none, none, zero, unit)

    def ask(self, task: Task, state: State) -> Query:
        return Query.at(clip(task.box, state.point.x + state.step), Request.GRADIENT)

    def step(self, task: Task, state: State, trial: Trial, hess: Array | None) -> State:
        return _pass(task, state, *trial)

    def matrix(self, state: State) -> Array:
        return state.estimate

    def survey(self, task: Task, state: State, hess: Array | None) -> tuple[Point, Survey]:
        assert hess is not None
        point = update(state.point, nhev=state.point.nhev + 2 * state.point.x.size)
        return survey_by_true_hessian(task, point, state.unit, state.step, hess)

    def hessian_source(self, task: Task, state: State) -> Problem:
        point, problem = state.point, task.problem
        curvature = task.curvature.diagonal(state.estimate)
        # In standard errors, the gradient's rounding is about eps * sqrt(size_of_f).
        size_of_f = jnp.abs(point.fun) + jnp.sum(curvature * point.x**2) + task.fscale
        steps = (ROUNDINGS * task.eps * jnp.sqrt(size_of_f)) ** (1 / 3) / jnp.sqrt(curvature)
        steps = jnp.fmin(steps, ROUNDINGS * task.eps ** (1 / 3) * (jnp.abs(point.x) + 1))
        return _Central(problem.recipe, problem.params, steps, problem.box)


class _Central(Problem):
    """The Hessian by central differences of the gradient, with `typical` as their steps."""

    def hessian(self, x: Array, gradient: Array) -> Array:
        assert self.typical is not None
        steps = differences.exact_steps(x, self.typical)
        rows = differences.central(self.gradient, x, steps, self.box)
        rows = rows if self.box is None else jnp.where(self.box.fixed[:, None], rows.T, rows)
        return (rows + rows.T) / 2


def _pass(task: Task, state: State, x: Array, fun: Array, jac: Array) -> State:
    point = state.point
    at_start = point.nfev == 0
    finite = all_finite(fun, jac)
    point = update(point, nfev=point.nfev + 1)
    trial = update(
        point, x=x, fun=fun, jac=jac, nit=plus_one_if(~at_start, point.nit), step_length=1
    )
    status = first_that_holds((~finite, Status.NONFINITE_START))
    begun = update(state, point=update(trial, examined=finite, status=status), first_fun=fun)
    state = select(at_start, begun, _judge(task, state._replace(point=point), trial, finite))
    due = state.point.examined & (point.nfev >= state.renewal) & (state.idle == 0)
    state = lax.cond(due, lambda s: _renew(task, s), lambda s: s, state)
    return lax.cond(state.point.running, lambda s: _plan(task, s), lambda s: s, state)


def _renew(task: Task, state: State) -> State:
    """The Hessian where it is positive definite. Elsewhere only its scales are to be trusted."""
    point, n = state.point, state.point.x.size
    steps = differences.exact_steps(point.x, task.eps**0.4 * (jnp.abs(point.x) + 1))
    hess = differences.forward_hessian(task.problem.gradient, point.x, point.jac, steps, task.box)
    diagonal = jnp.abs(task.curvature.diagonal(hess))
    diagonal = jnp.where((diagonal > 0) & jnp.isfinite(diagonal), diagonal, 1)
    scales = jnp.where(np.eye(n, dtype=bool), diagonal, 0)
    if task.box is not None:
        movable = task.box.movable(point.x, point.jac)
        hess = jnp.where(movable[:, None] & movable, hess, scales)
    pivots = task.curvature.factor_solve(hess, jnp.zeros_like(diagonal), point.jac[None])[1]
    return update(
        state,
        point=update(point, nhev=point.nhev + n),
        estimate=jnp.where(jnp.all(pivots > 0) & all_finite(hess), hess, scales),
        renewal=point.nfev + _RENEWAL * n,
    )


def _judge(task: Task, state: State, trial: Point, finite: Array) -> State:
    """Take the trial or not, and learn from it either way."""
    point, estimate = state.point, state.estimate
    s, y = trial.x - point.x, trial.jac - point.jac
    predicted = _gain(point, estimate, s)
    noise = ROUNDINGS * task.eps * (jnp.abs(point.fun) + task.fscale)
    # Where rounding hides the fall in f, the slopes give it by the trapezoidal rule.
    fall, by_slopes = point.fun - trial.fun, -jnp.sum((point.jac + trial.jac) * s) / 2
    hidden = jnp.maximum(jnp.abs(fall), predicted) <= noise / task.eps**0.25
    ratio = jnp.where(
        finite & (predicted > 0), jnp.where(hidden, by_slopes, fall) / predicted, -jnp.inf
    )

    image = _times(estimate, s)
    bend = jnp.sum(s * image)
    share = jnp.sum(s * y) / bend
    # Far from the minimum all curvatures fall together, which BFGS alone is slow to follow.
    shrink = jnp.where(ratio > 0, jnp.sqrt(jnp.clip(share, _MOST_SHRINKING, 1)), 1)
    image, bend, share = shrink * image, shrink * bend, share / shrink
    y = jnp.where(
        share < _MOST_FLATTENING, image + (1 - _MOST_FLATTENING) / (1 - share) * (y - image), y
    )
    updated = shrink * estimate - image[:, None] * image / bend + y[:, None] * y / jnp.sum(s * y)

    shrunk = state.radius * reach(state.radius, s) * jnp.where(ratio > 0, 0.5, 0.25)
    grown = jnp.maximum(jnp.clip(2 * state.radius, max=1), _GROWTH * jnp.abs(s))
    radius = jnp.where(ratio > _GOOD, jnp.maximum(state.radius, grown), state.radius)
    lasting = jnp.maximum(_LASTING * jnp.abs(trial.x), 1)
    radius = jnp.minimum(radius, jnp.maximum(jnp.maximum(state.radius / 2, lasting), grown))
    return update(
        state,
        point=select(ratio > SUFFICIENT_DECREASE, update(trial, examined=True), point),
        estimate=jnp.where((ratio > _WILD) & all_finite(updated), updated, estimate),
        radius=jnp.where(ratio < _POOR, shrunk, radius),
        idle=jnp.where(predicted > noise, 0, state.idle + 1),
    )


def _plan(task: Task, state: State) -> State:
    """Choose the next trial, and say whether the search has ended."""
    point, box, diagonal = state.point, task.box, task.curvature.diagonal(state.estimate)
    step, newton = _steps(task, state, Face.at(task, point, diagonal, state.unit))
    if box is not None:
        face = Face.at(task, point, diagonal, state.unit, box.blocks(point.x, step))
        step = _steps(task, state, face)[0]
        # Clipping may turn a step uphill. Then it ends at the first bound instead.
        gain = _gain(point, state.estimate, box.clip(point.x + step) - point.x)
        room = box.room(point.x, step)
        shares = jnp.where((room > 0) & (step != 0), room / jnp.abs(step), 1)
        step = jnp.where(gain > 0, step, step * jnp.min(shares) * (1 + ROUNDINGS * task.eps))

    seen = point._replace(jac=projected(box, point.x, point.jac))
    size_of_f = jnp.sum(diagonal * point.x**2) + jnp.abs(point.fun) + task.fscale
    size = reach(span(point.x, state.unit, diagonal, size_of_f), newton)
    converged = (task.gradient_is_small(seen) & (size <= task.tol)) | jnp.all(seen.jac == 0)
    # The verdict tells the limit of rounding from a plateau, or from a search that has failed.
    idle = state.idle >= _IDLE_TRIALS
    status = first_that_holds(
        (converged | (idle & (size <= task.eps**0.25)), Status.CONVERGED),
        (idle, Status.LINE_SEARCH_FAILED),
        (has_diverged(point, state.first_fun, jnp.max(state.unit)), Status.NO_MINIMUM),
    )
    return update(state, point=update(point, status=status), step=step)


def _steps(task: Task, state: State, face: Face) -> tuple[Array, Array]:
    """The least shifted step that stays in the region, and the step with no shift."""
    radius = state.radius
    scaled = face.matrix(task.curvature, state.estimate * radius[:, None] * radius)
    slope = face.only(state.point.jac) * radius
    values, vectors = jnp.linalg.eigh(scaled)
    shifts = jnp.sqrt(jnp.sum(slope * slope)) * _SHIFTS.astype(radius.dtype)
    weights = -_times(vectors.T, slope) / (jnp.abs(values) + shifts[:, None])
    steps = _times(vectors, weights[:, None])
    fits = jnp.max(jnp.abs(steps), axis=1) <= 1
    first = jnp.min(jnp.where(fits, np.arange(fits.size), fits.size - 1))
    approach = face.whole(jnp.zeros_like(radius))
    inside = face.only(steps[first] * radius, jnp.clip(approach, -radius, radius))
    return inside, face.whole(steps[0] * radius)


def _gain(point: Point, estimate: Array, s: Array) -> Array:
    return -jnp.sum(s * (point.jac + _times(estimate, s) / 2))


def _times(matrix: Array, v: Array) -> Array:
    return jnp.sum(matrix * v, axis=-1)
