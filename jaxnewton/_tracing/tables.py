"""Data frames and series, recognised by their methods so that no such library is imported."""

from typing import Any

import numpy as np


def is_table(value: Any) -> bool:
    return hasattr(type(value), "to_numpy") and hasattr(type(value), "__array__")


def table_as_array(table: Any) -> np.ndarray:
    if not hasattr(type(table), "columns"):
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
