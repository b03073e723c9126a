"""The frame that the Newton methods share: try the planned step, then plan the next one.

The start is treated as a trial step of length zero that is always accepted.
"""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnewton._certificate.diagnosis import Diagnosis, Progress, diagnose
from jaxnewton._certificate.final_curvature import FinalCurvature
from jaxnewton._methods.base import Method
from jaxnewton._problem.box import clip, projected
from jaxnewton._problem.task import Point, Query, Request, Task, Trial, all_finite, plus_one_if
from jaxnewton._status import RUNNING, Status, first_that_holds
from jaxnewton._steps.active_set import ActiveSet
from jaxnewton._steps.kinks import Kinks, as_bounds, crossed, gaps
from jaxnewton._steps.scales import scaled_norm
from jaxnewton._steps.shift import Evidence
from jaxnewton._tracing.types import select, update

# A step is long from this share of the parameters' sizes.
_LONG = 0.01
# Across an inflection, the mean slope may lie outside those at the ends by this share.
_INFLECTION = 0.5


class Search(NamedTuple):
    """The planned step: the next trial is `x + length * direction`."""

    ready: Array
    direction: Array
    # The length of `direction`, relative to the sizes of the parameters.
    scaled_norm: Array
    length: Array
    shift: Array
    noise: Array
    rejections: Array
    # The direction is a guess at a way out of a dead end, and need not lead downhill.
    probing: Array
    # Parameters on a bound that the step would cross, to be held while it is planned again.
    blocked: Array | None
    kinks: Kinks | None

    @classmethod
    def at_start(cls, x: Array, bounded: bool, holds_kinks: bool) -> "Search":
        zero = jnp.zeros((), x.dtype)
        return cls(
            ready=jnp.bool_(True),
            direction=jnp.zeros_like(x),
            scaled_norm=zero,
            length=zero,
            shift=zero,
            noise=zero,
            rejections=jnp.int32(0),
            probing=jnp.bool_(False),
            blocked=jnp.zeros_like(x, bool) if bounded else None,
            kinks=Kinks.none_at(x) if holds_kinks else None,
        )


class DescentState(NamedTuple):
    point: Point
    hess: Any
    search: Search
    progress: Progress
    memory: Any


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
        search = Search.at_start(x, task.box is not None, task.holds_kinks)
        return DescentState(
            Point.before_evaluating(x), hess, search, Progress.starting_at(x), self.first_memory(x)
        )

    def ask(self, task: Task, state: DescentState) -> Query:
        point, search = state.point, state.search
        x = clip(task.box, point.x + search.length * search.direction)
        if search.kinks is not None:
            x = search.kinks.next_trial(x, search.rejections == 0)
        return Query.at(
            x, Request.HESSIAN if self.forms_hessian else Request.GRADIENT, search.ready
        )

    def wants_hessian(self, task: Task, state: DescentState, trial: Trial) -> Array:
        return self._weigh(task, state, trial).wanted

    def step(
        self, task: Task, state: DescentState, trial: Trial, hess: Array | None
    ) -> DescentState:
        state = select(state.search.ready, self._try(task, state, trial, hess), state)
        due = state.point.running & ~state.search.ready
        return lax.cond(due, lambda s: self._plan_on_kinks(task, s), lambda s: s, state)

    def _plan_on_kinks(self, task: Task, state: DescentState) -> DescentState:
        point, search = state.point, state.search
        planned = self.plan(as_bounds(task, point.x, search.kinks), state)
        if search.kinks is None:
            return planned
        # After a long step, the slope that was seen across a kink is out of date.
        stale = jnp.any(search.kinks.beyond != point.x) & (search.scaled_norm > task.eps ** (1 / 3))
        stale &= planned.point.status == int(Status.CONVERGED)
        status = first_that_holds((stale, RUNNING), otherwise=planned.point.status)
        return planned._replace(point=update(planned.point, status=status))

    def reject(self, task: Task, state: DescentState) -> DescentState:
        search = update(state.search, rejections=state.search.rejections + 1)
        return self.retreat(task, state._replace(search=search))

    def matrix(self, state: DescentState) -> Array | None:
        return state.hess

    def flattest_mode(self, memory: Any) -> Array:
        """For `final_curvature`, which as written here takes the mode of the last factorisation."""
        mode: Array = memory.spectrum.mode
        return mode

    def final_curvature(
        self, task: Task, state: DescentState, hess: Array | None
    ) -> tuple[Point, FinalCurvature]:
        assert hess is not None
        point, progress = state.point, state.progress
        missed = task.problem.misses_entries(point.x, point.jac, hess)
        if missed is not False:
            # At the end of a runaway the products that check the pattern are noise.
            missed &= point.status != int(Status.NO_MINIMUM)
            status = first_that_holds((missed, Status.WRONG_SPARSITY), otherwise=point.status)
            point = update(point, status=status)
        diagonal = task.curvature.diagonal(hess)
        active = ActiveSet.at(
            as_bounds(task, point.x, state.search.kinks), point, diagonal, progress.unit
        )
        flattest = active.only(self.flattest_mode(state.memory) * lax.rsqrt(jnp.abs(diagonal)))
        return point, FinalCurvature(
            diagonal=active.diagonal,
            flattest=flattest,
            min_eigenvalue=progress.min_eigenvalue,
            decrement=progress.decrement,
            heading=progress.heading(point, state.search.direction),
            size=active.scale.size,
            free=active.free,
            broken=~jnp.isfinite(diagonal),
            kinks=gaps(point.x, state.search.kinks, active.free),
        )

    def _weigh(self, task: Task, state: DescentState, trial: Trial) -> "_Weighed":
        point, search = state.point, state.search
        at_start = point.nfev == 0
        finite = all_finite(trial.x, trial.fun, projected(task.box, trial.x, trial.jac))
        change = Change.over(task, point, trial)
        noisy = ~at_start & _is_noise(task, state, trial, change)
        credible = finite & ~noisy & ~_falls_too_far(task, state, change)
        wanted = at_start | (credible & self.accepts(task, state, trial))
        if search.kinks is None:
            return _Weighed(wanted, finite, noisy, None)

        # A kink is looked for where a short step has gained nothing.
        bisecting, short = (
            search.kinks.is_bisecting,
            search.length * search.scaled_norm < task.eps**0.25,
        )
        looks = credible & ~at_start & ~search.probing & (bisecting | (short & (change.rise >= 0)))
        moved = (trial.x != point.x) & ~search.kinks.hops
        jumps = lax.cond(
            looks,
            lambda: crossed(task, point, state.hess, trial, moved),
            lambda: jnp.zeros_like(moved),
        )
        kinks = search.kinks.narrowed(point.x, trial.x, jumps)
        located = kinks.is_located(task, state.progress.unit)
        # f is higher at a located kink if it jumps there too.
        arrives = located & credible & (change.rise <= search.noise)
        kinks = select(located & ~arrives, kinks.abandoned(), kinks)
        return _Weighed(arrives | (wanted & ~kinks.is_bisecting), finite, noisy, kinks)

    def _try(
        self, task: Task, state: DescentState, trial: Trial, hess: Array | None
    ) -> DescentState:
        point, search = state.point, state.search
        at_start = point.nfev == 0
        wanted, finite, noisy, kinks = self._weigh(task, state, trial)
        point = update(point, nfev=point.nfev + 1)
        if hess is not None:
            used = hess
            if task.box is not None:
                used = task.curvature.restrict(hess, task.box.movable(trial.x, trial.jac))
            finite &= jnp.isfinite(jnp.sum(used))
            point = update(point, nhev=plus_one_if(wanted, point.nhev))
        arrived = update(
            point,
            **trial._asdict(),
            nit=plus_one_if(~at_start, point.nit),
            shift=search.shift,
            step_length=search.length,
            status=first_that_holds((~finite, Status.NONFINITE_START)),
        )
        search = update(search, ready=False, rejections=0)
        state = state._replace(point=point)
        rejected = self.reject(task, end_if(noisy, Status.NO_MINIMUM, state))
        if kinks is not None:
            search = search._replace(kinks=kinks.after_move(point.x, trial.x))
            goes_on = state._replace(search=state.search._replace(kinks=kinks))
            rejected = rejected._replace(search=rejected.search._replace(kinks=kinks.abandoned()))
            rejected = select(kinks.is_bisecting & ~wanted, goes_on, rejected)
        moved = state._replace(point=arrived, hess=hess, search=search)
        return select(at_start | (wanted & finite), moved, rejected)


class _Weighed(NamedTuple):
    # The trial is good enough to move to; is finite; is rounding noise.
    wanted: Array
    finite: Array
    noisy: Array
    # With what the trial has shown.
    kinks: Kinks | None


def slope_along(gradient: Array, step: Array, task: Task) -> Array:
    # On a bound that holds its parameter, the gradient may be infinite.
    terms = gradient * step
    return jnp.sum(terms if task.box is None else jnp.where(step == 0, 0, terms))


class Change(NamedTuple):
    """The change in f over a trial step, and what the slopes at its two ends predict."""

    rise: Array
    here: Array
    there: Array

    @classmethod
    def over(cls, task: Task, point: Point, trial: Trial) -> "Change":
        here, there = (slope_along(end.jac, trial.x - point.x, task) for end in (point, trial))
        return cls(trial.fun - point.fun, here, there)


def _is_noise(task: Task, state: DescentState, trial: Trial, change: Change) -> Array:
    """Whether the tail of a runaway has reached rounding noise, where lower values mean nothing.

    On a smooth tail, the change in f lies between what the slopes at the step's two ends predict.
    """
    point, search, step = state.point, state.search, trial.x - state.point.x
    rise, here, there = change
    gap = jnp.abs(rise - (here + there) / 2) - jnp.abs(there - here) / 2 + _INFLECTION * here
    # A long step back may cross a minimum that was overshot, and prove nothing.
    sizes = jnp.abs(point.x) + state.progress.unit
    outwards = jnp.sum(jnp.where(sizes > 0, (point.x / sizes) * (step / sizes), 0)) > 0
    telling = (outwards | (search.rejections > 1)) & jnp.isfinite(gap) & (here < 0)
    return state.progress.is_in_tail(task, point.fun) & telling & (gap > search.noise)


def _falls_too_far(task: Task, state: DescentState, change: Change) -> Array:
    """Whether a long step on a plateau gains more than its slopes could give.

    Far out, many formulas are mostly rounding noise. A real cliff is reached by shorter steps.
    """
    search, (rise, here, there) = state.search, change
    steepest = jnp.where(search.shift > 0, jnp.minimum(here, there), here)
    is_long = (search.length * search.scaled_norm > _LONG) & ~search.probing
    falls = rise < 2 * steepest - search.noise
    return state.progress.has_little_left(task, state.point.fun) & is_long & falls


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
