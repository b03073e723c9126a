"""Which points of a curve count, and with what weights. For one fit, or with a leading batch."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxnewton._curve_fit.arguments import Call, Data, as_float, has_any, is_traced
from jaxnewton._curve_fit.counts import check_counts
from jaxnewton._curve_fit.model import is_array
from jaxnewton._results.formulas import product

_LEAST_LENGTH = 32


class Policy(NamedTuple):
    """What to do about values that are not finite, or not counts."""

    refuse_nan: bool
    refuse_infinite: bool
    omit_nan: bool
    needs_counts: bool

    @classmethod
    def of(cls, check_finite: Any, nan_policy: Any, is_batch: bool, needs_counts: bool) -> "Policy":
        """Unless asked to, a batch refuses nothing: such a member fails by itself."""
        if check_finite is None:
            check_finite = nan_policy is None and not is_batch
        check_finite = bool(check_finite)
        refuse_nan = check_finite or nan_policy == "raise"
        return cls(refuse_nan, check_finite, nan_policy == "omit", needs_counts)


class Points(NamedTuple):
    """The arrays of a fit as the solver takes them. `x` is `None` unless it is an array."""

    x: Any
    y: Any
    # One over the errors, or the inverse of the covariance matrix's lower triangular root.
    weights: Any
    sigma_x: Any
    kept: Any
    sides: Any
    start: Any
    lower: Any
    upper: Any


# As flags: no array has the axes of a batch.
ONE_CURVE = Points._make([False] * len(Points._fields))


def without_shared_gaps(call: Call, policy: Policy) -> Call:
    """Remove the points that no member has, as SciPy does, so that f never sees them."""
    (x, y, sigma, *_), leading = call.data, call.leading
    # With `sigma_x` they are only masked, so that `fitted_x` has the shape of xdata.
    if not _may_lack(call.data, policy) or call.data.sigma_x is not None:
        return call
    if not isinstance(x, np.ndarray) or is_traced([y, sigma]):
        return call
    if leading.x or y.shape[leading.y :] != x.shape[-1:] or not x.ndim:
        return call
    gaps = _gaps(np, x, policy).reshape(-1, x.shape[-1]).any(axis=0)
    if not leading.y:
        gaps |= _gaps(np, y, policy)
    if sigma is not None and not leading.sigma:
        gaps |= _gaps(np, sigma.diagonal() if call.is_covariance else sigma, policy)
    if not gaps.any() or gaps.all() or y.size > 2**24:  # A large cube is masked, and not copied.
        return call
    if call.is_covariance:
        sigma = sigma[..., ~gaps, :]
    if sigma is not None and sigma.shape[-1:] == gaps.shape:
        sigma = sigma[..., ~gaps]
    return call._replace(data=call.data._replace(x=x[..., ~gaps], y=y[..., ~gaps], sigma=sigma))


def as_points(call: Call, policy: Policy, dtype: np.dtype) -> Points:
    """Every array of `call` has either all the axes of the batch, or none."""
    data, leading = call.data, call.leading
    x = data.x if is_array(data.x) else None
    xp: Any = jnp if has_any(jax.Array, data[:4]) else np
    kept = None
    if _may_lack(data, policy):
        kept = _kept(xp, call, policy)
    x, y = x if x is None else as_float(x, dtype), as_float(data.y, dtype)
    if policy.refuse_nan:
        _refuse(policy, "xdata", data.x, x)
        _refuse(policy, "ydata", data.y, y)
    if (
        xp is np
        and kept is not None
        and not call.batch
        and kept.all()
        and y.size >= data.start.size
    ):
        kept = None
    if kept is not None:
        y = xp.where(kept, y, 0)
    if policy.needs_counts:
        check_counts(y)
    weights = None
    if call.is_covariance:
        weights = _whitening(xp, as_float(data.sigma, dtype), kept, leading.y)
    elif data.sigma is not None:
        with np.errstate(divide="ignore"):
            weights = 1 / as_float(data.sigma, dtype)
        can_raise = not (call.batch or (xp is jnp and is_traced([weights, kept])))
        if can_raise and not (np.isfinite(weights) | (kept is not None and ~kept)).all():
            raise ValueError("`sigma` has a zero or NaN. Give errors above 0, or mask the points.")
    sigma_x = None
    if data.sigma_x is not None:
        x, sigma_x = _with_errors(xp, x, as_float(data.sigma_x, dtype), kept, bool(call.batch))
    return Points(x, y, weights, sigma_x, kept, *data[-4:])


def _with_errors(xp: Any, x: Any, sigma_x: Any, kept: Any, is_batch: bool) -> tuple[Any, Any]:
    """x and `sigma_x`. A point that is left out gets numbers at which f can be called."""
    if kept is not None:
        x = xp.where(xp.isnan(x), xp.nanmax(x, -1, keepdims=True, initial=-np.inf), x)
        sigma_x = xp.where(xp.isnan(sigma_x), 0, sigma_x)
    if not is_traced(sigma_x) and (
        (sigma_x < 0).any() or not (is_batch or xp.isfinite(sigma_x).all())
    ):
        raise ValueError(
            "sigma_x is negative or not finite. Give errors of 0 or more, or mask the points."
        )
    return x, sigma_x


def batched_points(leading: Data, points: Points, is_covariance: bool) -> Points:
    """Which of the arrays have the axes of the batch."""
    if not leading.y:
        return ONE_CURVE
    own_weights = leading.sigma or (is_covariance and points.kept is not None)
    flags = leading.x, leading.y, own_weights, leading.sigma_x, leading.y, *leading[-4:]
    return Points(*(bool(flag) and a is not None for flag, a in zip(flags, points, strict=True)))


def member_of(points: Points, batched: Points, index: tuple[int, ...]) -> Points:
    return Points(*(a[index] if own else a for a, own in zip(points, batched, strict=True)))


def weigh(xp: Any, rows: Any, weights: Any, kept: Any, is_covariance: bool) -> Any:
    """Divide by the errors, or whiten. The last axes of `rows` are those of the points."""
    if weights is None or not is_covariance:
        return rows if weights is None else rows * weights
    rows = rows if kept is None else xp.where(kept, rows, 0)
    flat = rows.reshape(*weights.shape[:-2], -1, weights.shape[-1])
    return product(xp, weights, flat.mT).mT.reshape(rows.shape)


def padded(points: Points) -> Points:
    """The last point is repeated and masked, up to a power of two, so that lengths share code."""
    m = points.y.size
    rows = np.arange(max(_LEAST_LENGTH, 1 << (m - 1).bit_length()))
    longer = (a if a is None or not a.ndim else a.take(rows, -1, mode="clip") for a in points[:4])
    return Points._make((*longer, rows < m, *points[-4:]))


def _may_lack(data: Data, policy: Policy) -> bool:
    return policy.omit_nan or has_any(np.ma.MaskedArray, data[:4])


def _gaps(xp: Any, array: Any, policy: Policy) -> Any:
    if isinstance(array, np.ma.MaskedArray):
        return np.ma.getmaskarray(array) | _gaps(xp, array.data, policy)
    return array != array if policy.omit_nan else xp.zeros(array.shape, bool)


def _kept(xp: Any, call: Call, policy: Policy) -> Any:
    (x, y, sigma, sigma_x, *_), axes = call.data, call.leading
    own, gaps = y.shape[axes.y :], _gaps(xp, y, policy)
    if hasattr(x, "columns") and x.shape[:1] == own and policy.omit_nan:
        gaps = gaps | np.asarray(x != x).any(axis=1)
    if is_array(x) and own and x.shape[axes.x :][-len(own) :] == own:
        predictors = tuple(range(axes.x, x.ndim - len(own)))
        gaps = gaps | _gaps(xp, x, policy).any(axis=predictors)
    if sigma_x is not None:
        batch, whole = y.shape[: axes.y], x.shape[axes.x :]
        lacking = xp.broadcast_to(_gaps(xp, sigma_x, policy), batch + whole)
        gaps = gaps | lacking.reshape(*batch, -1, *own).any(axis=axes.y)
    if call.is_covariance:
        lacking = _gaps(xp, sigma.diagonal(axis1=-2, axis2=-1), policy)
        return ~(gaps | lacking.reshape(sigma.shape[:-2] + own))
    return ~(gaps if sigma is None else gaps | _gaps(xp, sigma, policy))


def _refuse(policy: Policy, name: str, given: Any, values: Any) -> None:
    if values is None or isinstance(values, jax.core.Tracer):
        return
    if np.count_nonzero(np.isfinite(values)) == values.size:  # On a few, `all` is slower.
        return
    values = given.compressed() if isinstance(given, np.ma.MaskedArray) else values
    if np.isnan(values).any() or (policy.refuse_infinite and np.isinf(values).any()):
        raise ValueError(
            f"The input contains nan or inf, in {name}. To leave such points out, mask them with "
            'np.ma.masked_invalid, or for NaN pass nan_policy="omit".'
        )


def _whitening(xp: Any, covariance: Any, kept: Any, batch_axes: int) -> Any:
    """A point that is left out gets unit variance and no correlation, and so affects no other."""
    m = covariance.shape[-1]
    if kept is not None:
        kept = kept.reshape((*kept.shape[:batch_axes], m))
        both = kept[..., :, None] & kept[..., None, :]
        covariance = xp.where(both, covariance, xp.eye(m, dtype=covariance.dtype))
    try:
        weights = xp.linalg.inv(xp.linalg.cholesky(covariance))
    except np.linalg.LinAlgError:
        if covariance.ndim == 2:
            weights = np.full_like(covariance, np.nan)
        else:
            weights = np.stack([_whitening(np, own, None, 1) for own in covariance])
    is_shared = covariance.ndim == 2 and not is_traced(weights)
    if is_shared and not batch_axes and not np.isfinite(weights).all():
        raise ValueError("`sigma` must be positive definite, as it is a covariance matrix.")
    return weights
