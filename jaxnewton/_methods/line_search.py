"""A planned step, and the tests that a trial point along it must pass."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnewton._certificate.progress import Progress
from jaxnewton._problem.arrow import ArrowSpec
from jaxnewton._problem.problem import ROUNDINGS
from jaxnewton._problem.task import Point, Task, Trial
from jaxnewton._steps.kinks import Kinks
from jaxnewton._steps.wolfe import SUFFICIENT_DECREASE
from jaxnewton._tracing.types import update

# A quadratic has still fallen when its slope has turned this far upwards, relative to the first.
_OVERSHOOT = 0.8
# A step is long from this share of the parameters' sizes.
_LONG = 0.01
# Across an inflection, the mean slope may lie outside those at the ends by this share.
_INFLECTION = 0.5


class Search(NamedTuple):
    """The planned step: the next trial is `x + length * direction`."""

    ready: Array
    direction: Array
    # The length of `direction`, relative to the sizes of the parameters.
    scaled_norm: Array
    length: Array
    shift: Array
    # A change in f below this may be rounding error.
    noise: Array
    rejections: Array
    # The iterates have stagnated, and the direction is a guess that need not lead downhill.
    probing: Array
    # Parameters on a bound that the step would cross, to be held while it is planned again.
    blocked: Array | None
    kinks: Kinks | None
    # The parameters whose bounds are yet to be tested before the solve converges.
    untested: Array | None

    @classmethod
    def at_start(cls, task: Task, x: Array) -> "Search":
        zero, yes, none = jnp.zeros((), x.dtype), jnp.bool_(True), jnp.int32(0)
        blocked = None if task.box is None else jnp.zeros_like(x, bool)
        kinks = Kinks.none_at(x) if task.holds_kinks else None
        return cls(
            yes,
            jnp.zeros_like(x),
            zero,
            zero,
            zero,
            zero,
            none,
            ~yes,
            blocked,
            kinks,
            blocked if task.holds_kinks else None,
        )


class Change(NamedTuple):
    """Over a step s: `f(x + s) - f(x)`, `g(x)'s` and `g(x + s)'s`."""

    rise: Array
    here: Array
    there: Array

    @classmethod
    def over(cls, task: Task, point: Point, trial: Trial) -> "Change":
        here, there = (slope_along(end.jac, trial.x - point.x, task) for end in (point, trial))
        return cls(trial.fun - point.fun, here, there)


def slope_along(gradient: Array, step: Array, task: Task) -> Array:
    # On a bound that holds its parameter, the gradient may be infinite.
    terms = gradient * step
    return jnp.sum(terms if task.box is None else jnp.where(step == 0, 0, terms))


def away_from_bound(task: Task, point: Point, search: Search, size: Array) -> Search:
    """A probe that moves some of the `untested` inwards, and is taken only if f is lower.

    In `where(shape == 0, limit, formula)`, autodiff's slope on a bound at 0 is that of `limit`,
    which does not depend on the shape. Only values show that the multiplier has the wrong sign.
    """
    assert task.box is not None and search.untested is not None and search.kinks is not None
    first = _probed(task, search)[0]
    length = task.eps**0.25 * jnp.fmin(
        size, (jnp.abs(point.fun) + task.fscale) / jnp.abs(point.jac)
    )
    direction = jnp.where(first, jnp.where(point.x <= task.box.lower, length, -length), 0)
    kinks = update(search.kinks, hops=False)
    return update(search, direction=direction, length=1, probing=True, kinks=kinks)


def still_untested(task: Task, point: Point, search: Search, hess: Any, probe: Trial) -> Array:
    """After a probe from `away_from_bound` that was not taken."""
    assert search.untested is not None
    probed, are_many = _probed(task, search)
    if are_many is not False:
        # In the sum, one member's fall could hide behind the others' rises. Its slopes show it.
        step, diagonal = probe.x - point.x, task.curvature.diagonal(hess)
        probed &= ~are_many | (step * probe.jac > diagonal * step * step / 2)
    return search.untested & ~probed


def _probed(task: Task, search: Search) -> tuple[Array, Array | bool]:
    """The first that is untested; but first, in an arrow, one of every member's at a time."""
    assert search.untested is not None
    first = search.untested & (jnp.cumsum(search.untested) == 1)
    if not isinstance(task.spec, ArrowSpec):
        return first, False
    arrow = task.spec.arrow
    column = np.arange(arrow.size, dtype=np.int32) == search.rejections
    are_many = search.rejections < arrow.width
    return jnp.where(are_many, search.untested & arrow.seed(jnp, column), first), are_many


def has_fallen(task: Task, point: Point, search: Search, trial: Trial) -> Array:
    """Armijo's test, `rise <= c g's`; or, where rounding hides the fall, one on the slopes."""
    direction, length, noise = search.direction, search.length, search.noise
    if task.box is not None:
        clipped = task.box.is_on(trial.x)
        direction = jnp.where(clipped, (trial.x - point.x) / length, direction)
    slope, rise = slope_along(point.jac, direction, task), trial.fun - point.fun
    visibly = (rise < 0) & (rise <= SUFFICIENT_DECREASE * length * slope)
    overshoots = slope_along(trial.jac, direction, task) > -_OVERSHOOT * slope
    # A step of a few roundings overshoots by chance.
    barely_moves = jnp.all(jnp.abs(trial.x - point.x) <= ROUNDINGS * task.eps * jnp.abs(point.x))
    return visibly | ((-slope <= noise) & (rise <= noise) & (barely_moves | ~overshoots))


def is_noise(task: Task, point: Point, search: Search, progress: Progress, trial: Trial) -> Array:
    """Whether diverging iterates have reached rounding noise, where lower values mean nothing.

    On a smooth tail, such as that of `exp(-x)`, the rise lies between `here` and `there`.
    """
    rise, here, there = Change.over(task, point, trial)
    gap = jnp.abs(rise - (here + there) / 2) - jnp.abs(there - here) / 2 + _INFLECTION * here
    # A long step back may cross a minimum that was overshot, and prove nothing.
    step, sizes = trial.x - point.x, jnp.abs(point.x) + progress.unit
    outwards = jnp.sum(jnp.where(sizes > 0, (point.x / sizes) * (step / sizes), 0)) > 0
    telling = (outwards | (search.rejections > 1)) & jnp.isfinite(gap) & (here < 0)
    # Nor does a long, shifted step that falls: off a saddle, f may outrun its slopes.
    telling &= ~((search.shift > 0) & (rise < 0) & (search.length * search.scaled_norm > _LONG))
    return progress.is_in_tail(task, point.fun) & telling & (gap > search.noise)


def falls_too_far(
    task: Task, point: Point, search: Search, progress: Progress, trial: Trial
) -> Array:
    """Whether a long step, where f is nearly flat, gains over twice what its slopes allow.

    Far out, many formulas are mostly rounding noise. A real cliff is reached by shorter steps.
    """
    rise, here, there = Change.over(task, point, trial)
    steepest = jnp.where(search.shift > 0, jnp.minimum(here, there), here)
    is_long = (search.length * search.scaled_norm > _LONG) & ~search.probing
    falls = rise < 2 * steepest - search.noise
    return progress.has_little_left(task, point.fun) & is_long & falls
