"""The loop in which XLA evaluates the objective, between stages in JAX or in machine code."""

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
    View,
    as_seen,
)
from jaxnewton._methods.watch import History
from jaxnewton._problem.squares import SquaresProblem, SquaresSpec
from jaxnewton._problem.task import Answer, Point, Query, Request
from jaxnewton._run.lanes import Lanes
from jaxnewton._status import is_one_of
from jaxnewton._tracing.types import select, vary


class JaxStages(NamedTuple):
    """The stages as they are written: the reference, which accelerators run."""

    iteration: Iteration
    lanes: Lanes

    def start(self) -> tuple[SolveState, View]:
        state = self.lanes.each(self.iteration.start)
        return state, View.of(state)

    def wants_hessian(self, state: SolveState, answer: Answer) -> Array:
        return self.lanes.each(self.iteration.wants_hessian, state, answer)

    def advance(self, state: SolveState, answer: Answer) -> tuple[SolveState, View]:
        for stage in self.iteration.order_of_stages:
            apply = functools.partial(self.iteration.apply, stage)
            state = self.lanes.where(state.stage == int(stage), apply, state, answer)
        return state, View.of(state)

    def keep(self, state: SolveState) -> Outcome:
        """What `finish` needs of a member that has ended. Each array takes time to compile."""
        return self.lanes.each(self.iteration.finish, state)

    def finish(self, kept: Outcome) -> Outcome:
        return kept


class _Outputs(NamedTuple):
    """Of a problem that `has_one_program`: its last `aux`, and its lowest value and warm start."""

    aux: list[Array]
    best: tuple[Array, Array] | None


class _Carry(NamedTuple):
    state: Any
    stage: Array
    query: Query
    iterate: Array
    is_running: Array
    history: History | None
    outputs: _Outputs | None


@dataclasses.dataclass(frozen=True)
class XlaLoop:
    """A solve for the members of some lanes. Every array of a carry has their axes in front."""

    iteration: Iteration
    stages: Callable[[Lanes], Any]

    def start(self, lanes: Lanes) -> _Carry:
        spec, watch = self.iteration.spec, self.iteration.watch
        state, (stage, query, _, point) = self.stages(lanes).start()
        history = lanes.each(
            lambda inputs: vary(watch.init(inputs.x0), spec.objective.varying_axes)
        )
        outputs = lanes.each(self._first_outputs) if spec.has_one_program else None
        return _Carry(state, stage, query, point.x, stage != int(Stage.DONE), history, outputs)

    def advance(self, lanes: Lanes, carry: _Carry) -> _Carry:
        """One pass. It leaves a member that has ended as it is."""
        stages, outputs = self.stages(lanes), None
        if carry.outputs is None:
            wants = functools.partial(stages.wants_hessian, carry.state)
            answer = _evaluate(self.iteration, lanes, carry.query, carry.iterate, wants)
        else:
            answer, outputs = lanes.each(self._evaluate_all, carry.query, carry.outputs)
        state, (stage, query, _, point) = stages.advance(carry.state, answer)
        point = point._replace(examined=point.examined & (carry.stage == int(Stage.ITERATE)))
        history = lanes.each(self._observe, carry.history, point)
        # With one program, `aux` comes from one more pass, which asks for nothing at the solution.
        is_running = (stage if outputs is None else carry.stage) != int(Stage.DONE)
        return _Carry(state, stage, query, point.x, is_running, history, outputs)

    def keep(self, lanes: Lanes, carry: _Carry) -> Any:
        aux = carry.outputs and carry.outputs.aux
        return self.stages(lanes).keep(carry.state), carry.history, aux

    def finish(self, lanes: Lanes, kept: Any) -> Solution:
        state, history, aux = kept
        outcome = self.stages(lanes).finish(state)._replace(history=history)
        at_end = lambda inputs, x: self.iteration.task(inputs).problem.aux(x)
        return Solution(outcome, lanes.each(at_end, outcome.point.x) if aux is None else aux)

    def _observe(self, inputs: Inputs, history: History | None, point: Point) -> History | None:
        layout = self.iteration.spec.objective.layout
        return self.iteration.watch.observe(history, as_seen(inputs, point), layout)

    def _first_outputs(self, inputs: Inputs) -> _Outputs:
        spec, highest = self.iteration.spec, jnp.full((), jnp.inf, inputs.x0.dtype)
        aux = [jnp.zeros(v.aval.shape, v.aval.dtype) for v in spec.objective.fun.jaxpr.outvars[1:]]
        best = spec.warm_start and (highest, inputs.params.fun[spec.warm_start.param])
        return vary(_Outputs(aux, best), spec.objective.varying_axes)

    def _evaluate_all(
        self, inputs: Inputs, query: Query, last: _Outputs
    ) -> tuple[Answer, _Outputs]:
        warm, params, best = self.iteration.spec.warm_start, list(inputs.params.fun), last.best
        if warm and best:
            params[warm.param] = best[1]
        problem: Any = self.iteration.spec.bind(inputs.params._replace(fun=tuple(params)))
        (fun, jac), aux = problem.outputs(query.x, query.request == int(Request.NOTHING))
        if warm and best:
            best = select(fun < best[0], (fun, aux[warm.aux]), best)
        return Answer(fun, jac, None), _Outputs(aux, best)


def _evaluate(
    iteration: Iteration,
    lanes: Lanes,
    query: Query,
    iterate: Array,
    wants_hessian: Callable[[Answer], Array],
) -> Answer:
    """The one place in which XLA evaluates the objective for a solve."""

    def gradient(inputs: Inputs, answer: Answer, x: Array) -> Answer:
        return Answer(*iteration.task(inputs).problem.value_and_gradient(x), answer.hess)

    def hessian(inputs: Inputs, answer: Answer, query: Query) -> Answer:
        return answer._replace(
            hess=iteration.task(inputs).problem.hessian_for(*query[:2], answer.jac)
        )

    def everything(inputs: Inputs, answer: Answer, x: Array) -> Answer:
        return Answer(*iteration.task(inputs).problem.all_derivatives(x))

    def pullback(inputs: Inputs, answer: Answer, x: Array, iterate: Array) -> Answer:
        problem = iteration.task(inputs).problem
        assert isinstance(problem, SquaresProblem)
        return answer._replace(jac=problem.pullback(x, iterate))

    asks = lambda request: query.request == int(request)
    blank = lanes.each(lambda _, x: iteration.blank_answer(x), query.x)
    answer = blank._replace(constraints=None)
    slopes = is_one_of(query.request, (Request.GRADIENT, Request.HESSIAN, Request.GAUSS_NEWTON))
    # Among many lanes, one nearly always wants a Hessian, which yields the gradient too.
    together = (
        bool(lanes.batch.shape) and iteration.method.forms_hessian and not iteration.is_sparse
    )
    answer = lanes.where(slopes, everything if together else gradient, answer, query.x)
    if iteration.asks_hessians and not together:
        answer = lanes.where(wants_hessian(answer), hessian, answer, query)
    if isinstance(iteration.spec, SquaresSpec):
        answer = lanes.where(asks(Request.PULLBACK), pullback, answer, query.x, iterate)
    if blank.constraints is None:
        return answer
    linearised = lambda inputs, _, *at: iteration.task(inputs).problem.linearised(*at)
    constraints = lanes.where(slopes, linearised, blank.constraints, query.x, query.multipliers)
    return answer._replace(constraints=constraints)
