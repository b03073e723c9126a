"""The iteration that the CPU runs: the same method, on a problem and a curvature tuned for XLA."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxnewton._cpu import marks
from jaxnewton._cpu.ldl import FactorSolve
from jaxnewton._cpu.model.evaluation import Evaluation
from jaxnewton._cpu.model.model import Model
from jaxnewton._cpu.operation import perform
from jaxnewton._cpu.unit_vectors import matrix_of
from jaxnewton._curvature.small import Small
from jaxnewton._methods.base import Task
from jaxnewton._methods.iteration import Inputs, Iteration, LoopState, Outcome
from jaxnewton._problem.problem import Problem, Recipe, Route
from jaxnewton._tracing.walk import largest_array

T = TypeVar("T")

# Past this, the columns of a Hessian are better computed in groups.
_MAX_ELEMENTS = 2**25
# Where JAX's derivatives take most of the time, dissolving a larger n only slows compilation.
_MAX_BESIDE_DATA = 4
# The methods have a few short arrays whose length does not depend on n.
_MIN_LIMIT = 8


def tune(iteration: Iteration, model: Model | None) -> "TunedIteration":
    """With a model, the objective's parameters must be followed by its prepared data."""
    options = {
        field.name: getattr(iteration, field.name) for field in dataclasses.fields(iteration)
    }
    return TunedIteration(**options, model=model)


@functools.lru_cache(maxsize=256)
def mark_of(recipe: Recipe) -> str | None:
    """How the interpreter is to treat the objective and its derivatives."""
    objective = recipe.objective
    programs = [p.jaxpr for p in (objective.fun, objective.jac, objective.hess) if p]
    if Route.DIFFERENCES in (recipe.gradient, recipe.hessian) or type(recipe) is not Recipe:
        return marks.OPAQUE
    return marks.for_derivatives(programs, objective.layout.n)


@dataclasses.dataclass(frozen=True)
class TunedIteration(Iteration):
    model: Model | None
    in_loop: bool = True

    @property
    def dissolves(self) -> bool:
        """Whether the solver's vectors and matrices are held as scalars."""
        beside_data = self.model is None and mark_of(self.recipe) == marks.OPAQUE
        largest = _MAX_BESIDE_DATA if beside_data else marks.MAX_DISSOLVED_N
        return self.recipe.objective.layout.n <= largest

    @property
    def limit(self) -> int:
        """The size of the largest array that dissolves."""
        n = self.recipe.objective.layout.n
        return max(n * (n + 2), _MIN_LIMIT) if self.dissolves else 1

    def finish(self, inputs: Inputs, state: LoopState) -> Outcome:
        return dataclasses.replace(self, in_loop=False).certify(inputs, self.outcome(state))

    def task(self, inputs: Inputs) -> Task:
        own = len(self.recipe.objective.fun.jaxpr.invars) - 1
        params = inputs.params._replace(fun=inputs.params.fun[:own])
        task = super().task(inputs._replace(params=params))
        curvature = task.curvature
        if type(curvature) is Small:
            curvature = _with_overrides(curvature, _TunedSmall, on_nodes=self.dissolves)
        plain = task.problem
        if self.model is None:
            problem = _with_overrides(plain, _MarkedProblem, plain=plain)
        else:
            ahead, data = self.in_loop and self.method.forms_hessian, inputs.params.fun[own:]
            evaluate = lambda order, x: perform(Evaluation(self.model, order, ahead), x, *data)
            problem = _with_overrides(plain, _ModelledProblem, plain=plain, evaluate=evaluate)
        return dataclasses.replace(task, problem=problem, curvature=curvature)


class _TunedSmall(Small):
    on_nodes: bool

    def factor_solve(self, h: Array, shift: Array, rhs: Array) -> tuple[Array, Array]:
        solved, pivots = perform(FactorSolve(self.on_nodes), h, shift, rhs)
        return solved, pivots


class _ModelledProblem(Problem):
    plain: Problem
    evaluate: Callable[[int, Array], list[Array]]

    def value(self, x: Array) -> Array:
        return self.evaluate(0, x)[0]

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        value, gradient = self.evaluate(1, x)
        return value, gradient

    def gradient(self, x: Array) -> Array:
        return self.evaluate(1, x)[1]

    def hessian(self, x: Array, gradient: Array) -> Array:
        return self.evaluate(2, x)[0]

    def hessian_product(self, x: Array, gradient: Array) -> Callable[[Array], Array]:
        return self.plain.hessian_product(x, gradient)


class _MarkedProblem(Problem):
    """JAX's own derivatives, each in a call whose name tells the interpreter how to run it."""

    plain: Problem

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        return self._marked(self.plain.value_and_gradient, x)

    def hessian(self, x: Array, gradient: Array) -> Array:
        hessian: Array = self._marked(self._whole_hessian, x, gradient)
        return hessian

    def _whole_hessian(self, x: Array, gradient: Array) -> Array:
        recipe = self.recipe
        by_autodiff = type(recipe) is Recipe and recipe.hessian in (Route.FORWARD, Route.REVERSE)
        if by_autodiff and x.size * largest_array(recipe.objective.fun.jaxpr) <= _MAX_ELEMENTS:
            return matrix_of(
                self.plain.hessian_product(x, gradient), jnp.eye(x.size, dtype=x.dtype)
            )
        return self.plain.hessian(x, gradient)

    def _marked(self, function: Callable[..., Any], *arrays: Array) -> Any:
        mark = mark_of(self.recipe)
        return (marks.named(function, mark) if mark else function)(*arrays)


def _with_overrides(instance: T, overrides: type, **attributes: Any) -> T:
    """A copy of a frozen dataclass, in which the methods of `overrides` come first."""
    base: Any = type(instance)
    copy: T = object.__new__(_subclass(overrides, base))
    vars(copy).update(vars(instance), **attributes)
    return copy


@functools.cache
def _subclass(overrides: type, base: type) -> Any:
    return overrides if issubclass(overrides, base) else type(base.__name__, (overrides, base), {})
