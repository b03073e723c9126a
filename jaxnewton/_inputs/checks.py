"""Checks of the options that users pass, with errors that name the argument."""

import math
import numbers
from typing import Any

import jax
import numpy as np

_LARGEST_COUNT = int(np.iinfo(np.int32).max) - 1


def real(name: str, value: Any, *, positive: bool = False, at_most: float = math.inf) -> float:
    """`value` as a float, which must be finite and not negative."""
    number = _number(name, value)
    too_low = number <= 0 if positive else number < 0
    if not math.isfinite(number) or too_low or number > at_most:
        wanted = "above 0" if positive else "at least 0"
        wanted += f" and at most {at_most:g}" if at_most < math.inf else ""
        raise ValueError(f"{name} must be a finite number, {wanted}, but is {value}.")
    return number


def count(name: str, value: Any) -> int:
    number = _number(name, value)
    if not (number >= 0 and number.is_integer()):
        raise ValueError(f"{name} must be a whole number, at least 0, but is {value}.")
    return min(int(number), _LARGEST_COUNT)


def is_traced_scalar(name: str, value: Any) -> bool:
    if not isinstance(value, jax.core.Tracer):
        return False
    if value.ndim != 0:
        raise ValueError(f"{name} must be a scalar, but has shape {value.shape}.")
    return True


def optional_callable(name: str, value: Any) -> None:
    if value is not None and not callable(value):
        raise TypeError(f"{name} must be a function or None, not {value!r}.")


def _number(name: str, value: Any) -> float:
    if type(value) is float:
        return value
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} cannot be traced. Pass a Python number, or mark it static in jit.")
    is_array = isinstance(value, jax.Array | np.ndarray) and value.ndim == 0
    if isinstance(value, bool) or not (isinstance(value, numbers.Real) or is_array):
        raise TypeError(f"{name} must be a real number, not {value!r}.")
    return float(value)
