"""A problem's derivatives, in the forms that the interpreter runs best."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxnewton._cpu import marks
from jaxnewton._cpu.model.evaluation import Evaluation
from jaxnewton._cpu.operation import perform
from jaxnewton._cpu.overrides import with_overrides
from jaxnewton._cpu.unit_vectors import matrix_of
from jaxnewton._curvature.base import Curvature
from jaxnewton._problem.problem import Problem, Recipe, Route
from jaxnewton._problem.squares import SquaresProblem
from jaxnewton._tracing.walk import largest_array

# Past this, the columns of a Hessian are better computed in groups.
_MAX_ELEMENTS = 2**25


@functools.lru_cache(maxsize=256)
def mark_of(recipe: Recipe) -> str | None:
    """How the interpreter is to treat an objective that has no model, and its derivatives."""
    objective = recipe.objective
    programs = [p.jaxpr for p in (objective.fun, objective.jac, objective.hess) if p]
    if Route.DIFFERENCES in (recipe.gradient, recipe.hessian) or type(recipe) is not Recipe:
        return marks.OPAQUE
    return marks.for_derivatives(programs, objective.layout.n)


def marked(plain: Problem) -> Problem:
    return with_overrides(plain, _Marked, plain=plain)


def modelled(
    plain: Problem, curvature: Curvature, evaluation: Evaluation, data: tuple[Array, ...]
) -> Problem:
    """`evaluation` gives the options for every order of derivative."""
    evaluate = lambda order, x: perform(dataclasses.replace(evaluation, order=order), x, *data)
    if isinstance(plain, SquaresProblem):
        recipe = with_overrides(plain.recipe, _GivenCurvature, given=curvature)
        return with_overrides(
            plain, _ModelledSquares, plain=plain, evaluate=evaluate, recipe=recipe
        )
    return with_overrides(plain, _ModelledHessian, plain=plain, evaluate=evaluate, by=evaluation)


class _Marked(Problem):
    """JAX's own derivatives, each in a call whose name tells the interpreter how to run it."""

    plain: Problem

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        return self._marked(self.plain.value_and_gradient, x)

    def hessian(self, x: Array, gradient: Array) -> Array:
        hessian: Array = self._marked(self._whole_hessian, x, gradient)
        return hessian

    def _whole_hessian(self, x: Array, gradient: Array) -> Array:
        recipe, plain = self.recipe, self.plain
        by_autodiff = type(recipe) is Recipe and recipe.hessian in (Route.FORWARD, Route.REVERSE)
        if by_autodiff and x.size * largest_array(recipe.objective.fun.jaxpr) <= _MAX_ELEMENTS:
            return matrix_of(plain.hessian_product(x, gradient), jnp.eye(x.size, dtype=x.dtype))
        return plain.hessian(x, gradient)

    def _marked(self, function: Callable[..., Any], *arrays: Array) -> Any:
        mark = mark_of(self.recipe)
        return (marks.named(function, mark) if mark else function)(*arrays)


class _Modelled(Problem):
    plain: Problem
    evaluate: Callable[[int, Array], list[Array]]

    def value(self, x: Array) -> Array:
        return self.evaluate(0, x)[0]

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        value, gradient = self.evaluate(1, x)
        return value, gradient

    def gradient(self, x: Array) -> Array:
        return self.evaluate(1, x)[1]

    def hessian_product(self, x: Array, gradient: Array) -> Callable[[Array], Array]:
        return self.plain.hessian_product(x, gradient)


class _ModelledHessian(_Modelled):
    by: Evaluation

    def hessian(self, x: Array, gradient: Array) -> Array:
        return self.evaluate(2, x)[0]

    def empty_hessian(self, x: Array) -> Array:
        count = self.by.model.storage.count
        return jnp.zeros(count, x.dtype) if self.by.compact else super().empty_hessian(x)


class _ModelledSquares(_Modelled):
    def moments(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        (both,) = self.evaluate(2, x)
        return both[0], both[1]


class _GivenCurvature(Recipe):
    given: Curvature

    @property
    def curvature(self) -> Curvature:
        return self.given
