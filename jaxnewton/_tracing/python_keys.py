"""Cache keys for the Python objects that a compiled program keeps and calls as it runs."""

import dataclasses
import dis
import functools
import types
from collections.abc import Callable, Hashable
from typing import Any

# Closures can refer to themselves; past this depth an object counts by identity.
_MAX_DEPTH = 8


class ByIdentity:
    """Makes any object a cache key, and keeps it alive so that its address is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and self.value is other.value


class ByBehaviour:
    """Equal to another if calling either function now would do the same.

    A cached program calls the function that it was compiled with, whose variables may have been
    rebound since. So both sides are read at the time of the comparison.
    """

    def __init__(self, value: Any, final: bool) -> None:
        self.value, self.final = value, final

    def __hash__(self) -> int:
        return hash(getattr(self.value, "__code__", type(self.value)))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, ByBehaviour):
            return False
        final = self.final or other.final
        return _state(self.value, final) == _state(other.value, final)


def python_key(value: Any, runs_later: Callable[[], bool]) -> Hashable:
    """A program that `runs_later` needs functions that stay alike, whatever is rebound by then."""
    if callable(value) and _parts(value, True) is not None:
        return ByBehaviour(value, runs_later())
    return _state(value, True)


def _state(value: Any, final: bool, depth: int = 0) -> Hashable:
    if isinstance(value, float | complex):
        return id(type(value)), repr(value)  # 0.0 == -0.0, and NaN equals nothing.
    if isinstance(value, types.CellType) or depth > _MAX_DEPTH:
        return ByIdentity(value)
    parts = _parts(value, final)
    if parts is not None:
        return type(value), *(_state(part, final, depth + 1) for part in parts)
    try:
        hash(value)
    except TypeError:
        return ByIdentity(value)
    return id(type(value)), value


def _parts(value: Any, final: bool) -> tuple[Any, ...] | None:
    """What an immutable container or a function is made of; `None` for anything else."""
    if isinstance(value, tuple):
        return value
    if isinstance(value, types.FunctionType):
        defaults = *(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).items()
        return value.__code__, ByIdentity(value.__globals__), *_closure(value, final), *defaults
    if isinstance(value, functools.partial):
        return value.func, value.args, *value.keywords.items()
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
        return tuple(getattr(value, field.name) for field in dataclasses.fields(value))
    return None


def _closure(function: types.FunctionType, final: bool) -> tuple[Any, ...]:
    cells = function.__closure__ or ()
    try:
        contents = tuple(cell.cell_contents for cell in cells)
    except ValueError:  # A variable that is not yet bound.
        return cells
    if function.__globals__.get("__name__", "").startswith("jax."):
        # JAX's wrappers never change what they close over.
        return tuple(tuple(c.items()) if type(c) is dict else c for c in contents)
    return cells if final or _rebinds(function.__code__) else contents


@functools.lru_cache(256)
def _rebinds(code: types.CodeType) -> bool:
    """Whether the code assigns to a `nonlocal` variable, as a counter does."""
    inner = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return any(map(_rebinds, inner)) or any(
        step.opname == "STORE_DEREF" and step.argval in code.co_freevars
        for step in dis.get_instructions(code)
    )
