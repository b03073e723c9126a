"""The parts of a trust-region step (Nocedal and Wright, chapter 4), for a region that is a box.

    minimise  m(s) = f + g's + s'Bs / 2   subject to  |s[i]| <= radius[i]

The ratio rho = (f(x) - f(x + s)) / (m(0) - m(s)) then sets the next radius.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnewton._problem.box import Box
from jaxnewton._problem.problem import ROUNDINGS
from jaxnewton._problem.task import Point, Task
from jaxnewton._steps.active_set import ActiveSet
from jaxnewton._steps.scales import scaled_norm

# The region shrinks for a rho below the first, and grows above the second.
POOR, _GOOD = 0.1, 0.6
# The shifts that are tried: an upper bound, divided by 1.2 ** k for k below 256.
_SHIFT_FACTOR, _SHIFT_POWERS = 1.2, 256


class Region(NamedTuple):
    radius: Array
    # A change of modest effect in each parameter.
    scale: Array

    @classmethod
    def first(cls, task: Task, point: Point, diagonal: Array) -> "Region":
        """A scale of 1 suits a logarithm, but not a parameter in the units of data near 1e8.

        So it is kept above 1/100 of a standard error, and below 100 moves that would double f.
        """
        x, own, error = point.x, jnp.abs(point.x), lax.rsqrt(jnp.abs(diagonal))
        move = error * jnp.sqrt(jnp.abs(point.fun) + task.fscale)
        least = jnp.minimum(error / 100, jnp.where(x == 0, jnp.inf, 0.2 * own))
        most = jnp.maximum(own, 100 * move)
        if task.box is not None:
            gap = jnp.minimum(x - task.box.lower, task.box.upper - x)
            most = jnp.minimum(most, jnp.where(gap > 0, jnp.maximum(gap, error), move))
        scale = jnp.where((error > 0) & jnp.isfinite(error), jnp.clip(1, least, most), 1)
        return cls(scale, scale)

    def after(self, s: Array, x: Array, rho: Array, eps: float) -> "Region":
        """Algorithm 4.1, side by side. A side that `s` did not use halves, down to |x| / 5."""
        radius, scale = self
        # A step that is lost in rounding must not close the region.
        shrunk = radius * jnp.maximum(scaled_norm(radius, s), eps**0.25)
        shrunk *= jnp.where(rho > 0, 0.5, 0.25)
        grown = jnp.maximum(jnp.minimum(2 * radius, scale), 3 * jnp.abs(s))
        most = jnp.maximum(jnp.maximum(radius / 2, grown), jnp.maximum(0.2 * jnp.abs(x), scale))
        kept = jnp.minimum(jnp.where(rho > _GOOD, jnp.maximum(radius, grown), radius), most)
        return Region(jnp.where(rho < POOR, shrunk, kept), scale)


def predicted_fall(g: Array, b: Array, s: Array) -> Array:
    """m(0) - m(s)."""
    return -jnp.sum(s * (g + jnp.sum(b * s, -1) / 2))


def bfgs_update(b: Array, s: Array, y: Array, is_downhill: Array) -> Array:
    """B - Bss'B / s'Bs + yy' / s'y, with Powell's damping of y (Procedure 18.2).

    Far from the minimum all curvatures fall together, which BFGS alone is slow to follow. So a
    step downhill first multiplies B by the root of s'y / s'Bs, kept between 0.1 and 1.
    """
    bs = jnp.sum(b * s, -1)
    sbs = jnp.sum(s * bs)
    share = jnp.sum(s * y) / sbs
    shrink = jnp.where(is_downhill, jnp.sqrt(jnp.clip(share, 0.1, 1)), 1)
    bs, sbs, share = shrink * bs, shrink * sbs, share / shrink
    y = jnp.where(share < 0.2, bs + 0.8 / (1 - share) * (y - bs), y)
    return shrink * b - bs[:, None] * bs / sbs + y[:, None] * y / jnp.sum(s * y)


def solve_subproblem(
    task: Task, point: Point, b: Array, radius: Array, unit: Array
) -> tuple[Array, Array]:
    """A step within the region and the bounds; and Newton's step, for the test of convergence."""
    box, diagonal = task.box, task.curvature.diagonal(b)

    def attempt(last: tuple[Array, ...]) -> tuple[Array, ...]:
        """The second attempt also holds those that the first would take through their bounds."""
        attempts, blocked, _, newton = last
        active = ActiveSet.at(task, point, diagonal, unit, blocked)
        step, whole = _least_shifted(task, point.jac, b, radius, active)
        blocked = blocked if box is None else box.blocks(point.x, step) & ~box.fixed
        following = jnp.where((attempts > 0) | ~jnp.any(blocked), 2, 1).astype(jnp.int32)
        return following, blocked, step, jnp.where(attempts > 0, newton, whole)

    first: tuple[Array, ...] = jnp.int32(0), jnp.zeros_like(point.x, bool), radius, radius
    step, newton = lax.while_loop(lambda last: last[0] < 2, attempt, first)[2:]
    return step if box is None else _near_bounds(box, point, b, step, task.eps), newton


def _least_shifted(
    task: Task, g: Array, b: Array, radius: Array, active: ActiveSet
) -> tuple[Array, Array]:
    """Solve (DBD + shift I) p = -Dg with D = diag(radius), for the least shift with |p| <= 1.

    It is found by bisection of its logarithm. Returns Dp, and the same for a shift of 0.
    """
    scaled = active.matrix(task.curvature, b * radius[:, None] * radius)
    slope = active.only(g) * radius
    steepest = jnp.max(jnp.abs(slope))
    safe = steepest * slope.size**0.5

    def attempt(last: tuple[Array, ...]) -> tuple[Array, ...]:
        power, fitting, failing, inside, whole = last
        is_first = power == _SHIFT_POWERS
        shift = jnp.where(is_first, 0, safe * jnp.exp(-math.log(_SHIFT_FACTOR) * power))
        solved, pivots = task.curvature.factor_solve(scaled, shift + 0 * radius, -slope[None])
        fits = jnp.all(pivots > 0) & (jnp.max(jnp.abs(solved)) <= 1)
        fitting, failing = jnp.where(fits, power, fitting), jnp.where(fits, failing, power)
        inside, whole = jnp.where(fits, solved[0], inside), jnp.where(is_first, solved[0], whole)
        return jnp.floor((fitting + failing) / 2), fitting, failing, inside, whole

    top = jnp.full_like(safe, _SHIFT_POWERS)
    downhill = jnp.where(steepest > 0, -slope / steepest, 0)
    first: tuple[Array, ...] = top, jnp.full_like(safe, -1), top, downhill, downhill
    inside, whole = lax.while_loop(lambda last: last[2] - last[1] > 1, attempt, first)[3:]
    approach = jnp.clip(active.whole(jnp.zeros_like(radius)), -radius, radius)
    return active.only(inside * radius, approach), active.whole(whole * radius)


def _near_bounds(box: Box, point: Point, b: Array, step: Array, eps: float) -> Array:
    descends = lambda s: predicted_fall(point.jac, b, box.clip(point.x + s) - point.x) > 0
    room = box.room(point.x, step)
    # Clipping may turn a step uphill. Then it ends at the first bound instead.
    shares = jnp.where((room > 0) & (step != 0), room / jnp.abs(step), 1)
    short = step * jnp.minimum(jnp.min(shares), 1) * (1 + ROUNDINGS * eps)
    step = jnp.where(descends(step), step, short)
    # A step of 90% of the way to a bound goes all the way. A standard deviation would otherwise
    # creep towards 0 until its gradient is all rounding.
    onto = jnp.where(jnp.abs(step) >= 0.9 * room, 2 * step, step)
    return jnp.where(descends(onto), onto, step)
