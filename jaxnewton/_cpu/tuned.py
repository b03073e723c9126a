"""The iteration that the CPU runs: the same method, on a problem and a curvature tuned for XLA."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnewton._cpu import marks
from jaxnewton._cpu.ldl import ldl_solve
from jaxnewton._cpu.unit_vectors import matrix_of
from jaxnewton._curvature.small import Small
from jaxnewton._methods.base import Task
from jaxnewton._methods.iteration import Inputs, Iteration
from jaxnewton._problem.problem import Problem, Recipe, Route
from jaxnewton._tracing.walk import largest_array

T = TypeVar("T")

# Past this, the columns of a Hessian are better computed in groups.
_MAX_ELEMENTS = 2**25


def tune(iteration: Iteration) -> Iteration:
    return _with_overrides(iteration, _TunedIteration)


@functools.lru_cache(maxsize=256)
def mark_of(recipe: Recipe) -> str | None:
    """How the interpreter is to treat the objective and its derivatives."""
    objective = recipe.objective
    programs = [p.jaxpr for p in (objective.fun, objective.jac, objective.hess) if p]
    if Route.DIFFERENCES in (recipe.gradient, recipe.hessian) or type(recipe) is not Recipe:
        return marks.OPAQUE
    return marks.for_derivatives(programs, objective.layout.n)


class _TunedIteration(Iteration):
    def task(self, inputs: Inputs) -> Task:
        task = super().task(inputs)
        curvature = task.curvature
        if type(curvature) is Small:
            curvature = _with_overrides(curvature, _TunedSmall)
        problem = _with_overrides(task.problem, _TunedProblem)
        return dataclasses.replace(task, problem=problem, curvature=curvature)


class _TunedSmall(Small):
    def factor_solve(self, h: Array, shift: Array, rhs: Array) -> tuple[Array, Array]:
        return ldl_solve(h, shift, rhs)


class _TunedProblem(Problem):
    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        return self._marked(super().value_and_gradient, x)

    def hessian(self, x: Array, gradient: Array) -> Array:
        hessian: Array = self._marked(self._whole_hessian, x, gradient)
        if mark_of(self.recipe) is not None:
            return hessian
        # Mirrored, the lower triangle of a dissolved Hessian is never computed.
        return jnp.where(np.tri(x.size, dtype=bool), hessian.T, hessian)

    def _whole_hessian(self, x: Array, gradient: Array) -> Array:
        recipe = self.recipe
        by_autodiff = type(recipe) is Recipe and recipe.hessian in (Route.FORWARD, Route.REVERSE)
        if by_autodiff and x.size * largest_array(recipe.objective.fun.jaxpr) <= _MAX_ELEMENTS:
            return matrix_of(self.hessian_product(x, gradient), jnp.eye(x.size, dtype=x.dtype))
        return super().hessian(x, gradient)

    def _marked(self, function: Callable[..., Any], *arrays: Array) -> Any:
        mark = mark_of(self.recipe)
        return (marks.named(function, mark) if mark else function)(*arrays)


def _with_overrides(instance: T, overrides: type) -> T:
    """A copy of a frozen dataclass, in which the methods of `overrides` come first."""
    base: Any = type(instance)
    copy: T = object.__new__(_subclass(overrides, base))
    vars(copy).update(vars(instance))
    return copy


@functools.cache
def _subclass(overrides: type, base: type) -> Any:
    return overrides if issubclass(overrides, base) else type(base.__name__, (overrides, base), {})
