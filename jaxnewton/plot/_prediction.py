"""Where a new point may fall: the uncertainty of the curve, with the noise of the data."""

from typing import Any

import numpy as np

from jaxnewton._problem.poisson import POISSON
from jaxnewton._results.dispersion import quantile
from jaxnewton._results.result import Result


def noise_is_weighted(fit: Result, has_sigma: bool) -> bool:
    """Whether the fit's dispersion is in units of sigma. Raises if it says nothing of the noise."""
    rows = fit._rows
    if fit.dispersion is None or (rows is not None and rows.loss_scale is not None):
        raise ValueError(
            "prediction=True needs the distribution of the noise, which neither minimize nor a "
            "robust loss gives. Fit by curve_fit or least_squares, with any outliers masked."
        )
    if fit._caller != "curve_fit":
        return has_sigma
    if rows.log_sigma is not None and not has_sigma:
        raise ValueError("prediction=True needs the errors of the points. Pass the fit's sigma.")
    return rows.log_sigma is not None


def limits(fit: Result, line: Any, variance: Any, noise: Any, level: float) -> tuple[Any, Any]:
    """`variance` is the curve's, and `noise` that of a point for a dispersion of 1."""
    if fit._rows is not None and fit._rows.loss == POISSON:
        return _of_counts(line, variance, level)
    half = quantile(fit, level) * np.sqrt(variance + np.asarray(fit.dispersion, float) * noise)
    return line - half, line + half


def _of_counts(mean: Any, variance: Any, level: float) -> tuple[Any, Any]:
    """A count whose mean has a gamma distribution is negative binomial.

    No range of whole numbers has just the wanted probability. Each limit is the nearest one, and
    the upper makes up for the lower. They lie halfway between two counts.
    """
    from scipy.stats import nbinom  # Slow to import.

    mean = np.maximum(mean, 1e-100)
    # Its variance over its mean is 1 + spread. The floor keeps that apart from 1 in float64.
    spread = np.maximum(variance / mean, 1e-8)
    counts = nbinom(mean / spread, 1 / (1 + spread))

    def cut_nearest(share: Any) -> Any:
        """The k for which the probability of k or fewer is nearest to `share`."""
        k = counts.ppf(share)
        return k - (counts.cdf(k) - share > share - counts.cdf(k - 1))

    below = cut_nearest((1 - level) / 2)
    return np.maximum(below + 0.5, 0), np.maximum(cut_nearest(counts.cdf(below) + level), 0) + 0.5
