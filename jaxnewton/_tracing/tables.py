"""Data frames and series, recognised by their methods so that no such library is imported."""

from collections.abc import Callable
from typing import Any

import numpy as np


def is_table(value: Any) -> bool:
    return hasattr(type(value), "to_numpy") and hasattr(type(value), "__array__")


def is_frame(value: Any) -> bool:
    return is_table(value) and hasattr(type(value), "columns")


class Columns:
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
