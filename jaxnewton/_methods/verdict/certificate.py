"""Test a claimed minimum by the final point alone.

A Hessian can be positive by rounding, or by a curvature that vanishes a step further on. So step
both ways, until the quadratic model rises clear of rounding and of the Newton step, and compare the
change in the gradient with the model's. Where they agree the model holds over a region that
contains its own minimum, which is Kantorovich's condition for a true one.

Two directions are tried. The first moves every parameter, and shows one that has lost its effect.
The second is the flattest, and shows a combination that has none.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnewton._methods.base import Point, Survey, Task
from jaxnewton._methods.steps.units import size_of_terms
from jaxnewton._problem.box import clip
from jaxnewton._problem.problem import ROUNDINGS, Route
from jaxnewton._status import Status
from jaxnewton._tracing.types import select, update, vary

# A probe is at least this many Newton steps long.
_BEYOND_STEP = 3
# The gradient's change may differ from the model's by this share. False minima miss by 0.5 or more.
_TOLERANCE = 0.25
# Rounding is only estimated, so a probe that fails is tried at other lengths: these are its
# energies, as powers of 1/eps. These must agree more closely, or noise could pass by chance.
_LADDER = np.array([0, 1, -1, 2, -2, 3, 4]) / 4
_STRICT_TOLERANCE = 0.05
# Where two smooth pieces meet, one side agrees this well, and the other within this factor.
_EXACT = 1e-3
_PIECE_RATIO = 100
# A stopping rule that left more than this share of f to gain asked for no certificate of the step.
_LOOSE_STOP = 1e-5
# A Hessian that is not our own may be approximate. A probe this much shorter stands in for it.
_SHORTER = 8


class _Side(NamedTuple):
    # How much more than the model's the gradient changes, as a share of that, for each parameter.
    excess: Array
    # f jumps upwards, or its domain ends. Then the other side alone can show a minimum.
    is_wall: Array


class _Progress(NamedTuple):
    # Directions that have passed, and attempts on the next one.
    passed: Array
    attempts: Array
    # An attempt takes two turns, one a side, so that the objective is compiled only once.
    halfway: Array
    first: _Side


def is_certified(task: Task, point: Point, survey: Survey, wanted: Array) -> Array:
    """Whether the quadratic model holds around the point. It probes only if `wanted`."""
    free, recipe = survey.free, task.problem.recipe
    only = lambda v: v if free is None else jnp.where(free, v, 0)
    curvature = jnp.abs(survey.diagonal)
    axes = only(_signs(point.x) / jnp.sqrt(curvature))
    usual, least = _energies(task, point, survey)
    flattest = only(survey.flattest)
    flattest *= lax.rsqrt(survey.lowest * jnp.sum(curvature * flattest * flattest))
    ladder = jnp.asarray(task.eps**-_LADDER, point.x.dtype)

    def probe(step: Array, along_axes: Array) -> _Side:
        there = clip(task.box, point.x + step)
        moved = there - point.x
        if recipe.hessian is Route.GIVEN or recipe.hessian_step:
            ends = jnp.stack([there, clip(task.box, point.x + moved / _SHORTER)])
            (fun, _), (jac, nearer) = lax.map(task.problem.value_and_gradient, ends)
            model = _SHORTER * only(nearer - point.jac)
        else:
            (fun, jac), model = task.problem.value_and_gradient(there), only(survey.times(moved))
        error, bend = only(jac - point.jac) - model, jnp.sum(moved * model)
        excess = jnp.where(
            along_axes, only(error / (curvature * step)), jnp.sum(moved * error) / bend
        )
        least_bend: Array | int = 0
        if not survey.is_factorised:
            # Products made of rounding noise do not repeat the curvature that they once showed.
            least_bend = jnp.maximum(survey.lowest, 0) * jnp.sum(curvature * moved * moved) / 2
        excess = jnp.where(bend > least_bend, excess, -1)
        if task.box is not None:
            cut_off = jnp.all(task.box.blocks(point.x, step) | (step == 0))
            excess = jnp.where(cut_off, 0, excess)
        return _Side(excess, ~(fun - point.fun <= _PIECE_RATIO * jnp.maximum(bend, usual)))

    def attempt(progress: _Progress) -> _Progress:
        along_axes, factor = progress.passed == 0, ladder[progress.attempts]
        step = jnp.sqrt(jnp.maximum(usual * factor, least)) * jnp.where(along_axes, axes, flattest)
        if recipe.hessian is Route.DIFFERENCES:
            # Over the step that measured it, even a Hessian made of noise would agree.
            shortest = only(ROUNDINGS * recipe.hessian_error * jnp.abs(point.x))
            longer = along_axes & (jnp.abs(step) < shortest)
            step = jnp.where(longer, jnp.copysign(shortest, step), step)
        side = probe(jnp.where(progress.halfway, -step, step), along_axes)
        ahead, behind = progress.first.excess, side.excess
        worse = jnp.maximum(jnp.abs(ahead), jnp.abs(behind))
        smooth = worse <= jnp.where(progress.attempts > 0, _STRICT_TOLERANCE, _TOLERANCE)
        pieced = jnp.minimum(jnp.abs(ahead), jnp.abs(behind)) <= _EXACT
        pieced &= (1 + jnp.minimum(ahead, behind) > 1 / _PIECE_RATIO) & (worse < _PIECE_RATIO)
        agrees = jnp.all(smooth | pieced)
        if survey.is_factorised:
            agrees |= progress.first.is_wall & jnp.all(jnp.abs(behind) <= _EXACT)
            agrees |= side.is_wall & jnp.all(jnp.abs(ahead) <= _EXACT)
        # An error far below the least curvature cannot matter along the flattest direction either.
        ample = jnp.all(worse <= _STRICT_TOLERANCE * survey.lowest)
        judged = update(
            progress,
            passed=progress.passed + jnp.where(agrees, jnp.where(ample, 2, 1), 0),
            attempts=jnp.where(agrees, 0, progress.attempts + 1),
        )
        after = select(progress.halfway, judged, progress)
        return update(after, halfway=~progress.halfway, first=side)

    nothing_free = False if free is None else ~jnp.any(free)
    passed, no = jnp.where(nothing_free, jnp.int32(2), jnp.int32(0)), jnp.bool_(False)
    start = _Progress(passed, jnp.int32(0), no, _Side(jnp.zeros_like(point.x), no))
    end = lax.while_loop(
        lambda progress: wanted & (progress.passed < 2) & (progress.attempts < len(_LADDER)),
        attempt,
        vary(start, recipe.objective.varying_axes),
    )
    return end.passed >= 2


def _energies(task: Task, point: Point, survey: Survey) -> tuple[Array, Array]:
    """`d' H d` for a probe `d`: the first to try, and the least that shows anything."""
    magnitude = jnp.abs(point.fun)
    terms = size_of_terms(point.x, survey.diagonal)
    noise = (ROUNDINGS * task.problem.recipe.gradient_error) ** 2 * (terms + magnitude)
    loose = (point.status != int(Status.CONVERGED)) & (
        survey.decrement > _LOOSE_STOP * (magnitude + task.fscale)
    )
    least = jnp.maximum(noise, jnp.where(loose, 0, _BEYOND_STEP**2 * survey.decrement))
    # Where f is nearly zero, the rounding of x sets the distance.
    size_of_f = magnitude + task.eps**0.5 * size_of_terms(survey.size, survey.diagonal)
    return jnp.maximum(ROUNDINGS * task.eps * size_of_f, least), least


def _signs(x: Array) -> Array:
    """Fixed numbers of either sign, from 1/2 to 1 in size, with no pattern."""
    draws = np.random.default_rng(1).uniform(-0.5, 0.5, x.size)
    return jnp.asarray(draws + np.copysign(0.5, draws), x.dtype)
