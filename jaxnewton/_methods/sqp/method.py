"""Newton's method on the conditions for a constrained minimum, with a working set.

Each step solves a quadratic subproblem with the exact Hessian of the Lagrangian, so bounds and
linear constraints are met exactly. Where the linearised constraints have no solution nearby, the
same steps lower their violation instead. If that ends short of zero, the problem is `INFEASIBLE`.

This file judges a trial point, and `plan.py` chooses the next.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxnewton._certificate.final_curvature import FinalCurvature
from jaxnewton._curvature.squares import SECOND_ORDER
from jaxnewton._methods.base import Method
from jaxnewton._methods.sqp.models import Local, defers_second_order, violation
from jaxnewton._methods.sqp.plan import plan
from jaxnewton._methods.sqp.state import Replan, SqpState
from jaxnewton._problem.box import Box
from jaxnewton._problem.task import Point, Query, Request, Task, Trial, plus_one_if
from jaxnewton._status import Status, first_that_holds
from jaxnewton._steps.damping import next_damping
from jaxnewton._steps.subproblem import Tolerance
from jaxnewton._tracing.types import select, update

# In sizes of the parameters: the least trust radius; and the step from which a sum of squares has
# its second-order term in the model. Further out, J'J alone is the safer guide.
_LEAST_RADIUS, _EXACT_WITHIN = 0.05, 0.03
# After this many halvings at an infeasible point, feasibility is restored first.
_STUCK_AFTER = 3
# The Lagrangian counts as quadratic if a step changes its Hessian by less than this share.
_QUADRATIC = 1e-2
# Probes on alternate sides of a saddle or a stagnant point, each half as long, before giving up.
_PROBES = 10


@dataclasses.dataclass(frozen=True)
class Sqp(Method):
    max_half: int = 60

    @property
    def takes_bounds(self) -> bool:
        return True

    def init(self, task: Task, x: Array) -> SqpState:
        return SqpState.starting_at(task, x)

    def ask(self, task: Task, state: SqpState) -> Query:
        x, ready = state.search.trial(task, state.point.x), state.search.ready
        query = Query.at(x, Request.HESSIAN, ready)
        if not defers_second_order(task):
            return query
        return select(_is_short(state), query, Query.at(x, Request.GAUSS_NEWTON, ready))

    def wants_hessian(self, task: Task, state: SqpState, trial: Trial) -> Array:
        return jnp.bool_(True)

    def step(self, task: Task, state: SqpState, trial: Trial, hess: Any) -> SqpState:
        """`hess` is the objective's, and with it the `Linearised` constraints."""
        there = Local(trial.fun, trial.jac, hess[0], hess[1], state.search.multipliers)
        assert task.box is not None
        there = there.tamed(task.box.is_on(trial.x))
        state = select(state.search.ready, self._move_or_reject(task, state, trial, there), state)
        due = state.point.running & ~state.search.ready
        return lax.cond(due, lambda state: plan(task, state), lambda state: state, state)

    def matrix(self, state: SqpState) -> Array:
        return state.local.hess

    def final_curvature(
        self, task: Task, state: SqpState, hess: Array | None
    ) -> tuple[Point, FinalCurvature]:
        """`hess` is the reduced Hessian, in the parameters that the working set leaves free."""
        assert hess is not None
        point, face, progress, free = (
            state.point,
            state.face,
            state.diagnosed,
            state.face.guess.free,
        )
        diagonal, flattest = task.curvature.diagonal(hess), jnp.where(free, face.flattest, 0)
        bend = jnp.sum(flattest * task.curvature.times(hess, flattest))
        has_diverged = point.status == int(Status.NO_MINIMUM)
        return point, FinalCurvature(
            diagonal=diagonal,
            flattest=flattest,
            min_eigenvalue=bend / jnp.sum(jnp.abs(diagonal) * flattest * flattest),
            decrement=jnp.maximum(progress.decrement, face.floor),
            heading=jnp.where(has_diverged, progress.heading(point, state.last_step), flattest),
            size=face.size,
            free=free,
            broken=~jnp.isfinite(task.curvature.diagonal(state.local.hess)),
        )

    def _move_or_reject(self, task: Task, state: SqpState, trial: Trial, there: Local) -> SqpState:
        """The objective need only be finite where the constraints are met."""
        point, here, search, memory = state.point, state.local, state.search, state.memory
        at_start, (has_objective, has_constraints) = point.nfev == 0, there.is_finite(task, trial.x)
        lacked_objective = memory.is_restoring & ~here.is_finite(task, point.x)[0]
        finite = has_constraints & (has_objective | lacked_objective)
        rise = search.rise(memory.is_restoring, here, there)
        is_quadratic = _barely_differ(here.lagrangian_hessian(), there.lagrangian_hessian())
        is_accepted = finite & search.allows(rise) & (is_quadratic | ~search.is_leap)
        state = state._replace(point=point.noting(trial, finite))

        # Far away, a user's ODE solver may never return, so a black box gets no first leap.
        is_quadratic = jnp.where(at_start, not task.spec.is_black_box, is_quadratic)
        moved = _move(task, state, trial, there, rise, is_quadratic)
        is_feasible, c = _is_nearly_feasible(task, moved), there.constraints
        is_restored = is_feasible | (violation(c, search.weights) <= memory.goal)
        moved = select(memory.is_restoring & is_restored & has_objective, moved.restored(), moved)
        moved = select(at_start & ~has_objective & ~is_feasible, moved.restoring(), moved)
        status = first_that_holds(
            (jnp.any(Box(c.lower, c.upper).invalid), Status.INVALID_BOUNDS),
            (~has_constraints | (is_feasible & ~has_objective), Status.NONFINITE_START),
        )
        moved = moved._replace(point=update(moved.point, status=status))
        return select(at_start | is_accepted, moved, self._reject(task, state, there, rise))

    def _reject(self, task: Task, state: SqpState, there: Local, rise: Array) -> SqpState:
        """Bend the step back to the constraints; or else halve it, or plan another."""
        point, search, face, memory = state.point, state.search, state.face, state.memory
        shorter = update(search, length=search.length / 2, snap=0, rejections=search.rejections + 1)
        is_spent = shorter.rejections > self.max_half
        is_spent |= jnp.all(point.x + shorter.length * search.direction == point.x)
        failure = state.diagnosed.failure(Status.LINE_SEARCH_FAILED)
        halved = state._replace(search=shorter).ended(is_spent, failure)
        is_stuck = (is_spent | (shorter.rejections > _STUCK_AFTER)) & ~memory.is_restoring
        halved = select(is_stuck & ~_is_nearly_feasible(task, state), state.restoring(), halved)

        probes = plus_one_if(search.is_probe, state.replan.probes)
        aside = jnp.where(probes < _PROBES, -state.replan.aside / 2, 0)
        again = update(
            state,
            search=update(search, ready=False),
            memory=update(memory, is_quadratic=False),
            replan=update(state.replan, aside=aside, probes=probes),
        )
        constraints = state.local.constraints
        bent, is_due = search.corrected(face.found, face.size, constraints, there.constraints, rise)
        is_due &= ~search.is_leap & ~memory.is_restoring
        otherwise = select(search.is_leap | search.is_probe, again, halved)
        return select(is_due, state._replace(search=bent), otherwise)


def _move(
    task: Task, state: SqpState, trial: Trial, there: Local, rise: Array, is_quadratic: Array
) -> SqpState:
    point, search, memory, here = state.point, state.search, state.memory, state.local
    length = search.length * search.scaled_norm
    # The radius doubles after a long step that gained half of what a quadratic would.
    grows = (length > memory.radius / 4) & (rise < search.length * search.slope / 4)
    radius = jnp.where(search.rejections > 0, length, jnp.where(grows, 2, 1) * memory.radius)
    is_exact = _is_short(state) | (not there.is_squares)
    if there.is_squares and not defers_second_order(task):
        is_exact |= jnp.all(there.hess[SECOND_ORDER] == 0)
    sides = state.face.sides[len(point.x) :]
    before, after = (local.constraints.gaps(sides) for local in (here, there))
    is_tiny = (length <= task.eps**0.5) & (search.length == 1)
    return update(
        state,
        point=update(
            point,
            **trial._asdict(),
            nit=plus_one_if(point.nfev > 1, point.nit),
            nhev=point.nhev + 1,
            shift=search.shift,
            step_length=search.length,
        ),
        local=there,
        search=update(search, ready=False),
        progress=state.diagnosed,
        last_step=trial.x - point.x,
        memory=update(
            memory,
            radius=jnp.maximum(radius, _LEAST_RADIUS),
            weights=search.weights,
            hess=here.lagrangian_hessian(not defers_second_order(task)),
            is_quadratic=is_quadratic,
            is_stalled=is_tiny & (after > before / 2),
            is_exact=is_exact,
        ),
        replan=update(Replan.first(point.x), shift=_damping(task, state, rise)),
    )


def _damping(task: Task, state: SqpState, rise: Array) -> Array:
    """The least shift at the next iterate. It could hide a long step, so the last have none."""
    search, progress = state.search, state.diagnosed
    ratio = rise / (search.length * search.slope / 2)
    damping = next_damping(search.shift, ratio, progress.min_eigenvalue, task.zero_curvature)
    return jnp.where((search.scaled_norm < task.eps ** (1 / 3)) | (progress.idle > 0), 0, damping)


def _is_short(state: SqpState) -> Array:
    search = state.search
    return (search.length * search.scaled_norm <= _EXACT_WITHIN) & (search.length > 0)


def _barely_differ(before: Array, after: Array) -> Array:
    root = jnp.sqrt(jnp.abs(jnp.diagonal(before)))
    size = root[:, None] * root[None] + jnp.abs(before)
    return jnp.all(jnp.abs(after - before) <= _QUADRATIC * size)


def _is_nearly_feasible(task: Task, state: SqpState) -> Array:
    constraints = state.local.constraints
    tolerance = Tolerance.at(task, constraints, state.point.x, state.diagnosed.unit)
    return jnp.all(jnp.abs(constraints.misses()) <= tolerance.slack)
