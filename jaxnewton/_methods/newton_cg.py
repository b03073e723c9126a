"""Matrix-free Newton: truncated conjugate gradients on Hessian-vector products."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnewton._certificate.final_curvature import FinalCurvature
from jaxnewton._methods.descent import DescentState, end_if, examine, unless_blocked, with_plan
from jaxnewton._methods.halving import HalvingMethod, negative_curvature_step
from jaxnewton._problem.box import projected
from jaxnewton._problem.task import Point, Task, all_finite
from jaxnewton._status import RUNNING, Status, first_that_holds, is_success
from jaxnewton._steps.active_set import ActiveSet
from jaxnewton._steps.conjugate import (
    Conjugate,
    Operator,
    conjugate_gradients,
    min_scaled_eigenvalue,
    product_budget,
    search_budget,
)
from jaxnewton._steps.scales import Scale, units_by_gradient
from jaxnewton._steps.shift import Evidence, probe
from jaxnewton._tracing.types import update

# The loosest relative residual of the forcing sequence (Nocedal and Wright, algorithm 7.1).
_LOOSEST = 0.5
# The chance that a random vector has too little of a flat or downward direction to reveal it.
_CHANCE = 1e-4
# Products made of rounding noise are not linear: their solution misses that vector by this share.
_LARGEST_MISS = 0.1
# Multiples of a vector that round differently.
_MULTIPLES = (1.0, 0.83, 0.71, 0.59)
# Up to this n, the units are divided out. Beyond it, a wrong guess at them would cost too much.
_MAX_RESCALED = 200


class NewtonCGMemory(NamedTuple):
    first_norm: Array
    # The curvature along the planned direction, to compare with that at the next iterate.
    bend: Array
    # The last step was so small that truncation, not convergence, may have made it so.
    closing: Array
    # Conjugate gradients work on x over `units`. The greatest curvature met there follows.
    units: Array
    max_eigenvalue: Array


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
    Before it reports success, a run from a pseudo-random vector must converge without meeting
    negative or zero curvature. `hess` and `hess_inv` are `None`, and `nhev` counts Hessian-vector
    products.

    >>> fun = lambda x: jnp.sum(jnp.cosh(x - 1))
    >>> res = jn.minimize(fun, jnp.zeros(50_000), method=jn.NewtonCG())
    >>> print(res.success, f"{res.x[0]:.3f}")
    True 1.000
    """

    forms_hessian: ClassVar[bool] = False
    stores_matrix: ClassVar[bool] = False
    calls_objective: ClassVar[bool] = True

    def first_memory(self, x: Array) -> NewtonCGMemory:
        zero = jnp.zeros((), x.dtype)
        units = jnp.ones(x.shape if x.size <= _MAX_RESCALED else (), x.dtype)
        return NewtonCGMemory(zero, zero, jnp.bool_(False), units, zero)

    def plan(self, task: Task, state: DescentState) -> DescentState:
        point, memory, n = state.point, state.memory, state.point.x.size
        at_start, units = point.nit == 0, memory.units
        if units.ndim:
            units = jnp.where(at_start, units_by_gradient(point.x, point.fun, point.jac), units)
        diagonal = _diagonal(point, memory.max_eigenvalue, units)
        active = ActiveSet.at(task, point, diagonal, state.progress.unit, state.search.blocked)
        product, gradient = _product(task, point, active, units), units * active.only(point.jac)
        # A batch runs this for every member. Those that have no use for it get no products.
        due = point.running & ~state.search.ready

        def bend_along(direction: Array) -> Array:
            scaled = active.only(direction / units)
            peak = jnp.max(jnp.abs(scaled))
            unit = jnp.where(peak > 0, scaled / peak, probe(point.x))
            # Held parameters count as the identity, so that a vertex has a curvature too.
            image = product(unit) + (unit - active.only(unit))
            return jnp.sum(unit * image) / jnp.sum(unit * unit)

        norm = jnp.max(jnp.abs(gradient))
        first_norm = jnp.where(at_start, norm, memory.first_norm)
        tightest = task.spec.hessian_error**0.5
        forcing = jnp.clip(jnp.sqrt(norm / first_norm), tightest, _LOOSEST)
        forcing = jnp.where(memory.closing | ~(norm > 0), tightest, forcing)
        cg = conjugate_gradients(product, -gradient, forcing, jnp.where(due, product_budget(n), 0))
        diagonal = _diagonal(point, cg.max_eigenvalue, units)
        scale = Scale.at(point.x, point.fun, active.only(point.jac), diagonal, state.progress.unit)
        active = active._replace(diagonal=diagonal, scale=scale)
        # At negative curvature, go on along that direction as if the curvature were positive.
        last = units * cg.direction
        onward = last * (norm * cg.error / (jnp.abs(cg.min_eigenvalue) * cg.direction_norm))
        onward = jnp.where(
            all_finite(onward),
            onward,
            negative_curvature_step(task, point, active, last, scale.size) * 10,
        )
        step = jnp.where(cg.blocked & (cg.products == 1), onward, units * cg.solution)

        bend = bend_along(state.search.direction)
        evidence = Evidence(
            step, bend, memory.bend, min_scaled_eigenvalue(cg), jnp.zeros_like(bend)
        )
        diagnosis = examine(task, state, active, evidence)

        # The gradient's Krylov space can miss negative curvature altogether, so look elsewhere too.
        converged = diagnosis.status == int(Status.CONVERGED)
        ending = due & (converged | diagnosis.stagnant)
        no = jnp.zeros_like(ending)
        unchecked = Check(step, probing=no, blocked=no, products=jnp.zeros_like(cg.products))

        def look_elsewhere() -> Check:
            run, _ = _search(task, point, active, product, ending)
            saddle = min_scaled_eigenvalue(run) < -task.zero_curvature
            probing = ~saddle & (run.blocked | ~converged)
            way = jnp.where(run.blocked | ~(norm > 0), units * run.direction, step)
            aside = negative_curvature_step(
                task, point, active, way, jnp.maximum(scale.size, diagnosis.span)
            )
            if task.box is not None:
                probing |= saddle & jnp.any(task.box.blocks(point.x, aside))
            return Check(
                jnp.where(saddle | probing, aside, step), probing, run.blocked, run.products
            )

        check = lax.cond(ending, look_elsewhere, lambda: unchecked)
        unconfirmed = converged & (check.blocked | (forcing > tightest))
        diagnosis = diagnosis._replace(
            status=first_that_holds((unconfirmed, RUNNING), otherwise=diagnosis.status)
        )

        closing = converged | (diagnosis.step_size <= jnp.maximum(task.tol, task.eps) ** 0.5)
        state = update(
            state, point=point._replace(nhev=point.nhev + cg.products + check.products + 2)
        )
        planned = update(
            with_plan(state, active, diagnosis, check.direction, 0, probing=check.probing),
            memory=NewtonCGMemory(
                first_norm, bend_along(check.direction), closing, units, cg.max_eigenvalue
            ),
        )
        state = unless_blocked(task, state, diagnosis, step, planned)
        broken = ~all_finite(bend, cg.max_eigenvalue)
        state = end_if(broken & at_start, Status.NONFINITE_START, state)
        return end_if(broken, Status.LINE_SEARCH_FAILED, state)

    def final_curvature(
        self, task: Task, state: DescentState, hess: Array | None
    ) -> tuple[Point, FinalCurvature]:
        point, units = state.point, state.memory.units
        claimed = is_success(point.status)
        active = ActiveSet.at(
            task, point, _diagonal(point, state.memory.max_eigenvalue, units), state.progress.unit
        )
        product = _product(task, point, active, units)
        run, finished = _search(task, point, active, product, claimed)
        # The search has solved for a random vector, which is a round of inverse iteration.
        peak = jnp.max(jnp.abs(run.solution))
        mode = run.solution / peak
        image, miss = _repeated(
            product, jnp.where(claimed, mode, 1), _random_vector(point, active, claimed) / peak
        )
        status = first_that_holds(
            (min_scaled_eigenvalue(run) < -(task.zero_curvature**0.5), Status.INDEFINITE),
            (run.blocked, Status.SINGULAR),
            (claimed & ~finished, Status.UNCERTIFIED),
            (claimed & (miss > _LARGEST_MISS), Status.SINGULAR),
            otherwise=point.status,
        )
        diagonal = _diagonal(point, run.max_eigenvalue, units)
        gradient = projected(task.box, point.x, point.jac)
        heading = state.progress.heading(point, state.search.direction)
        return update(point, status=status, nhev=point.nhev + run.products), FinalCurvature(
            diagonal=diagonal,
            flattest=units * mode,
            min_eigenvalue=jnp.sum(mode * image) / (run.max_eigenvalue * jnp.sum(mode * mode)),
            decrement=state.progress.decrement,
            heading=jnp.where(run.blocked, units * run.direction, heading),
            size=active.scale.size,
            free=active.free,
            broken=~jnp.isfinite(image) & all_finite(gradient),
        )


def _diagonal(point: Point, max_eigenvalue: Array, units: Array) -> Array:
    """A bound on the Hessian's diagonal."""
    return jnp.broadcast_to(max_eigenvalue / units / units, point.x.shape)


def _product(task: Task, point: Point, active: ActiveSet, units: Array) -> Operator:
    product = task.problem.hessian_product(point.x, point.jac)
    return active.operator(lambda v: units * product(units * v))


def _random_vector(point: Point, active: ActiveSet, wanted: Array) -> Array:
    # Tying the constant to `wanted` keeps XLA from slowly reducing it as it compiles.
    return active.only(jnp.where(wanted, probe(point.x), jnp.zeros_like(point.x)))


def _repeated(product: Operator, vector: Array, expected: Array) -> tuple[Array, Array]:
    """The product with a vector, and the largest share by which a multiple's misses `expected`."""

    def again(before: tuple[Array, Array], multiple: Array) -> tuple[tuple[Array, Array], None]:
        image = product(multiple * vector) / multiple
        return (image, jnp.maximum(before[1], jnp.max(jnp.abs(image - expected)))), None

    largest = jnp.max(jnp.abs(expected))
    start = jnp.zeros_like(expected), jnp.zeros_like(largest)
    (image, miss), _ = lax.scan(again, start, jnp.asarray(_MULTIPLES, vector.dtype))
    return image, miss / largest


def _search(
    task: Task, point: Point, active: ActiveSet, product: Operator, wanted: Array
) -> tuple[Conjugate, Array]:
    """Solve for a pseudo-random vector, and say whether that converged.

    While the curvatures met are positive, no step shrinks the residual's part along a flat or a
    downward direction. So a residual below a random vector's part rules such directions out.
    """
    n = point.x.size
    start = _random_vector(point, active, wanted)
    rtol, budget = _CHANCE / n**0.5, jnp.where(wanted, search_budget(n), 0)
    run = conjugate_gradients(product, start, rtol, budget, flat=task.zero_curvature)
    return run, run.products < budget
