"""Gauss-Newton steps with Levenberg-Marquardt damping, for sums of squares.

The step solves `(J'J + t D) d = -g`, where `D` is the identity in parameters over their sizes.
The damping `t` follows Nielsen's rule, and rises until the step fits a trust
radius. Two additions cover the cases in which that is slow:

- Large residuals: where progress is slow and the true Hessian predicted it better, the true Hessian
  replaces J'J, as in NL2SOL (Dennis, Gay and Welsch, 1981). The last steps always use it.
- Curved valleys: a long search adds geodesic acceleration (Transtrum and Sethna, 2012).
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnewton._certificate.final_curvature import FinalCurvature
from jaxnewton._certificate.true_hessian import by_true_hessian
from jaxnewton._curvature.squares import FACTOR, GRAM, SECOND_ORDER
from jaxnewton._methods.descent import (
    DescentState,
    Search,
    end_if,
    examine,
    unless_blocked,
    with_plan,
)
from jaxnewton._methods.halving import HalvingMethod
from jaxnewton._methods.newton import search_direction
from jaxnewton._problem.box import clip
from jaxnewton._problem.task import Point, Query, Request, Task, Trial
from jaxnewton._status import RUNNING, Status, first_that_holds, is_success
from jaxnewton._steps import kinks
from jaxnewton._steps.active_set import ActiveSet
from jaxnewton._steps.scales import scaled_norm
from jaxnewton._steps.shift import Spectrum, solve_shifted
from jaxnewton._tracing.types import select, update

_FIRST_DAMPING = 1e-3
# The factor by which damping rises after a failure, and the most by which it falls after a step.
_RISE, _FALL = 4, 10
# Damping under this share of the least curvature changes nothing, and is dropped.
_NEEDLESS = 0.1
# The least trust radius, in sizes of the parameters: about enough to double one or reach zero.
_LEAST_RADIUS = 0.5
# The residuals count as linear in a parameter whose curvature is that of J'J to this share, which
# finite differences also reach. It may leap if it alone would gain this share of f: where it gains
# less, as for a peak in the wrong place, the leap loses more fits than it wins.
_LINEAR, _WORTH_A_LEAP = 1e-3, 0.3
# A height is far out from this many sizes. Nearer, one term of a sum takes the others' errors.
_FAR_OUT = 4
# The radius doubles after a long step whose gain was within this share of the predicted one.
_WELL_PREDICTED = 0.25
# Progress is slow if a step gains less than this share of f (Fletcher and Xu, 1987).
_SLOW = 0.2
# After this many rejections the damping stays, and the step is halved.
_MAX_REDAMPINGS = 4
# Acceleration costs an evaluation, which the fits that end before this iteration are spared.
_ACCELERATE_FROM = 12
# The curvature is measured over this share of the step, and trusted if it bends it by under this.
_PROBE, _MAX_BEND = 0.25, 0.375


class Bend(NamedTuple):
    """A planned step that waits for its acceleration, and the scales that it was planned in."""

    is_due: Array
    size: Array
    # Zero for a held parameter.
    metric: Array


class LevenbergMemory(NamedTuple):
    damping: Array
    radius: Array
    # The damped curvature along the step: as much damping again would halve it.
    stiffness: Array
    # The true Hessian is in use; and must stay so, because the solve is about to end.
    exact: Array
    closing: Array
    # The value that the last step began at, and what J'J and the true Hessian said it would gain.
    last_fun: Array
    rough_gain: Array
    exact_gain: Array
    # This iterate has had its update of the above, and its diagnosis.
    reviewed: Array
    diagnosed: Array
    spectrum: Spectrum
    bend: Bend


@dataclasses.dataclass(frozen=True)
class Levenberg(HalvingMethod):
    # A `Stop` rule may end the solve at a damped step, which has not tested the true Hessian.
    stops_early: bool = False
    can_hold_kinks: ClassVar[bool] = True

    def first_memory(self, x: Array) -> LevenbergMemory:
        real, no = lambda value: jnp.full((), value, x.dtype), jnp.bool_(False)
        return LevenbergMemory(
            damping=real(_FIRST_DAMPING),
            radius=real(_LEAST_RADIUS),
            stiffness=real(0),
            exact=no,
            closing=no,
            last_fun=real(0),
            rough_gain=real(0),
            exact_gain=real(0),
            reviewed=~no,
            diagnosed=no,
            spectrum=Spectrum.unknown(x),
            bend=Bend(no, jnp.zeros_like(x), jnp.zeros_like(x)),
        )

    def ask(self, task: Task, state: DescentState) -> Query:
        probe = Query.at(_probe(task, state), Request.PULLBACK)
        return select(state.memory.bend.is_due, probe, super().ask(task, state))

    def step(
        self, task: Task, state: DescentState, trial: Trial, hess: Array | None
    ) -> DescentState:
        due, search = state.memory.bend.is_due, state.search
        bent = lax.cond(due, lambda: _accelerated(task, state, trial), lambda: search)
        memory = update(state.memory, bend=state.memory.bend._replace(is_due=False))
        waited = state._replace(search=bent, memory=memory)
        return select(due, waited, super().step(task, state, trial, hess))

    def plan(self, task: Task, state: DescentState) -> DescentState:
        point = state.point
        memory = select(state.memory.reviewed, state.memory, _review(task, state))
        state = state._replace(memory=memory)
        diagonal = task.curvature.diagonal(state.hess)
        active = ActiveSet.at(task, point, diagonal, state.progress.unit, state.search.blocked)
        active = _with_linear_sizes(state, active)
        metric, damping = _metric(point, active), memory.damping
        model = _with_second_order(state.hess, memory.exact)
        solved = solve_shifted(
            task.curvature, model, active, point.jac, damping, metric, memory.spectrum
        )
        step = solved.evidence.step

        # Not positive definite: go back to J'J if that is allowed, or else damp more.
        gives_way = memory.exact & ~memory.closing
        raised = jnp.where(gives_way, damping, jnp.maximum(_RISE * damping, task.zero_curvature))
        failed = state._replace(memory=update(memory, damping=raised, exact=memory.closing))
        failed = end_if(~jnp.isfinite(raised), Status.LINE_SEARCH_FAILED, failed)

        # Too long: damp more.
        diagnosis = examine(task, state, active, solved.evidence)
        excess = scaled_norm(active.scale.size, step) / memory.radius
        too_long = (excess > 1) & ~diagnosis.short
        stiffness = diagnosis.progress.decrement / jnp.sum(metric * step * step)
        raised = jnp.maximum(_RISE * damping, stiffness * jnp.minimum(excess, 1e3))
        overlong = state._replace(memory=update(memory, damping=raised))

        unproven = ~memory.exact | _still_shrinks(task, state, active, diagnosis.progress.decrement)
        unproven &= diagnosis.status == int(Status.CONVERGED)
        diagnosis = diagnosis._replace(
            status=first_that_holds((unproven, RUNNING), otherwise=diagnosis.status),
            stagnant=diagnosis.stagnant & memory.exact,
        )
        direction, probing = search_direction(task, point, active, diagnosis, solved)
        if self.stops_early:
            kind = first_that_holds((probing, diagnosis.kind), otherwise=Status.CONVERGED)
            diagnosis = diagnosis._replace(kind=kind)
        rough_gain, exact_gain = _gains(task, state, active, direction)
        curved = (
            (point.nit >= _ACCELERATE_FROM) & (damping > 0) & ~memory.closing & ~diagnosis.short
        )

        planned = with_plan(state, active, diagnosis, direction, damping, probing=probing)
        # After a rejected trial the iterate is the same, and only the step is new.
        search = update(planned.search, noise=state.search.noise)
        again = planned._replace(point=point, progress=state.progress, search=search)
        planned = select(memory.diagnosed, again, planned)
        settling = (
            diagnosis.short
            | (diagnosis.progress.idle > 0)
            | (diagnosis.progress.decrement <= diagnosis.noise)
        )
        memory = update(
            memory,
            closing=jnp.where(memory.diagnosed, memory.closing, settling),
            stiffness=stiffness,
            last_fun=point.fun,
            rough_gain=rough_gain,
            exact_gain=exact_gain,
            reviewed=False,
            diagnosed=False,
            spectrum=solved.spectrum,
            bend=Bend(curved, active.scale.size, metric),
        )
        planned = unless_blocked(task, state, diagnosis, step, planned._replace(memory=memory))
        return select(solved.ok, select(too_long, overlong, planned), failed)

    def retreat(self, task: Task, state: DescentState) -> DescentState:
        search, memory = state.search, state.memory
        # The damping starts to tell at the curvature along the step, and rises faster each time.
        base = jnp.maximum(memory.damping, memory.stiffness / _RISE)
        memory = update(
            memory,
            damping=base * (1 << jnp.minimum(search.rejections, _MAX_REDAMPINGS)),
            radius=jnp.clip(search.scaled_norm / 2, _LEAST_RADIUS, memory.radius),
            reviewed=True,
            diagnosed=True,
        )
        redamped = state._replace(search=update(search, ready=False), memory=memory)
        halves = memory.closing | search.probing | (search.rejections > _MAX_REDAMPINGS)
        return select(halves, super().retreat(task, state), redamped)

    def final_curvature(
        self, task: Task, state: DescentState, hess: Array | None
    ) -> tuple[Point, FinalCurvature]:
        assert hess is not None
        if self.stops_early:
            unit, heading = (
                state.progress.unit,
                state.progress.heading(state.point, state.search.direction),
            )
            walled = kinks.as_bounds(task, state.point.x, state.search.kinks)
            point, final = by_true_hessian(walled, state.point, unit, heading, hess)
            final = final._replace(kinks=kinks.gaps(point.x, state.search.kinks, final.free))
        else:
            point, final = super().final_curvature(task, state, hess)
        # Curvature that comes from S alone makes a minimum, but J has lost rank there.
        vanished = final.diagonal <= task.eps**0.5 * jnp.abs(jnp.diagonal(hess[SECOND_ORDER]))
        vanished = vanished if final.free is None else vanished & final.free
        lost = is_success(point.status) & jnp.any(vanished)
        status = first_that_holds((lost, Status.SINGULAR), otherwise=point.status)
        heading = jnp.where(lost, jnp.where(vanished, final.size, 0), final.heading)
        return update(point, status=status), final._replace(heading=heading)


def _review(task: Task, state: DescentState) -> LevenbergMemory:
    """Learn from the step that led to this iterate."""
    memory, search = state.memory, state.search
    gain = memory.last_fun - state.point.fun
    ratio = gain / jnp.where(memory.exact, memory.exact_gain, memory.rough_gain)
    damping = memory.damping * jnp.fmin(jnp.fmax(1 / _FALL, 1 - (2 * ratio - 1) ** 3), 2)
    needless = damping < jnp.maximum(_NEEDLESS * state.progress.min_eigenvalue, task.zero_curvature)
    # Damping can hide a long step along a flat valley, so the solve may not end under it.
    needless |= memory.closing
    trusted = (jnp.abs(ratio - 1) < _WELL_PREDICTED) & (search.scaled_norm > memory.radius / 4)
    better = jnp.abs(gain - memory.exact_gain) < jnp.abs(gain - memory.rough_gain)
    return update(
        memory,
        damping=jnp.where(needless, 0, damping),
        radius=jnp.where(trusted, 2 * memory.radius, memory.radius),
        exact=memory.closing | (better & (gain < _SLOW * memory.last_fun)),
        reviewed=True,
    )


def _still_shrinks(task: Task, state: DescentState, active: ActiveSet, decrement: Array) -> Array:
    """In a nearly exact fit, a step too small to matter to x can still change the dispersion."""
    rounding = task.eps**2 * jnp.sum(active.diagonal * active.scale.size**2)
    matters = decrement > rounding + task.eps ** (1 / 3) * state.point.fun
    return matters & (decrement < state.progress.decrement / _RISE)


def _with_linear_sizes(state: DescentState, active: ActiveSet) -> ActiveSet:
    """Let a height that is out by a large factor be put right in one step.

    Otherwise the other parameters make up for it meanwhile, and cross poles or land on plateaus.
    """
    slope, size = jnp.abs(state.point.jac), active.scale.size
    own_step = slope / active.diagonal
    is_linear = jnp.abs(jnp.diagonal(state.hess[SECOND_ORDER])) < _LINEAR * active.diagonal
    leaps = is_linear & (own_step > _FAR_OUT * size)
    leaps &= own_step * slope / 2 > _WORTH_A_LEAP * state.point.fun
    size = jnp.where(leaps & (own_step < jnp.inf), own_step / _LEAST_RADIUS, size)
    return active._replace(scale=active.scale._replace(size=size))


def _metric(point: Point, active: ActiveSet) -> Array:
    size = active.scale.size
    largest = jnp.max(active.only(active.diagonal) * size * size)
    largest = jnp.where(largest > 0, largest, jnp.where(point.fun > 0, point.fun, 1))
    return active.only(largest / (size * size))


def _with_second_order(hess: Array, wanted: Array | bool) -> Array:
    return jnp.stack([hess[GRAM], jnp.where(wanted, hess[SECOND_ORDER], 0), hess[FACTOR]])


def _gains(
    task: Task, state: DescentState, active: ActiveSet, direction: Array
) -> tuple[Array, Array]:
    """The decreases that J'J and the true Hessian predict."""
    x, hess = state.point.x, active.matrix(task.curvature, state.hess)
    step = direction if task.box is None else active.only(task.box.clip(x + direction) - x)
    mean_slope = (
        active.only(state.point.jac)
        + task.curvature.times(_with_second_order(hess, False), step) / 2
    )
    rough = -jnp.sum(step * mean_slope)
    return rough, rough - jnp.sum(hess[SECOND_ORDER] * step[:, None] * step[None]) / 2


def _free(task: Task, state: DescentState, v: Array) -> Array:
    return v if task.box is None else jnp.where(state.memory.bend.metric > 0, v, 0)


def _probe(task: Task, state: DescentState) -> Array:
    return clip(task.box, state.point.x + _PROBE * _free(task, state, state.search.direction))


def _accelerated(task: Task, state: DescentState, probe: Trial) -> Search:
    """The planned step, bent so as to cancel the residuals' second derivative along it."""
    point, search, memory, curvature = state.point, state.search, state.memory, task.curvature
    _, size, metric = memory.bend
    model, step = _with_second_order(state.hess, memory.exact), _free(task, state, search.direction)
    model = model if task.box is None else curvature.restrict(model, metric > 0)
    linear = point.jac + curvature.times(_with_second_order(model, False), probe.x - point.x)
    bend = _free(task, state, probe.jac - linear) / _PROBE**2
    correction = curvature.factor_solve(model, memory.damping * metric, -bend[None])[0][0]
    correction = jnp.where(
        scaled_norm(size, correction) < _MAX_BEND * scaled_norm(size, step), correction, 0
    )
    bent = search.direction + correction
    return update(search, direction=bent, scaled_norm=scaled_norm(size, step + correction))
