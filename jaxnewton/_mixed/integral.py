"""A joint density with its random effects integrated out, for a search over its parameters."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnewton._mixed.derivatives import density_at
from jaxnewton._mixed.joint import Joint
from jaxnewton._mixed.mode import certify, find_mode
from jaxnewton._problem.box import Box
from jaxnewton._sparse.blocks import Blocks
from jaxnewton._status import Status, first_that_holds
from jaxnewton._tracing.types import update

# The limit on a bound is taken where the rest of the way changes the value by eps to this power, or
# by up to this factor less. Any nearer, the gradient would be lost in rounding.
_NEAR, _WINDOW = 0.5, 1000
_MAX_APPROACHES = 24
# A change of eps to this power shows a value that has no limit, as with a noise of 0.
_HOPELESS = -0.75
# Over the remaining Newton step, half the log-determinant may change by eps to this power. Towards
# a degenerate mode, or one at infinity, it changes by 1/4 or more.
_STEADY = 0.25


class Data(NamedTuple):
    """The arrays of a model."""

    arrays: list[Any]
    blocks: Blocks | None
    # Where the search for the mode starts.
    start: Any
    box: Box


class Evaluation(NamedTuple):
    """The negative log marginal likelihood at `theta`, and the random effects there."""

    value: Array
    gradient: Array
    mode: Array
    status: Array
    # Given `theta`.
    variances: Array
    # The mode's derivative in each entry of `theta`. Only the final evaluation has it.
    slopes: Array
    # On a bound where the joint is undefined, how far inside it was evaluated.
    offset: Array


def evaluate(joint: Joint, data: Data, theta: Array, is_final: Array) -> Evaluation:
    """On a bound where the joint is undefined, as at a variance of 0, the limit from inside."""
    eps, (lower, upper) = joint.objective.eps, data.box
    inwards = jnp.where(theta <= lower, 1, jnp.where(theta >= upper, -1, 0)).astype(theta.dtype)
    room = jnp.where(upper > lower, (upper - lower) / 2, jnp.inf)

    def attempt(last: _Approach) -> _Approach:
        found = _at(joint, data, theta + inwards * last.gaps, is_final)
        changes = jnp.where(last.gaps > 0, found.gradient * inwards * last.gaps, 0)
        size, is_first = jnp.abs(changes) / eps**_NEAR, last.attempts == 0
        too_far = size > 1
        too_near = (size < 1 / _WINDOW) & (inwards != 0) & last.may_grow
        # The gradient is all rounding on a bound as good as 0, such as 1e-8 in data of size 1000.
        is_tiny = jnp.abs(found.gradient * theta) < eps**_NEAR / _WINDOW
        is_tiny &= is_first & (theta != 0) & (inwards != 0) & (upper > lower)
        # The change goes as the gap for a variance, and as its square for a standard deviation.
        factor = jnp.clip(lax.rsqrt(size * _WINDOW**0.5), 1 / _WINDOW, _WINDOW)
        gaps = jnp.where(too_far | too_near, jnp.minimum(last.gaps * factor, room), last.gaps)
        failed = jnp.isnan(found.value) | jnp.any(jnp.abs(changes) > eps**_HOPELESS)
        # A variance that is far too large for the data leaves the mode undetermined.
        swamped = (found.status != int(Status.CONVERGED)) & (last.attempts < _MAX_APPROACHES // 4)
        gaps = jnp.where(failed, last.gaps / _WINDOW, gaps)
        tries_again = (is_first | swamped) & jnp.any(inwards != 0)
        goes_on = jnp.where(failed, tries_again, jnp.any((gaps != last.gaps) | is_tiny))
        is_last = last.attempts >= _MAX_APPROACHES
        value = jnp.where(failed | jnp.any(too_far), jnp.nan, found.value - jnp.sum(changes))
        gradient = jnp.where(jnp.isnan(value), value, found.gradient)
        # A bound at 0 says nothing of the parameter's units, so there the gap may have to grow.
        is_zero = (theta == 0) | is_tiny
        first_gaps = jnp.where(is_zero, 1, eps**0.25 * jnp.abs(theta)) * (failed | is_tiny)
        return _Approach(
            found._replace(value=value, gradient=gradient, offset=inwards * last.gaps),
            jnp.where(is_first, jnp.minimum(first_gaps, room), gaps),
            jnp.where(is_first, is_zero & (first_gaps > 0), last.may_grow & ~too_far),
            last.attempts + 1,
            goes_on & ~is_last,
        )

    gaps, yes = jnp.zeros_like(theta), jnp.bool_(True)
    first = _Approach(blank(data.start, theta), gaps, gaps > 0, jnp.int32(0), yes)
    return lax.while_loop(lambda last: last.goes_on, attempt, first).found


class _Approach(NamedTuple):
    found: Evaluation
    gaps: Array
    may_grow: Array
    attempts: Array
    goes_on: Array


def blank(u: Array, theta: Array) -> Evaluation:
    value, slopes = jnp.zeros((), theta.dtype), jnp.zeros((theta.size, u.size), u.dtype)
    zeros = jnp.zeros_like(u)
    return Evaluation(
        value, jnp.zeros_like(theta), zeros, jnp.int32(0), zeros, slopes, jnp.zeros_like(theta)
    )


def _at(joint: Joint, data: Data, theta: Array, is_final: Array) -> Evaluation:
    """As `laplace` and its gradient, with the mode's derivative worked out by hand.

    That compiles faster, and yields the term that corrects the value for an inexact mode.
    """
    density = density_at(joint, data.arrays, data.blocks, theta)
    storage, eps = density.storage, joint.objective.eps
    mode = find_mode(density, data.start, eps)
    logdet, weights, solve = density.invert(mode.hess)
    variances = storage.diagonal(weights)
    by_mode, by_theta = density.of_hessian(mode.x, weights / 2)
    # With the remaining Newton step in it, the mode's rounding cancels from the gradient too.
    adjoint = solve(by_mode + mode.jac)
    drift = mode.decrement - jnp.sum(adjoint * mode.jac)
    inflation = jnp.max(variances * storage.diagonal(mode.hess))
    mode = certify(mode, inflation * density.least_curvature, jnp.abs(drift) <= eps**_STEADY)
    value = mode.fun + (logdet - mode.x.size * math.log(2 * math.pi)) / 2 + drift
    gradient = (by_theta + density.of_lagrangian(mode.x, adjoint)).astype(theta.dtype)
    is_found = (mode.status == int(Status.CONVERGED)) & jnp.all(jnp.isfinite(gradient))
    value = jnp.where(is_found, value, jnp.nan).astype(theta.dtype)
    found = Evaluation(value, gradient, mode.x, mode.status, variances, *blank(mode.x, theta)[5:])

    def conclude() -> tuple[Array, Array]:
        slope = lambda direction: -solve(density.cross(mode.x, direction))
        missed = density.misses_entries(mode.x, mode.jac, mode.hess)
        status = first_that_holds((missed, Status.WRONG_SPARSITY), otherwise=mode.status)
        return status, lax.map(slope, jnp.eye(theta.size, dtype=theta.dtype))

    status, slopes = lax.cond(is_final, conclude, lambda: (found.status, found.slopes))
    return update(found, status=status, slopes=slopes)
