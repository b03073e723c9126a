"""Fit NumPy data. A batch goes a chunk at a time, so that the work's memory is bounded."""

import contextlib
import dataclasses
import math
import warnings
from typing import Any

import jax
import numpy as np

from jaxnewton._curve_fit.answer import Answer, conclude, conclude_lazily
from jaxnewton._curve_fit.arguments import Call, Data, Settings
from jaxnewton._curve_fit.errors_in_x import from_exact_x
from jaxnewton._curve_fit.fitter import Fitted, fit_points
from jaxnewton._curve_fit.members import fit_members
from jaxnewton._curve_fit.points import Points, Policy, as_points, batched_points
from jaxnewton._problem.black_box import just_inside
from jaxnewton._results.result import Result
from jaxnewton._run.progress_bar import progress_bar

# A chunk has about this many numbers of data, and at most this many members.
_CHUNK_NUMBERS, _CHUNK_MEMBERS = 2**19, 2**13
# The residuals are as large as the data. Beyond this many they are kept only if asked for.
_MAX_RESIDUALS = 2**24
# Above the error of an ODE solver whose steps depend on x.
_SAME = 1e-5
_GAPS_MATTER = (
    "The model's value at one point depends on other points of xdata, as with x[0] or x.mean(). "
    "A batch gives it all of xdata, and then leaves out each curve's missing points. A single fit "
    "leaves them out first, so its result differs. Use a fixed reference, or fit in a loop."
)


def fit_in_chunks(
    call: Call, settings: Settings, policy: Policy, full_output: bool, progress: bool | None
) -> tuple[Answer, str | None]:
    """The answer; and why the model was not compiled, if it was not."""

    warned: list[bool] = []

    def fit(chunk: Call) -> tuple[Answer, str | None]:
        points = as_points(chunk, policy, np.dtype(np.float64))
        batched = batched_points(chunk.leading, points, call.is_covariance)
        if points.sigma_x is not None:
            points, batched = from_exact_x(lambda *a: fit_points(settings, *a).fit, points, batched)
        if settings.shared:
            answer, obstacle = _fit_globally(settings, points, batched, call.batch)
        else:
            fitted = fit_points(settings, points, batched)
            answer, obstacle = conclude_lazily(fitted, points, settings), fitted.obstacle
        if call.batch and points.kept is not None and not warned:
            warned.extend(_warn_if_gaps_matter(settings, points, batched.x, answer.fit))
        return answer, obstacle

    if not call.batch:
        return fit(call)
    count, whole = math.prod(call.batch), None
    rows = call.data.y.size // count
    limit = max(1, min(_CHUNK_MEMBERS, _CHUNK_NUMBERS // rows ** (1 + call.is_covariance)))
    size = count if settings.shared else math.ceil(count / math.ceil(count / limit))
    with progress_bar(progress, count) as advance:
        for first in range(0, count, size):
            # The last chunk repeats a member, so that it keeps the compiled shape.
            answer, obstacle = fit(
                _chunk(call, np.minimum(np.arange(first, first + size), count - 1))
            )
            if call.data.y.size > _MAX_RESIDUALS and not full_output:
                lean = answer.fit._rows.lean()
                answer = answer._replace(
                    fit=dataclasses.replace(answer.fit, residuals=None, _rows=lean)
                )
            whole = _written(whole, answer, first, count)
            advance(min(first + size, count))
    return jax.tree.map(lambda a: a.reshape(call.batch + a.shape[1:]), whole), obstacle


def _written(whole: Any, part: Answer, first: int, count: int) -> Any:
    """The answer for all `count` members, with the part that begins at `first`."""
    if len(part.popt) == count:  # Only a view of the user's data or of one number needs a copy.
        return jax.tree.map(lambda a: a if a.flags.writeable else a.copy(), part)
    whole = whole or jax.tree.map(lambda a: np.empty((count, *a.shape[1:]), a.dtype), part)
    for target, rows in zip(*map(jax.tree.leaves, (whole, part)), strict=True):
        target[first : first + len(rows)] = rows[: count - first]
    return whole


def _fit_globally(
    settings: Settings, points: Points, batched: Points, shape: tuple[int, ...]
) -> tuple[Answer, str | None]:
    solves: list[Fitted] = []

    def solve(settings: Settings, points: Points, batched: Points) -> Result:
        solves.append(fit_points(settings, points, batched))
        return solves[-1].completed(settings, points)

    fit, points = fit_members(solve, settings, points, batched, shape)
    return conclude(fit, points, settings, solves[0].names), solves[0].obstacle


def _warn_if_gaps_matter(
    settings: Settings, points: Points, is_own_x: bool, fit: Any
) -> list[bool]:
    """A batch gives f the whole of x. That differs from leaving points out if it reads `x[0]`."""
    x, kept = points.x, points.kept
    if x is None or kept.ndim != 2 or x.shape[-1:] != kept.shape[1:]:
        return []
    gaps = ~kept & fit.success[:, None]
    for i in {
        int(np.argmax(measure))
        for measure in (gaps[:, 0], gaps[:, -1], gaps.sum(1))
        if measure.any()
    }:
        own = x[i] if is_own_x else x
        p = just_inside(fit.x[i], *(() if fit._bounds is None else fit._bounds[i]))
        # A model with arrays of its own length fails without the points, and so cannot differ.
        with np.errstate(all="ignore"), contextlib.suppress(ValueError, IndexError, TypeError):
            whole, alone = (np.asarray(settings.f(a, *p)) for a in (own.copy(), own[..., kept[i]]))
            if np.abs(whole[kept[i]] - alone).max() > _SAME * np.abs(alone).max():
                warnings.warn(_GAPS_MATTER, stacklevel=5)
                return [True]
    return []


def _chunk(call: Call, members: np.ndarray) -> Call:
    index = np.unravel_index(members, call.batch)

    def take(array: Any, axes: int) -> Any:
        if not axes:
            return array
        if array.shape[:axes] == call.batch and members.size == math.prod(call.batch):
            return array.reshape(-1, *array.shape[axes:])
        return array[tuple(i % n for i, n in zip(index[-axes:], array.shape, strict=False))]

    leading = Data(*(min(axes, 1) for axes in call.leading))
    return Call(
        Data(*map(take, call.data, call.leading)), leading, members.shape, call.is_covariance
    )
