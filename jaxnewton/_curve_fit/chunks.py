"""Fit NumPy data. A batch goes a chunk at a time, so that the work's memory is bounded."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxnewton._curve_fit.answer import Answer, conclude_lazily
from jaxnewton._curve_fit.arguments import Call, Data, Settings
from jaxnewton._curve_fit.fitter import fit_points
from jaxnewton._curve_fit.points import Policy, as_points, batched_points
from jaxnewton._run.progress_bar import progress_bar

# A chunk has about this many numbers of data, and at most this many members.
_CHUNK_NUMBERS, _CHUNK_MEMBERS = 2**19, 2**13
# The residuals are as large as the data. Beyond this many they are kept only if asked for.
_MAX_RESIDUALS = 2**24


def fit_in_chunks(
    call: Call, settings: Settings, policy: Policy, full_output: bool, progress: bool | None
) -> tuple[Answer, str | None]:
    """The answer; and why the model was not compiled, if it was not."""

    def fit(chunk: Call) -> tuple[Answer, str | None]:
        points = as_points(chunk, policy, np.dtype(np.float64))
        fitted = fit_points(
            settings, points, batched_points(chunk.leading, points, call.is_covariance)
        )
        return conclude_lazily(fitted, points, settings), fitted.obstacle

    if not call.batch:
        return fit(call)
    count, whole = math.prod(call.batch), None
    rows = call.data.y.size // count
    limit = max(1, min(_CHUNK_MEMBERS, _CHUNK_NUMBERS // rows ** (1 + call.is_covariance)))
    size = math.ceil(count / math.ceil(count / limit))
    with progress_bar(progress, count) as advance:
        for first in range(0, count, size):
            # The last chunk repeats a member, so that it keeps the compiled shape.
            answer, obstacle = fit(
                _chunk(call, np.minimum(np.arange(first, first + size), count - 1))
            )
            if call.data.y.size > _MAX_RESIDUALS and not full_output:
                lean = dataclasses.replace(answer.fit._rows, where=None)
                answer = answer._replace(
                    fit=dataclasses.replace(answer.fit, residuals=None, _rows=lean)
                )
            if whole is None:
                whole = jax.tree.map(lambda a: np.empty((count, *a.shape[1:]), a.dtype), answer)
            for target, part in zip(*map(jax.tree.leaves, (whole, answer)), strict=True):
                target[first : first + size] = part[: count - first]
            advance(min(first + size, count))
    return jax.tree.map(lambda a: a.reshape(call.batch + a.shape[1:]), whole), obstacle


def _chunk(call: Call, members: np.ndarray) -> Call:
    index = np.unravel_index(members, call.batch)

    def take(array: Any, axes: int) -> Any:
        if not axes:
            return array
        return array[tuple(i % n for i, n in zip(index[-axes:], array.shape, strict=False))]

    leading = Data(*(min(axes, 1) for axes in call.leading))
    return Call(
        Data(*map(take, call.data, call.leading)), leading, members.shape, call.is_covariance
    )
