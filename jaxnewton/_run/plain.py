"""The solve as it is written, in a `lax.while_loop`: the reference, which accelerators run."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnewton._methods.iteration import (
    Inputs,
    Iteration,
    Outcome,
    Solution,
    SolveState,
    Stage,
    as_seen,
)
from jaxnewton._methods.watch import History
from jaxnewton._problem.squares import SquaresProblem, SquaresSpec
from jaxnewton._problem.task import Answer, Point, Query, Request
from jaxnewton._run.lanes import Lanes
from jaxnewton._run.pool import run_batch, run_in_lockstep
from jaxnewton._status import is_one_of
from jaxnewton._tracing.batch import Batch
from jaxnewton._tracing.types import vary


def run_plain(
    iteration: Iteration, batch: Batch, structure: Any, leaves: list[Array], lockstep: bool = False
) -> Solution:
    loop, members = _Plain(iteration), Lanes(batch, structure, leaves)
    outcome = run_in_lockstep(loop, members) if lockstep else run_batch(loop, iteration, members)
    return with_aux(iteration, members, outcome)


def with_aux(iteration: Iteration, members: Lanes, outcome: Outcome) -> Solution:
    aux = lambda inputs, x: iteration.task(inputs).problem.aux(x)
    return Solution(outcome, members.each(aux, outcome.point.x))


def evaluate(
    iteration: Iteration,
    lanes: Lanes,
    query: Query,
    iterate: Array,
    wants_hessian: Callable[[Answer], Array],
) -> Answer:
    """The one place in which XLA evaluates the objective for a solve."""

    def gradient(inputs: Inputs, answer: Answer, x: Array) -> Answer:
        return Answer(*iteration.task(inputs).problem.value_and_gradient(x), answer.hess)

    def hessian(inputs: Inputs, answer: Answer, x: Array) -> Answer:
        return answer._replace(hess=iteration.task(inputs).problem.hessian(x, answer.jac))

    def pullback(inputs: Inputs, answer: Answer, x: Array, iterate: Array) -> Answer:
        problem = iteration.task(inputs).problem
        assert isinstance(problem, SquaresProblem)
        return answer._replace(jac=problem.pullback(x, iterate))

    asks = lambda request: query.request == int(request)
    answer = lanes.each(lambda _, x: iteration.blank_answer(x), query.x)
    slopes = is_one_of(query.request, (Request.GRADIENT, Request.HESSIAN, Request.GAUSS_NEWTON))
    answer = lanes.where(slopes, gradient, answer, query.x)
    if iteration.asks_hessians:
        answer = lanes.where(wants_hessian(answer), hessian, answer, query.x)
    if isinstance(iteration.spec, SquaresSpec):
        answer = lanes.where(asks(Request.PULLBACK), pullback, answer, query.x, iterate)
    return answer


def first_history(iteration: Iteration, lanes: Lanes) -> History | None:
    axes = iteration.spec.objective.varying_axes
    return lanes.each(lambda inputs: vary(iteration.watch.init(inputs.x0), axes))


def observe(
    iteration: Iteration, lanes: Lanes, history: History | None, point: Point, iterated: Array
) -> History | None:
    """Show the watchers the iterates, after a pass in which the flagged members `iterated`."""

    def of_member(inputs: Inputs, history: History | None, point: Point) -> History | None:
        layout = iteration.spec.objective.layout
        return iteration.watch.observe(history, as_seen(inputs, point), layout)

    return lanes.each(of_member, history, point._replace(examined=point.examined & iterated))


class _Carry(NamedTuple):
    state: SolveState
    history: History | None


@dataclasses.dataclass(frozen=True)
class _Plain:
    iteration: Iteration

    def start(self, lanes: Lanes) -> _Carry:
        return _Carry(lanes.each(self.iteration.start), first_history(self.iteration, lanes))

    def advance(self, lanes: Lanes, carry: _Carry) -> _Carry:
        iteration, state = self.iteration, carry.state
        wants = functools.partial(lanes.each, iteration.wants_hessian, state)
        answer = evaluate(iteration, lanes, state.query, state.method.point.x, wants)
        before = state.stage
        for stage in iteration.order_of_stages:
            apply = functools.partial(iteration.apply, stage)
            state = lanes.where(state.stage == int(stage), apply, state, answer)
        iterated = before == int(Stage.ITERATE)
        return _Carry(state, observe(iteration, lanes, carry.history, state.method.point, iterated))

    def is_running(self, carry: _Carry) -> Array:
        return jnp.not_equal(carry.state.stage, int(Stage.DONE))

    def keep(self, lanes: Lanes, carry: _Carry) -> Outcome:
        return lanes.each(self.iteration.finish, carry.state)._replace(history=carry.history)

    def finish(self, lanes: Lanes, kept: Outcome) -> Outcome:
        return kept
