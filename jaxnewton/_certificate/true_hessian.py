"""Examine the final point of a method that has not factorised the true Hessian there."""

import jax.numpy as jnp
from jax import Array, lax

from jaxnewton._certificate.final_curvature import FinalCurvature
from jaxnewton._problem.task import Point, Task
from jaxnewton._status import Status, first_that_holds, is_success
from jaxnewton._steps.active_set import ActiveSet
from jaxnewton._steps.scales import scaled_norm, size_of_terms, span
from jaxnewton._steps.shift import Shifted, Spectrum, probe, solve_shifted
from jaxnewton._tracing.types import update


def by_true_hessian(
    task: Task, point: Point, unit: Array, heading: Array, hess: Array
) -> tuple[Point, FinalCurvature]:
    """A success needs the Hessian positive definite, and its Newton step small."""
    x, zero = point.x, task.zero_curvature
    diagonal = task.curvature.diagonal(hess)
    active = ActiveSet.at(task, point, diagonal, unit)
    size, curvature = active.scale.size, jnp.abs(active.diagonal)
    # A parameter with no curvature at all must not spoil the shifted factorisation.
    least = task.eps**2 * (jnp.max(curvature * size * size) + task.fscale) / (size * size)
    metric = active.only(jnp.maximum(curvature, least))

    def solve(before: Spectrum, shift: Array) -> tuple[Spectrum, Shifted]:
        solved = solve_shifted(task.curvature, hess, active, point.jac, shift, metric, before)
        return solved.spectrum, solved

    # With a small shift a singular Hessian factorises, and an indefinite one does not.
    # The second round clears the flattest direction of parameters that have no part in it.
    shifts = jnp.asarray([zero**0.5, zero**0.5, 0], x.dtype)
    _, solved = lax.scan(solve, Spectrum(jnp.zeros_like(x), jnp.zeros_like(x)), shifts)
    step, min_eigenvalue = solved.evidence.step[2], solved.evidence.min_eigenvalue[2]
    size_of_f = size_of_terms(x, active.diagonal) + jnp.abs(point.fun) + task.fscale
    step_size = scaled_norm(span(x, active.scale.unit, curvature, size_of_f), step)
    far = step_size > jnp.maximum(task.tol, task.eps ** (1 / 3))
    claimed = is_success(point.status)
    status = first_that_holds(
        (~claimed, point.status),
        (~solved.ok[0], Status.INDEFINITE),
        (~(solved.ok[2] & (min_eigenvalue > task.spec.least_curvature)), Status.SINGULAR),
        (far & (point.status == int(Status.CONVERGED)), Status.LINE_SEARCH_FAILED),
        otherwise=point.status,
    )
    flattest = jnp.where(solved.ok[2], solved.least_curved[2], solved.least_curved[1])
    flattest = jnp.where(solved.ok[0], flattest, active.only(probe(x) / jnp.sqrt(metric)))
    flattest /= jnp.max(jnp.abs(flattest) * jnp.sqrt(metric))
    diverged = point.status == int(Status.NO_MINIMUM)
    return update(point, status=status), FinalCurvature(
        diagonal=active.diagonal,
        flattest=flattest,
        min_eigenvalue=min_eigenvalue,
        decrement=jnp.abs(jnp.sum(active.only(point.jac) * step)),
        heading=jnp.where(diverged, heading, flattest),
        size=size,
        free=active.free,
        broken=jnp.zeros_like(x, bool),
    )
