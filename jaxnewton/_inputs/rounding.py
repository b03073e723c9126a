"""Warn of 64-bit data that JAX spoils without a word when its x64 mode is off."""

import contextlib
import sys
import types
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxnewton._inputs.foreign import global_names
from jaxnewton._inputs.tables import is_frame, is_table

# Rounding counts from this share of the data's range: an offset of some 3,000 ranges.
_SHARE = 1e-4
# A range under this share of the values is itself only float64's rounding.
_CONSTANT = 1e-13
# From this size one column of a matrix, such as Unix times, may be spoilt beside the others.
_LARGE = 1e6
# Through our wrappers, to the user's function and the helpers that it calls.
_MAX_DEPTH = 5


def warn_if_rounded(function: Any, args: Any, params: Sequence[Any]) -> None:
    """`params` are the arrays that `function` was seen to read. Some are narrowed already."""
    if jax.dtypes.canonicalize_dtype(float) == np.float64:
        return
    read = [p for p in params if not isinstance(p, jax.core.Tracer) and np.size(p) > 1]
    shapes = {np.shape(p) for p in read}
    for array in _arrays([function, *jax.tree.leaves(args), *read], 0, set()):
        is_wide = array.dtype.kind in "iuf" and array.dtype.itemsize == 8
        if is_wide and array.shape in shapes and (harm := _harm(array)) and _is_among(array, read):
            warnings.warn(
                f"The data hold {harm}, because JAX's x64 mode is off. Call "
                'jax.config.update("jax_enable_x64", True) first, or shift and scale the data in '
                "NumPy, as in t - t[0].",
                RuntimeWarning,
                stacklevel=level_of_caller(),
            )
            return


def _harm(array: np.ndarray) -> str | None:
    low, high = np.fmin.reduce(array, None).item(), np.fmax.reduce(array, None).item()
    size = max(abs(low), abs(high))
    if array.dtype.kind != "f":
        narrow = np.iinfo(np.int32 if array.dtype.kind == "i" else np.uint32)
        fits = narrow.min <= low and high <= narrow.max
        return None if fits else f"integers as large as {size:.3g}, which wrap round in 32 bits"
    limits = np.finfo(np.float32)
    if float(limits.max) < size < np.inf or 0 < size < float(limits.tiny):
        return f"numbers of size {size:.3g}, which are beyond the range of float32"
    if _CONSTANT * size < high - low < float(limits.eps) * size / _SHARE:
        error = np.nanmax(np.abs(array - array.astype(np.float32)))
        if error > _SHARE * (high - low):
            return (
                f"numbers near {size:.3g} with a range of {high - low:.3g}, which float32 rounds "
                f"by up to {error:.2g}"
            )
    has_columns = array.ndim == 2 and len(array) > array.shape[1] and size > _LARGE
    return next(filter(None, map(_harm, array.T)), None) if has_columns else None


def _is_among(array: np.ndarray, read: list[Any]) -> bool:
    with np.errstate(over="ignore"):
        return any(
            p.shape == array.shape
            and p.dtype.kind == array.dtype.kind
            and np.array_equal(array.astype(p.dtype), p, equal_nan=True)
            for p in read
            if isinstance(p.dtype, np.dtype)
        )


def _arrays(values: Any, depth: int, seen: set[int]) -> Iterator[np.ndarray]:
    """Those among `values`, their columns, and what their functions close over or name."""
    for value in values:
        if isinstance(value, np.ndarray):
            yield np.asarray(value)
        elif is_frame(value):
            yield from (np.asarray(value[name]) for name in value.columns)
        elif is_table(value):
            yield np.asarray(value)
        elif isinstance(value, types.FunctionType) and depth < _MAX_DEPTH and id(value) not in seen:
            seen.add(id(value))
            yield from _arrays(_variables(value), depth + 1, seen)


def _variables(function: types.FunctionType) -> Iterator[Any]:
    scope = function.__globals__
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # A variable that is not yet bound.
            yield cell.cell_contents
    if _package(scope) not in ("jax", "jaxnewton", "numpy"):
        yield from (scope[name] for name in global_names(function.__code__) if name in scope)


def _package(scope: dict[str, Any]) -> str:
    return str(scope.get("__name__")).partition(".")[0]


def level_of_caller() -> int:
    frame, level = sys._getframe(1), 1
    while frame.f_back and _package(frame.f_globals) in ("jax", "jaxnewton"):
        frame, level = frame.f_back, level + 1
    return level
