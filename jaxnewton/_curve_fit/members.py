"""A global fit of the members that can take part. The others are left out, and reported.

A member is left out by masking its rows and fixing its own parameters, so the shapes stay.
"""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxnewton._curve_fit.arguments import DEFAULT_MAXITER, Settings, is_traced
from jaxnewton._curve_fit.points import Points
from jaxnewton._curve_fit.sharing import SharedParameters
from jaxnewton._problem.box import Box
from jaxnewton._results.formulas import namespace
from jaxnewton._results.result import Result
from jaxnewton._status import RUNNING, Status

# Leaving members out moves the shared parameters, at which others may fail in turn.
_MAX_ROUNDS = 4
_STALLED = Status.MAXITER, Status.LINE_SEARCH_FAILED

# From the settings, the points and which of them are batched, to the described result.
Solve = Callable[[Settings, Points, Points], Result]


def fit_members(
    solve: Solve, settings: Settings, points: Points, batched: Points, shape: tuple[int, ...]
) -> tuple[Result, Points]:
    """For a batch along one axis. Returns its result, and the points with the final mask."""
    xp = namespace(points.y)
    is_shared = np.array([k in settings.shared for k in range(points.start.shape[-1])])
    points = _in_common(xp, points, is_shared)
    is_bounded = points.lower is not None
    batched = batched._replace(start=True, lower=is_bounded, upper=is_bounded)
    status, suspects = _unfit(xp, points, batched, is_shared, settings.is_covariance), 0

    def attempt(points: Points, status: Any) -> tuple[Result, Points, Points]:
        is_out, flags = status != RUNNING, batched
        if is_traced(is_out) or is_out.any():
            points = _without(xp, points, is_out, is_shared)
            flags = batched._replace(kept=True, lower=True, upper=True)
        form = SharedParameters(len(is_out), len(is_shared), settings.shared, flags)
        return form.result(solve(settings, points, flags), shape, is_out), points, flags

    fit, used, flags = attempt(points, status)
    first = _reported(xp, fit, points, status, suspects), used
    if is_traced(fit.success) or fit.success[0]:
        return first
    apart = settings._replace(shared=(), maxiter=max(settings.maxiter, np.int32(DEFAULT_MAXITER)))
    for _ in range(_MAX_ROUNDS):
        # One singular member, such as a dead pixel, makes the whole fit singular. To find it, each
        # is fitted alone, with the shared parameters fixed.
        fixed = _fixing(xp, used._replace(start=fit.x), is_shared)
        alone = solve(apart, fixed, flags._replace(lower=True, upper=True))
        failed = ~alone.success & (status == RUNNING)
        status = xp.where(failed, alone.status, status)
        # With kinks in many members the joint search crawls, and their own fits are a better start.
        has_stalled = int(fit.status[0]) in _STALLED and settings.maxiter >= DEFAULT_MAXITER
        if not (failed.any() or has_stalled) or (status != RUNNING).all():
            break
        suspects = xp.where(failed[:, None], alone._suspects, suspects)
        fit, used, flags = attempt(points._replace(start=alone.x), status)
        if fit.success[0]:
            return _reported(xp, fit, points, status, suspects), used
    return first


def _in_common(xp: Any, points: Points, is_shared: np.ndarray) -> Points:
    """A shared parameter starts at the median of its starts, and stays within all its bounds."""

    def rows(given: Any, combine: Callable[..., Any]) -> Any:
        if given is not None and given.ndim > 1:
            with warnings.catch_warnings(action="ignore"):  # NumPy warns if all are NaN.
                given = xp.where(is_shared, combine(given, 0)[None], given)
        return given if given is None else xp.broadcast_to(given, (len(points.y), len(is_shared)))

    return points._replace(
        start=rows(points.start, xp.nanmedian),
        lower=rows(points.lower, xp.nanmax),
        upper=rows(points.upper, xp.nanmin),
    )


def _unfit(
    xp: Any, points: Points, batched: Points, is_shared: np.ndarray, is_covariance: bool
) -> Any:
    """The status of each member that can be seen to fail, and `RUNNING` for the others."""
    count, y = len(points.y), points.y
    flat = lambda array: array.reshape(count, -1)
    is_finite, rows = xp.isfinite(y), y.size // count
    if points.weights is not None and not is_covariance:
        is_finite &= xp.isfinite(xp.broadcast_to(points.weights, y.shape))
    if points.kept is not None:
        is_finite, rows = is_finite | ~points.kept, flat(points.kept).sum(1)
    is_finite = flat(is_finite).all(1) & xp.isfinite(points.start).all(1)
    if batched.weights and is_covariance:
        is_finite &= flat(xp.isfinite(points.weights)).all(1)
    if batched.x and points.kept is None:
        is_finite &= ~flat(xp.isnan(points.x)).any(1)
    is_own, is_valid = ~is_shared[None], xp.ones(count, bool)
    if points.lower is not None:
        is_valid = ~(Box(points.lower, points.upper).invalid & is_own).any(1)
        is_own = is_own & (points.lower != points.upper)
    has_rows = rows * (1 + np.iscomplexobj(y)) >= xp.maximum(is_own.sum(1), 1)
    status = xp.where(is_finite, RUNNING, int(Status.NONFINITE_START))
    status = xp.where(has_rows, status, int(Status.TOO_FEW_ROWS))
    return xp.where(is_valid, status, int(Status.INVALID_BOUNDS)).astype(np.int32)


def _without(xp: Any, points: Points, is_out: Any, is_shared: np.ndarray) -> Points:
    kept = xp.broadcast_to(~is_out.reshape(-1, *[1] * (points.y.ndim - 1)), points.y.shape)
    kept = kept if points.kept is None else kept & points.kept
    start = xp.where(xp.isfinite(points.start) | is_shared, points.start, 1)
    points = points._replace(y=xp.where(kept, points.y, 0), kept=kept, start=start)
    return _fixing(xp, points, is_out[:, None] & ~is_shared)


def _fixing(xp: Any, points: Points, chosen: Any) -> Points:
    """With the chosen parameters fixed at their start."""
    lower, upper = (-np.inf, np.inf) if points.lower is None else (points.lower, points.upper)
    value = xp.where(lower <= upper, xp.clip(points.start, lower, upper), points.start)
    return points._replace(
        lower=xp.where(chosen, value, lower), upper=xp.where(chosen, value, upper)
    )


def _reported(xp: Any, fit: Result, points: Points, status: Any, suspects: Any) -> Result:
    """With the status of each member that was left out, and the user's own bounds."""
    is_out, is_bounded = status != RUNNING, points.lower is not None
    return dataclasses.replace(
        fit,
        status=xp.where(is_out, status, fit.status),
        success=fit.success & ~is_out,
        active_mask=xp.where(is_out[:, None], 0, fit.active_mask) if is_bounded else None,
        _suspects=xp.where(is_out[:, None], suspects, fit._suspects),
        _bounds=xp.stack([points.lower, points.upper], 1) if is_bounded else None,
    )
