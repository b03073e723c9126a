"""Data frames and series, recognised by their methods so that no such library is imported."""

import inspect
import weakref
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

# The functions that have needed columns, and are spared the attempts that failed.
_by_name: weakref.WeakSet[Any] = weakref.WeakSet()


def is_table(value: Any) -> bool:
    return hasattr(type(value), "to_numpy") and hasattr(type(value), "__array__")


def is_frame(value: Any) -> bool:
    return is_table(value) and hasattr(type(value), "columns")


def trace_with_tables(trace: Callable[[list[Any]], Any], leaves: list[Any], source: Any) -> Any:
    """A data frame is tried as one array, as itself, and as columns of JAX's and of NumPy's."""
    asked: list[Any] = []
    errors: dict[int, Exception] = {}

    def in_form(form: int, table: Any) -> Any:
        if form < 2 or not is_frame(table):
            return table if form == 1 else table_as_array(table)
        return _Columns(table, jnp.asarray if form == 2 else np.asarray, asked)

    source = inspect.unwrap(source)
    is_function = inspect.isfunction(source)
    for form in (2, 0, 1, 3) if is_function and source in _by_name else range(4):
        try:
            traced = trace([in_form(form, a) if is_table(a) else a for a in leaves])
        except Exception as error:
            errors[form] = error
            continue
        if is_function and form == 2:
            _by_name.add(source)
        return traced
    raise errors[2 if asked else 0]


class _Columns:
    """A data frame whose columns are arrays, each of its own dtype. `asked` records their names."""

    def __init__(self, frame: Any, as_array: Callable[[np.ndarray], Any], asked: list[Any]) -> None:
        self._frame, self._as_array, self._asked = frame, as_array, asked

    def __len__(self) -> int:
        return len(self._frame)

    def __getitem__(self, name: Any) -> Any:
        if type(name) is list:
            return self._as_array(np.column_stack([self._column(each) for each in name]))
        return self._as_array(self._column(name))

    def __getattr__(self, name: str) -> Any:
        return self[name] if name in self._frame.columns else getattr(self._frame, name)

    def _column(self, name: Any) -> np.ndarray:
        if isinstance(name, str):
            self._asked.append(name)
        if name not in list(self._frame.columns):
            raise KeyError(f"The table in args has no column {name!r}: {list(self._frame.columns)}")
        return _numbers(self._frame[name], name)


def table_as_array(table: Any) -> np.ndarray:
    if not is_frame(table):
        return _numbers(table, getattr(table, "name", None))
    whole = np.asarray(table)
    if whole.dtype.kind in "biufc":
        return whole
    return np.column_stack([_numbers(table[name], name) for name in table.columns])


def _numbers(column: Any, name: Any) -> np.ndarray:
    array = np.asarray(column)
    if array.dtype == object:
        array = np.array(array.tolist())
    if array.dtype.kind not in "biufc":
        which = "A series" if name is None else f"The column {name!r}"
        raise TypeError(
            f"{which} in args has dtype {column.dtype}, and holds values that are not numbers. "
            "Leave it out, or encode it as numbers (for labels, with pandas.factorize)."
        )
    return array
