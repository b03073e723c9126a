"""A fitted curve over its data, with its confidence band and its residuals."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from mpl_toolkits.axes_grid1 import make_axes_locatable

from jaxnewton._curve_fit.model import parameter_names
from jaxnewton._inputs.constants import Constants, split_constants
from jaxnewton._inputs.layout import Layout
from jaxnewton._problem import poisson
from jaxnewton._results.dispersion import quantile
from jaxnewton._results.formulas import bound_sides, flatten
from jaxnewton._results.result import Result
from jaxnewton._results.uncertainty import own_precision, uncertainty
from jaxnewton._status import Status
from jaxnewton.plot import _prediction
from jaxnewton.plot._drawing import BLUE, axes_or_new
from jaxnewton.plot._reading import check_result

_LEVEL = 0.95
_CURVE_POINTS = 300
# The model is differenced over this share of a standard error, so it need not be JAX's.
_STEP = 1e-2


def curve(
    model: Callable[..., Any],
    fit: Result,
    x: Any,
    y: Any,
    sigma: Any = None,
    ax: Axes | None = None,
    *,
    sigma_x: Any = None,
    prediction: bool = False,
) -> Axes:
    """Plot the data, the fitted curve with its 95% confidence band, and below them the residuals.

    The band is that of the curve, by the delta method, and not of a new point. It takes a parameter
    on a bound as known. A Poisson fit shows its deviance residuals. Points that the fit left out
    are hollow.

    Args:
        model: `model(x, *p)`, as `curve_fit` takes it. For other fits, also `model(x, p)`, or
            `model(x, **p)` if `fit.x` is a dict.
        fit: One fit. From a batch, pick it with `jax.tree.map(lambda a: a[i], fit)`.
        x: The one predictor.
        y: The data, which may be masked or NaN.
        sigma: Their errors or their covariance matrix. They give bars, and scale the residuals.
        ax: Where to draw. By default, a new figure. The residuals take a strip of its room.
        sigma_x: The errors of x; by default those of the fit. They give bars, and times the
            curve's slope they add to the errors of y in the residuals and the prediction band.
        prediction: Also draw the band in which a new point falls with a probability of 95%. Its
            `sigma` is interpolated between those of the data.

    >>> decay = lambda t, height, rate: height * np.exp(-rate * t)
    >>> t, y = np.arange(5.0), np.array([2.1, 1.2, 0.8, 0.4, 0.3])
    >>> ax = jn.plot.curve(decay, jn.curve_fit(decay, t, y).fit, t, y)
    >>> print(sorted(text.get_text() for text in ax.get_legend().get_texts()))
    ['95% confidence', 'data', 'fit']
    """
    if not callable(model):
        raise TypeError(f"model must be a function, not a {type(model).__name__}.")
    fit = getattr(fit, "fit", fit)
    check_result(fit, "fit")
    fit, constants = split_constants(fit)
    if np.ndim(fit.fun):
        raise ValueError(
            f"fit is a batch of shape {np.shape(fit.fun)}, but curve draws one fit. Pick one with "
            "jax.tree.map(lambda leaf: leaf[0], fit)."
        )
    x, y, errors, masked = _points(x, y, sigma)
    shown = np.isfinite(x) & np.isfinite(y)
    if not shown.any():
        raise ValueError("x and y have no finite point to draw.")
    used = shown & ~masked & _kept(fit, y.shape)
    p = flatten(np, jax.device_get(fit.x), ()).astype(float)
    evaluate = _as_function(model, fit, constants)
    fitted = evaluate(x, p)
    grid, on_grid = _grid(evaluate, x, p, fitted)
    errors_x = _errors_of_x(fit, x, sigma_x)
    line, variance = on_grid(p), _variance(on_grid, fit, p)
    half = quantile(fit, _LEVEL) * np.sqrt(variance)
    bands = {"confidence": (line - half, line + half)}
    from_x = np.zeros(x.shape) if errors_x is None else _in_y(lambda x: evaluate(x, p), x, errors_x)
    if prediction:
        is_weighted = _prediction.noise_is_weighted(fit, errors is not None)
        noise = _between(grid, x[used], errors[used]) ** 2 if is_weighted else 1
        noise = noise + _between(grid, x[used], from_x[used]) ** 2
        bands["prediction"] = _prediction.limits(fit, line, variance, noise, _LEVEL)

    ax = axes_or_new(ax)
    strip = make_axes_locatable(ax).append_axes("bottom", size="30%", pad=0.08, sharex=ax)
    whole = errors if errors_x is None else np.hypot(1 if errors is None else errors, from_x)
    scaled, kind = _residuals(fit, y, fitted, whole)
    for chosen, label, fill in ((used, "data", "black"), (shown & ~used, "left out", "white")):
        if chosen.any():
            style: Any = {"ls": "", "marker": "o", "ms": 4, "color": "black", "mfc": fill}
            up, across = (None if each is None else each[chosen] for each in (errors, errors_x))
            ax.errorbar(x[chosen], y[chosen], up, across, elinewidth=0.8, label=label, **style)
            if label == "data":
                strip.plot(x[chosen], scaled[chosen], **style)
    label = "fit" if fit.success else f"fit ({Status(int(fit.status)).name})"
    ax.plot(grid, line, color=BLUE, label=label)
    for (name, band), alpha in zip(bands.items(), (0.25, 0.12), strict=False):
        if np.isfinite(half).any():
            ax.fill_between(
                grid, *band, color=BLUE, alpha=alpha, lw=0, label=f"{_LEVEL:.0%} {name}"
            )
    strip.axhline(0, color=BLUE, linewidth=1)
    strip.set(xlabel="x", ylabel=kind)
    ax.set(ylabel="y")
    ax.tick_params(labelbottom=False)
    ax.legend(fontsize="small")
    return ax


def _points(x: Any, y: Any, sigma: Any) -> tuple[Any, Any, Any, Any]:
    if np.iscomplexobj(y):
        raise TypeError("y is complex, but curve draws real data. Plot each part yourself.")
    masks = np.ma.getmask(x), np.ma.getmask(y)
    x, y = np.asarray(x, float), np.asarray(y, float)
    if x.ndim != 1 or x.shape != y.shape:
        raise ValueError(
            f"x and y must be vectors of one length, but have shapes {x.shape} and {y.shape}. "
            "curve draws one curve over one predictor."
        )
    errors = None
    if sigma is not None:
        errors = np.asarray(sigma, float)
        errors = np.sqrt(np.diagonal(errors)) if errors.shape == x.shape * 2 else np.abs(errors)
        if errors.shape not in ((), (1,), x.shape):
            raise ValueError(
                f"sigma must be one error, one for each of {x.size} points, or a matrix."
            )
        errors = np.broadcast_to(errors, x.shape)
    return x, y, errors, np.zeros(x.shape, bool) | masks[0] | masks[1]


def _errors_of_x(fit: Result, x: np.ndarray, sigma_x: Any) -> Any:
    if sigma_x is None and fit.fitted_x is not None:
        sigma_x = fit._rows.sigma_x
    if sigma_x is not None and np.shape(sigma_x) not in ((), (1,), x.shape):
        raise ValueError(f"sigma_x must be one error, or one for each of {x.size} points.")
    return None if sigma_x is None else np.broadcast_to(np.abs(np.asarray(sigma_x, float)), x.shape)


def _in_y(curve: Callable[[Any], Any], x: np.ndarray, errors_x: np.ndarray) -> Any:
    """The errors of x times the curve's slope. It is not evaluated beyond the data."""
    above, below = (np.clip(x + k * errors_x, np.nanmin(x), np.nanmax(x)) for k in (_STEP, -_STEP))
    return abs(curve(above) - curve(below)) / np.where(above > below, above - below, 1) * errors_x


def _between(grid: np.ndarray, x: np.ndarray, values: np.ndarray) -> Any:
    order = np.argsort(x)
    return np.interp(grid, x[order], values[order])


def _residuals(fit: Result, y: np.ndarray, fitted: np.ndarray, errors: Any) -> tuple[Any, str]:
    """Data less model, scaled by what is known of the noise; and their name."""
    if fit._rows is not None and fit._rows.loss == poisson.POISSON:
        with np.errstate(all="ignore"):
            return -poisson.deviance(np, fitted, y, None).residuals, "deviance residual"
    return (
        (y - fitted, "residual") if errors is None else ((y - fitted) / errors, "residual / sigma")
    )


def _kept(fit: Result, shape: tuple[int, ...]) -> Any:
    where = fit._rows and fit._rows.where
    return np.asarray(where) if getattr(where, "shape", None) == shape else True


def _as_function(
    model: Callable[..., Any], fit: Result, constants: Constants
) -> Callable[[Any, Any], np.ndarray]:
    """The model as a function of x and the flat parameters."""
    layout, names = Layout.of(fit.x), parameter_names(model)
    by_name = isinstance(fit.x, dict) and set(fit.x) <= set(names)
    try:
        is_variadic = any(
            a.kind == a.VAR_POSITIONAL for a in inspect.signature(model).parameters.values()
        )
    except ValueError:
        is_variadic = True
    is_sequence = isinstance(fit.x, list | tuple) or np.ndim(fit.x) == 1
    is_curve = fit._caller == "curve_fit"
    spread = is_sequence and (is_curve or is_variadic or len(names) >= len(fit.x) > 1)

    def evaluate(x: np.ndarray, flat: np.ndarray) -> np.ndarray:
        p = constants.restore(layout.unflatten(flat))
        with own_precision(fit), np.errstate(all="ignore"):
            value = model(x, **p) if by_name else model(x, *p) if spread else model(x, p)
        return np.broadcast_to(np.asarray(value, float), x.shape)

    return evaluate


def _grid(
    evaluate: Any, x: np.ndarray, p: np.ndarray, fitted: np.ndarray
) -> tuple[np.ndarray, Any]:
    """Points to draw the curve through, and its values there as a function of the parameters."""
    order = np.argsort(x)[: np.isfinite(x).sum()]
    shares = np.linspace(0, 1, _CURVE_POINTS)
    even = np.linspace(x[order[0]], x[order[-1]], _CURVE_POINTS)
    # The quantiles are dense where the data are, as on a log scale.
    grid = np.unique(np.concatenate([x[order], even, np.quantile(x[order], shares)]))
    try:
        at_data = evaluate(grid, p)[np.searchsorted(grid, x[order])]
        if np.allclose(at_data, fitted[order], atol=0, equal_nan=True):
            return grid, lambda p: evaluate(grid, p)
    except (ValueError, TypeError, IndexError):
        pass
    # The model has arrays of its own with an entry for each point, or mixes the points.
    return x[order], lambda p: evaluate(x, p)[order]


def _variance(on_grid: Any, fit: Result, p: np.ndarray) -> np.ndarray:
    if fit.hess is None:
        return np.full_like(on_grid(p), np.nan)
    free = bound_sides(np, vars(jax.device_get(fit)))[0] == 0
    covariance = np.asarray(uncertainty(fit, whole=True), float)[np.ix_(free, free)]
    if not np.isfinite(covariance).all():
        return np.full_like(on_grid(p), np.nan)
    lower, upper = (-np.inf, np.inf) if fit._bounds is None else np.asarray(fit._bounds)
    least = np.finfo(fit.fun.dtype).eps ** 0.5 * np.where(p == 0, 1, np.abs(p))
    slopes = np.zeros((len(covariance), len(on_grid(p))))
    for row, i in enumerate(np.flatnonzero(free)):
        step = np.where(
            np.arange(p.size) == i, max(_STEP * covariance[row, row] ** 0.5, least[i]), 0
        )
        above, below = np.clip(p + step, lower, upper), np.clip(p - step, lower, upper)
        slopes[row] = (on_grid(above) - on_grid(below)) / (above[i] - below[i])
    return np.asarray(np.sum(slopes * (covariance @ slopes), axis=0).clip(0))
