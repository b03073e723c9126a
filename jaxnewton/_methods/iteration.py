"""A method with its stopping rules and its watchers: the loop that a driver runs."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnewton._methods.base import Method, Point, Task
from jaxnewton._methods.stop import Recall, Rules
from jaxnewton._methods.verdict.judge import judge
from jaxnewton._methods.watch import History, Watch
from jaxnewton._problem.box import Box, projected
from jaxnewton._problem.objective import Params
from jaxnewton._problem.problem import Recipe
from jaxnewton._status import Status, first_that_holds
from jaxnewton._tracing.mode import Mode
from jaxnewton._tracing.types import update, vary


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


class LoopState(NamedTuple):
    method: Any
    recall: Recall
    history: History | None


class Outcome(NamedTuple):
    point: Point
    matrix: Array | None
    history: History | None
    # What the method leaves for `certify`, which replaces it with the last two.
    notes: Any = None
    suspects: Array | None = None
    active: Array | None = None


@dataclasses.dataclass(frozen=True)
class Iteration:
    """Everything about a solve that is fixed at compile time. It is the key of the jit cache."""

    recipe: Recipe
    method: Method
    rules: Rules
    watch: Watch
    mode: Mode = dataclasses.field(default_factory=Mode.current, kw_only=True)

    def task(self, inputs: Inputs) -> Task:
        problem = self.recipe.bind(inputs.params, inputs.typical, inputs.box)
        return Task(problem, self.recipe.curvature, inputs.tol, inputs.fscale)

    def init(self, inputs: Inputs) -> LoopState:
        x = inputs.x0
        inner = self.method.init(self.task(inputs), x)
        if inputs.box is not None:
            invalid = jnp.any(inputs.box.invalid)
            status = first_that_holds((invalid, Status.INVALID_BOUNDS))
            point = inner.point._replace(
                status=status, fun=jnp.where(invalid, jnp.nan, inner.point.fun)
            )
            inner = inner._replace(point=point)
        state = LoopState(inner, self.rules.init(x), self.watch.init(x))
        return vary(state, self.recipe.objective.varying_axes)

    def step(self, inputs: Inputs, state: LoopState) -> LoopState:
        inner = state.method._replace(point=update(state.method.point, examined=False))
        inner = self.method.step(self.task(inputs), inner)
        # The rules and the watchers see no gradient that only presses against a bound.
        seen = inner.point._replace(jac=projected(inputs.box, inner.point.x, inner.point.jac))
        recall, seen = self.rules.apply(state.recall, seen, inputs.maxiter, inputs.when_params)
        history = self.watch.observe(state.history, seen, self.recipe.objective.layout)
        return LoopState(inner._replace(point=seen._replace(jac=inner.point.jac)), recall, history)

    def running(self, state: LoopState) -> Array:
        return state.method.point.running

    def outcome(self, state: LoopState) -> Outcome:
        method, inner = self.method, state.method
        return Outcome(inner.point, method.matrix(inner), state.history, method.notes(inner))

    def certify(self, inputs: Inputs, outcome: Outcome) -> Outcome:
        task = self.task(inputs)
        point, survey = self.method.survey(task, outcome.point, outcome.matrix, outcome.notes)
        if self.method.returns_hessian and survey.hessian is not None:
            outcome = outcome._replace(matrix=survey.hessian)
        return outcome._replace(notes=None, **judge(task, point, survey)._asdict())


# Jitted so that the drivers, which each need the step, trace it once between them.
traced_step = jax.jit(Iteration.step, static_argnums=0)
