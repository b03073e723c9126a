"""Orthogonal distance regression: each point's true x is fitted too, as `x + sigma_x * shift`.

The sum of squares is that of `(f(x + sigma_x * shift, *p) - y) / sigma` and of the shifts. So a
point whose `sigma_x` is 0 needs no special care: its shift ends at 0.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxnewton._curvature.arrow import Arrow
from jaxnewton._curve_fit.arguments import (
    Call,
    as_float,
    as_numbers,
    broadcasts,
    first_start,
    is_traced,
)
from jaxnewton._curve_fit.model import is_array
from jaxnewton._curve_fit.points import Points
from jaxnewton._results.arrow import shared_matrices
from jaxnewton._results.formulas import namespace
from jaxnewton._results.result import Result
from jaxnewton._results.rows import Rows

# To see whether f mixes its points, some move by up to this share of their way to the mean of x.
_NUDGE = 1e-2
# The others may then change by this share of what those do, as with an adaptive solver.
_LEAK = 1e-3


def with_sigma_x(call: Call, f: Callable[..., Any], sigma_x: Any, loss: Any, shared: Any) -> Call:
    (x, y, *_), leading = call.data, call.leading
    refusals = {
        "a robust loss, which would soften a point's two errors apart. Mask the outliers": (
            loss != "linear"
        ),
        "a covariance matrix as sigma, which would tie the points together. Give errors": (
            call.is_covariance
        ),
        "shared. Leave one of them out": bool(shared),
        "xdata that is no array. Pass it as numbers": not is_array(x) or np.iscomplexobj(x),
    }
    for reason, holds in refusals.items():
        if holds:
            raise ValueError(f"sigma_x cannot be used with {reason}.")
    own, points = x.shape[leading.x :], y.shape[leading.y :]
    if not points or own[-len(points) :] != points:
        raise ValueError(
            f"sigma_x needs an x for each point, but xdata has shape {x.shape} and ydata "
            f"{y.shape}. Several predictors are the rows of xdata."
        )
    sigma_x = as_numbers("sigma_x", sigma_x)
    if np.iscomplexobj(sigma_x) or not broadcasts(sigma_x.shape, call.batch + own):
        raise ValueError(
            f"sigma_x must be real, and broadcast to xdata, {call.batch + own}, but has shape "
            f"{sigma_x.shape}. For one error for each of k predictors, give shape (k, 1)."
        )
    axes = max(sigma_x.ndim - len(own), 0)
    call = call._replace(
        data=call.data._replace(sigma_x=sigma_x), leading=leading._replace(sigma_x=axes)
    )
    if not is_traced([x, sigma_x]):
        first = (
            as_float(a[(0,) * k], np.dtype(float)) for a, k in ((x, leading.x), (sigma_x, axes))
        )
        if _mixes_points(f, first_start(*call.data[-3:]), points, *map(np.asarray, first)):
            raise ValueError(
                "With sigma_x, the model's value at a point may read only that point of xdata, but "
                "it reads others, as x[0], x.mean() or a convolution do. Use a fixed reference."
            )
    return call


def _mixes_points(f: Callable[..., Any], p: Any, shape: Any, x: Any, sigma_x: Any) -> bool:
    """The solver moves all points at once, and would then get wrong derivatives."""
    x = np.where(np.isnan(x), np.nanmax(x, -1, initial=-np.inf)[..., None], x)
    is_even = np.arange(math.prod(shape)).reshape(shape) % 2 == 0
    shares = _NUDGE * np.random.default_rng(0).uniform(0.5, 1, x.shape)
    # If f raises, so will the fit.
    with np.errstate(all="ignore"), contextlib.suppress(Exception):
        step = np.where(sigma_x > 0, shares * (x.mean(-1, keepdims=True) - x), 0)
        values = np.broadcast_to(f(x.copy(), *p), shape)
        rounding = np.finfo(np.float32).eps * np.nanmax(abs(values))
        for moved in (is_even, ~is_even):
            change = np.nan_to_num(abs(f(x + step * moved, *p) - values))
            if change[~moved].max() > _LEAK * change[moved].max() + rounding:
                return True
    return False


def from_exact_x(
    solve: Callable[[Points, Points], Result], points: Points, batched: Points
) -> tuple[Points, Points]:
    """Start where the fit with exact x ends, if that succeeds.

    From a poor start, points slide along the wrong curve and hold it in a local minimum. Pearson's
    line has one, which 44 of 100 random starts lead to.
    """
    fit = solve(points._replace(sigma_x=None), batched._replace(sigma_x=False))
    xp = namespace(fit.x)
    start = xp.where(fit.success[..., None], fit.x, xp.broadcast_to(points.start, fit.x.shape))
    start = start if xp is np else jax.lax.stop_gradient(start)
    return points._replace(start=start), batched._replace(start=batched.y)


class ShiftedPoints(NamedTuple):
    """The solver's x has each point's shifts, one for each predictor, and then the parameters."""

    arrow: Arrow
    # That of one curve's xdata.
    shape: tuple[int, ...]

    @classmethod
    def of(cls, points: Points, batched: Points) -> "ShiftedPoints":
        shape = points.x.shape[int(batched.x) :]
        count = math.prod(points.y.shape[int(batched.y) :])
        return cls(Arrow(count, math.prod(shape) // count, points.start.shape[-1]), shape)

    def pack(self, rows: Any, shift: float) -> Any:
        xp, shape = namespace(rows), (*rows.shape[:-1], self.arrow.members, self.arrow.width)
        return self.arrow.join(xp, xp.full(shape, shift, rows.dtype), rows)

    def unpack(self, z: Any, x: Any, sigma_x: Any) -> tuple[Any, Any]:
        """The parameters, and the true x."""
        shifts, p = self.arrow.split(z)
        return p, x + sigma_x * shifts.mT.reshape(z.shape[:-1] + self.shape)

    def mask(self, kept: Any) -> Any:
        return None if kept is None else (kept, np.True_)

    def residuals(self, of_curve: Callable[..., Any], z: Any, points: Points) -> Any:
        sigma_x = namespace(z).broadcast_to(points.sigma_x, self.shape)
        rows, aux = of_curve(*self.unpack(z, points.x, sigma_x), points)
        return (rows, self.arrow.split(z)[0]), aux

    def result(self, fit: Any, points: Points) -> Result:
        """That of the parameters, and of the residuals in y."""
        xp, arrow, batch = namespace(fit.fun), self.arrow, fit.fun.shape
        x, sigma_x = (
            xp.array(xp.broadcast_to(a, batch + self.shape)) for a in (points.x, points.sigma_x)
        )
        fitted_x, rows = self.unpack(fit.x, x, sigma_x)[1], fit._rows
        count, where = xp.full(batch, arrow.members, np.int32), None
        if rows is not None:
            count, where = rows.count - arrow.members * arrow.width, rows.where and rows.where[0]
        if where is not None:
            ones = (1,) * (fitted_x.ndim - where.ndim)
            fitted_x = xp.where(
                where.reshape(batch + ones + where.shape[len(batch) :]), fitted_x, xp.nan
            )
        names = "x", "jac", "active_mask", "_suspects", "_bounds"
        fields = {k: a if (a := getattr(fit, k)) is None else arrow.split(a)[1] for k in names}
        fields["hess"], fields["hess_inv"] = shared_matrices(fit)
        rows = Rows(count, where, x=x, sigma_x=sigma_x)
        found: Result = dataclasses.replace(
            fit, **fields, residuals=fit.residuals[0], _rows=rows, fitted_x=fitted_x
        )
        return found
