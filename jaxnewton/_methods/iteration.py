"""A method with its stopping rules and its watchers: the loop that a driver runs."""

import dataclasses
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxnewton._methods.base import Method, Point, Task
from jaxnewton._methods.stop import Recall, Rules
from jaxnewton._methods.watch import History, Watch
from jaxnewton._problem.objective import Params
from jaxnewton._problem.problem import Recipe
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


class LoopState(NamedTuple):
    method: Any
    recall: Recall
    history: History | None


class Outcome(NamedTuple):
    point: Point
    matrix: Array | None
    history: History | None


@dataclasses.dataclass(frozen=True)
class Iteration:
    """Everything about a solve that is fixed at compile time. It is the key of the jit cache."""

    recipe: Recipe
    method: Method
    rules: Rules
    watch: Watch
    mode: Mode = dataclasses.field(default_factory=Mode.current, kw_only=True)

    def task(self, inputs: Inputs) -> Task:
        problem = self.recipe.bind(inputs.params, inputs.typical)
        return Task(problem, self.recipe.curvature, inputs.tol, inputs.fscale)

    def init(self, inputs: Inputs) -> LoopState:
        x = inputs.x0
        state = LoopState(
            self.method.init(self.task(inputs), x), self.rules.init(x), self.watch.init(x)
        )
        return vary(state, self.recipe.objective.varying_axes)

    def step(self, inputs: Inputs, state: LoopState) -> LoopState:
        inner = state.method._replace(point=update(state.method.point, examined=False))
        inner = self.method.step(self.task(inputs), inner)
        recall, point = self.rules.apply(
            state.recall, inner.point, inputs.maxiter, inputs.when_params
        )
        history = self.watch.observe(state.history, point, self.recipe.objective.layout)
        return LoopState(inner._replace(point=point), recall, history)

    def running(self, state: LoopState) -> Array:
        return state.method.point.running

    def outcome(self, state: LoopState) -> Outcome:
        return Outcome(state.method.point, self.method.matrix(state.method), state.history)

    def certify(self, inputs: Inputs, outcome: Outcome) -> Outcome:
        point = self.method.certify(self.task(inputs), outcome.point, outcome.matrix)
        return outcome._replace(point=point)


# Jitted so that the drivers, which each need the step, trace it once between them.
traced_step = jax.jit(Iteration.step, static_argnums=0)
