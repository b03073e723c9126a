"""Derivatives of a constrained minimum and of its multipliers.

There `grad f = A' multipliers`, and each active constraint or bound equals its side. The rule
differentiates those equations, and solves them in the basis of the last working set: first for the
move that follows the sides, and then for the one in the null space. As in `implicit.py`, it calls
the solve again, so it can itself be differentiated, and a failed solve has derivative zero.

The value's derivative is that of the Lagrangian at fixed x, which a `SINGULAR` point has too.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxnewton._curvature.choose import dense_curvature
from jaxnewton._curvature.squares import matrix_product
from jaxnewton._methods.iteration import Inputs, Solution
from jaxnewton._methods.sqp.iteration import ConstrainedIteration, Final, reduced
from jaxnewton._methods.sqp.models import Local
from jaxnewton._problem.problem import Problem
from jaxnewton._run import tangents
from jaxnewton._run.dispatch import run
from jaxnewton._run.tangents import At, Change, is_moving, only_if
from jaxnewton._status import Status, is_success
from jaxnewton._steps.null_space import Basis, times
from jaxnewton._tracing.rules import keeping_rules


def solve(iteration: ConstrainedIteration, inputs: Inputs) -> Solution:
    solution: Solution = keeping_rules(_solve, (0,))(iteration, inputs)
    return solution


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(iteration: ConstrainedIteration, inputs: Inputs) -> Solution:
    return run(iteration, inputs)


def _solve_jvp(
    iteration: ConstrainedIteration, primals: tuple[Inputs], given: tuple[Inputs]
) -> tuple[Solution, Solution]:
    (inputs,) = primals
    solution = solve(iteration, inputs)
    outcome, point, final = solution.outcome, solution.outcome.point, solution.outcome.constraints
    zeros = jax.tree.map(tangents.zero_tangent, solution)
    change = tangents.change_of(given[0].params, given[0].box)
    if not jax.tree.leaves(change):
        return solution, zeros

    # The unknowns are x and then the multipliers.
    n, success, apply = point.x.size, is_success(point.status), tangents.apply_rule
    unknowns = jnp.concatenate([point.x, final.multipliers])
    at = At(inputs.params, inputs.typical, inputs.box, unknowns, success, constraints=final)
    moved = Change(change.params, x=apply(iteration, _change_of_unknowns, at, change, unknowns, n))
    assert moved.x is not None
    real_aux = [a for a in solution.aux if jnp.issubdtype(a.dtype, jnp.inexact)]
    daux = iter(apply(iteration, _change_of_aux, at, moved, real_aux) if real_aux else ())
    shown = (
        point.jac,
        outcome.hess,
        outcome.hess_inv,
        final.values,
        final.slopes,
        final.basis.vectors,
    )
    djac, dhess, dinverse, dvalues, dslopes, dvectors = apply(
        iteration, _change_of_shown, at, moved, shown, n
    )
    stationary = at._replace(is_valid=success | (point.status == int(Status.SINGULAR)))
    dfun = apply(iteration, _change_of_value, stationary, change, point.fun)

    dfinal = zeros.outcome.constraints
    dfinal = dfinal._replace(multipliers=moved.x[n:], values=dvalues, slopes=dslopes)
    doutcome = zeros.outcome._replace(
        point=zeros.outcome.point._replace(x=moved.x[:n], fun=dfun, jac=djac),
        hess=dhess,
        hess_inv=dinverse,
        constraints=dfinal._replace(basis=dfinal.basis._replace(vectors=dvectors)),
    )
    return solution, Solution(doutcome, [next(daux) if is_moving(z) else z for z in zeros.aux])


_solve.defjvp(_solve_jvp, symbolic_zeros=True)


def _change_of_unknowns(iteration: ConstrainedIteration, at: At, change: Change) -> Array:
    final: Final = at.constraints
    spec = tangents.differentiable(iteration.spec)

    def equations(problem: Problem, unknowns: Array) -> tuple[Array, Array]:
        x, multipliers = _split(final, unknowns)
        force = problem.linearised(x, multipliers).force(multipliers)
        return problem.gradient(x) - force, _gaps(final, problem, x)

    pull, gaps = tangents.derivative(spec, at, change, equations)
    problem_at, p = tangents.problems(iteration.spec, at, change)
    local = _local(final, problem_at(p), at.x)
    basis, hess = _basis(final, local), local.lagrangian_hessian()
    # A slope may be infinite on a bound, and only the bound's own multiplier would need it.
    pull = only_if(at.is_valid & (final.active[: len(hess)] == 0), pull)
    gaps = only_if(at.is_valid, jnp.concatenate([_change_of_bounds(at, change), -gaps]))
    follows = basis.combine(basis.in_slots(gaps))
    dense = dense_curvature(len(hess))
    slopes = only_if(basis.free, basis.coordinates(pull + times(hess, follows)))
    dx = follows - basis.combine(
        dense.solve(dense.restrict(reduced(basis, hess), basis.free), slopes)
    )
    dmultipliers = basis.by_constraint(basis.coordinates(pull + times(hess, dx)), len(gaps))
    return jnp.concatenate([dx, dmultipliers[len(dx) :]])


def _change_of_value(iteration: ConstrainedIteration, at: At, change: Change) -> Array:
    final: Final = at.constraints

    def lagrangian(problem: Problem, unknowns: Array) -> Array:
        x, multipliers = _split(final, unknowns)
        return problem.value(x) - jnp.sum(multipliers * _gaps(final, problem, x))

    dfun: Array = tangents.derivative(iteration.spec, at, change, lagrangian)
    if all(side is None for side in change.box):
        return dfun
    pushes = only_if(at.is_valid & (final.active[: len(final.slopes)] != 0), final.slopes)
    return dfun + jnp.sum(pushes * _change_of_bounds(at, change))


def _change_of_aux(iteration: ConstrainedIteration, at: At, change: Change) -> list[Array]:
    aux = lambda problem, unknowns: problem.aux(_split(at.constraints, unknowns)[0])
    return list(filter(is_moving, tangents.derivative(iteration.spec, at, change, aux)))


def _change_of_shown(iteration: ConstrainedIteration, at: At, change: Change) -> Any:
    def shown(problem: Problem, unknowns: Array) -> tuple[Array, ...]:
        local = _local(at.constraints, problem, unknowns)
        basis, c = _basis(at.constraints, local), local.constraints
        slopes = local.gradient - c.force(local.multipliers)
        return local.gradient, *iteration.matrices(basis, local), c.values, slopes, basis.vectors

    return tangents.derivative(iteration.spec, at, change, shown)


def _split(final: Final, unknowns: Array) -> tuple[Array, Array]:
    return unknowns[: len(final.slopes)], unknowns[len(final.slopes) :]


def _gaps(final: Final, problem: Problem, x: Array) -> Array:
    """Each active constraint less its side. An equality has the side that it is pushed against."""
    active, c = final.active[len(x) :], problem.linearised(x, final.multipliers)
    side = jnp.where((active == 1) | (final.multipliers < 0), c.upper, c.lower)
    return only_if(active != 0, c.values - side)


def _change_of_bounds(at: At, change: Change) -> Array:
    final: Final = at.constraints
    active = final.active[: len(final.slopes)]
    lower, upper = (jnp.zeros_like(final.slopes) if side is None else side for side in change.box)
    moved = jnp.where((active == 1) | (final.slopes < 0), upper, lower)
    return only_if(at.is_valid & (active != 0), moved)


def _local(final: Final, problem: Problem, unknowns: Array) -> Local:
    x, multipliers = _split(final, unknowns)
    fun, gradient = problem.value_and_gradient(x)
    hess, constraints = problem.hessian(x, gradient), problem.linearised(x, multipliers)
    return Local(fun, gradient, hess, constraints, multipliers).tamed(final.active[: len(x)] != 0)


def _basis(final: Final, local: Local) -> Basis:
    """The solver's own: the inverse of the matrix whose columns are the slots' normals."""
    basis, identity = final.basis, jnp.eye(len(final.slopes), dtype=final.slopes.dtype)
    normals = jnp.concatenate([identity, local.constraints.jacobian])
    columns = jnp.where(basis.free[None], identity, normals[jnp.maximum(basis.holders, 0)].T)
    return basis._replace(vectors=_as_inverse(columns, basis.vectors))


@jax.custom_jvp
def _as_inverse(matrix: Array, inverse: Array) -> Array:
    """`inverse`, with the derivatives of the inverse of `matrix`."""
    return inverse


@_as_inverse.defjvp
def _as_inverse_jvp(
    primals: tuple[Array, Array], given: tuple[Array, Array]
) -> tuple[Array, Array]:
    inverse = _as_inverse(*primals)
    return inverse, -matrix_product(inverse, given[0], inverse)
