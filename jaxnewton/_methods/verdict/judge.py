"""The last word on every solve: whether it is a success, and if not, which parameters to blame.

A claimed minimum is put to the certificate's probes. A point that is refuted, or was never claimed,
gets a walk along its flattest direction. Both ask for evaluations as a method does.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnewton._methods.base import Point, Query, Request, Survey, Task, Trial
from jaxnewton._methods.steps.units import size_of_terms
from jaxnewton._methods.verdict import certificate
from jaxnewton._methods.verdict.certificate import Certificate
from jaxnewton._methods.verdict.flatness import Walk, terrain_of
from jaxnewton._methods.verdict.one_sided import OneSided
from jaxnewton._status import Status, first_that_holds, is_one_of, is_success
from jaxnewton._tracing.types import select, update

# In `Verdict.active`, a parameter that a kink holds.
ON_KINK = 2
# A parameter is named if it changes by this share of the one that changes most.
_INVOLVED = 1e-2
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
    # For each parameter: the sign with which it takes part in the failure, or 0. A success
    # marks those that are on a kink.
    suspects: Array
    # With bounds, for each parameter: -1 if its lower bound holds it, 1 if its upper does,
    # `ON_KINK`, or 0.
    active: Array | None
    # For each parameter on a kink, a distance that takes it clear to either side. Otherwise zero.
    kinks: Array | None = None


class Inquiry(NamedTuple):
    survey: Survey
    # The direction in doubt, relative to the parameters' sizes.
    relative: Array
    certificate: Certificate
    walk: Walk
    sides: OneSided | None

    @classmethod
    def blank(cls, task: Task, x: Array) -> "Inquiry":
        survey = Survey.blank(x, task.box is not None)
        sides = OneSided.begin(task, x, survey) if task.holds_kinks else None
        return cls(survey, jnp.zeros_like(x), Certificate.blank(task, x), Walk.blank(x), sides)


def begin(task: Task, point: Point, survey: Survey) -> Inquiry:
    relative = jnp.where(is_success(point.status), survey.flattest, survey.heading) / survey.size
    relative = relative if survey.free is None else jnp.where(survey.free, relative, 0)
    relative /= jnp.max(jnp.abs(relative))
    test = certificate.begin(task, point, survey)
    sides = OneSided.begin(task, point.x, survey) if task.holds_kinks else None
    return Inquiry(survey._replace(kinks=None), relative, test, Walk.blank(point.x), sides)


def ask(task: Task, point: Point, inquiry: Inquiry) -> Query:
    """The inquiry is over once this asks for nothing."""
    survey, relative, test, walk, sides = inquiry
    probes = is_success(point.status)
    probe = Query.at(
        certificate.next_probe(task, point, survey, test), Request.GRADIENT, test.is_open
    )
    if sides is not None:
        beside = Query.at(sides.next_probe(task, point, survey), Request.GRADIENT)
        probe = select(sides.is_open, beside, probe)
    there = walk.next_point(task, point, relative * survey.size)
    return select(
        probes, probe, Query.at(there, Request.GRADIENT, _walks(point, inquiry) & walk.is_open)
    )


def hear(
    task: Task, point: Point, inquiry: Inquiry, trial: Trial, hess: Array | None
) -> tuple[Point, Inquiry]:
    probes = is_success(point.status)
    test = certificate.hear(task, point, inquiry.survey, inquiry.certificate, trial, hess)
    walked = inquiry._replace(walk=inquiry.walk.hear(trial.fun - point.fun))
    refuted = probes & ~test.is_open & ~test.holds
    status = first_that_holds((refuted, Status.SINGULAR), otherwise=point.status)
    probed = inquiry._replace(certificate=test)
    if inquiry.sides is not None:
        passes, sides = inquiry.sides.hear(task, point, inquiry.survey, trial)
        beside = probes & inquiry.sides.is_open
        status = first_that_holds(
            (beside & ~passes, Status.LINE_SEARCH_FAILED), (beside, point.status), otherwise=status
        )
        probed = select(beside, inquiry._replace(sides=sides), probed)
    return update(point, status=status), select(probes, probed, walked)


def conclude(task: Task, point: Point, inquiry: Inquiry) -> Verdict:
    survey, degenerate = inquiry.survey, is_one_of(point.status, _DEGENERATE)
    terrain = terrain_of(task, point, inquiry.walk, size_of_terms(point.x, survey.diagonal))
    status = first_that_holds(
        (inquiry.walk.is_open, point.status),
        (terrain.plateau | (degenerate & terrain.one_sided), Status.NO_MINIMUM),
        (degenerate & terrain.level, Status.SINGULAR),
        otherwise=point.status,
    )
    point = update(point, status=status)
    suspects = _suspects(task, point, survey, inquiry.relative)
    active = _active(task, point, survey)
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


def _suspects(task: Task, point: Point, survey: Survey, relative: Array) -> Array:
    involved = _involved(task, survey, jnp.abs(relative))
    # What runs away does so from zero.
    sides = jnp.where(point.x < 0, -1, 1)
    broken = ~jnp.isfinite(point.jac) | survey.broken
    named = jnp.where(
        point.status == int(Status.NONFINITE_START),
        broken & jnp.isfinite(point.fun),
        involved
        & is_one_of(point.status, (Status.SINGULAR, Status.NO_MINIMUM, Status.SINGULAR_STEP)),
    )
    if task.box is not None:
        named |= task.box.invalid
    return jnp.where(named, sides, 0).astype(jnp.int8)


def _involved(task: Task, survey: Survey, relative: Array) -> Array:
    """Those that the direction moves; and where they cancel, those that it takes to do so."""
    effect = relative * survey.size * jnp.sqrt(jnp.abs(survey.diagonal))
    moved, matters = relative >= _INVOLVED, effect > _INVOLVED * jnp.max(effect)
    cancels = (jnp.abs(survey.lowest) <= task.eps**0.25) & jnp.any(matters & (relative > 1 / 2))
    return moved | (cancels & matters)


def _active(task: Task, point: Point, survey: Survey) -> Array | None:
    if task.box is None or survey.free is None:
        return None
    side = jnp.where(point.x <= task.box.lower, -1, jnp.where(point.x >= task.box.upper, 1, 0))
    return jnp.where(survey.free, 0, side).astype(jnp.int8)
