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
from jaxnewton._tracing.types import select, update

_MAX_STEPS = 300
_MAX_HALVINGS = 60
_MAX_SHIFTS = 30
# The search ends at a decrement of eps to this power: close enough to difference the gradient.
_ARRIVED = 1.25
# Steps towards a mode at infinity leave 1/e of the decrement. One that leaves more has stalled.
_STALLED = 0.5


class Mode(NamedTuple):
    x: Array
    fun: Array
    jac: Array
    hess: Array
    decrement: Array
    nit: Array
    nfev: Array
    status: Array
    # The next trial is `x + length * step`.
    step: Array
    length: Array
    # Whether rounding may hide the fall in f, so that the full step is taken on trust.
    is_hidden: Array
    # Whether it has curved downwards along some axis at every iterate.
    is_concave: Array


def find_mode(problem: Density, start: Array, eps: float, ahead: bool = False) -> Mode:
    """A status of `CONVERGED` is a claim, for `certify` to test.

    A caller that goes `ahead`, to `x + step`, lets the search end one iteration earlier.
    """
    enough = eps ** (_ARRIVED / (1 + ahead))

    def iterate(last: Mode) -> Mode:
        x = last.x + last.length * last.step
        fun, jac = problem.value_and_gradient(x)
        hess = problem.hessian(x, jac)
        finite, fall = all_finite(fun, jac, hess), last.fun - fun
        falls = jnp.isfinite(fall) & (fall >= SUFFICIENT_DECREASE * last.length * last.decrement)
        is_taken = last.is_hidden | falls
        signed = problem.storage.diagonal(hess)
        diagonal = jnp.abs(signed)
        is_concave = last.is_concave & jnp.where(finite, jnp.any(signed < 0), last.nit >= 0)
        step, shifted = _descent(problem, hess, jac, diagonal, finite & is_taken)
        decrement = -jnp.sum(jac * step)
        size_of_f = jnp.abs(fun) + size_of_terms(x, diagonal)
        hidden = decrement <= eps**0.5 + ROUNDINGS * eps * size_of_f
        arrived = (decrement <= enough + (ROUNDINGS * eps) ** 2 * size_of_f) | (
            hidden & (decrement >= _STALLED * last.decrement)
        )
        status = first_that_holds(
            (~finite, jnp.where(last.nit < 0, Status.NONFINITE_START, Status.NONFINITE_STEP)),
            (arrived & shifted, Status.INDEFINITE),
            (arrived, Status.CONVERGED),
            (jnp.isnan(decrement), Status.LINE_SEARCH_FAILED),
            (last.nit >= _MAX_STEPS, Status.MAXITER),
        )
        status = first_that_holds(
            (is_concave & (status != RUNNING), Status.INDEFINITE), otherwise=status
        )
        status = first_that_holds(
            (is_taken, status), (last.length <= 2.0**-_MAX_HALVINGS, Status.LINE_SEARCH_FAILED)
        )
        nit, nfev, one = last.nit + 1, last.nfev + 1, jnp.ones_like(fun)
        taken = Mode(x, fun, jac, hess, decrement, nit, nfev, status, step, one, hidden, is_concave)
        return select(
            is_taken, taken, last._replace(nfev=nfev, status=status, length=last.length / 2)
        )

    far, yes, none = jnp.full((), jnp.inf, start.dtype), jnp.bool_(True), jnp.int32(0)
    counts, empty = (none - 1, none, jnp.int32(RUNNING)), problem.storage.empty(start)
    first = Mode(start, far, start, empty, far, *counts, start, jnp.zeros_like(far), yes, yes)
    return lax.while_loop(lambda mode: mode.status == RUNNING, iterate, first)


def certify(mode: Mode, rounding: Array, is_steady: Array) -> Mode:
    """Test a claimed mode with two things that the marginal likelihood yields anyway.

    `rounding` is the largest `H[i, i] * inv(H)[i, i]`, times the relative curvature that rounding
    could produce. From 1 on, H is positive only by rounding. `is_steady` says that the Newton step
    barely changes H, which is Kantorovich's condition for a minimum to lie within that step.
    """
    status = first_that_holds(
        (mode.status != int(Status.CONVERGED), mode.status),
        (~(rounding < 1), Status.SINGULAR),
        (~is_steady, Status.NO_MINIMUM),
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
