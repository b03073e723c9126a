"""From an iterate: solve the subproblem, say whether the solve has ended, and plan the step.

If that step will not do, the next pass plans again: with a larger shift, aside from a saddle, or to
restore feasibility.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnewton._certificate.diagnosis import Diagnosis, diagnose
from jaxnewton._curvature.squares import GRAM, SECOND_ORDER
from jaxnewton._methods.sqp import models
from jaxnewton._methods.sqp.merit import Search, weights_and_slope
from jaxnewton._methods.sqp.state import Face, SqpState
from jaxnewton._problem.problem import ROUNDINGS
from jaxnewton._problem.task import Task
from jaxnewton._status import RUNNING, Status, first_that_holds
from jaxnewton._steps.active_set import ActiveSet
from jaxnewton._steps.damping import with_linear_sizes
from jaxnewton._steps.null_space import times
from jaxnewton._steps.scales import Scale, scaled_norm
from jaxnewton._steps.shift import SADDLE_RATIO, SHIFT_FACTOR, Evidence
from jaxnewton._steps.subproblem import (
    Model,
    Subproblem,
    Tolerance,
    gradient_error,
    least_curvature,
    sizes_for,
    solve_subproblem,
)
from jaxnewton._tracing.types import select, update

# A larger shift helps if it cuts the step to this share. If not, the constraints set its length.
_HELPS = 0.8
# Linearised constraints that are met only this many radii away say nothing of the real ones.
_OUT_OF_REACH = 20
# The Hessian must have been taken with multipliers that are right to this share. Where a
# constraint's gradient vanishes, as that of `x**2 >= 0` does, they double with each step.
_STEADY = 1e-3
# The first probe, relative to the sizes of the parameters.
_FIRST_PROBE = 0.1


class _View(NamedTuple):
    """All that has been worked out at the iterate."""

    model: Model
    scale: Scale
    tolerance: Tolerance
    sub: Subproblem
    diagnosis: Diagnosis
    # The shifted Hessian times the step: minus the gradient that the multipliers do not balance.
    bent: Array


def plan(task: Task, state: SqpState) -> SqpState:
    view = _look(task, state)
    sub, search, local, replan = view.sub, _search(task, state, view), state.local, state.replan
    multipliers, rounding = sub.multipliers[len(sub.step) :], ROUNDINGS * gradient_error(task)
    floor = jnp.sum(times(jnp.abs(sub.null), rounding * view.model.slopes) ** 2)
    face = Face(sub.guess, sub.found, sub.sides, multipliers, sub.flattest, view.scale.size, floor)
    shrunk = jnp.maximum(sub.shift / SHIFT_FACTOR**2, task.eps**2)
    planned = update(
        state,
        point=update(
            state.point,
            jac=local.gradient - local.constraints.force(multipliers),
            examined=~replan.is_reported,
        ),
        search=search,
        face=face,
        memory=update(state.memory, carried=jnp.where(sub.shift > 0, shrunk, state.memory.carried)),
        replan=update(replan, is_reported=True),
    )
    planned = _judged(task, planned, view)

    is_long = (search.length < 1) & (search.scaled_norm < _HELPS * replan.scaled_norm)
    # Off the null space the Hessian may be indefinite, and the step then need not descend.
    climbs = (search.slope > search.noise) & (sub.shift < 1 / task.eps**0.5)
    is_damped = (is_long | climbs) & planned.point.running
    planned = select(is_damped, _damped(task, state, view, search), planned)
    sized = state._replace(face=update(state.face, size=view.scale.size))
    planned = select(_must_restore(state, view, search, is_damped), sized.restoring(), planned)
    probing = update(state, search=search, face=update(state.face, found=sub.found))
    return select(search.is_probe, probing, planned)


def _look(task: Task, state: SqpState) -> _View:
    x, local, memory, replan = state.point.x, state.local, state.memory, state.replan
    model = lax.cond(
        memory.is_restoring,
        lambda: models.of_violation(local, memory.weights),
        lambda: models.of_lagrangian(local, memory.is_exact),
    )
    scale = sizes_for(model, local.constraints, x, state.progress.unit)
    if local.is_squares:
        diagonals = (jnp.diagonal(local.hess[part]) for part in (GRAM, SECOND_ORDER))
        size = with_linear_sizes(scale.size, local.fun, local.gradient, *diagonals)
        scale = scale._replace(size=jnp.where(memory.is_restoring, scale.size, size))
    tolerance = Tolerance.at(task, local.constraints, x, scale.unit)
    # While the iterates idle, the least shift that will do shows what the curvature is.
    first = jnp.where(state.progress.idle > 0, least_curvature(task), memory.carried)
    sub = solve_subproblem(
        task,
        x,
        model,
        local.constraints.jacobian,
        tolerance,
        scale.size,
        state.face.sides,
        (replan.shift, first.astype(x.dtype)),
        state.face.flattest,
        replan.aside,
    )
    bent = times(model.hess, sub.step) + sub.shift * sub.metric * sub.step

    # In the vectors of `null` the curvatures are 1. These are what they were at the last iterate.
    change = memory.hess - local.lagrangian_hessian(not models.defers_second_order(task))
    change = jnp.matmul(sub.null, jnp.where(memory.is_restoring, 0, change), precision="highest")
    before = 1 + jnp.sum(change * sub.null, axis=1)
    evidence = Evidence(sub.step, jnp.ones_like(before), before, sub.min_eigenvalue, sub.shift)
    point = state.point._replace(fun=model.fun, jac=-bent)
    active = ActiveSet(None, None, None, scale, sub.curvature)
    diagnosis = diagnose(task, point, state.progress, state.last_step, active, evidence)
    return _View(model, scale, tolerance, sub, diagnosis, bent)


def _search(task: Task, state: SqpState, view: _View) -> Search:
    memory, c, sub, size = state.memory, state.local.constraints, view.sub, view.scale.size
    d, n, is_restoring = sub.step, len(sub.step), memory.is_restoring
    norm, is_probe = scaled_norm(size, d), jnp.any(state.replan.aside != 0)
    is_long = (norm > memory.radius) & ~view.diagnosis.short
    is_leap = is_long & memory.is_quadratic & (sub.shift == 0) & ~is_probe
    length = jnp.where(is_long & ~is_leap, memory.radius / norm, 1)

    weights, slope = weights_and_slope(
        state.local, d, sub.multipliers[n:], memory.weights, size, view.tolerance.slack
    )
    weights = jnp.where(is_restoring, memory.weights, weights)
    per_miss = weights * jnp.where(is_restoring, 2 * weights * jnp.abs(c.misses()), 1)
    # The shift and the part of the step that is not taken would inflate the multipliers.
    inflation = sub.found.coordinates(view.bent - length * times(view.model.hess, d))
    multipliers = (sub.multipliers - sub.found.by_constraint(inflation, len(sub.sides)))[n:]
    has_sign = (multipliers * sub.sides[n:] > 0) | ((c.lower == c.upper) & (sub.sides[n:] != 0))
    multipliers = jnp.where(has_sign, multipliers, 0)
    noise_in_x = times(jnp.abs(sub.null.T), times(jnp.abs(sub.null), sub.noise))
    return update(
        state.search,
        ready=True,
        direction=d,
        correction=0,
        length=length,
        scaled_norm=norm,
        snap=jnp.minimum(noise_in_x, task.eps**0.75 * size),
        multipliers=jnp.where(is_restoring, weights * weights * c.misses(length * d), multipliers),
        weights=weights,
        slope=jnp.where(is_restoring, jnp.sum(view.model.gradient * d), slope),
        noise=view.diagnosis.noise + jnp.sum(per_miss * view.tolerance.rounding),
        shift=sub.shift,
        rejections=0,
        is_corrected=False,
        is_leap=is_leap,
        is_probe=is_probe,
    )


def _judged(task: Task, state: SqpState, view: _View) -> SqpState:
    """With the diagnosis of its iterate: ended, or with a probe to plan, or as it is."""
    memory, sub, diagnosis, x = state.memory, view.sub, view.diagnosis, state.point.x
    gaps, is_restoring = state.local.constraints.gaps(sub.sides[len(x) :]), memory.is_restoring
    is_near = jnp.all(gaps <= view.tolerance.slack)
    # It is feasible, and on each constraint and bound that has a multiplier.
    is_there = is_near & jnp.all((gaps <= view.tolerance.rounding) | memory.is_stalled)
    is_there &= jnp.all((sub.sides[: len(x)] == 0) | (sub.step == 0))
    is_same = jnp.all(sub.guess.holds(len(sub.sides)) == (sub.sides != 0))
    is_steady, is_regular = _check_multipliers(task, state, view)
    is_settled = is_steady & (is_restoring | (is_there & is_same & memory.is_exact))
    is_definite = (sub.min_eigenvalue > least_curvature(task)) & is_regular
    kind = first_that_holds(
        (~is_settled | is_restoring | ((sub.shift > 0) & is_definite), RUNNING),
        ((diagnosis.kind == int(Status.CONVERGED)) & ~is_definite, Status.SINGULAR),
        otherwise=diagnosis.kind,
    )
    may_idle = is_restoring | (is_near & (is_same | diagnosis.short))
    progress = update(diagnosis.progress, idle=jnp.where(may_idle, diagnosis.progress.idle, 0))
    state = update(state, point=update(state.point, kind=kind), diagnosed=progress)

    is_stagnant = diagnosis.stagnant & may_idle
    least = jnp.maximum(task.zero_curvature, SADDLE_RATIO * diagnosis.step_size)
    is_saddle = -sub.min_eigenvalue > least
    size = jnp.maximum(view.scale.size, diagnosis.span)
    aside = sub.flattest * (_FIRST_PROBE / scaled_norm(size, sub.flattest))
    has_probed = (state.replan.probes > 0) | ~jnp.any(jnp.abs(aside) > 0)
    dead_end = first_that_holds((is_saddle, Status.INDEFINITE), otherwise=Status.SINGULAR)
    has_converged = (diagnosis.status == int(Status.CONVERGED)) & is_settled
    has_converged &= ~state.search.lands(task, x)
    status = first_that_holds(
        (~jnp.isfinite(state.search.scaled_norm), Status.LINE_SEARCH_FAILED),
        (has_converged & is_definite, Status.CONVERGED),
        (has_converged, Status.SINGULAR),
        (diagnosis.status == int(Status.NO_MINIMUM), Status.NO_MINIMUM),
        (is_stagnant & has_probed, progress.failure(dead_end)),
    )
    replan = update(state.replan, aside=jnp.where(jnp.sum(view.bent * aside) < 0, -aside, aside))
    probing = update(state, search=update(state.search, ready=False), replan=replan)
    probes = (is_saddle | is_stagnant) & ~has_probed & (status == RUNNING)
    return select(probes, probing, state.ended(status != RUNNING, status))


def _check_multipliers(task: Task, state: SqpState, view: _View) -> tuple[Array, Array]:
    """Whether the Hessian was taken with the right ones; and whether they are more than noise.

    They are not if a few roundings of x would change the constraints' gradients out of recognition.
    """
    local, c, x = state.local, state.local.constraints, state.point.x
    right = jnp.where(state.memory.is_restoring, state.search.multipliers, state.face.multipliers)
    forces, errors = models.forces(c, right), models.forces(c, right - local.multipliers)
    curvatures = (jnp.abs(jnp.diagonal(h)) for h in (c.curvature, local.own_hessian(False)))
    of_constraints, of_objective = (jnp.sum(diagonal * x * x) for diagonal in curvatures)
    is_regular = task.eps**0.75 * of_constraints <= jnp.sum(forces * jnp.abs(x)) + of_objective
    return jnp.all(errors <= _STEADY * forces + view.sub.noise), is_regular


def _damped(task: Task, state: SqpState, view: _View, search: Search) -> SqpState:
    """A shift of `k * stiffness` shortens the step about k times."""
    d, sub = search.direction, view.sub
    gain = jnp.maximum(jnp.abs(jnp.sum(d * view.bent)), -jnp.sum(d * view.model.gradient))
    stiffness = jnp.fmax(gain / jnp.sum(sub.metric * d * d), task.zero_curvature)
    excess = jnp.clip(search.scaled_norm / state.memory.radius, 1, 1e3)
    shift = jnp.maximum(SHIFT_FACTOR * sub.shift, stiffness * excess)
    return update(state, replan=update(state.replan, shift=shift, scaled_norm=search.scaled_norm))


def _must_restore(state: SqpState, view: _View, search: Search, is_damped: Array) -> Array:
    """Whether the step cannot be trusted to halve the violation."""
    c, slack = state.local.constraints, view.tolerance.slack
    weights = models.distance_weights(c, view.scale.size)
    total = lambda misses: jnp.sum(jnp.where(jnp.abs(misses) > slack, weights * jnp.abs(misses), 0))
    now, after = total(c.misses()), total(c.misses(search.direction))
    reach = _OUT_OF_REACH * jnp.maximum(state.memory.radius, 1)
    is_far = ~is_damped & ~search.is_leap & ~(search.scaled_norm <= reach)
    # An objective that falls without limit only outside the feasible set has a minimum in it.
    strays = (view.diagnosis.status == int(Status.NO_MINIMUM)) & (now > _FIRST_PROBE)
    return ~state.memory.is_restoring & (now > 0) & ((after > now / 2) | is_far | strays)
