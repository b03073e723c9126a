"""Poisson's likelihood as a sum of squares. These are parts of formulas, for NumPy or JAX.

For a count y with mean m, half the square of the deviance residual is `m - y - y * log(m / y)`:
the negative log-likelihood, less that at m = y. Its sign is that of m - y. The solver's residual
differs from it in three places:

- At y = 0 it is `sqrt(2 * (m + OFFSET))`, as `sqrt(2 * m)` has no derivative at m = 0. That adds
  only a constant to the sum.
- Near m = y, where the derivatives of the root are 0 / 0, it is a series.
- Where the count is impossible, as m < 0 or m = 0 < y, it is a line that leads back. So a solve may
  start or pass there, but one that ends there has failed.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

# The name of this likelihood among the losses of a result's rows.
POISSON = "poisson"
# At y = 0 the line is the tangent at m = 0, and has this slope.
_TANGENT = 8
OFFSET = 1 / (2 * _TANGENT**2)
# Under `tiny**0.4`, m counts as 0, as the derivatives would overflow. The residual there is
# above `-24 * sqrt(y)`, so the line `_STEEP * (m - sqrt(y))` is worse than any possible mean.
_LEAST_POWER, _STEEP = 0.4, 25
# The residual over `sqrt(y)`, in powers of `u = m / y - 1`, from the highest. Then its derivatives.
_SERIES = [np.polyder([-73 / 540, 7 / 36, -1 / 3, 1, 0], order).tolist() for order in range(3)]


class Deviance(NamedTuple):
    """What a result shows in place of the solver's residuals and their half sum of squares."""

    residuals: Any
    fun: Any
    is_impossible: Any


def residuals(xp: Any, mean: Any, counts: Any) -> Any:
    """The solver's. NaN for a negative count, which can be refused only if it is not traced."""
    if np.iscomplexobj(mean):
        raise TypeError("The model is complex, but the mean of a count is real.")
    if xp is np:
        return derivative(np, 0, mean, counts)
    return _in_jax(*jnp.broadcast_arrays(mean.astype(counts.dtype), counts))


def derivative(xp: Any, order: int, mean: Any, counts: Any) -> Any:
    """Of the solver's residuals in the mean. Each operation here shows in the time of a fit."""
    is_counted, number = is_nonzero(counts), counts.dtype.type
    divisor = xp.where(is_counted, counts, 1)
    over_counts = 1 / divisor
    u, ratio = mean * over_counts - 1, xp.where(is_counted, mean * over_counts, 1)
    reach = np.finfo(counts.dtype).eps ** number(0.25)
    is_near = xp.abs(u) < xp.where(is_counted, reach, 0)
    half = xp.where(is_counted, counts * (ratio - 1 - xp.log(ratio)), mean + OFFSET)
    root = xp.sqrt(xp.where(is_near, counts, 2 * half))
    root = xp.where(~is_near & (ratio < 1), -root, root)
    series = functools.reduce(lambda total, c: total * u + c, _SERIES[order])
    steepness = xp.where(is_counted, number(_STEEP), number(_TANGENT))
    if order == 0:
        curve = xp.where(is_near, series, 1) * root
        line = steepness * (mean - xp.where(is_counted, xp.sqrt(divisor), -2 * OFFSET))
    else:
        # With the terms in y kept at y = 0, a solution has its derivative in such a count too.
        over_root, over_mean = 1 / root, 1 / xp.where(mean >= _least(counts), mean, 1)
        slope = xp.where(is_near, series, 1 - counts * over_mean) * over_root
        bend = counts * over_mean * over_mean - slope * slope
        second = xp.where(is_near, series * over_counts, bend) * over_root
        curve, line = (slope, steepness) if order == 1 else (second, 0)
    return xp.where(_is_possible(xp, mean, counts), curve, line)


def deviance(xp: Any, mean: Any, counts: Any, kept: Any, axes: Any = None) -> Deviance:
    """Summed over the `axes` of one curve. A mean of 0 may round to less, as in an FFT."""
    is_zero = ~is_nonzero(counts)
    has_root = is_zero & (mean > 0)
    at_zero = xp.where(has_root, xp.sqrt(2 * xp.where(has_root, mean, 1)), 0 * mean)
    found = xp.where(is_zero, at_zero, residuals(xp, mean, counts))
    rounding = xp.where(is_zero, float(np.finfo(counts.dtype).eps) ** 0.5, 0 * counts)
    is_impossible = ~_is_possible(xp, mean + rounding, counts) & xp.isfinite(found)
    if kept is not None:
        found, is_impossible = xp.where(kept, found, 0), is_impossible & kept
    return Deviance(found, (found * found).sum(axes) / 2, is_impossible.any(axes))


def is_nonzero(counts: Any) -> Any:
    """All but the zeros. Simulated data may have counts such as 1e-300, which are zeros too."""
    return ~(abs(counts) < np.finfo(counts.dtype).eps)


def _is_possible(xp: Any, mean: Any, counts: Any) -> Any:
    return mean >= xp.where(is_nonzero(counts), _least(counts), 0)


def _least(counts: Any) -> Any:
    return np.finfo(counts.dtype).tiny ** counts.dtype.type(_LEAST_POWER)


def _with_slope(order: int, slope: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Autodiff would go through the logarithm and the root again for each pair of parameters."""

    def _poisson_rows(mean: Any, counts: Any) -> Any:
        return derivative(jnp, order, mean, counts)

    def _poisson_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
        (mean, counts), change = primals, 0
        if not isinstance(tangents[0], SymbolicZero):
            change = slope(mean, counts) * tangents[0]
        if not isinstance(tangents[1], SymbolicZero):
            change += jax.jvp(functools.partial(_poisson_rows, mean), (counts,), tangents[1:])[1]
        return function(mean, counts), change

    function = jax.custom_jvp(_poisson_rows)
    function.defjvp(_poisson_jvp, symbolic_zeros=True)
    return function


_in_jax = _with_slope(0, _with_slope(1, functools.partial(derivative, jnp, 2)))


def saturated_loglik(counts: np.ndarray, axes: int) -> np.ndarray:
    """The log-likelihood if each mean were its count, for a batch with so many axes."""
    from scipy.special import gammaln, xlogy  # Slow to import.

    of = lambda y: xlogy(y, y) - y - gammaln(y + 1)
    counts = counts.reshape(*counts.shape[:axes], -1).astype(float, copy=False)
    with np.errstate(invalid="ignore"):
        whole = counts.astype(np.intp)
    # A table is ten times as fast.
    is_small = whole.min() >= 0 and whole.max() < whole.size and (whole == counts).all()
    terms = of(np.arange(whole.max() + 1.0))[whole] if is_small else of(counts)
    return np.asarray(terms.sum(-1))
