"""Derivatives of a solution, by the implicit function theorem.

At a minimum `g(x, p) = 0`, so `dx = -H^-1 (dg/dp) dp`. The rule calls the solve again and is linear
in `dp`, so JAX derives reverse mode and higher orders from it. The loop is never differentiated.

A parameter that a bound or a kink holds moves with it, and the formula covers the others.

A failed solve has derivative zero. Selects, not products, make it so: a NaN in one member's data
then never reaches the gradient of a parameter that the batch shares.

The exception is the value at a `SINGULAR` point, such as a minimum with a symmetry. There x has no
derivative, but the envelope theorem needs none: `df = (df/dp) dp`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxnewton._certificate.judge import ON_KINK
from jaxnewton._curvature.choose import dense_curvature
from jaxnewton._methods.iteration import Inputs, Iteration, Solution
from jaxnewton._problem.box import Box
from jaxnewton._problem.objective import Params
from jaxnewton._problem.problem import Problem, ProblemSpec, Route
from jaxnewton._problem.routes import choose_routes
from jaxnewton._problem.squares import SquaresSpec
from jaxnewton._run.devices import open_mesh
from jaxnewton._run.dispatch import run
from jaxnewton._run.linear_map import apply_linear
from jaxnewton._status import Status, is_success
from jaxnewton._steps.conjugate import conjugate_gradients, product_budget
from jaxnewton._tracing.rules import keeping_rules
from jaxnewton._tracing.types import like, varying_axes
from jaxnewton._tracing.walk import largest_array


def solve(iteration: Iteration, inputs: Inputs) -> Solution:
    solution: Solution = keeping_rules(_solve, (0,))(iteration, inputs)
    return solution


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(iteration: Iteration, inputs: Inputs) -> Solution:
    return run(iteration, inputs)


class _At(NamedTuple):
    """A solution, and the inputs that its derivatives read."""

    params: Params
    typical: Array | None
    box: Box | None
    x: Array
    # Whether it has derivatives. If not, it must pass none on, not even NaN.
    is_valid: Array
    jac: Array | None = None
    matrix: Array | None = None
    active: Array | None = None
    kinks: Array | None = None


class _Change(NamedTuple):
    """Tangents: of the parameters' leaves that have one, by position; of the bounds; and of x."""

    params: dict[int, Array]
    box: tuple[Array | None, Array | None] = (None, None)
    x: Array | None = None


def _solve_jvp(
    iteration: Iteration, primals: tuple[Inputs], tangents: tuple[Inputs]
) -> tuple[Solution, Solution]:
    (inputs,) = primals
    solution = solve(iteration, inputs)
    outcome, point = solution.outcome, solution.outcome.point
    zeros = jax.tree.map(_zero_tangent, solution)
    change = _change(tangents[0].params, tangents[0].box)
    if not jax.tree.leaves(change):
        return solution, zeros

    success, singular = is_success(point.status), point.status == int(Status.SINGULAR)
    at = _At(inputs.params, inputs.typical, inputs.box, point.x, success)
    full = at._replace(
        jac=point.jac, matrix=outcome.matrix, active=outcome.active, kinks=outcome.kinks
    )
    dx = _apply(iteration, _change_of_x, full, change, point.x)
    moved = _Change(change.params, x=dx)
    real_aux = [a for a in solution.aux if jnp.issubdtype(a.dtype, jnp.inexact)]
    daux = iter(_apply(iteration, _change_of_aux, at, moved, real_aux) if real_aux else ())
    has_columns = iteration.method.stores_matrix and not iteration.is_sparse
    djac, dmatrix = _apply(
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
        held = _apply(iteration, _change_of_held, valley, change, point.x)
        moved = moved._replace(x=jnp.where(singular, held, dx))
    dfun = _apply(iteration, _change_of_value, stationary, moved, point.fun)

    dpoint = zeros.outcome.point._replace(x=dx, fun=dfun, jac=djac)
    doutcome = zeros.outcome._replace(point=dpoint, matrix=dmatrix)
    if outcome.hess_inv is not None:
        shown = functools.partial(iteration.shown_matrices, point, outcome.active)
        dshown = _jvp(shown, (outcome.matrix,), (_only_if(success, dmatrix),))
        dhess, dinverse = jax.tree.map(functools.partial(_only_if, success), dshown)
        doutcome = doutcome._replace(hess=dhess, hess_inv=dinverse)
    return solution, Solution(doutcome, [next(daux) if _is_moving(z) else z for z in zeros.aux])


_solve.defjvp(_solve_jvp, symbolic_zeros=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _along_valley(iteration: Iteration, at: _At) -> Array:
    """x, with the derivative that the value's second derivative needs where H is singular.

    Any solution of `H dx = -(dg/dp) dp` will do, and conjugate gradients find the shortest.
    """
    return at.x


def _along_valley_jvp(
    iteration: Iteration, primals: tuple[_At], tangents: tuple[_At]
) -> tuple[Array, Array]:
    (at,), (dat,) = primals, tangents
    x, change = _along_valley(iteration, at), _change(dat.params, dat.box)
    dx = dat.x if _is_moving(dat.x) else jnp.zeros_like(x)
    if jax.tree.leaves(change):
        dx += _apply(iteration, _change_of_x, at._replace(x=x), change, x)
    return x, dx


_along_valley.defjvp(_along_valley_jvp, symbolic_zeros=True)


def _change(params: Params, box: Box | None) -> _Change:
    lower, upper = (side if _is_moving(side) else None for side in box) if box else (None, None)
    leaves = enumerate(jax.tree.leaves(params))
    return _Change({i: tangent for i, tangent in leaves if _is_moving(tangent)}, (lower, upper))


def _apply(
    iteration: Iteration,
    rule: Callable[[Iteration, _At, _Change], Any],
    at: _At,
    change: _Change,
    example: Any,
    columns: int = 1,
) -> Any:
    """The tangent of `example`, which takes `columns` passes through the objective."""

    def masked(at: _At, change: _Change) -> Any:
        return jax.tree.map(functools.partial(_only_if, at.is_valid), rule(iteration, at, change))

    objective, leaves = iteration.spec.objective, jax.tree.leaves((at, change))
    is_spread = open_mesh(leaves) or any(varying_axes(jax.typeof(leaf)) for leaf in leaves)
    programs = [p.jaxpr for p in (objective.fun, objective.jac, objective.hess) if p]
    if is_spread or any(program.effects for program in programs):
        return masked(at, change)
    # A parameter that moves is copied for each member, to be masked.
    sizes = [*map(largest_array, programs), *(tangent.size for tangent in change.params.values())]
    return apply_linear(masked, at, change, example, columns * max(sizes))


def _derivative(
    spec: ProblemSpec, at: _At, change: _Change, quantity: Callable[[Problem, Array], Any]
) -> Any:
    """How a function of the problem and x changes."""
    problem_at, p = _problems(spec, at, change)
    dp = [_only_if(_mask(at, a), t) for a, t in zip(p, change.params.values(), strict=True)]
    jvp = _jvp_by_jacobian if spec.gradient is Route.FORWARD else _jvp
    if change.x is None:
        return jvp(lambda p: quantity(problem_at(p), at.x), (p,), (dp,))
    dx = _only_if(at.is_valid, change.x)
    return jvp(lambda p, x: quantity(problem_at(p), x), (p, at.x), (dp, dx))


def _problems(
    spec: ProblemSpec, at: _At, change: _Change
) -> tuple[Callable[[list[Array]], Problem], list[Array]]:
    """The problem as a function of the parameters that move, and their values."""
    leaves, structure = jax.tree.flatten(at.params)

    def problem_at(p: list[Array]) -> Problem:
        replaced = dict(zip(change.params, p, strict=True))
        params = jax.tree.unflatten(structure, [replaced.get(i, a) for i, a in enumerate(leaves)])
        return spec.bind(params, at.typical, lax.stop_gradient(at.box))

    moving = (leaves[i] for i in change.params)
    return problem_at, [jnp.where(_mask(at, a), a, lax.stop_gradient(a)) for a in moving]


def _mask(at: _At, parameter: Array) -> Array:
    """Inside shard_map, a value that the devices share cannot depend on one device's success."""
    is_own = varying_axes(jax.typeof(at.is_valid)) <= varying_axes(jax.typeof(parameter))
    return at.is_valid if is_own else jnp.bool_(True)


def _change_of_value(iteration: Iteration, at: _At, change: _Change) -> Array:
    dfun: Array = _derivative(iteration.spec, at, change, lambda problem, x: problem.value(x))
    return dfun


def _change_of_aux(iteration: Iteration, at: _At, change: _Change) -> list[Array]:
    daux = _derivative(iteration.spec, at, change, lambda problem, x: problem.aux(x))
    return list(filter(_is_moving, daux))


def _change_of_derivatives(iteration: Iteration, at: _At, change: _Change) -> Any:
    def derivatives(problem: Problem, x: Array) -> tuple[Array, Array | None]:
        jac = problem.gradient(x)
        return jac, _differentiable_matrix(iteration, problem, x, jac, at.active)

    return _derivative(iteration.spec, at, change, derivatives)


def _change_of_x(iteration: Iteration, at: _At, change: _Change) -> Array:
    held = None if at.active is None else _change_of_held(iteration, at, change)
    free = at.is_valid if at.active is None else at.is_valid & (at.active == 0)
    gradient = lambda problem, x: problem.gradient(x)
    pull = _derivative(_differentiable(iteration.spec), at, change._replace(x=held), gradient)
    problem_at, p = _problems(iteration.spec, at, change)
    step = _only_if(free, _inverse_hessian(iteration, problem_at(p), at)(_only_if(free, pull)))
    return -step if held is None else held - step


def _change_of_held(iteration: Iteration, at: _At, change: _Change) -> Array:
    """A parameter moves with the bound that it is pushed against, or with its kink."""
    assert at.active is not None and at.jac is not None
    lower, upper = (jnp.zeros_like(at.x) if side is None else side for side in change.box)
    # A fixed parameter is marked as at its lower bound, whichever way it is pushed.
    bound = jnp.where((at.active == 1) | (at.jac < 0), upper, lower)
    held = _only_if(at.is_valid & (at.active != 0) & (at.active != ON_KINK), bound)
    if (kinks := at.kinks) is not None and change.params:
        places = lambda problem, x: _places_of_kinks(problem, x, kinks)
        held += _only_if(at.is_valid & (kinks > 0), _derivative(iteration.spec, at, change, places))
    return held


def _differentiable(spec: ProblemSpec) -> ProblemSpec:
    """Where JAX cannot differentiate its own gradient, it can still differentiate differences."""
    if (spec.gradient, spec.hessian) != (Route.REVERSE, Route.DIFFERENCES):
        return spec
    if choose_routes(spec.objective, False, False).hessian is not Route.DIFFERENCES:
        return spec
    if isinstance(spec, SquaresSpec):
        spec = dataclasses.replace(spec, jacobian=Route.DIFFERENCES)
    return dataclasses.replace(spec, gradient=Route.DIFFERENCES)


def _places_of_kinks(problem: Problem, x: Array, widths: Array) -> Array:
    """A function with their derivatives. A kink at k adds `jump * max(x - k, 0)` to f."""

    def place(step: Array) -> Array:
        (above, right), (below, left) = (problem.value_and_gradient(x + s) for s in (step, -step))
        jump = lax.stop_gradient(jnp.sum(jnp.where(step > 0, right - left, 0)))
        return (below - above) / jnp.where(jump > 0, jump, 1)

    return jax.vmap(place)(jnp.diag(lax.stop_gradient(widths)))


def _inverse_hessian(iteration: Iteration, problem: Problem, at: _At) -> Callable[[Array], Array]:
    """On the free parameters. On the others it is the identity."""
    x, curvature = at.x, iteration.spec.curvature
    free = None if at.active is None else at.active == 0
    if iteration.method.stores_matrix and at.matrix is not None:
        assert at.jac is not None
        hess = at.matrix if iteration.method.returns_hessian else problem.hessian(x, at.jac)
        hess = hess if free is None else curvature.restrict(hess, free)
        return functools.partial(curvature.solve, hess)
    whole = problem.hessian_product(x, problem.gradient(x))
    product = whole if free is None else lambda v: jnp.where(free, whole(_only_if(free, v)), v)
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
