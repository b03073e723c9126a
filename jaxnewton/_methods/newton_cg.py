"""Matrix-free Newton: truncated conjugate gradients on Hessian-vector products."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnewton._methods.base import Task, all_finite
from jaxnewton._methods.conjugate import (
    conjugate_gradients,
    probe_budget,
    product_budget,
    relative_lowest,
)
from jaxnewton._methods.descent import State, end_if, with_plan
from jaxnewton._methods.diagnosis import Evidence, diagnose, zero_curvature
from jaxnewton._methods.halving import HalvingMethod, sidestep
from jaxnewton._methods.shift import probe
from jaxnewton._status import RUNNING, Status, first_that_holds
from jaxnewton._tracing.types import update

# The loosest relative residual of the forcing sequence (Nocedal and Wright, algorithm 7.1).
_LOOSEST = 0.5


class Memory(NamedTuple):
    first_norm: Array
    # The curvature along the planned direction, to compare with that at the next iterate.
    bend: Array
    # The last step was so small that truncation, not convergence, may have made it so.
    closing: Array


class Check(NamedTuple):
    """What the search for negative curvature found, and the direction to take in view of it."""

    direction: Array
    probing: Array
    blocked: Array
    products: Array


@dataclasses.dataclass(frozen=True)
class NewtonCG(HalvingMethod):
    """Newton's method without the matrix, in memory linear in n.

    Conjugate gradients solve `H d = -g` to a relative residual of `min(0.5, sqrt(|g| / |g0|))`, and
    stop at negative curvature (Nocedal and Wright, algorithm 7.1). Halving is as in `Newton`.
    Before it reports success, a second run from a pseudo-random vector looks for negative or zero
    curvature. `hess` and `hess_inv` are `None`, and `nhev` counts Hessian-vector products.

    >>> fun = lambda x: jnp.sum(jnp.cosh(x - 1))
    >>> res = jn.minimize(fun, jnp.zeros(50_000), method=jn.NewtonCG())
    >>> print(res.success, f"{res.x[0]:.3f}")
    True 1.000
    """

    forms_hessian: ClassVar[bool] = False
    stores_matrix: ClassVar[bool] = False

    def first_memory(self, x: Array) -> Memory:
        zero = jnp.zeros((), x.dtype)
        return Memory(zero, zero, jnp.bool_(False))

    def plan(self, task: Task, state: State) -> State:
        point, memory, n = state.point, state.memory, state.point.x.size
        product, zero = task.problem.hessian_product(point.x, point.jac), zero_curvature(task)
        # A batch runs this for every member. Those that have no use for it get no products.
        due = point.running & ~state.search.ready

        def bend_along(direction: Array) -> Array:
            peak = jnp.max(jnp.abs(direction))
            unit = jnp.where(peak > 0, direction / peak, probe(point.x))
            return jnp.sum(unit * product(unit)) / jnp.sum(unit * unit)

        norm = jnp.max(jnp.abs(point.jac))
        first_norm = jnp.where(point.nit == 0, norm, memory.first_norm)
        tightest = task.problem.recipe.hessian_error**0.5
        forcing = jnp.clip(jnp.sqrt(norm / first_norm), tightest, _LOOSEST)
        forcing = jnp.where(memory.closing | ~(norm > 0), tightest, forcing)
        cg = conjugate_gradients(product, -point.jac, forcing, jnp.where(due, product_budget(n), 0))
        # At negative curvature, go on along that direction as if the curvature were positive.
        onward = cg.direction * (norm * cg.error / (jnp.abs(cg.lowest) * cg.direction_norm))
        onward = jnp.where(all_finite(onward), onward, sidestep(point, cg.direction) * 10)
        step = jnp.where(cg.blocked & (cg.products == 1), onward, cg.solution)

        diagonal = jnp.broadcast_to(cg.highest, (n,))
        bend = bend_along(state.search.direction)
        evidence = Evidence(
            step, diagonal, bend, memory.bend, relative_lowest(cg), jnp.zeros_like(bend)
        )
        diagnosis = diagnose(task, point, state.trend, evidence)

        # The gradient's Krylov space can miss negative curvature altogether, so look elsewhere too.
        converged = diagnosis.status == int(Status.CONVERGED)
        ending = due & (converged | diagnosis.dead_end)
        no = jnp.zeros_like(ending)
        unchecked = Check(step, probing=no, blocked=no, products=jnp.zeros_like(cg.products))

        def look_elsewhere() -> Check:
            # Tying the constant to `ending` keeps XLA from slowly reducing it as it compiles.
            start = jnp.where(ending, probe(step), jnp.zeros_like(step))
            budget = jnp.where(ending, probe_budget(n), 0)
            run = conjugate_gradients(product, start, tightest, budget, flat=zero)
            saddle = relative_lowest(run) < -zero
            probing = ~saddle & (run.blocked | ~converged)
            aside = jnp.where(run.blocked | ~(norm > 0), run.direction, step)
            direction = jnp.where(saddle | probing, sidestep(point, aside), step)
            return Check(direction, probing, run.blocked, run.products)

        check = lax.cond(ending, look_elsewhere, lambda: unchecked)
        direction, probing = check.direction, check.probing
        unconfirmed = converged & (check.blocked | (forcing > tightest))
        diagnosis = diagnosis._replace(
            status=first_that_holds((unconfirmed, RUNNING), otherwise=diagnosis.status)
        )

        closing = diagnosis.step_size <= jnp.maximum(task.tol, task.eps) ** 0.5
        state = with_plan(state, diagnosis, direction, 0, probing=probing)
        state = update(
            state,
            point=state.point._replace(nhev=point.nhev + cg.products + check.products + 2),
            memory=Memory(first_norm, bend_along(direction), closing | converged),
        )
        broken = ~all_finite(bend, cg.highest)
        state = end_if(broken & (point.nit == 0), Status.NONFINITE_START, state)
        return end_if(broken, Status.LINE_SEARCH_FAILED, state)
