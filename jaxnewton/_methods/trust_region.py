"""The search for an objective whose every evaluation is costly, such as a marginal likelihood.

1. Difference the gradient for a Hessian B, at the start and after every 3n trials.
2. Try a step within a trust region, and update the region and B, by BFGS. The region matters most
   for a variance on a log scale, where one long step ends on a plateau with no way back.
3. At the end, difference again. Put a parameter that is as good as on a bound onto it. Where f
   curves downwards, look for a lower point, and go on from there.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnewton._certificate.diagnosis import has_diverged
from jaxnewton._certificate.final_curvature import FinalCurvature
from jaxnewton._certificate.true_hessian import by_true_hessian
from jaxnewton._methods.base import Method
from jaxnewton._methods.differenced import Differences, on_bound
from jaxnewton._problem.box import Box, clip, projected
from jaxnewton._problem.problem import ROUNDINGS
from jaxnewton._problem.task import Point, Query, Request, Task, Trial, all_finite, plus_one_if
from jaxnewton._status import Status, first_that_holds, is_one_of
from jaxnewton._steps.region import POOR, Region, bfgs_update, predicted_fall, solve_subproblem
from jaxnewton._steps.scales import scaled_norm, span
from jaxnewton._steps.wolfe import SUFFICIENT_DECREASE
from jaxnewton._tracing.types import select, update

# A trial with a rho below this is too far out to say anything of the curvature here.
_WILD = -10
# The search ends after 3 trials whose gain is lost in the rounding of f. One does not count if the
# slopes bear out a gain of 1e-8, a move of 1e-4 standard errors: float32 hides 100 times that move.
_IDLE_TRIALS, _WORTHWHILE = 3, 1e-8
# A stride takes a parameter 0.5% further from zero, for a gain in the log-likelihood under 1e-3.
# After 3 it is diverging, and may be stopped once the gain is under 1e-6.
_STRIDE, _LITTLE, _STRIDES, _NEGLIGIBLE = 0.005, 1e-3, 3, 1e-6


class Monitor(NamedTuple):
    """What the tests of stagnation and divergence remember."""

    idle: Array
    strides: Array
    first_fun: Array
    first_size: Array


class Escape(NamedTuple):
    """Trials along a direction of negative curvature, each a quarter as far; or one onto bounds."""

    left: Array
    step: Array
    is_landing: Array
    # The value at the last landing. Another needs a lower one, so that none repeats.
    landed: Array


class TrustRegionState(NamedTuple):
    point: Point
    # B. Once the search has ended, the differenced Hessian.
    estimate: Array
    region: Region
    step: Array
    monitor: Monitor
    escape: Escape
    differences: Differences

    @property
    def is_differencing(self) -> Array:
        return (self.differences.is_due | ~self.point.running) & ~self.differences.is_whole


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
        point, identity = Point.before_evaluating(x), jnp.eye(x.size, dtype=x.dtype)
        monitor = Monitor(none, jnp.zeros_like(x, jnp.int32), point.fun, jnp.abs(x))
        region = Region(ones, ones)
        escape = Escape(none, zeros, jnp.bool_(False), point.fun + jnp.inf)
        return TrustRegionState(point, identity, region, zeros, monitor, escape, Differences.at(x))

    def is_busy(self, state: TrustRegionState) -> Array:
        began = ~is_one_of(state.point.status, (Status.NONFINITE_START, Status.INVALID_BOUNDS))
        return state.point.running | (state.is_differencing & began) | (state.escape.left > 0)

    def ask(self, task: Task, state: TrustRegionState) -> Query:
        point, curvature = state.point, task.curvature.diagonal(state.estimate)
        probe = state.differences.next_point(task, point, curvature, state.region.scale)
        trial = clip(task.box, point.x + jnp.where(point.running, state.step, state.escape.step))
        return Query.at(jnp.where(state.is_differencing, probe, trial), Request.GRADIENT)

    def step(
        self, task: Task, state: TrustRegionState, trial: Trial, hess: Array | None
    ) -> TrustRegionState:
        state = state._replace(point=update(state.point, nfev=state.point.nfev + 1))
        branches = lambda s: _difference(task, s, trial), lambda s: _try(task, s, trial)
        state = lax.cond(state.is_differencing, *branches, state)
        plans = state.point.running & ~state.differences.is_due
        return lax.cond(plans, lambda state: _plan(task, state), lambda state: state, state)

    def matrix(self, state: TrustRegionState) -> Array:
        return state.estimate

    def final_curvature(
        self, task: Task, state: TrustRegionState, hess: Array | None
    ) -> tuple[Point, FinalCurvature]:
        unit, diverging = state.monitor.first_size, state.monitor.strides >= _STRIDES
        point, found = by_true_hessian(task, state.point, unit, state.step, state.estimate)
        # After a divergence, these two come of the rounding that stopped it.
        lost = is_one_of(point.status, (Status.LINE_SEARCH_FAILED, Status.INDEFINITE))
        lost &= jnp.any(diverging)
        status = first_that_holds((lost, Status.NO_MINIMUM), otherwise=point.status)
        heading = jnp.where(lost, jnp.where(diverging, point.x, 0), found.heading)
        return update(point, status=status), found._replace(heading=heading)


def _difference(task: Task, state: TrustRegionState, probe: Trial) -> TrustRegionState:
    point, curvature = state.point, task.curvature.diagonal(state.estimate)
    told = state.differences.tell(task, point, curvature, state.region.scale, probe)

    def use(state: TrustRegionState) -> TrustRegionState:
        state = update(state, point=update(point, nhev=point.nhev + 1), estimate=told.matrix(task))
        return select(point.running, _renew(task, state), _plan_escape(task, state))

    return lax.cond(told.is_whole, use, lambda state: state, state._replace(differences=told))


def _renew(task: Task, state: TrustRegionState) -> TrustRegionState:
    """B is the new Hessian if that is positive definite, and otherwise its absolute diagonal."""
    point, hess, diagonal = state.point, state.estimate, _absolute_diagonal(task, state.estimate)
    first = Region.first(task, point, task.curvature.diagonal(hess))
    if task.box is not None:
        movable = task.box.movable(point.x, point.jac)
        hess = jnp.where(movable[:, None] & movable, hess, diagonal)
    pivots = task.curvature.factor_solve(hess, jnp.zeros_like(point.x), point.jac[None])[1]
    return update(
        state,
        estimate=jnp.where(jnp.all(pivots > 0) & all_finite(hess), hess, diagonal),
        region=select(point.nhev == 1, first, state.region._replace(scale=first.scale)),
        differences=Differences.at(point.x, wait=3 * point.x.size),
    )


def _plan(task: Task, state: TrustRegionState) -> TrustRegionState:
    """Choose the next step, and say whether the search has ended."""
    point, b, unit = state.point, state.estimate, state.monitor.first_size
    step, newton = solve_subproblem(task, point, b, state.region.radius, unit)
    seen = point._replace(jac=projected(task.box, point.x, point.jac))
    diagonal = task.curvature.diagonal(b)
    size_of_f = jnp.sum(diagonal * point.x**2) + jnp.abs(point.fun) + task.fscale
    size = scaled_norm(span(point.x, unit, diagonal, size_of_f), newton)
    converged = (task.gradient_is_small(seen) & (size <= task.tol)) | jnp.all(seen.jac == 0)
    # The certificate tells the limit of rounding from a plateau, or from a search that has failed.
    idle = state.monitor.idle >= _IDLE_TRIALS
    far = has_diverged(point, state.monitor.first_fun, jnp.max(unit + state.region.scale))
    status = first_that_holds(
        (converged | (idle & (size <= task.eps**0.25)), Status.CONVERGED),
        (idle, Status.LINE_SEARCH_FAILED),
        (far, Status.NO_MINIMUM),
    )
    return update(state, point=update(point, status=status), step=step)


def _try(task: Task, state: TrustRegionState, answer: Trial) -> TrustRegionState:
    """The answer is at the start, after a step, or along an escape."""
    point, (x, fun, jac) = state.point, answer
    at_start, finite = point.nfev == 1, all_finite(fun, jac)
    nit = plus_one_if(~at_start, point.nit)
    status = first_that_holds((~finite, Status.NONFINITE_START))
    trial = update(point, x=x, fun=fun, jac=jac, nit=nit, step_length=1, status=status)
    trial = update(trial, examined=finite)
    begun = update(state, point=trial, monitor=update(state.monitor, first_fun=fun))
    later = select(point.running, _judge(task, state, trial), _escape(task, state, trial))
    state = select(at_start, begun, later)
    is_due = state.point.examined & (state.differences.wait <= 0) & (state.monitor.idle == 0)
    return update(state, differences=update(state.differences, is_due=is_due))


def _judge(task: Task, state: TrustRegionState, trial: Point) -> TrustRegionState:
    """Take the step or not, and learn from it either way."""
    point, b, monitor, noise = state.point, state.estimate, state.monitor, _noise(task, state.point)
    s, fall = trial.x - point.x, point.fun - trial.fun
    predicted = predicted_fall(point.jac, b, s)
    # A convex function falls by no more than its first slope says, and no less than its last.
    most, least = -jnp.sum(point.jac * s), -jnp.sum(trial.jac * s)
    # Where rounding hides the fall in f, the slopes give it by the trapezoidal rule.
    hidden = jnp.maximum(jnp.abs(fall), predicted) <= noise / task.eps**0.25
    rho = jnp.where(hidden, (most + least) / 2, fall) / predicted
    # A long stride may land where f is all rounding, and seem a great gain.
    is_spurious = jnp.any(monitor.strides > 0) & (fall > 2 * jnp.abs(most) + noise)
    is_spurious &= ~hidden & (predicted < _LITTLE)
    rho = jnp.where(trial.running & (predicted > 0) & ~is_spurious, rho, -jnp.inf)
    taken = select(rho > SUFFICIENT_DECREASE, trial, point)
    updated = bfgs_update(b, s, trial.jac - point.jac, rho > 0)

    is_worthwhile = (rho > POOR) & (predicted > _WORTHWHILE)
    idle = jnp.where(predicted > noise, 0, plus_one_if(~is_worthwhile, monitor.idle))
    outwards = s * jnp.sign(point.x) / (jnp.abs(point.x) + state.region.scale)
    strides = jnp.where(taken.examined, _strides(monitor.strides, outwards, fall), monitor.strides)
    # A divergence is stopped once rounding shows, as it does long before a correlation reaches 1.
    # Further out the search would follow the rounding, to values below any true one.
    diverging = (outwards >= _STRIDE) & (monitor.strides >= _STRIDES)
    is_smooth = jnp.abs(fall - (most + least) / 2) <= jnp.abs(most - least) / 2 + noise
    stops = jnp.any(diverging) & ~is_smooth & (predicted > noise) & (predicted < _NEGLIGIBLE)
    return update(
        state,
        point=select(stops, update(point, status=int(Status.NO_MINIMUM)), taken),
        estimate=jnp.where((rho > _WILD) & all_finite(updated), updated, b),
        region=state.region.after(s, trial.x, rho, task.eps),
        step=jnp.where(stops, jnp.where(diverging, s, 0), state.step),
        monitor=update(monitor, idle=idle, strides=strides),
        differences=update(state.differences, wait=state.differences.wait - 1),
    )


def _strides(count: Array, outwards: Array, fall: Array) -> Array:
    """A stride back clears the count, but for a diverging parameter that rounding alone moves."""
    turns_back = (outwards <= -_STRIDE) & ((count < _STRIDES) | (fall > _NEGLIGIBLE))
    return jnp.where(turns_back, 0, plus_one_if((outwards >= _STRIDE) & (fall < _LITTLE), count))


def _plan_escape(task: Task, state: TrustRegionState) -> TrustRegionState:
    """Look further at a dead end: with negative curvature, as an sd may have at 0, or a slope."""
    point, diagonal = state.point, task.curvature.diagonal(state.estimate)
    x, error, side = point.x, lax.rsqrt(-diagonal), jnp.where(point.jac > 0, -1, 1)
    ended = is_one_of(point.status, (Status.CONVERGED, Status.LINE_SEARCH_FAILED))
    falls, landing = ended & (diagonal < 0), jnp.zeros_like(x)
    if task.box is not None:
        side = jnp.where(x <= task.box.lower, 1, jnp.where(x >= task.box.upper, -1, side))
        falls &= ~task.box.fixed
        landing = jnp.where(ended, _landing(task, task.box, state, diagonal), 0)
    falls &= side * point.jac * error < POOR
    falls &= on_bound(task, x) | (state.monitor.strides < _STRIDES)
    reach = jnp.where(on_bound(task, x), jnp.inf, jnp.abs(x) + state.region.scale)
    step = jnp.where(falls, side * jnp.minimum(error, reach), 0)
    # One parameter's refused steps shrink the whole region, which may close with much left to gain.
    slopes = projected(task.box, x, point.jac)
    stalled = ended & (diagonal > 0) & (slopes**2 > diagonal)
    falls, step = falls | stalled, jnp.where(stalled, side * lax.rsqrt(diagonal), step)
    lands = jnp.any(landing != 0)
    left, step = jnp.where(lands, 1, 6 * jnp.any(falls)), jnp.where(lands, landing, step)
    landed = jnp.where(lands, point.fun, state.escape.landed)
    return update(state, escape=Escape(left, step, lands, landed))


def _landing(task: Task, box: Box, state: TrustRegionState, diagonal: Array) -> Array:
    """The step onto each bound that is so near that f cannot tell, or else 0.

    At sd = 1e-4 in data of size 1e5, the derivatives in sd are all rounding, and may pass for those
    of a minimum. On the bound, the differences find the parameter's own scale.
    """
    point, blur = state.point, _blur(task, state.point)
    below, above = point.x - box.lower, box.upper - point.x
    gap = jnp.minimum(below, above)
    is_near = gap * (jnp.abs(point.jac) + gap * jnp.abs(diagonal)) <= blur
    is_near &= point.fun < state.escape.landed - blur
    # Twice the gap, so that the clipped step lands exactly.
    return jnp.where(is_near & jnp.isfinite(gap), jnp.where(below < above, -2, 2) * gap, 0)


def _escape(task: Task, state: TrustRegionState, trial: Point) -> TrustRegionState:
    escape, scale, rise = state.escape, state.region.scale, trial.fun - state.point.fun
    # After a landing the search stays ended, and the certificate decides.
    status = jnp.where(escape.is_landing, int(Status.CONVERGED), trial.status)
    moved = update(
        state,
        point=update(trial, status=status),
        estimate=_absolute_diagonal(task, state.estimate),
        region=Region(jnp.maximum(scale, jnp.abs(escape.step)), scale),
        monitor=update(state.monitor, idle=0),
        escape=update(escape, left=0),
        differences=Differences.at(trial.x),
    )
    stuck = update(state, escape=update(escape, left=escape.left - 1, step=escape.step / 4))
    stuck = select(escape.is_landing, _plan_escape(task, state), stuck)
    allowed = jnp.where(escape.is_landing, _blur(task, state.point), -_noise(task, state.point))
    return select(trial.running & (rise < allowed), moved, stuck)


def _absolute_diagonal(task: Task, hess: Array) -> Array:
    diagonal = jnp.abs(task.curvature.diagonal(hess))
    diagonal = jnp.where((diagonal > 0) & jnp.isfinite(diagonal), diagonal, 1)
    return jnp.where(np.eye(len(hess), dtype=bool), diagonal, 0)


def _noise(task: Task, point: Point) -> Array:
    return ROUNDINGS * task.eps * (jnp.abs(point.fun) + task.fscale)


def _blur(task: Task, point: Point) -> Array:
    """The error of a limit on a bound, and of `gap**2` times a curvature differenced beside it."""
    return task.eps**0.5 + task.eps ** (2 / 3) * (jnp.abs(point.fun) + task.fscale)
