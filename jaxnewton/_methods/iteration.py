"""A whole solve as a state machine: the method with its stopping rules, and then the verdict.

The state names a `Query`. A driver evaluates the objective there, and applies the `Stage` that the
state is in. So the start, the steps and the verdict's probes all evaluate in one place.
"""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnewton._certificate import judge
from jaxnewton._certificate.roughness import RoughTest
from jaxnewton._methods.base import Method
from jaxnewton._methods.stop import Recall, Rules
from jaxnewton._methods.watch import History, Watch
from jaxnewton._problem.box import Box, projected
from jaxnewton._problem.objective import Params
from jaxnewton._problem.problem import ProblemSpec
from jaxnewton._problem.task import Answer, Point, Query, Request, Task, Trial
from jaxnewton._status import Status, first_that_holds, is_one_of, is_success
from jaxnewton._tracing.mode import Mode
from jaxnewton._tracing.types import like, select, update, vary

_NO_INVERSE = (
    Status.SINGULAR,
    Status.INDEFINITE,
    Status.SINGULAR_STEP,
    Status.NONFINITE_START,
    Status.NO_MINIMUM,
    Status.INVALID_BOUNDS,
    Status.INFEASIBLE,
)


class Inputs(NamedTuple):
    """The arrays of a solve. Any of them may differ between the members of a batch."""

    x0: Array
    params: Params
    typical: Array | None
    tol: Array
    fscale: Array
    maxiter: Array
    when_params: tuple[Any, ...]
    box: Box | None = None
    # The relative noise of the objective's values. Python may raise it between two passes.
    noise: Array | None = None

    @property
    def start(self) -> Array:
        box = self.box
        return (
            self.x0 if box is None else jnp.where(jnp.any(box.invalid), self.x0, box.clip(self.x0))
        )


class Stage(enum.IntEnum):
    """Each but the last names a function of `Iteration`, from a state and an answer to a state."""

    ITERATE = 0
    CURVATURE = 1
    PROBE = 2
    DONE = 3


class SolveState(NamedTuple):
    stage: Array
    query: Query
    method: Any
    recall: Recall
    inquiry: judge.Inquiry
    # For a method that `asks_final_hessian`.
    final_hessian: Array | None
    # For a black box: if the value at the query is above this, nothing else will be read.
    ceiling: Array | None = None
    # For a rough objective: the test that follows the inquiry, if that ends in a failure.
    rough: RoughTest | None = None


class View(NamedTuple):
    """What a loop reads of the state."""

    stage: Array
    query: Query
    ceiling: Array | None
    point: Point

    @classmethod
    def of(cls, state: SolveState) -> "View":
        return cls(state.stage, state.query, state.ceiling, state.method.point)


class Outcome(NamedTuple):
    point: Point
    success: Array
    # As the method stores it; and, if it is dense, as a result shows it and its inverse.
    matrix: Array | None
    hess: Array | None
    hess_inv: Array | None
    suspects: Array
    active: Array | None
    history: History | None = None
    kinks: Array | None = None
    # With constraints, their `Final` state.
    constraints: Any = None


class Solution(NamedTuple):
    outcome: Outcome
    aux: list[Array]
    # Of a black box: how often its function was called, and its derivatives were formed.
    calls: Any = None


@dataclasses.dataclass(frozen=True)
class Iteration:
    """Everything about a solve that is fixed at compile time. It is the key of the caches."""

    spec: ProblemSpec
    method: Method
    rules: Rules
    watch: Watch
    mode: Mode = dataclasses.field(default_factory=Mode.current, kw_only=True)
    holds_kinks: bool = dataclasses.field(default=False, kw_only=True)
    is_rough: bool = dataclasses.field(default=False, kw_only=True)

    @property
    def is_sparse(self) -> bool:
        return self.spec.is_sparse

    @property
    def asks_hessians(self) -> bool:
        return self.method.forms_hessian or self.method.asks_final_hessian

    @property
    def order_of_stages(self) -> tuple[Stage, ...]:
        """In one pass. Unless it asks for a Hessian, `CURVATURE` follows `ITERATE` at once."""
        if self.method.asks_final_hessian:
            return Stage.PROBE, Stage.CURVATURE, Stage.ITERATE
        return Stage.PROBE, Stage.ITERATE, Stage.CURVATURE

    def task(self, inputs: Inputs) -> Task:
        problem = self.spec.bind(inputs.params, inputs.typical, inputs.box)
        box = inputs.box
        if (self.holds_kinks or self.spec.objective.constraints) and box is None:
            # A kink is held as a bound is, and so is a parameter that a constraint determines.
            layout = self.spec.objective.layout
            box = Box(*(jnp.full(layout.n, end, layout.dtype) for end in (-np.inf, np.inf)))
        spec = dataclasses.replace(self.spec, noise=inputs.noise)
        return Task(spec, box, inputs.tol, inputs.fscale, problem, self.holds_kinks)

    def start(self, inputs: Inputs) -> SolveState:
        task, x = self.task(inputs), inputs.start
        inner = self.method.init(task, x)
        if inputs.box is not None:
            invalid = jnp.any(inputs.box.invalid)
            status = first_that_holds((invalid, Status.INVALID_BOUNDS))
            fun = jnp.where(invalid, jnp.nan, inner.point.fun)
            inner = inner._replace(point=inner.point._replace(status=status, fun=fun))
        final = task.curvature.empty(x) if self.method.asks_final_hessian else None
        stage, query = self._next(task, inner)
        state = SolveState(
            stage, query, inner, self.rules.init(x), judge.Inquiry.blank(task, x), final
        )
        rough = RoughTest.blank(x) if self.is_rough else None
        state = state._replace(ceiling=self._ceiling(task, inner), rough=rough)
        return vary(state, self.spec.objective.varying_axes)

    def blank_answer(self, x: Array) -> Answer:
        hess = self.spec.curvature.empty(x) if self.asks_hessians else None
        blank = Answer(jnp.zeros((), x.dtype), jnp.zeros_like(x), hess)
        return vary(blank, self.spec.objective.varying_axes)

    def wants_hessian(self, inputs: Inputs, state: SolveState, answer: Answer) -> Array:
        """Whether the Hessian is worth computing, given the value and the gradient."""
        wanted = self.method.wants_hessian(self.task(inputs), state.method, _trial(state, answer))
        asked = is_one_of(state.query.request, (Request.HESSIAN, Request.GAUSS_NEWTON))
        return asked & (wanted | (state.stage == int(Stage.CURVATURE)))

    def apply(self, stage: Stage, inputs: Inputs, state: SolveState, answer: Answer) -> SolveState:
        after = (self._iterate, self._curvature, self._probe)[stage](inputs, state, answer)
        typed: SolveState = jax.tree.map(like, state, after)
        return typed

    def _iterate(self, inputs: Inputs, state: SolveState, answer: Answer) -> SolveState:
        task = self.task(inputs)
        inner = state.method._replace(point=update(state.method.point, examined=False))
        inner = self._step(task, inner, _trial(state, answer), answer)
        seen = as_seen(inputs, inner.point)
        recall, seen = self.rules.apply(state.recall, seen, inputs.maxiter, inputs.when_params)
        inner = inner._replace(point=seen._replace(jac=inner.point.jac))
        stage, query = self._next(task, inner)
        ceiling = self._ceiling(task, inner)
        return state._replace(
            stage=stage, query=query, method=inner, recall=recall, ceiling=ceiling
        )

    def _step(self, task: Task, inner: Any, trial: Trial, answer: Answer) -> Any:
        hess = answer.hess if self.method.forms_hessian else None
        return self.method.step(task, inner, trial, hess)

    def _ceiling(self, task: Task, inner: Any) -> Array | None:
        if not self.spec.is_black_box:
            return None
        return jnp.where(self.method.is_busy(inner), self.method.ceiling(task, inner), jnp.inf)

    def _next(self, task: Task, inner: Any) -> tuple[Array, Query]:
        running = self.method.is_busy(inner)
        final = Query.at(inner.point.x, Request.HESSIAN, self.method.asks_final_hessian)
        stage = jnp.where(running, np.int32(Stage.ITERATE), np.int32(Stage.CURVATURE))
        return stage, select(running, self.method.ask(task, inner), final)

    def _curvature(self, inputs: Inputs, state: SolveState, answer: Answer) -> SolveState:
        task = self.task(inputs)
        if self.method.asks_final_hessian:
            state = state._replace(final_hessian=answer.hess)
        point, final = self.method.final_curvature(task, state.method, self._hessian(state))
        if self.is_rough:
            state = state._replace(rough=RoughTest.begin(task, point, self._hessian(state)))
        return _inquiring(task, state, point, judge.begin(task, point, final))

    def _probe(self, inputs: Inputs, state: SolveState, answer: Answer) -> SolveState:
        task, point, trial = self.task(inputs), state.method.point, _trial(state, answer)
        told = judge.tell(task, point, state.inquiry, trial, self._hessian(state))
        if state.rough is not None:
            is_judged = judge.ask(task, point, state.inquiry).request == int(Request.NOTHING)
            rough = state.rough.tell(task, point, trial, self._hessian(state))
            state = state._replace(rough=select(is_judged, rough, state.rough))
            told = select(is_judged, (point, state.inquiry), told)
        return _inquiring(task, state, *told)

    def _hessian(self, state: SolveState) -> Array | None:
        is_final = self.method.asks_final_hessian
        return state.final_hessian if is_final else self.method.matrix(state.method)

    def finish(self, inputs: Inputs, state: SolveState) -> Outcome:
        method = self.method
        task = self.task(inputs)
        verdict = judge.conclude(task, state.method.point, state.inquiry, inputs.start)
        if state.rough is not None:
            verdict = select(state.rough.holds, state.rough.verdict(task, verdict), verdict)
        point, suspects, active, kinks = verdict
        matrix = self._hessian(state) if method.returns_hessian else method.matrix(state.method)
        shown = self.shown_matrices(point, active, matrix)
        return Outcome(
            point, is_success(point.status), matrix, *shown, suspects, active, kinks=kinks
        )

    def shown_matrices(
        self, point: Point, active: Array | None, matrix: Array | None
    ) -> tuple[Array | None, Array | None]:
        """A dense Hessian and its inverse, as a result has them."""
        curvature: Any = self.spec.curvature
        if matrix is None or self.is_sparse:
            return None, None
        symmetric, free = curvature.export(matrix), None if active is None else active == 0
        none = ~has_inverse(point)
        if not self.method.returns_hessian:
            hess, inverse = None, symmetric
        else:
            block = matrix if free is None else curvature.restrict(matrix, free)
            hess, inverse = symmetric, curvature.inverse(block)
        if free is not None:
            inverse = self.spec.plain.masked(inverse, free, free)
        return hess, jnp.where(none, jnp.nan, inverse)


def has_inverse(point: Point) -> Array:
    """Whether the Hessian is positive definite, as far as the solve can tell."""
    return ~is_one_of(point.status, _NO_INVERSE) & (point.kind == int(Status.CONVERGED))


def as_seen(inputs: Inputs, point: Point) -> Point:
    """The rules and the watchers see no gradient that only presses against a bound."""
    return point._replace(jac=projected(inputs.box, point.x, point.jac))


def _trial(state: SolveState, answer: Answer) -> Trial:
    return Trial(state.query.x, answer.fun, answer.jac)


def _inquiring(task: Task, state: SolveState, point: Point, inquiry: judge.Inquiry) -> SolveState:
    query = judge.ask(task, point, inquiry)
    if (rough := state.rough) is not None:
        further = Query.at(rough.next_point(task, point), Request.GRADIENT, rough.is_open(point))
        query = select(query.request == int(Request.NOTHING), further, query)
    is_over = query.request == int(Request.NOTHING)
    return state._replace(
        stage=jnp.where(is_over, np.int32(Stage.DONE), np.int32(Stage.PROBE)),
        # A batch evaluates for idle members too, and the final point is a safe place.
        query=query._replace(x=jnp.where(is_over, point.x, query.x)),
        method=state.method._replace(point=point),
        inquiry=inquiry,
        ceiling=None if state.ceiling is None else judge.ceiling(point),
    )
