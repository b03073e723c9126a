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
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import SymbolicZero

from jaxnewton._tracing.types import OWN_LOOP

# The name of this likelihood among the losses of a result's rows.
POISSON = "poisson"
# Under `tiny**0.4`, m counts as 0, as the derivatives would overflow. The residual there is above
# `-24 * sqrt(y)`, so the line `_STEEP * (m - y - 1)` is worse than any possible mean.
_LEAST_POWER, _STEEP = 0.4, 25
# At y = 0 the line is then the tangent at m = 0.
OFFSET = 1 / (2 * _STEEP**2)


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
    """Of the solver's residuals in the mean. Each operation here shows in the time of a fit.

    With `q = y / m` and `v = 1 - q`, the residual's square is `2 * m * (v + q * log(q))`.
    """
    is_counted, info = is_nonzero(counts), np.finfo(counts.dtype)
    over_mean = 1 / xp.where(mean >= _least(counts), mean, np.inf)
    q = counts * over_mean
    v = 1 - q
    is_near = is_counted & (xp.abs(v) < float(info.eps) ** 0.25)
    # Near m = y the square has a factor v**2, which is kept out of the root.
    series = 1 + v * (1 / 3 + v * (1 / 6 + v * (1 / 10)))
    apart = (lambda a: a) if xp is np else functools.partial(checkpoint_name, name=OWN_LOOP)
    square = mean * xp.where(is_near, series, 2 * (v + q * apart(xp.log(q + info.tiny))))
    root = apart(xp.sqrt(xp.where(is_counted, square, square + 2 * OFFSET)))
    one = counts.dtype.type(1)
    factor = xp.where(is_near, v, xp.where(is_counted & (v < 0), -one, one))
    over_root = 1 / root
    slope = xp.where(is_near, 1, factor * v) * over_root
    if order == 0:
        curve, line = factor * root, _STEEP * (mean - xp.where(is_counted, counts + 1, -2 * OFFSET))
    elif order == 1:
        curve, line = slope, _STEEP
    else:
        far = factor * (q * over_mean - slope * slope)
        curve, line = xp.where(is_near, (v * (1 / 18) - 2 / 3) * over_mean, far) * over_root, 0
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
