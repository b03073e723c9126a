"""Derivatives of a solution, by the implicit function theorem.

At a minimum `g(x, p) = 0`, so `dx = -H^-1 (dg/dp) dp`. The rule calls the solve again and is linear
in `dp`, so JAX derives reverse mode and higher orders from it. The loop is never differentiated.

A parameter that a bound or a kink holds moves with it, and the formula covers the others.

A failed solve has derivative zero. Selects, not products, make it so: a NaN in one member's data
then never reaches the gradient of a parameter that the batch shares.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxnewton._certificate.judge import ON_KINK
from jaxnewton._curvature.choose import dense_curvature
from jaxnewton._methods.iteration import Inputs, Iteration, Outcome, Solution
from jaxnewton._problem.problem import Problem, Route
from jaxnewton._run.dispatch import run
from jaxnewton._status import is_success
from jaxnewton._steps.conjugate import conjugate_gradients, product_budget
from jaxnewton._tracing.types import like, varying_axes


def solve(iteration: Iteration, inputs: Inputs) -> Solution:
    if jax.__version_info__ >= (0, 12) or iteration.mode.eager:
        return _solve(iteration, inputs)
    # Reverse mode of a `scan` drops the custom rules in its body, which a second derivative still
    # needs. It leaves those in a checkpoint alone, and this one recomputes nothing.
    keep_all = jax.checkpoint_policies.everything_saveable
    guarded = jax.checkpoint(_solve, static_argnums=(0,), prevent_cse=False, policy=keep_all)
    return guarded(iteration, inputs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(iteration: Iteration, inputs: Inputs) -> Solution:
    return run(iteration, inputs)


def _solve_jvp(
    iteration: Iteration, primals: tuple[Inputs], tangents: tuple[Inputs]
) -> tuple[Solution, Solution]:
    (inputs,) = primals
    solution = solve(iteration, inputs)
    point = solution.outcome.point
    zeros = jax.tree.map(_zero_tangent, solution)
    leaves, structure = jax.tree.flatten(inputs.params)
    moving = {i: t for i, t in enumerate(jax.tree.leaves(tangents[0].params)) if _is_moving(t)}
    if not (moving or any(map(_is_moving, tangents[0].box or ()))):
        return solution, zeros

    success = is_success(point.status)
    # Inside shard_map, a value that the devices share cannot depend on one device's success.
    axes = varying_axes(jax.typeof(success))
    mask = lambda i: success if axes <= varying_axes(jax.typeof(leaves[i])) else jnp.bool_(True)
    p = [jnp.where(mask(i), leaves[i], lax.stop_gradient(leaves[i])) for i in moving]
    dp = [_only_if(mask(i), tangent) for i, tangent in moving.items()]

    def problem_at(p: list[Array]) -> Problem:
        replaced = dict(zip(moving, p, strict=True))
        params = jax.tree.unflatten(structure, [replaced.get(i, a) for i, a in enumerate(leaves)])
        return iteration.spec.bind(params, inputs.typical, lax.stop_gradient(inputs.box))

    def describe(p: list[Array], x: Array) -> tuple[Array, Array, Array | None, list[Array]]:
        problem = problem_at(p)
        fun, jac = problem.value_and_gradient(x)
        return (
            fun,
            jac,
            _differentiable_matrix(iteration, problem, x, jac, solution.outcome.active),
            problem.aux(x),
        )

    jvp = _jvp_by_jacobian if iteration.spec.gradient is Route.FORWARD else _jvp
    if solution.outcome.active is None:
        pull = jvp(lambda p: problem_at(p).gradient(point.x), (p,), (dp,))
        dx = -_inverse_hessian(iteration, problem_at(p), solution.outcome, success)(pull)
    else:
        free = solution.outcome.active == 0
        carried = _only_if(success & ~free, _bound_tangent(solution.outcome, tangents[0].box))
        if (kinks := solution.outcome.kinks) is not None:
            places = lambda p: _places_of_kinks(problem_at(p), point.x, kinks)
            carried += _only_if(success & (kinks > 0), jvp(places, (p,), (dp,)))
        gradient = lambda p, x: problem_at(p).gradient(x)
        pull = _only_if(free & success, jvp(gradient, (p, point.x), (dp, carried)))
        step = _inverse_hessian(iteration, problem_at(p), solution.outcome, success)(pull)
        dx = carried - _only_if(free, step)
    dfun, djac, dmatrix, daux = jvp(describe, (p, point.x), (dp, dx))
    dpoint = zeros.outcome.point._replace(x=dx, fun=dfun, jac=djac)
    doutcome = zeros.outcome._replace(point=dpoint, matrix=dmatrix)
    if solution.outcome.hess_inv is not None:
        shown = functools.partial(iteration.shown_matrices, point, solution.outcome.active)
        dhess, dinverse = _jvp(shown, (solution.outcome.matrix,), (_only_if(success, dmatrix),))
        doutcome = doutcome._replace(hess=dhess, hess_inv=dinverse)
    tangent = Solution(doutcome, daux)
    return solution, jax.tree.map(
        lambda t, zero: zero if t is zero or t.dtype == jax.dtypes.float0 else _only_if(success, t),
        tangent,
        zeros,
    )


_solve.defjvp(_solve_jvp, symbolic_zeros=True)


def _bound_tangent(outcome: Outcome, dbox: Any) -> Array:
    """The tangent of the bound that each parameter is pushed against."""
    point, dbox = outcome.point, dbox or (jnp.zeros_like(outcome.point.x),) * 2
    lower, upper = (side if _is_moving(side) else jnp.zeros_like(point.x) for side in dbox)
    # A fixed parameter is marked as at its lower bound, whichever way it is pushed.
    tangent = jnp.where((outcome.active == 1) | (point.jac < 0), upper, lower)
    return _only_if(jnp.asarray(outcome.active) != ON_KINK, tangent)


def _places_of_kinks(problem: Problem, x: Array, widths: Array) -> Array:
    """A function with their derivatives. A kink at k adds `jump * max(x - k, 0)` to f."""

    def place(step: Array) -> Array:
        (above, right), (below, left) = (problem.value_and_gradient(x + s) for s in (step, -step))
        jump = lax.stop_gradient(jnp.sum(jnp.where(step > 0, right - left, 0)))
        return (below - above) / jnp.where(jump > 0, jump, 1)

    return jax.vmap(place)(jnp.diag(lax.stop_gradient(widths)))


def _inverse_hessian(
    iteration: Iteration, problem: Problem, outcome: Outcome, success: Array
) -> Callable[[Array], Array]:
    """On the free parameters. On the others it is the identity."""
    x, jac, curvature = outcome.point.x, outcome.point.jac, iteration.spec.curvature
    free = None if outcome.active is None else outcome.active == 0
    if iteration.method.stores_matrix:
        hess = outcome.matrix if iteration.method.returns_hessian else problem.hessian(x, jac)
        assert hess is not None
        hess = hess if free is None else curvature.restrict(hess, free)
        return functools.partial(curvature.solve, hess)
    whole = problem.hessian_product(x, problem.gradient(x))
    product = whole if free is None else lambda v: jnp.where(free, whole(_only_if(free, v)), v)
    rtol = iteration.spec.hessian_error**0.75
    budget = jnp.where(success, product_budget(x.size), 0)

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


def _jvp(function: Callable[..., Any], primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    return jax.jvp(function, primals, jax.tree.map(like, primals, tangents))[1]


def _jvp_by_jacobian(
    function: Callable[..., Any], primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> Any:
    """A JVP that reverse mode can transpose, although the function has a `while_loop` in it."""
    flat, unravel = ravel_pytree(primals)
    direction = ravel_pytree(tangents)[0]
    columns = jax.vmap(lambda v: _jvp(function, primals, unravel(v)))(
        jnp.eye(flat.size, dtype=flat.dtype)
    )
    return jax.tree.map(
        lambda c: (
            c if c.dtype == jax.dtypes.float0 else jnp.tensordot(direction.astype(c.dtype), c, 1)
        ),
        columns,
    )


def _only_if(condition: Array, tangent: Array) -> Array:
    return jnp.where(condition, tangent, jnp.zeros_like(tangent))


def _is_moving(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _zero_tangent(value: Array) -> Any:
    if jnp.issubdtype(value.dtype, jnp.inexact):
        return jnp.zeros_like(value)
    return SymbolicZero(jax.typeof(value).to_tangent_aval())
