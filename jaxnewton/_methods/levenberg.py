"""Gauss-Newton steps with Levenberg-Marquardt damping, for sums of squares.

The Hessian is `J'J + S`, where the second-order term S sums the residuals' Hessians, each times
its residual. The step solves `(J'J + t D) d = -g`, where `D` is the identity in parameters over
their sizes. The damping `t` follows Nielsen's rule, and rises until the step fits a trust radius.
Two additions cover the cases in which that is slow:

- Large residuals: where progress is slow and `J'J + S` predicted it better, that replaces J'J, as
  in NL2SOL (Dennis, Gay and Welsch, 1981). The last steps always use it.
- Curved valleys: a long search adds geodesic acceleration (Transtrum and Sethna, 2012).

Where S is costly it is taken as zero, or as it was last measured. It is measured at what should be
the last iterate, and where the model has mispredicted slow progress.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnewton._certificate.diagnosis import Diagnosis
from jaxnewton._certificate.final_curvature import FinalCurvature
from jaxnewton._certificate.true_hessian import by_true_hessian
from jaxnewton._curvature.squares import SECOND_ORDER, with_second_order
from jaxnewton._methods import geodesic
from jaxnewton._methods.descent import (
    DescentState,
    end_if,
    examine,
    unless_blocked,
    with_pattern_checked,
    with_plan,
)
from jaxnewton._methods.halving import HalvingMethod
from jaxnewton._methods.newton import search_direction
from jaxnewton._problem.problem import Route
from jaxnewton._problem.squares import SquaresSpec
from jaxnewton._problem.task import Point, Query, Request, Task, Trial
from jaxnewton._status import RUNNING, Status, first_that_holds, is_success
from jaxnewton._steps import kinks
from jaxnewton._steps.active_set import ActiveSet
from jaxnewton._steps.damping import FALL, LEAST_RADIUS, next_damping, with_linear_sizes
from jaxnewton._steps.scales import scaled_norm
from jaxnewton._steps.shift import Shifted, Spectrum, solve_shifted
from jaxnewton._tracing.types import select, update

_FIRST_DAMPING = 1e-3
# The factor by which damping rises after a failure.
_RISE = 4
# A step is well predicted if its gain is within this share of the model's.
_WELL_PREDICTED = 0.25
# Progress is slow if a step gains less than this share of f (Fletcher and Xu, 1987).
_SLOW = 0.2
# After this many rejections the damping stays, and the step is halved.
_MAX_REDAMPINGS = 4
# Acceleration costs an evaluation, which the fits that end before this iteration are spared.
_ACCELERATE_FROM = 12


class Prediction(NamedTuple):
    """The value that a step began at, and its gain according to J'J and to `J'J + S`."""

    fun: Array
    gauss_newton: Array
    newton: Array


class LevenbergMemory(NamedTuple):
    damping: Array
    radius: Array
    # The damped curvature along the step: as much damping again would halve it.
    stiffness: Array
    # The model includes S; and must go on doing so, because the solve is about to end.
    exact: Array
    closing: Array
    # A costly S is asked for with the next trial, and so once that is accepted, is the iterate's.
    measures: Array
    prediction: Prediction
    # This iterate has had its update of the above, and its diagnosis.
    reviewed: Array
    diagnosed: Array
    spectrum: Spectrum
    bend: geodesic.Bend


@dataclasses.dataclass(frozen=True)
class Levenberg(HalvingMethod):
    # A `Stop` rule may end the solve at a damped step, which has not tested the true Hessian.
    stops_early: bool = False
    can_hold_kinks: ClassVar[bool] = True

    @property
    def asks_final_hessian(self) -> bool:
        return self.stops_early

    def first_memory(self, x: Array) -> LevenbergMemory:
        real, no = lambda value: jnp.full((), value, x.dtype), jnp.bool_(False)
        return LevenbergMemory(
            damping=real(_FIRST_DAMPING),
            radius=real(LEAST_RADIUS),
            stiffness=real(0),
            exact=no,
            closing=no,
            measures=no,
            prediction=Prediction(real(0), real(0), real(0)),
            reviewed=~no,
            diagnosed=no,
            spectrum=Spectrum.unknown(x),
            bend=geodesic.Bend(no, jnp.zeros_like(x), jnp.zeros_like(x)),
        )

    def init(self, task: Task, x: Array) -> DescentState:
        """A step by differences costs n + 1 calls and a rejection one, so the first is undamped."""
        state = super().init(task, x)
        undamped = state._replace(memory=update(state.memory, damping=0))
        return (
            undamped
            if task.spec.is_black_box and task.spec.gradient is Route.DIFFERENCES
            else state
        )

    def ask(self, task: Task, state: DescentState) -> Query:
        query, bend = super().ask(task, state), state.memory.bend
        if _defers(task):
            cheaper = Query.at(query.x, Request.GAUSS_NEWTON, state.search.ready)
            query = select(state.memory.measures, query, cheaper)
        probe = bend.probe(task, state.point, state.search)
        return select(bend.is_due, Query.at(probe, Request.PULLBACK), query)

    def step(
        self, task: Task, state: DescentState, trial: Trial, hess: Array | None
    ) -> DescentState:
        assert hess is not None
        point, search, memory = state.point, state.search, state.memory
        if _defers(task):
            latest = jnp.where(memory.measures, hess[SECOND_ORDER], state.hess[SECOND_ORDER])
            hess = with_second_order(hess, latest)
        bend, model = memory.bend, lambda: _model(state.hess, memory.exact)
        accelerate = lambda: bend.apply(task, point, search, model(), memory.damping, trial)
        bent = state._replace(
            search=lax.cond(bend.is_due, accelerate, lambda: search),
            memory=update(memory, bend=bend._replace(is_due=False)),
        )
        return select(bend.is_due, bent, super().step(task, state, trial, hess))

    def plan(self, task: Task, state: DescentState) -> DescentState:
        """Solve `(model + t D) d = -g` once. If that gives no step to try, change the damping."""
        memory = select(state.memory.reviewed, state.memory, _review(task, state))
        point, state, damping = state.point, state._replace(memory=memory), memory.damping
        diagonal = task.curvature.diagonal(state.hess)
        active = ActiveSet.at(task, point, diagonal, state.progress.unit, state.search.blocked)
        active = _with_linear_sizes(task, state, active)
        metric, model = _metric(task, point, active), _model(state.hess, memory.exact)
        solved = solve_shifted(
            task.curvature, model, active, point.jac, damping, metric, memory.spectrum
        )
        step, diagnosis = solved.evidence.step, examine(task, state, active, solved.evidence)

        # Outside the radius: a damping of `k * stiffness` shortens the step about k times.
        excess = scaled_norm(active.scale.size, step) / memory.radius
        stiffness = diagnosis.progress.decrement / jnp.sum(metric * step * step)
        raised = jnp.maximum(_RISE * damping, stiffness * jnp.minimum(excess, 1e3))
        shortened = state._replace(memory=update(memory, damping=raised))

        planned = self._take(task, state, active, diagnosis, solved, metric, stiffness)
        planned = unless_blocked(task, state, diagnosis, step, planned)
        planned = select((excess > 1) & ~diagnosis.short, shortened, planned)
        return select(solved.ok, planned, _after_failed_factorisation(task, state))

    def _take(
        self,
        task: Task,
        state: DescentState,
        active: ActiveSet,
        diagnosis: Diagnosis,
        solved: Shifted,
        metric: Array,
        stiffness: Array,
    ) -> DescentState:
        """The state in which the step is to be tried. Only the true Hessian may end the solve."""
        point, memory, decrement = state.point, state.memory, diagnosis.progress.decrement
        is_true = memory.exact & memory.measures if _defers(task) else memory.exact
        unproven = ~is_true | _still_shrinks(task, state, active, decrement)
        unproven &= diagnosis.status == int(Status.CONVERGED)
        status = first_that_holds((unproven, RUNNING), otherwise=diagnosis.status)
        diagnosis = diagnosis._replace(status=status, stagnant=diagnosis.stagnant & is_true)
        direction, probing = search_direction(task, point, active, diagnosis, solved)
        if self.stops_early:
            kind = first_that_holds((probing, diagnosis.kind), otherwise=Status.CONVERGED)
            diagnosis = diagnosis._replace(kind=kind)
        planned = with_plan(state, active, diagnosis, direction, memory.damping, probing=probing)
        # After a rejected trial the iterate is the same, and only the step is new.
        search = update(planned.search, noise=state.search.noise)
        again = planned._replace(point=point, progress=state.progress, search=search)

        closing = diagnosis.short | (diagnosis.progress.idle > 0) | (decrement <= diagnosis.noise)
        measures = memory.measures
        if _defers(task):
            is_last = _is_last(state, diagnosis) | (diagnosis.progress.idle > 0) | unproven
            closing, measures = closing | is_last, is_last | _crawls(state, decrement, closing)
        is_curved = (point.nit >= _ACCELERATE_FROM) & (memory.damping > 0) & ~memory.closing
        after = update(
            memory,
            stiffness=stiffness,
            closing=jnp.where(memory.diagnosed, memory.closing, closing),
            measures=measures,
            prediction=_predict(task, state, active, direction),
            reviewed=False,
            diagnosed=False,
            spectrum=solved.spectrum,
            bend=geodesic.Bend(is_curved & ~diagnosis.short, active.scale.size, metric),
        )
        return select(memory.diagnosed, again, planned)._replace(memory=after)

    def retreat(self, task: Task, state: DescentState) -> DescentState:
        search, memory = state.search, state.memory
        # The damping starts to tell at the curvature along the step, and rises faster each time.
        base = jnp.maximum(memory.damping, memory.stiffness / _RISE)
        memory = update(
            memory,
            damping=base
            * (1 << jnp.minimum(search.rejections, _MAX_REDAMPINGS)).astype(base.dtype),
            radius=jnp.clip(search.scaled_norm / 2, LEAST_RADIUS, memory.radius),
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
            point, search, progress = state.point, state.search, state.progress
            walled = kinks.as_bounds(task, point.x, search.kinks)
            heading = progress.heading(point, search.direction)
            point, final = by_true_hessian(walled, point, progress.unit, heading, hess)
            point = with_pattern_checked(task, point, hess)
            final = final._replace(kinks=kinks.gaps(point.x, search.kinks, final.free))
        else:
            point, final = super().final_curvature(task, state, hess)
        # Curvature that comes from S alone makes a minimum, but J has lost rank there.
        vanished = final.diagonal <= task.eps**0.5 * jnp.abs(_second_diagonal(task, hess))
        vanished = vanished if final.free is None else vanished & final.free
        lost = is_success(point.status) & jnp.any(vanished)
        status = first_that_holds((lost, Status.SINGULAR), otherwise=point.status)
        heading = jnp.where(lost, jnp.where(vanished, final.size, 0), final.heading)
        return update(point, status=status), final._replace(heading=heading)


def _defers(task: Task) -> bool:
    return isinstance(task.spec, SquaresSpec) and task.spec.defers_second_order


def _second_diagonal(task: Task, hess: Array) -> Array:
    return task.spec.plain.diagonal(hess[SECOND_ORDER])


def _model(hess: Array, exact: Array | bool) -> Array:
    return with_second_order(hess, jnp.where(exact, hess[SECOND_ORDER], 0))


def _metric(task: Task, point: Point, active: ActiveSet) -> Array:
    """The diagonal of D, scaled so that a damping of 1 equals the largest curvature.

    A parameter that few rows read is compared with what those rows add to the others' curvature.
    """
    size, share = active.scale.size, task.spec.share_of_rows
    curvature = active.only(active.diagonal) * size * size
    largest = jnp.max(curvature)
    if share is not None:
        largest = jnp.minimum(largest, share * jnp.max(curvature / share))
    largest = jnp.where(largest > 0, largest, jnp.where(point.fun > 0, point.fun, 1))
    return active.only(largest / (size * size))


def _predict(task: Task, state: DescentState, active: ActiveSet, direction: Array) -> Prediction:
    """A model H predicts a gain of `-g'd - d'Hd / 2`."""
    point, hess = state.point, active.matrix(task.curvature, state.hess)
    d = direction if task.box is None else active.only(task.box.clip(point.x + direction) - point.x)
    gain = -jnp.sum(d * (active.only(point.jac) + task.curvature.times(_model(hess, False), d) / 2))
    bend = jnp.sum(d * task.spec.plain.times(hess[SECOND_ORDER], d))
    return Prediction(point.fun, gain, gain - bend / 2)


def _review(task: Task, state: DescentState) -> LevenbergMemory:
    """Learn from the step that led here, by the ratio of its gain to the predicted one."""
    memory, (before, gauss_newton, newton) = state.memory, state.memory.prediction
    gain = before - state.point.fun
    ratio = gain / jnp.where(memory.exact, newton, gauss_newton)
    damping = next_damping(
        memory.damping, ratio, state.progress.min_eigenvalue, task.zero_curvature
    )
    is_long = state.search.scaled_norm > memory.radius / 4
    newton_is_better = jnp.abs(gain - newton) < jnp.abs(gain - gauss_newton)
    return update(
        memory,
        # Damping can hide a long step along a flat valley, so the solve may not end under it.
        damping=jnp.where(memory.closing, 0, damping),
        radius=memory.radius * jnp.where(is_long & (jnp.abs(ratio - 1) < _WELL_PREDICTED), 2, 1),
        exact=memory.closing | (newton_is_better & (gain < _SLOW * before)),
        reviewed=True,
    )


def _after_failed_factorisation(task: Task, state: DescentState) -> DescentState:
    """The model is not positive definite: go back to J'J if that is allowed, or else damp more."""
    memory = state.memory
    raised = jnp.maximum(_RISE * memory.damping, task.zero_curvature)
    raised = jnp.where(memory.exact & ~memory.closing, memory.damping, raised)
    state = state._replace(memory=update(memory, damping=raised, exact=memory.closing))
    return end_if(~jnp.isfinite(raised), Status.LINE_SEARCH_FAILED, state)


def _is_last(state: DescentState, diagnosis: Diagnosis) -> Array:
    """Whether the decrement, if it falls nearly as fast again, will be down to its noise."""
    now, before = diagnosis.progress.decrement, state.progress.decrement
    return now * jnp.fmin(FALL * now / before, 1) <= diagnosis.floor


def _crawls(state: DescentState, decrement: Array, closing: Array) -> Array:
    """Whether steps near the minimum barely shrink, as those of Gauss-Newton do if S is large."""
    is_near = closing | ((state.memory.damping == 0) & (decrement < _SLOW**2 * state.point.fun))
    return is_near & (decrement > _SLOW * state.progress.decrement) & (state.point.nit > 0)


def _still_shrinks(task: Task, state: DescentState, active: ActiveSet, decrement: Array) -> Array:
    """In a nearly exact fit, a step too small to matter to x can still change the dispersion."""
    rounding = task.spec.precision**2 * jnp.sum(active.diagonal * active.scale.size**2)
    matters: Array = decrement > rounding + task.eps ** (1 / 3) * state.point.fun
    return matters & (decrement < state.progress.decrement / _RISE)


def _with_linear_sizes(task: Task, state: DescentState, active: ActiveSet) -> ActiveSet:
    point, share, second = state.point, task.spec.share_of_rows, _second_diagonal(task, state.hess)
    fun = point.fun if share is None else share * point.fun
    size = with_linear_sizes(active.scale.size, fun, point.jac, active.diagonal, second)
    return active._replace(scale=active.scale._replace(size=size))
