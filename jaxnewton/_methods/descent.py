"""The frame that the Newton methods share: try the planned step, then plan the next one.

The start is treated as a trial step of length zero that is always accepted.
"""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnewton._certificate.diagnosis import Diagnosis, diagnose
from jaxnewton._certificate.final_curvature import FinalCurvature
from jaxnewton._certificate.progress import Progress
from jaxnewton._methods.base import Method
from jaxnewton._methods.line_search import (
    Search,
    away_from_bound,
    falls_too_far,
    is_noise,
    still_untested,
)
from jaxnewton._problem.box import clip, projected
from jaxnewton._problem.task import Point, Query, Request, Task, Trial, all_finite, plus_one_if
from jaxnewton._status import RUNNING, Status, first_that_holds
from jaxnewton._steps.active_set import ActiveSet
from jaxnewton._steps.kinks import Kinks, as_bounds, gaps
from jaxnewton._steps.scales import scaled_norm
from jaxnewton._steps.shift import Evidence
from jaxnewton._tracing.types import select, update


class DescentState(NamedTuple):
    point: Point
    hess: Any
    search: Search
    progress: Progress
    memory: Any


class _Judgement(NamedTuple):
    """Of a trial point. `kinks` includes what it has shown."""

    accepted: Array
    finite: Array
    is_noise: Array
    kinks: Kinks | None


class DescentMethod(Method):
    """A method says how to plan a step, which trials it accepts, and what it does otherwise."""

    @abc.abstractmethod
    def first_memory(self, x: Array) -> Any:
        """The method's own part of the state."""

    @abc.abstractmethod
    def plan(self, task: Task, state: DescentState) -> DescentState:
        """Call `with_plan`, or change `memory` to try again in the next pass."""

    @abc.abstractmethod
    def accepts(self, task: Task, state: DescentState, trial: Trial) -> Array:
        """Whether to move to a trial point whose value and gradient are finite."""

    @abc.abstractmethod
    def retreat(self, task: Task, state: DescentState) -> DescentState:
        """Answer a rejected trial."""

    def init(self, task: Task, x: Array) -> DescentState:
        hess = task.curvature.empty(x) if self.forms_hessian else None
        point, search = Point.before_evaluating(x), Search.at_start(task, x)
        return DescentState(point, hess, search, Progress.starting_at(x), self.first_memory(x))

    def ask(self, task: Task, state: DescentState) -> Query:
        point, search = state.point, state.search
        x = clip(task.box, point.x + search.length * search.direction)
        if search.kinks is not None:
            x = search.kinks.next_trial(x, search.rejections == 0)
        request = Request.HESSIAN if self.forms_hessian else Request.GRADIENT
        return Query.at(x, request, search.ready)

    def wants_hessian(self, task: Task, state: DescentState, trial: Trial) -> Array:
        return self._judge(task, state, trial).accepted

    def step(
        self, task: Task, state: DescentState, trial: Trial, hess: Array | None
    ) -> DescentState:
        state = select(state.search.ready, self._move_or_reject(task, state, trial, hess), state)
        due = state.point.running & ~state.search.ready
        return lax.cond(due, lambda s: self._plan_within_kinks(task, s), lambda s: s, state)

    def reject(self, task: Task, state: DescentState) -> DescentState:
        return self.retreat(task, _counted(state))

    def matrix(self, state: DescentState) -> Array | None:
        return state.hess

    def flattest_mode(self, memory: Any) -> Array:
        """The direction of least curvature that the last factorisation found."""
        mode: Array = memory.spectrum.mode
        return mode

    def final_curvature(
        self, task: Task, state: DescentState, hess: Array | None
    ) -> tuple[Point, FinalCurvature]:
        assert hess is not None
        point, progress, kinks = state.point, state.progress, state.search.kinks
        point = with_pattern_checked(task, point, hess)
        diagonal = task.curvature.diagonal(hess)
        active = ActiveSet.at(as_bounds(task, point.x, kinks), point, diagonal, progress.unit)
        return point, FinalCurvature(
            diagonal=active.diagonal,
            flattest=active.only(self.flattest_mode(state.memory) * lax.rsqrt(jnp.abs(diagonal))),
            min_eigenvalue=progress.min_eigenvalue,
            decrement=progress.decrement,
            heading=progress.heading(point, state.search.direction),
            size=active.scale.size,
            free=active.free,
            broken=~jnp.isfinite(diagonal),
            kinks=gaps(point.x, kinks, active.free),
        )

    def _plan_within_kinks(self, task: Task, state: DescentState) -> DescentState:
        point, search = state.point, state.search
        planned = self.plan(as_bounds(task, point.x, search.kinks), state)
        if search.kinks is None:
            return planned
        stale = search.kinks.is_stale(task, point.x, search.scaled_norm)
        stale &= planned.point.status == int(Status.CONVERGED)
        status = first_that_holds((stale, RUNNING), otherwise=planned.point.status)
        planned = planned._replace(point=update(planned.point, status=status))
        assert task.box is not None
        on_bound = task.box.is_on(point.x) & ~task.box.fixed
        is_claimed = status == int(Status.CONVERGED)
        search = update(planned.search, rejections=jnp.where(is_claimed, 0, search.rejections))
        return _test_bounds(task, planned._replace(search=search), on_bound & is_claimed)

    def _judge(self, task: Task, state: DescentState, trial: Trial) -> _Judgement:
        point, hess, search, progress, _ = state
        at_start = point.nfev == 0
        finite = all_finite(trial.x, trial.fun, projected(task.box, trial.x, trial.jac))
        noisy = ~at_start & is_noise(task, point, search, progress, trial)
        credible = finite & ~noisy & ~falls_too_far(task, point, search, progress, trial)
        accepted = at_start | (credible & self.accepts(task, state, trial))
        if search.kinks is None:
            return _Judgement(accepted, finite, noisy, None)
        usable, length = credible & ~at_start & ~search.probing, search.length * search.scaled_norm
        kinks = search.kinks.tell(task, point, hess, trial, usable, length)
        kinks, arrives = kinks.settle(
            task, progress.unit, credible, trial.fun - point.fun, search.noise
        )
        return _Judgement(arrives | (accepted & ~kinks.is_bisecting), finite, noisy, kinks)

    def _move_or_reject(
        self, task: Task, state: DescentState, trial: Trial, hess: Array | None
    ) -> DescentState:
        point, search = state.point, state.search
        at_start = point.nfev == 0
        accepted, finite, noisy, kinks = self._judge(task, state, trial)
        if hess is not None:
            used = hess
            if task.box is not None:
                used = task.curvature.restrict(hess, task.box.movable(trial.x, trial.jac))
            finite &= jnp.isfinite(jnp.sum(used)) | ~accepted
            point = update(point, nhev=plus_one_if(accepted, point.nhev))
        point = point.noting(trial, finite)
        arrived = update(
            point,
            **trial._asdict(),
            nit=plus_one_if(~at_start, point.nit),
            shift=search.shift,
            step_length=search.length,
            status=first_that_holds((~finite, Status.NONFINITE_START)),
        )
        state = state._replace(point=point)
        moved = state._replace(
            point=arrived, hess=hess, search=update(search, ready=False, rejections=0)
        )
        ended = end_if(noisy, Status.NO_MINIMUM, state)
        rejected = _unless_testing_bounds(task, ended, trial, self.reject(task, ended))
        if kinks is not None:
            moved = _with_kinks(moved, kinks.after_move(point.x, trial.x))
            rejected = _with_kinks(rejected, kinks.abandoned())
            rejected = select(kinks.is_bisecting & ~accepted, _with_kinks(state, kinks), rejected)
        return select(at_start | (accepted & finite), moved, rejected)


def with_pattern_checked(task: Task, point: Point, hess: Array) -> Point:
    missed = task.problem.misses_entries(point.x, point.jac, hess)
    if missed is False:
        return point
    # Where the iterates have diverged, the products that check the pattern are noise.
    missed &= point.status != int(Status.NO_MINIMUM)
    status = first_that_holds((missed, Status.WRONG_SPARSITY), otherwise=point.status)
    return update(point, status=status)


def _counted(state: DescentState) -> DescentState:
    return state._replace(search=update(state.search, rejections=state.search.rejections + 1))


def _unless_testing_bounds(
    task: Task, state: DescentState, trial: Trial, retreated: DescentState
) -> DescentState:
    """If the rejected trial was a probe from a bound, go on to the next."""
    if state.search.untested is None:
        return retreated
    others = still_untested(task, state.point, state.search, state.hess, trial)
    passed = _test_bounds(task, end_if(jnp.bool_(True), Status.CONVERGED, _counted(state)), others)
    return select(jnp.any(state.search.untested), passed, retreated)


def _test_bounds(task: Task, state: DescentState, untested: Array) -> DescentState:
    """Put off convergence while any bound is `untested`."""
    point, search = state.point, update(state.search, untested=untested)
    size = jnp.where(state.progress.unit > 0, jnp.abs(point.x) + state.progress.unit, 1)
    probe = away_from_bound(task, point, search, size)
    testing = state._replace(point=update(point, status=RUNNING), search=probe)
    return select(jnp.any(untested), testing, state._replace(search=search))


def _with_kinks(state: DescentState, kinks: Kinks) -> DescentState:
    return state._replace(search=state.search._replace(kinks=kinks))


def examine(task: Task, state: DescentState, active: ActiveSet, evidence: Evidence) -> Diagnosis:
    return diagnose(task, state.point, state.progress, state.search.direction, active, evidence)


def with_plan(
    state: DescentState,
    active: ActiveSet,
    diagnosis: Diagnosis,
    direction: Array,
    shift: Any,
    length: Any = 1,
    probing: Any = False,
) -> DescentState:
    """Record the diagnosis of the iterate, and the step to try in its free parameters."""
    point = update(state.point, status=diagnosis.status, kind=diagnosis.kind, examined=True)
    search = update(
        state.search,
        ready=True,
        direction=active.whole(direction),
        scaled_norm=scaled_norm(active.scale.size, direction),
        length=length,
        shift=shift,
        noise=diagnosis.noise,
        probing=probing,
        blocked=None if active.free is None else False,
    )
    if search.kinks is not None and active.multiplier is not None:
        search = search._replace(kinks=update(search.kinks, hops=active.multiplier > 0))
    return state._replace(point=point, search=search, progress=diagnosis.progress)


def unless_blocked(
    task: Task, state: DescentState, diagnosis: Diagnosis, step: Array, planned: DescentState
) -> DescentState:
    """`planned`; or, if the step leads straight through a bound, a request to plan without it."""
    if task.box is None or state.search.blocked is None:
        return planned
    blocked = task.box.blocks(state.point.x, step)
    again = state._replace(search=update(state.search, blocked=state.search.blocked | blocked))
    return select(jnp.any(blocked) & ~diagnosis.short, again, planned)


def end_if(condition: Array, status: Any, state: DescentState) -> DescentState:
    ended = jnp.where(
        condition & state.point.running, first_that_holds(otherwise=status), state.point.status
    )
    return state._replace(point=update(state.point, status=ended))


def stagnation_status(state: DescentState) -> Array:
    indefinite = (state.point.kind == int(Status.INDEFINITE)) & (state.progress.min_eigenvalue < 0)
    return state.progress.failure(
        first_that_holds((indefinite, Status.INDEFINITE), otherwise=Status.SINGULAR)
    )
