"""`standard_errors` and `covariance`: what a result's curvature says of its parameters."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxnewton._inputs import checks
from jaxnewton._inputs.constants import split_constants
from jaxnewton._results.result import Result
from jaxnewton._results.uncertainty import uncertainty


def standard_errors(
    fit: Result, of: Callable[[Any], Any] | None = None, *, dispersion: Any = None
) -> Any:
    """The standard errors of a fit, shaped like `fit.x`. For one fit or a batch, also under `jit`.

    They are the roots of the diagonal of `dispersion * inverse(fit.hess)`. So from `minimize` they
    are right if `fun` is a negative log-likelihood. `sandwich` gives a fit robust ones.

    A fixed parameter has error 0, and one that a bound holds has NaN. If the fit ended on a flat
    direction (`SINGULAR`, or a `NO_MINIMUM` that has levelled off), what the data do determine
    keeps its error, and the rest is NaN. After any other failure all are NaN.

    Args:
        fit: A result that has a Hessian.
        of: A function of one fit's `x`. The errors are then those of its result, by the delta
            method, and have its shape.
        dispersion: By default `fit.dispersion` if there is one, and otherwise 1. Pass 1 if the
            residuals are already divided by known errors.

    >>> fit = jn.minimize(lambda log_rate: 4 * jnp.exp(log_rate) - 16 * log_rate, 0.0)
    >>> print(f"{jn.standard_errors(fit):.2f} {jn.standard_errors(fit, of=jnp.exp):.2f}")
    0.25 1.00
    """
    check_fit(fit, of, dispersion)
    fit, constants = split_constants(fit)
    return uncertainty(fit, constants.given_to(of), dispersion)


def covariance(
    fit: Result, of: Callable[[Any], Any] | None = None, *, dispersion: Any = None
) -> Any:
    """The covariance matrix of the flattened `fit.x`, or of the flattened `of(fit.x)`.

    The root of its diagonal is `standard_errors`, whose arguments it shares. A quantity whose error
    is 0 or NaN has that in its row and column. A batch's axes come first.

    >>> x, y = np.array([0.0, 1.0, 2.0]), np.array([1.0, 3.0, 4.0])
    >>> fit = jn.least_squares(lambda p: p[0] + p[1] * x - y, [0.0, 0.0])
    >>> print(np.round(36 * jn.covariance(fit), 3).tolist())
    [[5.0, -3.0], [-3.0, 3.0]]
    """
    check_fit(fit, of, dispersion)
    fit, constants = split_constants(fit)
    return uncertainty(fit, constants.given_to(of), dispersion, whole=True)


def check_fit(fit: Any, of: Any = None, dispersion: Any = None) -> None:
    if not isinstance(fit, Result):
        hint = " Pass its .fit." if hasattr(fit, "fit") else ""
        raise TypeError(f"fit must be a jaxnewton.Result, not a {type(fit).__name__}.{hint}")
    checks.optional_callable("of", of)
    if fit.hess is None:
        raise ValueError(
            "fit has no Hessian, because NewtonCG, BFGS and DFP form none. Finish with the default "
            "method, as in minimize(fun, fit.x, args), and pass that result."
        )
    if dispersion is not None and fit._sandwich is not None:
        raise ValueError("A sandwich covariance has no use for dispersion. Leave it out.")
    if dispersion is not None:
        _check_dispersion(dispersion, np.shape(fit.status))


def _check_dispersion(dispersion: Any, batch: tuple[int, ...]) -> None:
    is_traced = isinstance(dispersion, jax.core.Tracer)
    values = dispersion if is_traced else np.asarray(dispersion)
    if values.dtype.kind not in "iuf" or (not is_traced and np.any(values < 0)):
        raise ValueError(f"dispersion must be a number, at least 0, but is {dispersion!r}.")
    if values.shape not in ((), batch):
        raise ValueError(
            f"dispersion must be one number, or one for each fit (shape {batch}), but has shape "
            f"{values.shape}. For errors that differ between points, divide the residuals by them."
        )
