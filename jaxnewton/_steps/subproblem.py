"""The step of sequential quadratic programming: the minimum of a quadratic model, on linear ones.

The constraints of the subproblem are the n bounds, and then the m general ones. Its Hessian is
shifted only as far as the null space of the working set needs, so near a solution it is Newton's.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnewton._problem.constraints import Linearised
from jaxnewton._problem.problem import ROUNDINGS
from jaxnewton._problem.task import Task
from jaxnewton._steps.null_space import Basis, conjugate, eliminate, times
from jaxnewton._steps.quadratic import Quadratic, Solved, solve_quadratic
from jaxnewton._steps.scales import Scale, size_of_terms
from jaxnewton._steps.shift import FIRST_SHIFT, SHIFT_FACTOR, probe

# A parameter that is tiny by accident still gets this share of the move that a constraint notices.
_LEAST_SHARE = 1e-3
# Rounds of inverse iteration for the direction of least curvature, and the noise mixed into them.
_ROUNDS, _PROBE_WEIGHT = 2, 1e-2


class Model(NamedTuple):
    """A function to lower, by its first two derivatives."""

    fun: Array
    gradient: Array
    hess: Array
    # The sizes of the terms, which may cancel, in the Hessian's diagonal and in the gradient.
    diagonal: Array
    slopes: Array
    # The general constraints' sides, less their values.
    lower: Array
    upper: Array


class Tolerance(NamedTuple):
    """How far a constraint may be missed: by rounding; or, if no step does better, by noise."""

    rounding: Array
    slack: Array

    @classmethod
    def at(cls, task: Task, constraints: Linearised, x: Array, unit: Array) -> "Tolerance":
        own, wide = constraints.terms(jnp.abs(x)), constraints.terms(jnp.abs(x) + unit)
        return cls(ROUNDINGS * task.eps * own, _slack(task) * wide)


class Subproblem(NamedTuple):
    step: Array
    # The guess at the active set, each solved for a parameter; and the set that the step has.
    guess: Basis
    found: Basis
    # For the bounds and then the constraints. One whose multiplier may be rounding has 0 in both.
    multipliers: Array
    sides: Array
    shift: Array
    # On the null space of the guess: the direction of least curvature, that curvature relative to
    # `curvature`, and vectors that are orthonormal in the shifted Hessian.
    flattest: Array
    min_eigenvalue: Array
    null: Array
    # For each parameter: the size of its curvature's terms, and the rounding error of its slope.
    curvature: Array
    noise: Array
    metric: Array


def sizes_for(model: Model, constraints: Linearised, x: Array, unit: Array) -> Scale:
    """A parameter that has always been 0 takes its size from the constraints that it is in."""
    terms = times(jnp.abs(constraints.jacobian), jnp.abs(x)) + jnp.abs(constraints.misses())
    moves = terms[:, None] / jnp.abs(constraints.jacobian)
    move = jnp.min(jnp.where(moves > 0, moves, jnp.inf), axis=0)
    is_known, alone = jnp.isfinite(move), jnp.sqrt(jnp.abs(model.fun) / model.diagonal)
    first = jnp.where(
        is_known, move, jnp.where(jnp.isfinite(alone) & (model.slopes == 0), alone, 0)
    )
    scale = Scale.at(x, model.fun, model.slopes, model.diagonal, jnp.where(unit > 0, unit, first))
    # Where the objective says nothing of a parameter, `Scale` falls back on 1.
    is_silent = (model.slopes == 0) & (model.diagonal == 0) & (scale.unit > 0)
    size = jnp.where(is_silent, jnp.abs(x) + scale.unit, scale.size)
    return scale._replace(size=jnp.maximum(size, jnp.where(is_known, _LEAST_SHARE * move, 0)))


def solve_subproblem(
    task: Task,
    x: Array,
    model: Model,
    jacobian: Array,
    tolerance: Tolerance,
    size: Array,
    sides: Array,
    shifts: tuple[Array, Array],
    flattest: Array,
    aside: Array,
) -> Subproblem:
    """`sides` is the guess. `shifts` has the least shift, and the first to try if 0 will not do.

    The model is tilted so that its minimum moves by `aside`, as far as the constraints allow.
    """
    box, n, error = task.box, x.size, elimination_error(task)
    assert box is not None
    is_pinned = ~jnp.isfinite(model.gradient)  # An infinite slope presses it against its bound.
    lower = jnp.concatenate([jnp.where(is_pinned, 0, box.lower - x), model.lower])
    upper = jnp.concatenate([jnp.where(is_pinned, 0, box.upper - x), model.upper])
    normals = jnp.concatenate([jnp.eye(n, dtype=x.dtype), jacobian])
    gradient, is_equality = jnp.where(is_pinned, 0, model.gradient), lower == upper
    sides = jnp.where(jnp.isfinite(jnp.where(sides < 0, upper, lower)), sides, 0)
    is_held = (sides != 0) | is_equality

    curvature = model.diagonal + model.slopes / size
    largest = jnp.max(jnp.where(is_held[:n], 0, curvature * size * size))
    largest = jnp.where(largest > 0, largest, jnp.max(curvature * size * size))
    metric = jnp.where(largest > 0, largest, 1) / (size * size)
    # A bound takes its own slot, so it goes first. Equalities that were redundant go last.
    priority = jnp.where(jnp.arange(len(lower)) < n, 3, jnp.where(sides != 0, 2, 1))
    ease = lax.rsqrt(curvature + task.eps * metric)
    ease *= jnp.where(box.is_on(x), task.eps**0.25, 1).astype(x.dtype)
    guess = eliminate(normals, jnp.where(is_held, priority, 0).astype(jnp.int32), ease, error)
    shift, basis = _shifted_until_definite(guess, model.hess, metric, *shifts)
    root = jnp.sqrt(jnp.where(shift == 0, curvature, metric))
    flattest, least = _least_curved(basis.null, root, flattest)

    hess, in_x = model.hess + jnp.diag(shift * metric), task.eps * jnp.abs(x)
    qp = Quadratic(
        gradient - times(hess, aside),
        hess,
        normals,
        lower,
        upper,
        jnp.concatenate([in_x, tolerance.rounding]),
        jnp.concatenate([_slack(task) * size, tolerance.slack]),
        least_curvature(task) * curvature,
        FIRST_SHIFT * metric,
    )
    solved = solve_quadratic(qp, basis, jnp.where(sides == 0, 1, sides), error)
    size_of_f = size_of_terms(x, curvature) + jnp.abs(model.fun)
    noise = ROUNDINGS * gradient_error(task) * jnp.sqrt(size_of_f * curvature)
    multipliers, sides = _clear_of_noise(solved, noise, is_equality)
    on_bounds = jnp.where(sides[:n] < 0, upper[:n], lower[:n])
    step = jnp.where(sides[:n] == 0, jnp.clip(solved.step, lower[:n], upper[:n]), on_bounds)
    is_vertex = ~jnp.any(guess.free)
    return Subproblem(
        step,
        guess,
        solved.basis,
        multipliers,
        sides,
        shift,
        jnp.where(is_vertex, 0, flattest),
        jnp.where(is_vertex, 1, least - shift),
        basis.null,
        curvature,
        noise,
        metric,
    )


def gradient_error(task: Task) -> Array:
    """The relative error of the Lagrangian's gradient."""
    return jnp.maximum(task.spec.gradient_error, _jacobian_error(task))


def least_curvature(task: Task) -> Array:
    """The relative eigenvalue that a minimum must exceed. J'J is formed, so it has its rounding."""
    return jnp.maximum(task.spec.least_curvature, _jacobian_error(task) ** 0.85)


def elimination_error(task: Task) -> float:
    return float(_jacobian_error(task) ** 0.8)


def _slack(task: Task) -> float:
    """4e-10 in float64, which data rounded to ten digits meet; and 80 roundings in float32."""
    return float(min(task.eps**0.6, 1e-5))


def _jacobian_error(task: Task) -> float:
    constraints = task.spec.objective.constraints
    assert constraints is not None
    return constraints.jacobian_error(task.eps)


def _shifted_until_definite(
    guess: Basis, hess: Array, metric: Array, least: Array, first: Array
) -> tuple[Array, Basis]:
    def attempt(state: tuple[Array, Array, Basis, Array]) -> tuple[Array, Array, Basis, Array]:
        shift = state[1]
        basis, ok = conjugate(guess, hess + jnp.diag(shift * metric))
        return shift, jnp.maximum(first, SHIFT_FACTOR * shift), basis, ~ok & jnp.isfinite(shift)

    start = least, least, guess, least == least
    shift, _, basis, _ = lax.while_loop(lambda state: state[3], attempt, start)
    return shift, basis


def _least_curved(null: Array, root: Array, before: Array) -> tuple[Array, Array]:
    """By inverse iteration: `null' null` is the inverse of the Hessian on the null space."""
    source = root * before + _PROBE_WEIGHT * probe(root)
    for _ in range(_ROUNDS):
        direction = times(null.T, times(null, root * source))
        peak = jnp.max(jnp.abs(root * direction))
        mode = root * direction / peak
        eigenvalue, source = jnp.sum(mode * source) / (peak * jnp.sum(mode * mode)), mode
    direction /= peak
    return jnp.where(jnp.isfinite(direction), direction, 0), eigenvalue


def _clear_of_noise(solved: Solved, noise: Array, is_equality: Array) -> tuple[Array, Array]:
    """Each constraint's multiplier and side. An inequality that is barely pushed is let go."""
    basis, count = solved.basis, is_equality.size
    is_pushed = solved.sides * solved.multipliers > times(jnp.abs(basis.vectors), noise)
    is_kept = is_pushed | ((solved.sides == 0) & ~basis.free)
    sides = jnp.where(is_kept, jnp.where(solved.sides == 0, 1, solved.sides), 0)
    multipliers = jnp.where(is_kept, solved.multipliers, 0)
    return basis.by_constraint(multipliers, count), basis.by_constraint(sides, count)
