"""What a least-squares fit says of its noise: the degrees of freedom and the dispersion.

With a robust loss, let psi be the derivative of a row's term in its residual. The covariance is
Huber's, `K**2 * sum(psi**2) / dof / mean(psi')**2 * inverse(J'J)`, where the correction for small
samples is `K = 1 + rank / rows * var(psi') / mean(psi')**2`. The solver's J'J has a weight on each
row, which is small for an outlier. So the dispersion includes their mean, and the covariance stays
`dispersion * hess_inv`.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from jaxnewton._inputs import checks
from jaxnewton._problem.losses import ROBUST
from jaxnewton._problem.residuals import Shape, Traced
from jaxnewton._results.binding import count_active, on_tangents
from jaxnewton._results.formulas import bound_sides, flatten, only_where, work_out
from jaxnewton._results.nullity import nullity
from jaxnewton._results.result import Result
from jaxnewton._results.rows import Rows
from jaxnewton._status import Status

_FIELDS = "x fun hess status success active_mask _bounds _suspects _binding".split()


def completed(fit: Result, traced: Traced, loss: str) -> Result:
    """The solve's result with the user's `aux`, the residuals and the dispersion."""
    flat, (raw, kept, scale, aux) = traced.aux.rebuild(fit.aux)
    settings = traced.shape, loss
    arrays = _fields(fit), flat if raw is None else raw, kept, scale
    if isinstance(fit.fun, np.ndarray):  # A loop of `curve_fit` has no time to look at each array.
        with np.errstate(all="ignore"):
            changes, count, where = _description(np, settings, *arrays)
    else:
        changes, count, where = work_out(_description, settings, 0, *arrays)
    is_plain = kept is None and scale is None and not any(traced.shape.is_complex)
    rows = None if is_plain else Rows(count, where, scale, loss=loss)
    return dataclasses.replace(fit, **changes, aux=aux, _rows=rows)


def degrees_of_freedom(fit: Result) -> Any:
    if fit._joint is not None:
        return fit._joint.freedom
    return work_out(_freedom, None, np.ndim(fit.status), _fields(fit), row_count(fit))


def row_count(fit: Result) -> Any:
    if fit._rows is not None:
        return fit._rows.count
    batch = np.shape(fit.status)
    sizes = (math.prod(leaf.shape[len(batch) :]) for leaf in jax.tree.leaves(fit.residuals))
    return np.full(batch, sum(sizes), np.int32)


def check_level(level: Any) -> float:
    if not 0 < checks.real("level", level) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, but is {level!r}.")
    return float(level)


def quantile(fit: Result, level: float) -> Any:
    """Half an interval in standard errors: Student's t if the dispersion was estimated."""
    import scipy.special

    tail = (1 + level) / 2
    if fit.dispersion is None or (fit._rows and fit._rows.known_sigma):
        return np.asarray(scipy.special.ndtri(tail))
    groups = fit._sandwich and fit._sandwich.groups
    freedom = degrees_of_freedom(fit) if groups is None else groups - 1
    if not isinstance(freedom, jax.core.Tracer):
        distinct, places = np.unique(np.asarray(freedom), return_inverse=True)
        return scipy.special.stdtrit(distinct, tail)[places].reshape(np.shape(fit.status))
    # For one traced fit, look it up among those that are possible.
    count = sum(a.size * (1 + np.iscomplexobj(a)) for a in jax.tree.leaves(fit.residuals))
    if fit._joint is not None and not np.ndim(fit.status):
        count *= math.prod(fit._joint.shape)
    least = max(count - np.shape(fit.hess)[-1], 0) if fit._rows is None else 0
    quantiles = scipy.special.stdtrit(np.arange(least, count + 1), tail)
    return jax.numpy.asarray(quantiles)[jax.numpy.maximum(freedom - least, 0)]


def rise_at_end(fit: Result, level: float) -> Any:
    """The rise in `fun` at the end of a profile interval: t**2 / 2, in units of the dispersion."""
    rows, unit = fit._rows, 1 if fit.dispersion is None else fit.dispersion
    if rows is not None and rows.loss_scale is not None:
        arrays = fit.residuals, rows.where, rows.loss_scale
        unit = unit * work_out(_curvature_over_weight, rows.loss, 0, *arrays)
    return (unit * quantile(fit, level) ** 2 / 2).astype(fit.fun.dtype)


def _fields(fit: Result) -> dict[str, Any]:
    return {name: getattr(fit, name) for name in _FIELDS}


def _description(
    xp: Any, settings: tuple[Shape, str], fit: dict[str, Any], raw: Any, kept: Any, scale: Any
) -> tuple[dict[str, Any], Any, Any]:
    """A formula for the result's new fields, the count of its rows, and its mask."""
    shape, loss = settings
    changes, where = {"residuals": shape.unflatten(raw)}, None
    if kept is None:
        count = xp.full(fit["fun"].shape, raw.shape[-1], np.int32)
    else:
        count, where = kept.sum(-1, dtype=np.int32), shape.real.split(kept)
        needed = (~bound_sides(xp, fit)[1]).sum(-1) - count_active(fit["_binding"])[0]
        too_few = (count < needed) & ~fit["success"] & (fit["status"] != int(Status.INVALID_BOUNDS))
        changes["status"] = xp.where(too_few, int(Status.TOO_FEW_ROWS), fit["status"])
        changes["_suspects"] = xp.where(too_few[..., None], 0, fit["_suspects"])
    freedom, squares = _freedom(xp, None, fit, count), 2 * fit["fun"]
    if scale is not None:
        z = (raw / scale[..., None]) ** 2
        weight, curvature, spread = _means(xp, loss, z, kept)
        correction = 1 + ((count - freedom) / xp.maximum(count, 1)).astype(z.dtype) * spread
        psi = raw * ROBUST[loss].slope(xp, z)
        squares = (psi * psi).sum(-1) * weight * (correction / curvature) ** 2
    ratio = squares / xp.maximum(freedom, 1).astype(squares.dtype)
    changes["dispersion"] = xp.where(freedom > 0, ratio, xp.nan)
    return changes, count, where


def _freedom(xp: Any, _: None, fit: dict[str, Any], count: Any) -> Any:
    """The count of rows, less the rank of J in the free parameters."""
    held, singular = bound_sides(xp, fit)[0] != 0, fit["status"] == int(Status.SINGULAR)
    hess, held = on_tangents(xp, fit["_binding"], fit["hess"], held)
    operands, none = (hess, held, singular), xp.zeros(count.shape, np.int32)
    lost = only_where(xp, ~fit["success"], functools.partial(nullity, xp), operands, none)
    return count - (~held).sum(-1, dtype=np.int32) + lost


def _means(xp: Any, loss: str, z: Any, kept: Any) -> tuple[Any, Any, Any]:
    """Of the weights in J'J and of psi'; and the variance of psi' over its squared mean."""
    kept = xp.ones(z.shape, bool) if kept is None else kept
    count = xp.maximum(kept.sum(-1), 1).astype(z.dtype)
    mean = lambda values: xp.where(kept, values, 0).sum(-1) / count
    curvatures = ROBUST[loss].curvature(xp, z)
    curvature = mean(curvatures)
    curvature = xp.where(curvature > 0, curvature, xp.nan)
    spread = mean(curvatures**2) / curvature**2 - 1
    return mean(ROBUST[loss].softened_slope(xp, z) ** 2), curvature, spread


def _curvature_over_weight(xp: Any, loss: str, residuals: Any, where: Any, scale: Any) -> Any:
    leaves = jax.tree.leaves(residuals)
    masks = jax.tree.leaves(where) or [xp.ones(leaf.shape, bool) for leaf in leaves]
    pairs = list(zip(leaves, masks, strict=True))
    parts = [(a.real, mask) for a, mask in pairs]
    parts += [(a.imag, mask) for a, mask in pairs if np.iscomplexobj(a)]
    raw, kept = (flatten(xp, side, ()) for side in zip(*parts, strict=True))
    weight, curvature, _ = _means(xp, loss, (raw / scale) ** 2, kept)
    return curvature / weight
