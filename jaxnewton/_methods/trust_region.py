"""The search for an objective whose every evaluation is costly, such as a marginal likelihood.

A differenced Hessian, renewed now and then, gives the scales, and BFGS updates it from every trial.
The steps keep within a trust region (Nocedal and Wright, chapter 4). That matters most for a
variance on a log scale, where one long step ends on a plateau with no way back.
"""

import dataclasses
import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnewton._certificate.diagnosis import has_diverged
from jaxnewton._certificate.final_curvature import FinalCurvature
from jaxnewton._certificate.true_hessian import by_true_hessian
from jaxnewton._methods.base import Method
from jaxnewton._methods.differenced import Differences, on_bound
from jaxnewton._problem.box import clip, projected
from jaxnewton._problem.problem import ROUNDINGS
from jaxnewton._problem.task import Point, Query, Request, Task, Trial, all_finite, plus_one_if
from jaxnewton._status import RUNNING, Status, first_that_holds, is_one_of
from jaxnewton._steps.active_set import ActiveSet
from jaxnewton._steps.scales import scaled_norm, span
from jaxnewton._steps.wolfe import SUFFICIENT_DECREASE
from jaxnewton._tracing.types import select, update

# The region shrinks if f falls by less than the first share of the prediction, and grows above the
# second. A trial below the third is too far out to say anything of the curvature here.
_POOR, _GOOD, _WILD = 0.1, 0.6, -10
_GROWTH = 3
# A step's shift is one that surely keeps it inside the region, divided by a power of this factor.
_SHIFT_FACTOR, _SHIFT_POWERS = 1.2, 256
# Room that a parameter does not use halves at each step, to its scale or this share of its value.
_LASTING = 0.2
# A parameter's scale is 1, unless that is this many times more or less than a move that matters.
_OUT_OF_SCALE = 100
# A step that covers this share of the way to a bound goes all the way.
_NEARLY = 0.9
# The Hessian is differenced again after this many trials for each parameter.
_RENEWAL = 3
# The least share of the estimate's curvature that a trial is believed to show: for shrinking the
# whole estimate, and for the update along the step (Powell's damping).
_MOST_SHRINKING, _MOST_FLATTENING = 0.1, 0.2
# The search ends after this many trials whose gain would be lost in the rounding of f.
_IDLE_TRIALS = 3
# One does not count if the slopes bear out this gain, a move of about 1e-4 standard errors. In
# float32 the rounding of a log-likelihood hides a hundred times that move.
_WORTHWHILE = 1e-8
# The trials, each a quarter as far, along a parameter that ends with negative curvature.
_ESCAPES = 6
# A parameter is running away after this many strides from zero, each of this share of its size,
# for a gain in the log-likelihood under the first number. It may be stopped under the second.
_STRIDES, _STRIDE, _LITTLE, _NEGLIGIBLE = 3, 0.005, 1e-3, 1e-6


class TrustRegionState(NamedTuple):
    point: Point
    estimate: Array
    # The half-widths of the region, which is a box.
    radius: Array
    step: Array
    idle: Array
    strides: Array
    # The trials that are left until the Hessian is next differenced.
    patience: Array
    is_renewing: Array
    differences: Differences
    # The trials that are left along `escape`, once the search has ended.
    escapes: Array
    escape: Array
    first_fun: Array
    unit: Array
    scale: Array

    @property
    def is_differencing(self) -> Array:
        return (self.is_renewing | ~self.point.running) & ~self.differences.is_whole


@dataclasses.dataclass(frozen=True)
class TrustRegion(Method):
    forms_hessian: ClassVar[bool] = False
    has_costly_objective: ClassVar[bool] = True

    @property
    def takes_bounds(self) -> bool:
        return True

    @property
    def returns_hessian(self) -> bool:
        return True

    def init(self, task: Task, x: Array) -> TrustRegionState:
        ones, zeros, none = jnp.ones_like(x), jnp.zeros_like(x), jnp.int32(0)
        return TrustRegionState(
            point=Point.before_evaluating(x),
            estimate=jnp.eye(x.size, dtype=x.dtype),
            radius=ones,
            step=zeros,
            idle=none,
            strides=jnp.zeros_like(x, jnp.int32),
            patience=none,
            is_renewing=jnp.bool_(False),
            differences=Differences.blank(x),
            escapes=none,
            escape=zeros,
            first_fun=jnp.zeros((), x.dtype),
            unit=jnp.abs(x),
            scale=ones,
        )

    def is_busy(self, state: TrustRegionState) -> Array:
        never_began = is_one_of(state.point.status, (Status.NONFINITE_START, Status.INVALID_BOUNDS))
        return state.point.running | (state.is_differencing & ~never_began) | (state.escapes > 0)

    def ask(self, task: Task, state: TrustRegionState) -> Query:
        point, curvature = state.point, task.curvature.diagonal(state.estimate)
        probe = state.differences.next_point(task, point, curvature, state.scale)
        trial = clip(task.box, point.x + jnp.where(point.running, state.step, state.escape))
        return Query.at(jnp.where(state.is_differencing, probe, trial), Request.GRADIENT)

    def step(
        self, task: Task, state: TrustRegionState, trial: Trial, hess: Array | None
    ) -> TrustRegionState:
        state = state._replace(point=update(state.point, nfev=state.point.nfev + 1))
        state = lax.cond(
            state.is_differencing,
            lambda state: _difference(task, state, trial),
            lambda state: _try(task, state, trial),
            state,
        )
        plans = state.point.running & ~state.is_renewing
        return lax.cond(plans, lambda state: _plan(task, state), lambda state: state, state)

    def matrix(self, state: TrustRegionState) -> Array:
        """Once the search has ended, it is the differenced Hessian."""
        return state.estimate

    def final_curvature(
        self, task: Task, state: TrustRegionState, hess: Array | None
    ) -> tuple[Point, FinalCurvature]:
        point, found = by_true_hessian(task, state.point, state.unit, state.step, state.estimate)
        # After a runaway, these come of the rounding that stopped it.
        running = state.strides >= _STRIDES
        lost = jnp.any(running) & is_one_of(
            point.status, (Status.LINE_SEARCH_FAILED, Status.INDEFINITE)
        )
        status = first_that_holds((lost, Status.NO_MINIMUM), otherwise=point.status)
        heading = jnp.where(lost, jnp.where(running, point.x, 0), found.heading)
        return update(point, status=status), found._replace(heading=heading)


def _try(task: Task, state: TrustRegionState, answer: Trial) -> TrustRegionState:
    """The start, a step, or a way out of the point at which the search ended."""
    point, (x, fun, jac) = state.point, answer
    at_start, finite = point.nfev == 1, all_finite(fun, jac)
    nit = plus_one_if(~at_start, point.nit)
    trial = update(point, x=x, fun=fun, jac=jac, nit=nit, step_length=1, status=RUNNING)
    status = first_that_holds((~finite, Status.NONFINITE_START))
    begun = update(state, point=update(trial, examined=finite, status=status), first_fun=fun)
    escaped = update(
        state,
        point=update(trial, examined=True),
        estimate=_scales(task, state.estimate),
        radius=jnp.maximum(state.scale, jnp.abs(state.escape)),
        differences=Differences.blank(x),
        idle=0,
        patience=0,
        escapes=0,
    )
    stuck = update(state, escapes=state.escapes - 1, escape=state.escape / 4)
    ended = select(finite & (fun < point.fun - _noise(task, point)), escaped, stuck)
    state = select(
        at_start, begun, select(point.running, _judge(task, state, trial, finite), ended)
    )
    return update(
        state, is_renewing=state.point.examined & (state.patience <= 0) & (state.idle == 0)
    )


def _difference(task: Task, state: TrustRegionState, probe: Trial) -> TrustRegionState:
    point, curvature = state.point, task.curvature.diagonal(state.estimate)
    told = state.differences.tell(task, point, curvature, state.scale, probe)

    def use(state: TrustRegionState) -> TrustRegionState:
        hess = told.matrix(task)
        state = state._replace(point=update(point, nhev=point.nhev + 1))
        return select(point.running, _renew(task, state, hess), _end(task, state, hess))

    return lax.cond(told.is_whole, use, lambda state: state, state._replace(differences=told))


def _renew(task: Task, state: TrustRegionState, hess: Array) -> TrustRegionState:
    """The Hessian where it is positive definite. Elsewhere only its scales are to be trusted."""
    point, scales = state.point, _scales(task, hess)
    is_first = point.nhev == 1
    scale = jnp.where(is_first, _scale(task, point, task.curvature.diagonal(hess)), state.scale)
    if task.box is not None:
        movable = task.box.movable(point.x, point.jac)
        hess = jnp.where(movable[:, None] & movable, hess, scales)
    pivots = task.curvature.factor_solve(hess, jnp.zeros_like(scale), point.jac[None])[1]
    return update(
        state,
        estimate=jnp.where(jnp.all(pivots > 0) & all_finite(hess), hess, scales),
        radius=jnp.where(is_first, scale, state.radius),
        patience=_RENEWAL * scale.size,
        is_renewing=False,
        differences=Differences.blank(point.x),
        scale=scale,
    )


def _scales(task: Task, hess: Array) -> Array:
    diagonal = jnp.abs(task.curvature.diagonal(hess))
    diagonal = jnp.where((diagonal > 0) & jnp.isfinite(diagonal), diagonal, 1)
    return jnp.where(np.eye(len(hess), dtype=bool), diagonal, 0)


def _scale(task: Task, point: Point, diagonal: Array) -> Array:
    """1 suits a logarithm, but not a parameter in the units of very large or very small data."""
    x, own, error = point.x, jnp.abs(point.x), lax.rsqrt(jnp.abs(diagonal))
    move = error * jnp.sqrt(jnp.abs(point.fun) + task.fscale)
    least = jnp.minimum(error / _OUT_OF_SCALE, jnp.where(x == 0, jnp.inf, _LASTING * own))
    most = jnp.maximum(own, _OUT_OF_SCALE * move)
    if task.box is not None:
        gap = jnp.minimum(x - task.box.lower, task.box.upper - x)
        most = jnp.minimum(most, jnp.where(gap > 0, jnp.maximum(gap, error), move))
    return jnp.where((error > 0) & jnp.isfinite(error), jnp.clip(1, least, most), 1)


def _end(task: Task, state: TrustRegionState, hess: Array) -> TrustRegionState:
    """With no slope and negative curvature, as a standard deviation may have at 0, look further."""
    point, diagonal = state.point, task.curvature.diagonal(hess)
    x, error = point.x, lax.rsqrt(-diagonal)
    side = jnp.where(point.jac > 0, -1, 1)
    if task.box is not None:
        side = jnp.where(x <= task.box.lower, 1, jnp.where(x >= task.box.upper, -1, side))
    falls = (diagonal < 0) & (side * point.jac * error < _POOR)
    ended = is_one_of(point.status, (Status.CONVERGED, Status.LINE_SEARCH_FAILED))
    falls &= ended & (on_bound(task, x) | (state.strides < _STRIDES))
    falls = falls if task.box is None else falls & ~task.box.fixed
    length = jnp.where(on_bound(task, x), error, jnp.minimum(error, jnp.abs(x) + state.scale))
    return update(
        state,
        estimate=hess,
        escapes=jnp.where(jnp.any(falls), _ESCAPES, 0),
        escape=jnp.where(falls, side * length, 0),
    )


def _judge(task: Task, state: TrustRegionState, trial: Point, finite: Array) -> TrustRegionState:
    """Take the trial or not, and learn from it either way."""
    point, estimate = state.point, state.estimate
    s, y = trial.x - point.x, trial.jac - point.jac
    predicted = _gain(point, estimate, s)
    noise = _noise(task, point)
    # Where rounding hides the fall in f, the slopes give it by the trapezoidal rule.
    fall, by_slopes = point.fun - trial.fun, -jnp.sum((point.jac + trial.jac) * s) / 2
    hidden = jnp.maximum(jnp.abs(fall), predicted) <= noise / task.eps**0.25
    # A long stride of a runaway may land where f is all rounding, and seem a great gain.
    is_spurious = jnp.any(state.strides > 0) & (fall > 2 * jnp.abs(jnp.sum(point.jac * s)) + noise)
    is_spurious &= ~hidden & (predicted < _LITTLE)
    ratio = jnp.where(
        finite & (predicted > 0) & ~is_spurious,
        jnp.where(hidden, by_slopes, fall) / predicted,
        -jnp.inf,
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

    # A step that is lost in rounding must not close the region.
    used = jnp.maximum(scaled_norm(state.radius, s), task.eps**0.25)
    shrunk = state.radius * used * jnp.where(ratio > 0, 0.5, 0.25)
    grown = jnp.maximum(jnp.minimum(2 * state.radius, state.scale), _GROWTH * jnp.abs(s))
    radius = jnp.where(ratio > _GOOD, jnp.maximum(state.radius, grown), state.radius)
    lasting = jnp.maximum(_LASTING * jnp.abs(trial.x), state.scale)
    radius = jnp.minimum(radius, jnp.maximum(jnp.maximum(state.radius / 2, lasting), grown))
    is_worthwhile = (ratio > _POOR) & (predicted > _WORTHWHILE)
    judged = update(
        state,
        point=select(ratio > SUFFICIENT_DECREASE, update(trial, examined=True), point),
        estimate=jnp.where((ratio > _WILD) & all_finite(updated), updated, estimate),
        radius=jnp.where(ratio < _POOR, shrunk, radius),
        patience=state.patience - 1,
        idle=jnp.where(predicted > noise, 0, plus_one_if(~is_worthwhile, state.idle)),
    )
    return _stop_divergence(task, judged, point, trial, predicted)


def _stop_divergence(
    task: Task, state: TrustRegionState, before: Point, trial: Point, predicted: Array
) -> TrustRegionState:
    """Stop a runaway once rounding shows, as it does long before a correlation reaches 1.

    Further out the search would follow the rounding, to values below any true one.
    """
    s, fall, noise = trial.x - before.x, before.fun - trial.fun, _noise(task, before)
    outwards = s * jnp.sign(before.x) / (jnp.abs(before.x) + state.scale)
    is_stride = outwards >= _STRIDE
    # Far out, rounding alone sends a runaway back and forth.
    turns_back = (outwards <= -_STRIDE) & ((state.strides < _STRIDES) | (fall > _NEGLIGIBLE))
    counted = jnp.where(turns_back, 0, plus_one_if(is_stride & (fall < _LITTLE), state.strides))
    strides = jnp.where(state.point.examined, counted, state.strides)
    # A convex function falls by no more than its first slope says, and no less than its last.
    most, least = -jnp.sum(before.jac * s), -jnp.sum(trial.jac * s)
    is_smooth = (fall <= jnp.maximum(most, least) + noise) & (
        fall >= jnp.minimum(most, least) - noise
    )
    running = is_stride & (state.strides >= _STRIDES)
    stops = jnp.any(running) & ~is_smooth & (predicted > noise) & (predicted < _NEGLIGIBLE)
    stopped = update(before, status=int(Status.NO_MINIMUM))
    return update(
        state,
        point=select(stops, stopped, state.point),
        step=jnp.where(stops, jnp.where(running, s, 0), state.step),
        strides=strides,
    )


def _plan(task: Task, state: TrustRegionState) -> TrustRegionState:
    """Choose the next trial, and say whether the search has ended."""
    point, box, diagonal = state.point, task.box, task.curvature.diagonal(state.estimate)

    def attempt(last: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        """The second attempt also holds those that the first would take through their bounds."""
        attempts, blocked, _, newton = last
        step, whole = _steps(task, state, ActiveSet.at(task, point, diagonal, state.unit, blocked))
        blocked = blocked if box is None else box.blocks(point.x, step) & ~box.fixed
        is_last = (attempts > 0) | ~jnp.any(blocked)
        following = jnp.where(is_last, 2, 1).astype(jnp.int32)
        return following, blocked, step, jnp.where(attempts > 0, newton, whole)

    first = jnp.int32(0), jnp.zeros_like(point.x, bool), state.step, state.step
    _, _, step, newton = lax.while_loop(lambda last: last[0] < 2, attempt, first)
    if box is not None:
        gain = lambda step: _gain(point, state.estimate, box.clip(point.x + step) - point.x)
        room = box.room(point.x, step)
        # Clipping may turn a step uphill. Then it ends at the first bound instead.
        shares = jnp.where((room > 0) & (step != 0), room / jnp.abs(step), 1)
        short = step * jnp.minimum(jnp.min(shares), 1) * (1 + ROUNDINGS * task.eps)
        step = jnp.where(gain(step) > 0, step, short)
        # A standard deviation would otherwise creep towards 0 until its gradient is all rounding.
        onto = jnp.where(jnp.abs(step) >= _NEARLY * room, 2 * step, step)
        step = jnp.where(gain(onto) > 0, onto, step)

    seen = point._replace(jac=projected(box, point.x, point.jac))
    size_of_f = jnp.sum(diagonal * point.x**2) + jnp.abs(point.fun) + task.fscale
    size = scaled_norm(span(point.x, state.unit, diagonal, size_of_f), newton)
    converged = (task.gradient_is_small(seen) & (size <= task.tol)) | jnp.all(seen.jac == 0)
    # The verdict tells the limit of rounding from a plateau, or from a search that has failed.
    idle = state.idle >= _IDLE_TRIALS
    far = has_diverged(point, state.first_fun, jnp.max(state.unit + state.scale))
    status = first_that_holds(
        (converged | (idle & (size <= task.eps**0.25)), Status.CONVERGED),
        (idle, Status.LINE_SEARCH_FAILED),
        (far, Status.NO_MINIMUM),
    )
    return update(state, point=update(point, status=status), step=step)


def _steps(task: Task, state: TrustRegionState, active: ActiveSet) -> tuple[Array, Array]:
    """The least shifted step that stays in the region, by bisection; and the one with no shift."""
    radius = state.radius
    scaled = active.matrix(task.curvature, state.estimate * radius[:, None] * radius)
    slope = active.only(state.point.jac) * radius
    steepest = jnp.max(jnp.abs(slope))
    safe = steepest * slope.size**0.5

    def attempt(last: tuple[Array, ...]) -> tuple[Array, ...]:
        power, fitting, failing, inside, whole = last
        is_first = power == _SHIFT_POWERS
        shift = jnp.where(is_first, 0, safe * jnp.exp(-math.log(_SHIFT_FACTOR) * power))
        solved, pivots = task.curvature.factor_solve(scaled, shift + 0 * radius, -slope[None])
        fits = jnp.all(pivots > 0) & (jnp.max(jnp.abs(solved)) <= 1)
        fitting, failing = jnp.where(fits, power, fitting), jnp.where(fits, failing, power)
        inside, whole = jnp.where(fits, solved[0], inside), jnp.where(is_first, solved[0], whole)
        return jnp.floor((fitting + failing) / 2), fitting, failing, inside, whole

    top = jnp.full_like(safe, _SHIFT_POWERS)
    downhill = jnp.where(steepest > 0, -slope / steepest, 0)
    first: tuple[Array, ...] = top, jnp.full_like(safe, -1), top, downhill, downhill
    inside, whole = lax.while_loop(lambda last: last[2] - last[1] > 1, attempt, first)[3:]
    approach = active.whole(jnp.zeros_like(radius))
    return active.only(inside * radius, jnp.clip(approach, -radius, radius)), active.whole(
        whole * radius
    )


def _noise(task: Task, point: Point) -> Array:
    return ROUNDINGS * task.eps * (jnp.abs(point.fun) + task.fscale)


def _gain(point: Point, estimate: Array, s: Array) -> Array:
    return -jnp.sum(s * (point.jac + _times(estimate, s) / 2))


def _times(matrix: Array, v: Array) -> Array:
    return jnp.sum(matrix * v, axis=-1)
