"""What is special to a fit of Poisson counts: its checks and its result."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxnewton._problem import poisson
from jaxnewton._results.formulas import namespace
from jaxnewton._results.result import Result
from jaxnewton._results.rows import Rows
from jaxnewton._status import Status


def check_likelihood(likelihood: Any, sigma: Any, sigma_x: Any, loss: Any) -> None:
    """Of any but the normal one."""
    if not (isinstance(likelihood, str) and likelihood == poisson.POISSON):
        raise ValueError(f'likelihood must be "normal" or "poisson", not {likelihood!r}.')
    if sigma is not None:
        raise ValueError(
            'likelihood="poisson" takes no sigma, as the variance of a count is its mean, which '
            "the model gives. Leave sigma out, and pass the raw counts."
        )
    if sigma_x is not None:
        raise ValueError(
            'likelihood="poisson" takes no sigma_x, which weighs errors in x against normal errors '
            "in y. For large counts, leave likelihood out and pass sigma=np.sqrt(ydata)."
        )
    if loss != "linear":
        raise ValueError(
            'likelihood="poisson" takes no loss: a robust one would bias the fit, as counts are '
            "skewed. Leave loss out, and mask the outliers."
        )


def check_counts(counts: Any) -> None:
    if np.iscomplexobj(counts):
        raise TypeError('ydata is complex, but likelihood="poisson" needs counts.')
    if not isinstance(counts, jax.core.Tracer) and (np.asarray(counts) < 0).any():
        raise ValueError(
            f'ydata goes down to {np.nanmin(counts):g}, but likelihood="poisson" needs counts, '
            "which are never negative. If a background was subtracted, fit the raw counts and add "
            "the background to the model."
        )


def with_deviance(fit: Result, deviance: poisson.Deviance, counts: Any) -> Result:
    """The solver's residuals give way to those of the deviance."""
    xp, shape, batch = namespace(fit.fun), fit.residuals.shape, fit.fun.shape
    # A global fit has these for each curve.
    fun, impossible = (xp.asarray(a.reshape(*batch, -1).sum(-1)) for a in deviance[1:])
    has_failed = (impossible > 0) & xp.isfinite(fit.fun)
    has_failed &= fit.status != int(Status.TOO_FEW_ROWS)
    rows = fit._rows or Rows(xp.full(batch, math.prod(shape[len(batch) :]), np.int32))
    counts = xp.broadcast_to(counts if batch else counts.copy(), shape)
    return dataclasses.replace(
        fit,
        fun=fun,
        status=xp.where(has_failed, int(Status.NONPOSITIVE_MEAN), fit.status),
        success=fit.success & ~has_failed,
        residuals=deviance.residuals,
        _suspects=xp.where(has_failed[..., None], 0, fit._suspects),
        _rows=dataclasses.replace(rows, loss=poisson.POISSON, counts=counts),
    )


def released(fit: Any, hess: Any, identity: np.ndarray) -> Any:
    """The information with the bounds let go. `identity` marks its diagonal, as that is stored.

    Zero counts give a likelihood no curvature. But with a slope g it falls by a factor e within
    1 / g of the bound, so g**2 is added.
    """
    if fit._rows is None or fit._rows.loss != poisson.POISSON:
        return hess
    xp = namespace(hess)
    slopes = xp.where(
        fit.active_mask != 0, fit.jac if fit._binding is None else fit._binding.slopes, 0
    )
    return hess + xp.where(identity, slopes[..., None, :] ** 2, 0)
