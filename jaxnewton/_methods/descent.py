"""The frame that the Newton methods share: try the planned step, then plan the next one.

The start is treated as a trial step of length zero that is always accepted, so the objective and
its derivatives appear only once in the compiled program.
"""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnewton._methods.base import Method, Point, Task, all_finite, plus_one_if
from jaxnewton._methods.diagnosis import Diagnosis, Trend
from jaxnewton._status import Status, first_that_holds
from jaxnewton._tracing.types import like, select, update


class Search(NamedTuple):
    """The planned step: the next trial is `x + length * direction`."""

    ready: Array
    direction: Array
    length: Array
    shift: Array
    noise: Array
    rejections: Array
    # The direction is a guess at a way out of a dead end, and need not lead downhill.
    probing: Array

    @classmethod
    def at_start(cls, x: Array) -> "Search":
        zero = jnp.zeros((), x.dtype)
        return cls(
            jnp.bool_(True), jnp.zeros_like(x), zero, zero, zero, jnp.int32(0), jnp.bool_(False)
        )


class State(NamedTuple):
    point: Point
    hess: Any
    search: Search
    trend: Trend
    memory: Any


class Trial(NamedTuple):
    x: Array
    fun: Array
    jac: Array


class DescentMethod(Method):
    """A method says how to plan a step, which trials it accepts, and what it does otherwise."""

    @abc.abstractmethod
    def first_memory(self, x: Array) -> Any:
        """The method's own part of the state."""

    @abc.abstractmethod
    def plan(self, task: Task, state: State) -> State:
        """Call `with_plan`, or change `memory` to try again in the next pass."""

    @abc.abstractmethod
    def accepts(self, task: Task, state: State, trial: Trial) -> Array:
        """Whether to move to a trial point whose value and gradient are finite."""

    @abc.abstractmethod
    def retreat(self, task: Task, state: State) -> State:
        """Answer a rejected trial."""

    def init(self, task: Task, x: Array) -> State:
        hess = task.problem.empty_hessian(x) if self.forms_hessian else None
        point, search, trend = Point.before_evaluating(x), Search.at_start(x), Trend.starting_at(x)
        return State(point, hess, search, trend, self.first_memory(x))

    def step(self, task: Task, state: State) -> State:
        due = state.point.running & state.search.ready
        state = lax.cond(due, lambda s: self._try(task, s), lambda s: s, state)
        due = state.point.running & ~state.search.ready
        return lax.cond(due, lambda s: self.plan(task, s), lambda s: s, state)

    def reject(self, task: Task, state: State) -> State:
        search = update(state.search, rejections=state.search.rejections + 1)
        return self.retreat(task, state._replace(search=search))

    def matrix(self, state: State) -> Array | None:
        return state.hess

    def certify(self, task: Task, point: Point, matrix: Array | None) -> Point:
        missed = matrix is not None and task.problem.misses_entries(point.x, point.jac, matrix)
        if missed is False:
            return point
        return update(
            point, status=first_that_holds((missed, Status.WRONG_SPARSITY), otherwise=point.status)
        )

    def _try(self, task: Task, state: State) -> State:
        point, search = state.point, state.search
        at_start = point.nfev == 0
        x = point.x + search.length * search.direction
        trial = Trial(x, *task.problem.value_and_gradient(x))
        finite = all_finite(*trial)
        wanted = at_start | (finite & self.accepts(task, state, trial))
        point = update(point, nfev=point.nfev + 1)
        hess = None
        if self.forms_hessian:
            hess = lax.cond(
                wanted,
                lambda: like(state.hess, task.problem.hessian(x, trial.jac)),
                lambda: state.hess,
            )
            finite &= jnp.isfinite(jnp.sum(hess))
            point = update(point, nhev=plus_one_if(wanted, point.nhev))
        arrived = update(
            point,
            **trial._asdict(),
            nit=plus_one_if(~at_start, point.nit),
            shift=search.shift,
            step_length=search.length,
            status=first_that_holds((~finite, Status.NONFINITE_START)),
        )
        moved = state._replace(
            point=arrived, hess=hess, search=update(search, ready=False, rejections=0)
        )
        rejected = self.reject(task, state._replace(point=point))
        return select(at_start | (wanted & finite), moved, rejected)


def with_plan(
    state: State,
    diagnosis: Diagnosis,
    direction: Array,
    shift: Any,
    length: Any = 1,
    probing: Any = False,
) -> State:
    """Record the diagnosis of the iterate, and the step to try from it."""
    point = update(state.point, status=diagnosis.status, kind=diagnosis.kind, examined=True)
    search = update(
        state.search,
        ready=True,
        direction=direction,
        length=length,
        shift=shift,
        noise=diagnosis.noise,
        probing=probing,
    )
    return state._replace(point=point, search=search, trend=diagnosis.trend)


def end_if(condition: Array, status: Any, state: State) -> State:
    ended = jnp.where(
        condition & state.point.running, first_that_holds(otherwise=status), state.point.status
    )
    return state._replace(point=update(state.point, status=ended))


def end_at_dead_end(diagnosis: Diagnosis, state: State) -> State:
    """For the methods that have no way out of one."""
    indefinite = diagnosis.kind == int(Status.INDEFINITE)
    status = first_that_holds(
        (indefinite, Status.INDEFINITE), otherwise=diagnosis.trend.failure(Status.SINGULAR)
    )
    return end_if(diagnosis.dead_end, status, state)
