"""Derivatives of a solution, by the implicit function theorem.

At a minimum `g(x, p) = 0`, so `dx = -H^-1 (dg/dp) dp`. The rule calls the solve again and is linear
in `dp`, so JAX derives reverse mode and higher orders from it. The loop is never differentiated.

A parameter that a bound or a kink holds moves with it, and the formula covers the others.

A failed solve has derivative zero. Selects, not products, make it so: a NaN in one member's data
then never reaches the gradient of a parameter that the batch shares.

The exception is the value at a `SINGULAR` point, such as a minimum with a symmetry. There x has no
derivative, but the envelope theorem needs none: `df = (df/dp) dp`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnewton._certificate.judge import ON_KINK
from jaxnewton._curvature.choose import dense_curvature
from jaxnewton._methods.iteration import Inputs, Iteration, Solution
from jaxnewton._problem.problem import Problem
from jaxnewton._run.dispatch import run
from jaxnewton._run.tangents import (
    At,
    Change,
    apply_rule,
    change_of,
    derivative,
    differentiable,
    is_moving,
    jvp,
    only_if,
    problems,
    zero_tangent,
)
from jaxnewton._status import Status, is_success
from jaxnewton._steps.conjugate import conjugate_gradients, product_budget
from jaxnewton._tracing.rules import keeping_rules


def solve(iteration: Iteration, inputs: Inputs) -> Solution:
    solution: Solution = keeping_rules(_solve, (0,))(iteration, inputs)
    return solution


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(iteration: Iteration, inputs: Inputs) -> Solution:
    return run(iteration, inputs)


def _solve_jvp(
    iteration: Iteration, primals: tuple[Inputs], tangents: tuple[Inputs]
) -> tuple[Solution, Solution]:
    (inputs,) = primals
    solution = solve(iteration, inputs)
    outcome, point = solution.outcome, solution.outcome.point
    zeros = jax.tree.map(zero_tangent, solution)
    change = change_of(tangents[0].params, tangents[0].box)
    if not jax.tree.leaves(change):
        return solution, zeros

    success, singular = is_success(point.status), point.status == int(Status.SINGULAR)
    at = At(inputs.params, inputs.typical, inputs.box, point.x, success)
    full = at._replace(
        jac=point.jac, matrix=outcome.matrix, active=outcome.active, kinks=outcome.kinks
    )
    dx = apply_rule(iteration, _change_of_x, full, change, point.x)
    moved = Change(change.params, x=dx)
    real_aux = [a for a in solution.aux if jnp.issubdtype(a.dtype, jnp.inexact)]
    daux = iter(apply_rule(iteration, _change_of_aux, at, moved, real_aux) if real_aux else ())
    has_columns = iteration.method.stores_matrix and not iteration.is_sparse
    djac, dmatrix = apply_rule(
        iteration,
        _change_of_derivatives,
        at._replace(active=outcome.active),
        moved,
        (point.jac, outcome.matrix if iteration.method.stores_matrix else None),
        columns=iteration.spec.columns if has_columns else 1,
    )

    valley = full._replace(is_valid=singular, matrix=None)
    stationary = at._replace(x=_along_valley(iteration, valley), is_valid=success | singular)
    if outcome.active is not None:
        held = apply_rule(iteration, _change_of_held, valley, change, point.x)
        moved = moved._replace(x=jnp.where(singular, held, dx))
    dfun = apply_rule(iteration, _change_of_value, stationary, moved, point.fun)

    dpoint = zeros.outcome.point._replace(x=dx, fun=dfun, jac=djac)
    doutcome = zeros.outcome._replace(point=dpoint, matrix=dmatrix)
    if outcome.hess_inv is not None:
        shown = functools.partial(iteration.shown_matrices, point, outcome.active)
        dshown = jvp(shown, (outcome.matrix,), (only_if(success, dmatrix),))
        dhess, dinverse = jax.tree.map(functools.partial(only_if, success), dshown)
        doutcome = doutcome._replace(hess=dhess, hess_inv=dinverse)
    return solution, Solution(doutcome, [next(daux) if is_moving(z) else z for z in zeros.aux])


_solve.defjvp(_solve_jvp, symbolic_zeros=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _along_valley(iteration: Iteration, at: At) -> Array:
    """x, with the derivative that the value's second derivative needs where H is singular.

    Any solution of `H dx = -(dg/dp) dp` will do, and conjugate gradients find the shortest.
    """
    return at.x


def _along_valley_jvp(
    iteration: Iteration, primals: tuple[At], tangents: tuple[At]
) -> tuple[Array, Array]:
    (at,), (dat,) = primals, tangents
    x, change = _along_valley(iteration, at), change_of(dat.params, dat.box)
    dx = dat.x if is_moving(dat.x) else jnp.zeros_like(x)
    if jax.tree.leaves(change):
        dx += apply_rule(iteration, _change_of_x, at._replace(x=x), change, x)
    return x, dx


_along_valley.defjvp(_along_valley_jvp, symbolic_zeros=True)


def _change_of_value(iteration: Iteration, at: At, change: Change) -> Array:
    dfun: Array = derivative(iteration.spec, at, change, lambda problem, x: problem.value(x))
    return dfun


def _change_of_aux(iteration: Iteration, at: At, change: Change) -> list[Array]:
    daux = derivative(iteration.spec, at, change, lambda problem, x: problem.aux(x))
    return list(filter(is_moving, daux))


def _change_of_derivatives(iteration: Iteration, at: At, change: Change) -> Any:
    def derivatives(problem: Problem, x: Array) -> tuple[Array, Array | None]:
        jac = problem.gradient(x)
        return jac, _differentiable_matrix(iteration, problem, x, jac, at.active)

    return derivative(iteration.spec, at, change, derivatives)


def _change_of_x(iteration: Iteration, at: At, change: Change) -> Array:
    held = None if at.active is None else _change_of_held(iteration, at, change)
    free = at.is_valid if at.active is None else at.is_valid & (at.active == 0)
    gradient = lambda problem, x: problem.gradient(x)
    pull = derivative(differentiable(iteration.spec), at, change._replace(x=held), gradient)
    problem_at, p = problems(iteration.spec, at, change)
    step = only_if(free, _inverse_hessian(iteration, problem_at(p), at)(only_if(free, pull)))
    return -step if held is None else held - step


def _change_of_held(iteration: Iteration, at: At, change: Change) -> Array:
    """A parameter moves with the bound that it is pushed against, or with its kink."""
    assert at.active is not None and at.jac is not None
    lower, upper = (jnp.zeros_like(at.x) if side is None else side for side in change.box)
    # A fixed parameter is marked as at its lower bound, whichever way it is pushed.
    bound = jnp.where((at.active == 1) | (at.jac < 0), upper, lower)
    held = only_if(at.is_valid & (at.active != 0) & (at.active != ON_KINK), bound)
    if (kinks := at.kinks) is not None and change.params:
        places = lambda problem, x: _places_of_kinks(problem, x, kinks)
        held += only_if(at.is_valid & (kinks > 0), derivative(iteration.spec, at, change, places))
    return held


def _places_of_kinks(problem: Problem, x: Array, widths: Array) -> Array:
    """A function with their derivatives. A kink at k adds `jump * max(x - k, 0)` to f."""

    def place(step: Array) -> Array:
        (above, right), (below, left) = (problem.value_and_gradient(x + s) for s in (step, -step))
        jump = lax.stop_gradient(jnp.sum(jnp.where(step > 0, right - left, 0)))
        return (below - above) / jnp.where(jump > 0, jump, 1)

    return jax.vmap(place)(jnp.diag(lax.stop_gradient(widths)))


def _inverse_hessian(iteration: Iteration, problem: Problem, at: At) -> Callable[[Array], Array]:
    """On the free parameters. On the others it is the identity."""
    x, curvature = at.x, iteration.spec.curvature
    free = None if at.active is None else at.active == 0
    if iteration.method.stores_matrix and at.matrix is not None:
        assert at.jac is not None
        hess = at.matrix if iteration.method.returns_hessian else problem.hessian(x, at.jac)
        hess = hess if free is None else curvature.restrict(hess, free)
        return functools.partial(curvature.solve, hess)
    whole = problem.hessian_product(x, problem.gradient(x))
    product = whole if free is None else lambda v: jnp.where(free, whole(only_if(free, v)), v)
    rtol = iteration.spec.hessian_error**0.75
    budget = jnp.where(at.is_valid, product_budget(x.size), 0)

    def by_conjugate_gradients(product: Callable[[Array], Array], rhs: Array) -> Array:
        return conjugate_gradients(product, rhs, rtol, budget).solution

    return lambda rhs: lax.custom_linear_solve(product, rhs, by_conjugate_gradients, symmetric=True)


def _differentiable_matrix(
    iteration: Iteration, problem: Problem, x: Array, jac: Array, active: Array | None
) -> Array | None:
    """The method's matrix as a function. A quasi-Newton estimate moves as the true inverse does."""
    if not iteration.method.stores_matrix:
        return None
    hess = problem.hessian(x, jac)
    if iteration.method.returns_hessian:
        return hess
    curvature = dense_curvature(x.size)
    return curvature.inverse(hess if active is None else curvature.restrict(hess, active == 0))
