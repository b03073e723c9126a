"""Find the mode of a joint density from a warm start, inside the search over its parameters.

This is Newton's method without the bookkeeping of `Newton`, which takes longer to compile than a
small model takes to fit. A log density needs little of it, because its scale is known: the Newton
decrement is the squared distance to the mode, in standard deviations.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnewton._mixed.derivatives import Density
from jaxnewton._problem.problem import ROUNDINGS
from jaxnewton._problem.task import all_finite
from jaxnewton._status import RUNNING, Status, first_that_holds
from jaxnewton._steps.scales import size_of_terms
from jaxnewton._steps.shift import FIRST_SHIFT, SHIFT_FACTOR
from jaxnewton._steps.wolfe import SUFFICIENT_DECREASE
from jaxnewton._tracing.types import update

_MAX_STEPS = 300
_MAX_HALVINGS = 60
_MAX_SHIFTS = 30
# The search ends at a decrement of eps to this power: close enough to difference the gradient.
_ARRIVED = 1.25
# Steps towards a mode at infinity leave 1/e of the decrement. One that leaves more has stalled.
_STALLED = 0.5
# Over the remaining Newton step, half the log-determinant may change by eps to this power. Towards
# a degenerate mode, or one at infinity, it changes by 1/4 or more.
_STEADY = 0.25


class Mode(NamedTuple):
    x: Array
    fun: Array
    jac: Array
    hess: Array
    decrement: Array
    nit: Array
    status: Array
    # Where the next iteration starts.
    following: Array
    # Whether it has curved downwards along some axis at every iterate.
    is_concave: Array


def find_mode(problem: Density, start: Array, eps: float) -> Mode:
    """A status of `CONVERGED` is a claim, for `certify` to test."""

    def iterate(last: Mode) -> Mode:
        x = last.following
        fun, jac = problem.value_and_gradient(x)
        hess = problem.hessian(x, jac)
        finite = all_finite(fun, jac, hess)
        signed = problem.storage.diagonal(hess)
        diagonal = jnp.abs(signed)
        is_concave = last.is_concave & jnp.where(finite, jnp.any(signed < 0), last.nit >= 0)
        step, shifted = _descent(problem, hess, jac, diagonal, finite)
        decrement = -jnp.sum(jac * step)
        size_of_f = jnp.abs(fun) + size_of_terms(x, diagonal)
        hidden = decrement <= eps**0.5 + ROUNDINGS * eps * size_of_f
        arrived = (decrement <= eps**_ARRIVED + (ROUNDINGS * eps) ** 2 * size_of_f) | (
            hidden & (decrement >= _STALLED * last.decrement)
        )
        # Where rounding may hide the fall in f, the full step is taken on trust.
        length = _backtrack(problem, x, fun, step, decrement, finite & ~hidden)
        status = first_that_holds(
            (~finite, jnp.where(last.nit < 0, Status.NONFINITE_START, Status.NONFINITE_STEP)),
            (arrived & shifted, Status.INDEFINITE),
            (arrived, Status.CONVERGED),
            (~(length > 0) | jnp.isnan(decrement), Status.LINE_SEARCH_FAILED),
            (last.nit >= _MAX_STEPS, Status.MAXITER),
        )
        status = first_that_holds(
            (is_concave & (status != RUNNING), Status.INDEFINITE), otherwise=status
        )
        following = x + length * step
        return Mode(x, fun, jac, hess, decrement, last.nit + 1, status, following, is_concave)

    infinity = jnp.full((), jnp.inf, start.dtype)
    empty, nit, status = problem.storage.empty(start), jnp.int32(-1), jnp.int32(RUNNING)
    first = Mode(start, infinity, start, empty, infinity, nit, status, start, jnp.bool_(True))
    return lax.while_loop(lambda mode: mode.status == RUNNING, iterate, first)


def certify(mode: Mode, inflation: Array, drift: Array, eps: float, least: float) -> Mode:
    """Test a claimed mode with two numbers that the marginal likelihood's gradient yields anyway.

    `inflation`, the largest `H[i, i] * inv(H)[i, i]`, shows a Hessian that is positive only by
    rounding. `drift` is the change in `logdet(H) / 2` over the Newton step, which is Kantorovich's
    measure of whether a minimum lies within that step. `least` is the relative curvature that
    rounding could produce.
    """
    status = first_that_holds(
        (mode.status != int(Status.CONVERGED), mode.status),
        (~(inflation * least < 1), Status.SINGULAR),
        (~(jnp.abs(drift) <= eps**_STEADY), Status.NO_MINIMUM),
        otherwise=Status.CONVERGED,
    )
    return update(mode, status=status)


def _descent(
    problem: Density, hess: Array, jac: Array, diagonal: Array, wanted: Array
) -> tuple[Array, Array]:
    """Newton's step, with a shift if the Hessian is not positive definite; and whether it is."""
    metric = jnp.where(diagonal > 0, diagonal, 1)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        tries = state[0]
        shift = jnp.where(tries > 0, FIRST_SHIFT * SHIFT_FACTOR ** (tries - 1), 0)
        solved, pivots = problem.storage.factor_solve(hess, shift * metric, -jac[None])
        return tries + 1, jnp.where(jnp.all(pivots > 0), solved[0], jnp.nan)

    tries, step = lax.while_loop(
        lambda state: wanted & jnp.isnan(state[1][0]) & (state[0] < _MAX_SHIFTS),
        attempt,
        (jnp.zeros((), jac.dtype), jnp.full_like(jac, jnp.nan)),
    )
    return step, tries > 1


def _backtrack(
    problem: Density, x: Array, fun: Array, step: Array, decrement: Array, wanted: Array
) -> Array:
    """The first of 1, 1/2, 1/4, ... at which f falls enough, or 0."""

    def fails(length: Array) -> Array:
        fall = fun - problem.value(x + length * step)
        enough = jnp.isfinite(fall) & (fall >= SUFFICIENT_DECREASE * length * decrement)
        return wanted & (length > 0) & ~enough

    halve = lambda length: jnp.where(length > 2.0**-_MAX_HALVINGS, length / 2, 0)
    return lax.while_loop(fails, halve, jnp.ones_like(fun))
