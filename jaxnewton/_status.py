"""The ways a solve can end."""

import enum
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

# Held by a solve that has not ended. It never reaches a result.
RUNNING = -1


class Status(enum.IntEnum):
    """Why a solve ended. `Result.status` holds one of these values as an integer array.

    `CONVERGED`, `GTOL`, `XTOL`, `FTOL`, `TOL10` and `WITHIN_NOISE` are the successes.
    docs/statuses.md gives the usual cause of each failure and what to do about it.

    >>> res = jn.minimize(lambda x: -(x**2), 1.0)
    >>> jn.Status(int(res.status)).name
    'NO_MINIMUM'
    """

    CONVERGED = 0
    MAXITER = 1
    LINE_SEARCH_FAILED = 2
    NONFINITE_START = 3
    SINGULAR = 4
    INDEFINITE = 5
    NO_MINIMUM = 6
    NONFINITE_STEP = 7
    SINGULAR_STEP = 8
    WRONG_SPARSITY = 9
    GTOL = 10
    XTOL = 11
    FTOL = 12
    TOL10 = 13
    NO_PROGRESS = 14
    MAX_GRAD = 15
    STOPPED = 16
    PRECISION_LIMIT = 17
    INVALID_BOUNDS = 18
    UNCERTIFIED = 19
    TOO_FEW_ROWS = 20
    WITHIN_NOISE = 21
    INFEASIBLE = 22
    NONPOSITIVE_MEAN = 23


class Course(enum.IntEnum):
    """What the iterates show of a parameter that takes part in a failure. Pickles hold these."""

    FALLS = -1
    GROWS = 1
    NO_SLOPE = 2
    VANISHES = 3
    LEVELS_OFF = 4


SUCCESSES = (
    Status.CONVERGED,
    Status.GTOL,
    Status.XTOL,
    Status.FTOL,
    Status.TOL10,
    Status.WITHIN_NOISE,
)

MESSAGES = {
    Status.CONVERGED: "Converged: the gradient and the Newton step vanish, and the curvature is "
    "positive.",
    Status.MAXITER: "Reached maxiter iterations without converging. Raise maxiter, start closer, "
    "or rescale the parameters.",
    Status.LINE_SEARCH_FAILED: "Step halving found no lower, finite value. Check jac if you gave "
    "one; otherwise the objective may have noise, a kink across several parameters, or the edge of "
    "its domain here.",
    Status.NONFINITE_START: "The objective, its gradient or its Hessian is not finite (NaN or inf) "
    "at x0. Check the data, and start inside the objective's domain.",
    Status.SINGULAR: "The gradient vanishes but the Hessian is singular, so this is not certified "
    "as a strict minimum. Look for a redundant or unused parameter, or add a small penalty. Centre "
    "any predictor that is far from zero, such as a year.",
    Status.INDEFINITE: "Stopped where the Hessian is not positive definite: a saddle point or a "
    "maximum. Start elsewhere, a little away from any symmetric point or bound.",
    Status.NO_MINIMUM: "The iterates diverge while the objective keeps falling: it is unbounded "
    "below or has no minimum at finite x (as with separable data, or the log of a variance of 0). "
    "Check its sign, or add bounds or a penalty.",
    Status.NONFINITE_STEP: "A fixed step led to a NaN or infinite value. Use a smaller step, or a "
    "method with a line search.",
    Status.SINGULAR_STEP: "The Hessian is singular, so the plain Newton step does not exist. Use "
    "the default method, which shifts it.",
    Status.WRONG_SPARSITY: "The sparsity pattern misses entries of the Hessian, or for "
    'least_squares of the Jacobian. Add them, or pass sparsity="auto".',
    Status.GTOL: "Converged: the norm of the gradient is below gtol.",
    Status.XTOL: "Converged: the norm of the last step is below xtol.",
    Status.FTOL: "Converged: the last change in the objective is below ftol.",
    Status.TOL10: "Converged: the last ten iterations gained less than tol10.",
    Status.WITHIN_NOISE: "Converged to within the objective's noise: its values are rough, as "
    "those of an adaptive solver are, and rise clear of that noise on all sides. For more "
    "digits, tighten the solver's tolerances.",
    Status.NO_PROGRESS: "Gave up: ten iterations gained less than tol10, and the Hessian is not "
    "positive definite. Start elsewhere, or look for a redundant parameter.",
    Status.MAX_GRAD: "A gradient component exceeds max_grad. Start closer, or raise max_grad.",
    Status.STOPPED: "Stopped by the `when` predicate, before convergence was established.",
    Status.PRECISION_LIMIT: "Rounding error keeps the gradient norm above gtol, and x cannot be "
    "improved. Raise gtol, or use float64.",
    Status.INVALID_BOUNDS: "A lower bound is above its upper one, or a bound is NaN, so nothing "
    "was solved. Check the bounds.",
    Status.UNCERTIFIED: "The iterates have converged, but the search for flat or downward "
    "directions ran out of budget, so nothing is certified. Rescale the parameters, or use Newton "
    "with sparsity.",
    Status.TOO_FEW_ROWS: "Fewer rows are left than there are parameters to fit. Leave out fewer "
    "rows, or fix some parameters.",
    Status.INFEASIBLE: "The constraints cannot be met: no step from x, within the bounds, lessens "
    "their violation. Look for ones that contradict each other or the bounds. If they are "
    "nonlinear, another start may meet them.",
    Status.NONPOSITIVE_MEAN: "The model is negative, or 0 where a count is not, or the likelihood "
    "rises until it is. A Poisson mean cannot be. Add bounds that keep the model positive, such as "
    "0 below a background, and start where it is positive at every point.",
}


def is_one_of(status: Array, members: Sequence[int]) -> Array:
    return jnp.any(jnp.stack([status == int(member) for member in members]), axis=0)


def is_success(status: Array) -> Array:
    return is_one_of(status, SUCCESSES)


def first_that_holds(*cases: tuple[Any, Any], otherwise: Any = RUNNING) -> Array:
    """The status of the first `(condition, status)` whose condition is true."""
    status = jnp.asarray(otherwise, jnp.int32)
    for condition, value in reversed(cases):
        status = jnp.where(condition, jnp.asarray(value, jnp.int32), status)
    return status
