"""What the rules for the derivatives of a solution share: changes of its inputs, and masks."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxnewton._methods.iteration import Iteration
from jaxnewton._problem.box import Box
from jaxnewton._problem.objective import Params
from jaxnewton._problem.problem import Problem, ProblemSpec, Route
from jaxnewton._problem.routes import choose_routes
from jaxnewton._problem.squares import SquaresSpec
from jaxnewton._run.devices import open_mesh
from jaxnewton._run.linear_map import apply_linear
from jaxnewton._tracing.types import like, varying_axes
from jaxnewton._tracing.walk import largest_array


class At(NamedTuple):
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
    # With constraints, their `Final` state. Then `x` has the multipliers appended.
    constraints: Any = None


class Change(NamedTuple):
    """Tangents: of the parameters' leaves that have one, by position; of the bounds; and of x."""

    params: dict[int, Array]
    box: tuple[Array | None, Array | None] = (None, None)
    x: Array | None = None


def change_of(params: Params, box: Box | None) -> Change:
    lower, upper = (side if is_moving(side) else None for side in box) if box else (None, None)
    leaves = enumerate(jax.tree.leaves(params))
    return Change({i: tangent for i, tangent in leaves if is_moving(tangent)}, (lower, upper))


def apply_rule(
    iteration: Iteration,
    rule: Callable[[Any, At, Change], Any],
    at: At,
    change: Change,
    example: Any,
    columns: int = 1,
) -> Any:
    """The tangent of `example`, which takes `columns` passes through the objective."""

    def masked(at: At, change: Change) -> Any:
        return jax.tree.map(functools.partial(only_if, at.is_valid), rule(iteration, at, change))

    objective, leaves = iteration.spec.objective, jax.tree.leaves((at, change))
    is_spread = open_mesh(leaves) or any(varying_axes(jax.typeof(leaf)) for leaf in leaves)
    programs = [program.jaxpr for program in objective.programs]
    if is_spread or any(program.effects for program in programs):
        return masked(at, change)
    # A parameter that moves is copied for each member, to be masked.
    sizes = [*map(largest_array, programs), *(tangent.size for tangent in change.params.values())]
    return apply_linear(masked, at, change, example, columns * max(sizes))


def derivative(
    spec: ProblemSpec, at: At, change: Change, quantity: Callable[[Problem, Array], Any]
) -> Any:
    """How a function of the problem and x changes."""
    problem_at, p = problems(spec, at, change)
    dp = [only_if(_mask(at, a), t) for a, t in zip(p, change.params.values(), strict=True)]
    push = _jvp_by_jacobian if spec.gradient is Route.FORWARD else jvp
    if change.x is None:
        return push(lambda p: quantity(problem_at(p), at.x), (p,), (dp,))
    dx = only_if(at.is_valid, change.x)
    return push(lambda p, x: quantity(problem_at(p), x), (p, at.x), (dp, dx))


def problems(
    spec: ProblemSpec, at: At, change: Change
) -> tuple[Callable[[list[Array]], Problem], list[Array]]:
    """The problem as a function of the parameters that move, and their values."""
    leaves, structure = jax.tree.flatten(at.params)

    def problem_at(p: list[Array]) -> Problem:
        replaced = dict(zip(change.params, p, strict=True))
        params = jax.tree.unflatten(structure, [replaced.get(i, a) for i, a in enumerate(leaves)])
        return spec.bind(params, at.typical, lax.stop_gradient(at.box))

    moving = (leaves[i] for i in change.params)
    return problem_at, [jnp.where(_mask(at, a), a, lax.stop_gradient(a)) for a in moving]


def _mask(at: At, parameter: Array) -> Array:
    """Inside shard_map, a value that the devices share cannot depend on one device's success."""
    is_own = varying_axes(jax.typeof(at.is_valid)) <= varying_axes(jax.typeof(parameter))
    return at.is_valid if is_own else jnp.bool_(True)


def differentiable(spec: ProblemSpec) -> ProblemSpec:
    """Where JAX cannot differentiate its own gradient, it can still differentiate differences."""
    if (spec.gradient, spec.hessian) != (Route.REVERSE, Route.DIFFERENCES):
        return spec
    if choose_routes(spec.objective, False, False).hessian is not Route.DIFFERENCES:
        return spec
    if isinstance(spec, SquaresSpec):
        spec = dataclasses.replace(spec, jacobian=Route.DIFFERENCES)
    return dataclasses.replace(spec, gradient=Route.DIFFERENCES)


def jvp(function: Callable[..., Any], primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    return jax.jvp(function, primals, jax.tree.map(like, primals, tangents))[1]


def _jvp_by_jacobian(
    function: Callable[..., Any], primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> Any:
    """A JVP that reverse mode can transpose, although the function has a `while_loop` in it."""
    flat, unravel = ravel_pytree(primals)
    direction = ravel_pytree(tangents)[0]
    columns = jax.vmap(lambda v: jvp(function, primals, unravel(v)))(
        jnp.eye(flat.size, dtype=flat.dtype)
    )
    return jax.tree.map(
        lambda c: (
            c if c.dtype == jax.dtypes.float0 else jnp.tensordot(direction.astype(c.dtype), c, 1)
        ),
        columns,
    )


def only_if(condition: Array, tangent: Array) -> Array:
    return jnp.where(condition, tangent, jnp.zeros_like(tangent))


def is_moving(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def zero_tangent(value: Array) -> Any:
    if jnp.issubdtype(value.dtype, jnp.inexact):
        return jnp.zeros_like(value)
    return SymbolicZero(jax.typeof(value).to_tangent_aval())
