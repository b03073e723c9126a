"""Data that JAX refuses: lists, series, masked arrays, and big-endian arrays as FITS files give.

A function that fails to trace is tried again with plain arrays for these, whether they are in its
arguments, its closure or its globals. The user's own function and data are never changed.
"""

import copy
import functools
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxnewton._inputs.tables import is_table

# Our own wrappers take up to five of these levels. Closures can also refer to themselves.
_MAX_DEPTH = 9
_LIBRARIES = frozenset({"jax", "numpy", "scipy", "pandas"})


def plain_array(value: Any) -> Any:
    """The numbers in a native NumPy array, with NaN where masked. Anything else stays itself."""
    if isinstance(value, np.ma.MaskedArray):
        value = np.where(value.mask, np.nan, value.data) if value.mask.any() else value.data
    if isinstance(value, np.ndarray):
        return value if value.dtype.isnative else value.astype(value.dtype.newbyteorder("="))
    if _is_series(value) or (type(value) is list and value and _holds_numbers(value)):
        try:
            array = np.asarray(value)
        except ValueError:  # Ragged.
            return value
        return plain_array(array) if array.dtype.kind in "biufc" else value
    return value


def with_plain_arrays(value: Any, depth: int = 0) -> Any:
    """A copy of a container or a function with plain arrays in it; itself if it has no others."""
    if (plain := plain_array(value)) is not value or depth > _MAX_DEPTH:
        return plain
    if type(value) in (tuple, list):
        parts = [with_plain_arrays(part, depth + 1) for part in value]
        return (
            value if all(a is b for a, b in zip(parts, value, strict=True)) else type(value)(parts)
        )
    if type(value) is dict:
        changes = _changes(value, depth)
        return {**value, **changes} if changes else value
    if isinstance(value, functools.partial):
        old = value.func, value.args, value.keywords
        new = with_plain_arrays(old, depth)
        return value if new is old else functools.partial(new[0], *new[1], **new[2])
    if isinstance(value, types.MethodType):
        changes = _changes(getattr(value.__self__, "__dict__", {}), depth)
        if changes and not isinstance(value.__self__, type):
            owner = copy.copy(value.__self__)
            vars(owner).update(changes)
            return types.MethodType(value.__func__, owner)
    if is_table(value) and hasattr(type(value), "columns"):
        return _PlainColumns(value)
    if isinstance(value, types.FunctionType):
        return _function(value, depth)
    return value


class _PlainColumns:
    """A data frame whose columns come out as plain arrays."""

    def __init__(self, frame: Any) -> None:
        self._frame = frame

    def __getitem__(self, key: Any) -> Any:
        return with_plain_arrays(self._frame[key])

    def __getattr__(self, name: str) -> Any:
        return plain_array(getattr(self._frame, name))

    def __len__(self) -> int:
        return len(self._frame)


def _function(function: types.FunctionType, depth: int) -> types.FunctionType:
    package = function.__globals__.get("__name__", "").partition(".")[0]
    if package in _LIBRARIES:
        return function
    scope, cells = function.__globals__, function.__closure__ or ()
    names = () if package == "jaxnewton" else global_names(function.__code__)
    in_scope = _changes({name: scope[name] for name in names if name in scope}, depth)
    in_cells = _changes({i: cell_contents(cell) for i, cell in enumerate(cells)}, depth)
    defaults = with_plain_arrays(function.__defaults__, depth)
    if not in_scope and not in_cells and defaults is function.__defaults__:
        return function
    cells = tuple(types.CellType(in_cells[i]) if i in in_cells else c for i, c in enumerate(cells))
    scope = {**scope, **in_scope} if in_scope else scope
    rebuilt = types.FunctionType(function.__code__, scope, function.__name__, defaults, cells)
    rebuilt.__kwdefaults__ = function.__kwdefaults__
    return rebuilt


def _changes(named: dict[Any, Any], depth: int) -> dict[Any, Any]:
    converted = {name: with_plain_arrays(part, depth + 1) for name, part in named.items()}
    return {name: part for name, part in converted.items() if part is not named[name]}


def global_names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from global_names(constant)


def cell_contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # A variable that is not yet bound.
        return None


def _is_series(value: Any) -> bool:
    return is_table(value) and not hasattr(type(value), "columns")


def _holds_numbers(value: Any) -> bool:
    if type(value) is list:
        return all(map(_holds_numbers, value))
    return isinstance(value, int | float | complex | np.number)
