"""Check a claimed minimum with Hessian-vector products alone."""

import jax.numpy as jnp
from jax import Array

from jaxnewton._methods.base import Point, Task, reach
from jaxnewton._methods.conjugate import (
    Operator,
    conjugate_gradients,
    probe_budget,
    relative_lowest,
)
from jaxnewton._methods.diagnosis import STEADY, is_short, zero_curvature
from jaxnewton._methods.shift import probe
from jaxnewton._status import Status, first_that_holds, is_success
from jaxnewton._tracing.types import like, update


def check_curvature(task: Task, point: Point, scale: Array) -> Point:
    """Withdraw a success if a search from a pseudo-random vector meets a flat or a downward bend.

    `scale` estimates the diagonal of the inverse Hessian, and keeps units out of the verdict.
    """
    claimed, zero = is_success(point.status), zero_curvature(task)
    check = conjugate_gradients(
        task.problem.hessian_product(point.x, point.jac),
        like(point.x, probe(point.x) / jnp.sqrt(scale)),
        task.problem.recipe.hessian_error**0.5,
        jnp.where(claimed, probe_budget(point.x.size), 0),
        precondition=lambda residual: scale * residual,
        flat=zero,
    )
    status = first_that_holds(
        (relative_lowest(check) < -(zero**0.5), Status.INDEFINITE),
        (check.blocked, Status.SINGULAR),
        otherwise=point.status,
    )
    return update(point, status=status, nhev=point.nhev + check.products)


def check_newton_step(task: Task, point: Point, precondition: Operator) -> Point:
    """Withdraw `CONVERGED` unless the true Newton step is small, with a steady Hessian along it."""
    problem, x = task.problem, point.x
    claimed = point.status == int(Status.CONVERGED)
    product = problem.hessian_product(x, point.jac)
    budget = jnp.where(claimed, probe_budget(x.size), 0)
    newton = conjugate_gradients(
        product, -point.jac, problem.recipe.hessian_error**0.5, budget, precondition
    )
    step = newton.solution
    small = is_short(task, x, step) | (reach(x, step) <= task.tol)

    peak = jnp.max(jnp.abs(step))
    unit = step / jnp.where(peak > 0, peak, 1)
    here = jnp.sum(unit * product(unit))
    there = jnp.sum(unit * problem.hessian_product(x + step, problem.gradient(x + step))(unit))
    steady = jnp.abs(there - here) <= STEADY * here
    status = first_that_holds(
        (claimed & ~small, Status.LINE_SEARCH_FAILED),
        (claimed & ~steady, Status.SINGULAR),
        otherwise=point.status,
    )
    return update(
        point, status=status, nhev=point.nhev + newton.products + jnp.where(claimed, 2, 0)
    )
