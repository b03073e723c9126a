"""From a solve to what `curve_fit` returns, raises and warns of."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxnewton._curve_fit.arguments import Settings
from jaxnewton._curve_fit.counts import released
from jaxnewton._curve_fit.fitter import Fitted
from jaxnewton._curve_fit.points import Points
from jaxnewton._results import rank
from jaxnewton._results.binding import on_tangents
from jaxnewton._results.formulas import diagonal, namespace, product
from jaxnewton._results.messages import count_statuses
from jaxnewton._results.result import Result
from jaxnewton._results.rows import Rows
from jaxnewton._results.uncertainty import ended_flat
from jaxnewton._status import Status

# The levels from `warn` up to the caller of `curve_fit`.
_CALLER = 4


class NotFiniteAtStart(ValueError, RuntimeError):
    """SciPy raises the first with bounds, and the second without."""


@jax.tree_util.register_pytree_node_class
class CurveFit(tuple[Any, ...]):
    """SciPy's `(popt, pcov)`, or its five values with `full_output`. `fit` is the `Result`."""

    # The result; or a function that makes it, which a loop that never looks is spared.
    _fit: Any

    def __new__(cls, values: Any, fit: Any = None) -> "CurveFit":
        self = super().__new__(cls, values)
        self._fit = fit
        return self

    @property
    def fit(self) -> Result:
        if callable(self._fit):
            self._fit = self._fit()
        fit: Result = self._fit
        return fit

    @property
    def fitted_x(self) -> Any:
        """With `sigma_x`, the estimates of the true `xdata`. Otherwise `None`."""
        return self.fit.fitted_x

    def __reduce__(self) -> Any:
        return CurveFit, (tuple(self), self.fit)

    def tree_flatten(self) -> tuple[Any, None]:
        return (tuple(self), self.fit), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "CurveFit":
        return cls(*children)


class Answer(NamedTuple):
    """`popt` and `pcov` are NaN unless the fit is a success, or has followed a kink to its end."""

    popt: Any
    pcov: Any
    # The result; or for a success with nothing to report, a function that makes it.
    fit: Any


def conclude_lazily(fitted: Fitted, points: Points, settings: Settings) -> Answer:
    """Describing one fit's rows takes longer than solving it, and a loop seldom looks at them."""
    fit: Any = fitted.fit
    freedom = points.y.size - points.start.size
    whole = lambda: conclude(fitted.completed(settings, points), points, settings, fitted.names)
    is_plain = (
        points.kept is None
        and fitted.form is None
        and settings.constraints is None
        and settings.loss == "linear"
        and not any(fitted.traced.shape.is_complex)
    )
    is_held = np.count_nonzero(fit._suspects) or (
        fit.active_mask is not None and np.count_nonzero(fit.active_mask)
    )
    if fit.status.ndim or not (fit.success and is_plain and freedom > 0) or is_held:
        return whole()
    pcov = (1 if settings.absolute_sigma else 2 * float(fit.fun) / freedom) * fit.hess_inv
    return Answer(fit.x.copy(), pcov, lambda: whole().fit) if pcov.sum() < np.inf else whole()


def conclude(
    fit: Result, points: Points, settings: Settings, names: tuple[str, ...] | None
) -> Answer:
    """A global fit's `aux` is its `hess` with the bounds let go, if one of them may hold."""
    xp, loose = namespace(fit.fun), fit.hess if fit._joint is None else fit.aux
    batch, residuals = fit.fun.shape, fit.residuals
    rows = fit._rows or Rows(xp.full(batch, residuals.size // fit.fun.size, np.int32))
    log_sigma = None
    if points.weights is not None:
        log_sigma = _log_sigma(xp, points, batch, residuals, settings.is_covariance)
    known_sigma = settings.absolute_sigma and rows.loss_scale is None
    rows = dataclasses.replace(rows, log_sigma=log_sigma, known_sigma=known_sigma)
    dispersion: Any = xp.ones_like(fit.fun) if known_sigma else fit.dispersion
    if settings.absolute_sigma and not known_sigma:
        # No sigma describes the outliers, whose pull can only widen the errors.
        dispersion = xp.where(dispersion > 1, dispersion, 1)
    fit = dataclasses.replace(
        fit, aux=None, dispersion=dispersion, _rows=rows, _names=names, _caller="curve_fit"
    )
    pcov = dispersion[..., None, None] * fit.hess_inv
    may_be_held = fit.active_mask is not None and (xp is jnp or fit.active_mask.any())
    if may_be_held and loose is not None:
        pcov = _ignoring_bounds(xp, fit, loose, pcov)
    kinked: Any = fit._suspects != 0  # In a success, only a parameter on a kink is marked.
    if xp is np and fit.success.all() and np.isfinite(pcov).all() and not kinked.any():
        return Answer(fit.x.copy(), pcov, fit)
    known = xp.isfinite(pcov).all(axis=(-2, -1), keepdims=True)
    has_answer = fit.success | (fit.status == int(Status.UNCERTIFIED))
    pcov = xp.where(has_answer[..., None, None], xp.where(known, pcov, xp.inf), xp.nan)
    pcov = xp.where(kinked[..., None] | kinked[..., None, :], xp.nan, pcov)
    return Answer(xp.where(has_answer[..., None], fit.x, xp.nan), pcov, fit)


def _log_sigma(xp: Any, points: Points, batch: Any, residuals: Any, is_covariance: bool) -> Any:
    weights = diagonal(xp, points.weights) if is_covariance else points.weights
    if is_covariance:
        weights = weights.reshape(weights.shape[:-1] + residuals.shape[len(batch) :])
    elif points.kept is not None:
        weights = xp.where(points.kept, weights, 1)
    with np.errstate(divide="ignore"):
        logs = xp.log(xp.abs(weights)) + xp.zeros(residuals.shape, weights.dtype)
    return -logs.reshape(*batch, -1).sum(-1) * (1 + np.iscomplexobj(residuals))


def _ignoring_bounds(xp: Any, fit: Any, hess: Any, pcov: Any) -> Any:
    """SciPy's `pcov` treats a parameter that a bound holds as free. Constraints still hold."""
    rows, binding = fit._rows, fit._binding
    fixed = fit._bounds[..., 0, :] == fit._bounds[..., 1, :]
    if fit._joint is None:
        held = ((fit.active_mask != 0) & ~fixed).sum(-1)
        hess = released(fit, hess, np.eye(fixed.shape[-1], dtype=bool))
        hess, fixed = on_tangents(xp, binding, hess, fixed)
        freedom = rows.count - (~fixed).sum(-1)
    else:
        held, freedom = fit._joint.held, fit._joint.freedom - fit._joint.held
    wanted, factor = ((held > 0) & fit.success)[..., None], fit.dispersion
    if not rows.known_sigma:
        factor = factor * ((freedom + held) / xp.maximum(freedom, 1)).astype(pcov.dtype)
    inverse = rank.inverse(xp, hess, fixed | ~wanted)
    known = xp.isfinite(inverse) & (rows.known_sigma | (freedom > 0))[..., None, None]
    inverse = xp.where(known, inverse, 0)
    if binding is not None:
        inverse = product(xp, product(xp, binding.tangents.mT, inverse), binding.tangents)
    loose = xp.where(known, inverse * factor[..., None, None], xp.inf)
    return xp.where(wanted[..., None], loose, pcov)


def report(answer: Answer, full_output: bool) -> CurveFit:
    popt, pcov, fit = answer
    if callable(fit):
        if not full_output:
            return CurveFit((popt, pcov), fit)
        fit = fit()
    if isinstance(popt, jax.core.Tracer) or isinstance(fit.status, jax.core.Tracer):
        if full_output:
            raise TypeError("full_output is not available under jit, vmap or grad. Use .fit there.")
    elif fit.status.ndim:
        _warn_of_batch(fit, np.isinf(np.asarray(pcov)[..., 0, 0]))
    elif fit.status == Status.UNCERTIFIED:
        _warn(fit.message)
    elif not fit.success:
        xp: Any = np if isinstance(pcov, np.ndarray) else jnp
        popt, pcov = fit.x.copy(), xp.asarray(_pcov_without_success(fit), pcov.dtype)
    elif np.any(fit._suspects):
        _warn(fit.message)
    elif not pcov[0, 0] < np.inf:
        _warn("Covariance of the parameters could not be estimated: the points are too few for it.")
    return CurveFit((popt, pcov, *(_details(fit) if full_output else ())), fit)


def _pcov_without_success(fit: Any) -> np.ndarray:
    """Warn of one fit that has an answer, though no certified one. Raise for any other."""
    if ended_flat(np, vars(jax.device_get(fit))):
        _warn(f"Covariance of the parameters could not be estimated. {fit.message}", _CALLER + 1)
        return np.full(fit.hess.shape, np.inf)
    if fit.status == Status.NONFINITE_START and not np.isfinite(fit.residuals).all():
        row = np.argwhere(~np.isfinite(np.atleast_1d(fit.residuals)))[0].tolist()
        raise NotFiniteAtStart(
            "Optimal parameters not found: Residuals are not finite in the initial point, first in "
            f"row {row[0] if len(row) == 1 else row} of those fitted. Check xdata there, and p0."
        )
    raise RuntimeError(f"Optimal parameters not found: {fit.message}")


def _warn_of_batch(fit: Result, unknown: np.ndarray) -> None:
    failed, parts = np.asarray(fit.status)[~np.asarray(fit.success)], []
    if on_kinks := np.count_nonzero(failed == Status.UNCERTIFIED):
        failed = failed[failed != Status.UNCERTIFIED]
        parts.append(f"{on_kinks:,} fits ended on a kink, and have estimates but no certificate.")
    if failed.size:
        counts = ", ".join(f"{n:,} {status.name}" for status, n in count_statuses(failed))
        parts.append(
            f"{failed.size:,} of {fit.status.size:,} fits failed, and have NaN in popt: {counts}. "
            "The result's .fit has their last points, and .fit.message the reasons."
        )
        if fit._joint is not None and np.any(fit.success):
            parts.append("The global fit has left them out.")
    if (failed == Status.NONFINITE_START).any():
        parts.append('To leave out points that are NaN, pass nan_policy="omit".')
    if unknown.any():
        parts.append(
            f"Covariance of the parameters could not be estimated for {unknown.sum():,} fits."
        )
    if parts:
        _warn(" ".join(parts), _CALLER + 1)


def _warn(text: str, level: int = _CALLER) -> None:
    from scipy.optimize import OptimizeWarning  # Slow to import.

    warnings.warn(text, OptimizeWarning, stacklevel=level)


def _details(fit: Any) -> tuple[dict[str, Any], str, Any]:
    """SciPy's `infodict`, `mesg` and `ier`."""
    if fit.status.ndim:
        return {"nfev": fit.nfev, "fvec": fit.residuals}, fit.message, np.asarray(fit.success, int)
    from scipy.linalg import qr

    # Any root of J'J has the same triangular factor as J.
    n = fit.x.size
    scale, values, vectors, _ = rank.spectrum(np, np.asarray(fit.hess, float), np.zeros(n, bool))
    factor, order = qr(values.clip(0)[:, None] ** 0.5 * vectors.T / scale, mode="r", pivoting=True)
    details = {
        "nfev": int(fit.nfev),
        "fvec": fit.residuals,
        "fjac": np.pad(factor.T, ((0, 0), (0, max(fit.residuals.size - n, 0)))),
        "ipvt": order,
        "qtf": np.linalg.lstsq(factor.T, np.asarray(fit.jac)[order])[0],
    }
    return details, fit.message, 1
