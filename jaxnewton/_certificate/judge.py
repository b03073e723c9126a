"""The last word on every solve: whether it is a success, and if not, which parameters to blame.

A claimed minimum is put to the certificate's probes. A point that is refuted, or was never claimed,
gets a walk along its flattest direction. Both ask for evaluations as a method does.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnewton._certificate import probes
from jaxnewton._certificate.final_curvature import FinalCurvature
from jaxnewton._certificate.flatness import Walk, terrain_of
from jaxnewton._certificate.one_sided import OneSided
from jaxnewton._certificate.probes import Certificate
from jaxnewton._problem.task import Point, Query, Request, Task, Trial
from jaxnewton._status import Course, Status, first_that_holds, is_one_of, is_success
from jaxnewton._steps.scales import size_of_terms
from jaxnewton._tracing.types import select, update

# In `Verdict.active`, a parameter that a kink holds.
ON_KINK = 2
# A parameter is named if it changes by this share of the one that changes most.
_INVOLVED = 1e-2
# A parameter has not moved if by under the first share of its start, and vanishes under the second.
_UNMOVED, _VANISHED = 1e-3, 1e-3
# The funnel of a normal likelihood with exact data is slow: `maxiter` may leave sd at 1e-3.
_PLUNGED = 1e-2
_DEGENERATE = (Status.SINGULAR, Status.NO_MINIMUM)
# Rounding noise on a plateau can cause these. They stand unless the walk finds one.
_AMBIGUOUS = (
    Status.LINE_SEARCH_FAILED,
    Status.INDEFINITE,
    Status.SINGULAR_STEP,
    Status.WRONG_SPARSITY,
)


class Verdict(NamedTuple):
    point: Point
    # For each parameter: the `Course` by which it takes part in the failure, or 0. A success
    # marks those that are on a kink.
    suspects: Array
    # With bounds, for each parameter: -1 if its lower bound holds it, 1 if its upper does,
    # `ON_KINK`, or 0.
    active: Array | None
    # For each parameter on a kink, a distance that takes it clear to either side. Otherwise zero.
    kinks: Array | None = None


class Inquiry(NamedTuple):
    final: FinalCurvature
    # The direction in doubt, relative to the parameters' sizes.
    relative: Array
    certificate: Certificate
    walk: Walk
    sides: OneSided | None

    @classmethod
    def blank(cls, task: Task, x: Array) -> "Inquiry":
        final = FinalCurvature.blank(x, task.box is not None)
        sides = OneSided.begin(task, x, final) if task.holds_kinks else None
        return cls(final, jnp.zeros_like(x), Certificate.blank(task, x), Walk.blank(x), sides)


def begin(task: Task, point: Point, final: FinalCurvature) -> Inquiry:
    relative = jnp.where(is_success(point.status), final.flattest, final.heading) / final.size
    relative = relative if final.free is None else jnp.where(final.free, relative, 0)
    relative /= jnp.max(jnp.abs(relative))
    test = probes.begin(task, point, final)
    sides = OneSided.begin(task, point.x, final) if task.holds_kinks else None
    return Inquiry(final._replace(kinks=None), relative, test, Walk.blank(point.x), sides)


def ask(task: Task, point: Point, inquiry: Inquiry) -> Query:
    """The inquiry is over once this asks for nothing."""
    final, relative, test, walk, sides = inquiry
    is_claimed = is_success(point.status)
    probe = Query.at(probes.next_probe(task, point, final, test), Request.GRADIENT, test.is_open)
    if sides is not None:
        beside = Query.at(sides.next_probe(task, point, final), Request.GRADIENT)
        probe = select(sides.is_open, beside, probe)
    there = walk.next_point(task, point, relative * final.size)
    return select(
        is_claimed, probe, Query.at(there, Request.GRADIENT, _walks(point, inquiry) & walk.is_open)
    )


def ceiling(point: Point) -> Array:
    """The probes read gradients, and the walk reads values alone."""
    return jnp.where(is_success(point.status), jnp.inf, -jnp.inf)


def tell(
    task: Task, point: Point, inquiry: Inquiry, trial: Trial, hess: Array | None
) -> tuple[Point, Inquiry]:
    is_claimed = is_success(point.status)
    test = probes.tell(task, point, inquiry.final, inquiry.certificate, trial, hess)
    walked = inquiry._replace(walk=inquiry.walk.tell(trial.fun - point.fun))
    refuted = is_claimed & ~test.is_open & ~test.holds
    status = first_that_holds((refuted, Status.SINGULAR), otherwise=point.status)
    probed = inquiry._replace(certificate=test)
    if inquiry.sides is not None:
        passes, sides = inquiry.sides.tell(task, point, inquiry.final, trial)
        beside = is_claimed & inquiry.sides.is_open
        status = first_that_holds(
            (beside & ~passes, Status.LINE_SEARCH_FAILED), (beside, point.status), otherwise=status
        )
        probed = select(beside, inquiry._replace(sides=sides), probed)
    return update(point, status=status), select(is_claimed, probed, walked)


def conclude(task: Task, point: Point, inquiry: Inquiry, start: Array) -> Verdict:
    final, degenerate = inquiry.final, is_one_of(point.status, _DEGENERATE)
    terrain = terrain_of(task, point, inquiry.walk, size_of_terms(point.x, final.diagonal))
    status = first_that_holds(
        # Where it was only a NaN derivative that stopped the search, the walk shows no plateau.
        (inquiry.walk.is_open | (point.met_nan & ~degenerate), point.status),
        (terrain.plateau | (degenerate & terrain.one_sided), Status.NO_MINIMUM),
        (degenerate & terrain.level, Status.SINGULAR),
        otherwise=point.status,
    )
    point = update(point, status=status)
    suspects = _suspects(task, point, final, inquiry.relative, start)
    active = _active(task, point, final)
    if active is None or inquiry.sides is None:
        return Verdict(point, suspects, active)
    kinked = inquiry.sides.lengths > 0
    suspects = jnp.where(kinked & is_success(status), np.int8(1), suspects)
    return Verdict(
        point, suspects, jnp.where(kinked, np.int8(ON_KINK), active), inquiry.sides.lengths
    )


def _walks(point: Point, inquiry: Inquiry) -> Array:
    in_doubt = is_one_of(point.status, (*_DEGENERATE, *_AMBIGUOUS))
    return in_doubt & jnp.all(jnp.isfinite(inquiry.relative))


def _suspects(
    task: Task, point: Point, final: FinalCurvature, relative: Array, start: Array
) -> Array:
    involved = _involved(task, final, jnp.abs(relative))
    broken = ~jnp.isfinite(point.jac) | final.broken
    named = jnp.where(
        point.status == int(Status.NONFINITE_START),
        broken & jnp.isfinite(point.fun),
        involved
        & is_one_of(point.status, (Status.SINGULAR, Status.NO_MINIMUM, Status.SINGULAR_STEP)),
    )
    if task.box is not None:
        named |= task.box.invalid
    courses = jnp.where(named, _courses(task, point, final, start), 0)
    # As `log(sd)` does, f falls by as much for each further factor by which the parameter shrinks.
    plunges = (jnp.abs(point.x) < _PLUNGED * jnp.abs(start)) & (point.fun < 0)
    plunges &= point.jac * point.x > _VANISHED * jnp.abs(point.fun)
    plunges &= is_one_of(point.status, (Status.MAXITER, Status.LINE_SEARCH_FAILED, *_DEGENERATE))
    courses = jnp.where(jnp.any(plunges), 0, courses)
    return jnp.where(plunges, int(Course.VANISHES), courses).astype(jnp.int8)


def _courses(task: Task, point: Point, final: FinalCurvature, start: Array) -> Array:
    x, change = point.x, jnp.abs(point.x - start)
    is_open = True if task.box is None else jnp.isinf(task.box.room(x, x))
    has_moved = change > _UNMOVED * jnp.abs(start)
    is_flat = jnp.abs(final.diagonal) * final.size**2 <= task.eps * jnp.abs(point.fun)
    is_level = (final.diagonal == 0) & (point.jac == 0) & (point.status == int(Status.SINGULAR))
    return first_that_holds(
        (
            (is_flat & ~has_moved) | is_level,
            Course.NO_SLOPE,
        ),
        (has_moved & is_open & (x * (x - start) > 0), jnp.where(x < 0, Course.FALLS, Course.GROWS)),
        (jnp.abs(x) < _VANISHED * jnp.abs(start), Course.VANISHES),
        otherwise=Course.LEVELS_OFF,
    )


def _involved(task: Task, final: FinalCurvature, relative: Array) -> Array:
    """Those that the direction moves; and where they cancel, those that it takes to do so."""
    effect = relative * final.size * jnp.sqrt(jnp.abs(final.diagonal))
    moved, matters = relative >= _INVOLVED, effect > _INVOLVED * jnp.max(effect)
    cancels = (jnp.abs(final.min_eigenvalue) <= task.eps**0.25) & jnp.any(
        matters & (relative > 1 / 2)
    )
    return moved | (cancels & matters)


def _active(task: Task, point: Point, final: FinalCurvature) -> Array | None:
    if task.box is None or final.free is None:
        return None
    side = jnp.where(point.x <= task.box.lower, -1, jnp.where(point.x >= task.box.upper, 1, 0))
    return jnp.where(final.free, 0, side).astype(jnp.int8)
