"""The last word on every solve: whether it is a success, and if not, which parameters to blame."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnewton._methods.base import Point, Survey, Task
from jaxnewton._methods.steps.units import size_of_terms
from jaxnewton._methods.verdict.certificate import is_certified
from jaxnewton._methods.verdict.flatness import explore
from jaxnewton._status import Status, first_that_holds, is_one_of, is_success
from jaxnewton._tracing.types import update

# A parameter is named if it changes by this share of the one that changes most.
_INVOLVED = 1e-2
# Rounding noise on a plateau can cause these. They stand unless the walk finds one.
_AMBIGUOUS = (
    Status.LINE_SEARCH_FAILED,
    Status.INDEFINITE,
    Status.SINGULAR_STEP,
    Status.WRONG_SPARSITY,
)


class Verdict(NamedTuple):
    point: Point
    # For each parameter: the sign with which it takes part in the failure, or 0.
    suspects: Array
    # With bounds, for each parameter: -1 if its lower bound holds it, 1 if its upper does, or 0.
    active: Array | None


def judge(task: Task, point: Point, survey: Survey) -> Verdict:
    claimed = is_success(point.status)
    refuted = claimed & ~is_certified(task, point, survey, claimed)
    status = first_that_holds((refuted, Status.SINGULAR), otherwise=point.status)

    relative = jnp.where(claimed, survey.flattest, survey.heading) / survey.size
    relative = relative if survey.free is None else jnp.where(survey.free, relative, 0)
    relative /= jnp.max(jnp.abs(relative))
    degenerate = is_one_of(status, (Status.SINGULAR, Status.NO_MINIMUM))
    walks = (degenerate | is_one_of(status, _AMBIGUOUS)) & jnp.all(jnp.isfinite(relative))
    terms = size_of_terms(point.x, survey.diagonal)
    terrain = explore(task, point, relative * survey.size, terms, walks)
    status = first_that_holds(
        (~walks, status),
        (terrain.plateau | (degenerate & terrain.one_sided), Status.NO_MINIMUM),
        (degenerate & terrain.level, Status.SINGULAR),
        otherwise=status,
    )
    point = update(point, status=status)
    return Verdict(point, _suspects(task, point, survey, relative), _active(task, point, survey))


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
