"""A hashable summary of a jaxpr, equal for two traces that compute the same thing.

The objective is traced on every call and compiled once per fingerprint. So a fresh lambda costs no
compilation, and an objective whose globals or attributes have changed is never served stale.
"""

import dataclasses
import functools
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxnewton._tracing.walk import primitives

# These hold their derivative rules as Python closures, made anew in every trace.
_CUSTOM_RULES = frozenset({"custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "custom_lin"})
# Closures can refer to themselves; past this depth an object counts by identity.
_MAX_DEPTH = 6


class ByIdentity:
    """Makes any object a cache key, and keeps it alive so that its address is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and self.value is other.value


class Fingerprint:
    """`omits_rules` says that the jaxpr has derivative rules which the key cannot tell apart."""

    def __init__(self, jaxpr: Any) -> None:
        self.omits_rules = False
        self.key = self._program(jaxpr)

    def _program(self, program: Any) -> Hashable:
        jaxpr = getattr(program, "jaxpr", program)
        numbers: dict[Any, int] = {}

        def name(variable: Any) -> Hashable:
            if isinstance(variable, Literal):
                return variable.aval, self._value(np.asarray(variable.val))
            return numbers.setdefault(variable, len(numbers))

        inputs = tuple((name(v), v.aval) for v in (*jaxpr.constvars, *jaxpr.invars))
        body = tuple(
            (self._operation(equation), *map(name, (*equation.invars, *equation.outvars)))
            for equation in jaxpr.eqns
        )
        constants = tuple(map(self._value, getattr(program, "consts", ())))
        return inputs, body, tuple(map(name, jaxpr.outvars)), constants

    def _operation(self, equation: Any) -> Hashable:
        params = equation.params
        if equation.primitive.name == "jit" and primitives(params["jaxpr"]) & _CUSTOM_RULES:
            return ByIdentity(params["jaxpr"])  # JAX reuses the jaxpr of a jitted function.
        if equation.primitive.name in _CUSTOM_RULES:
            self.omits_rules = True
            params = {key: value for key, value in params.items() if hasattr(value, "eqns")}
        return equation.primitive, *((key, self._value(value)) for key, value in params.items())

    def _value(self, value: Any, depth: int = 0) -> Hashable:
        if hasattr(value, "eqns"):
            return self._program(value)
        if isinstance(value, jax.Array) or depth > _MAX_DEPTH:
            return ByIdentity(value)
        if isinstance(value, np.ndarray):
            return value.dtype, value.shape, value.tobytes()
        parts = _parts(value)
        if parts is not None:
            return type(value), *(self._value(part, depth + 1) for part in parts)
        try:
            hash(value)
        except TypeError:
            return ByIdentity(value)
        return id(type(value)), value


def _parts(value: Any) -> tuple[Any, ...] | None:
    """What an immutable container or a host callback is made of; `None` for anything else."""
    if isinstance(value, tuple):
        return value
    if isinstance(value, types.FunctionType):
        cells = tuple(cell.cell_contents for cell in value.__closure__ or ())
        defaults = value.__defaults__, tuple((value.__kwdefaults__ or {}).items())
        return value.__code__, ByIdentity(value.__globals__), cells, defaults
    if isinstance(value, functools.partial):
        return value.func, value.args, tuple(value.keywords.items())
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
        return tuple(getattr(value, field.name) for field in dataclasses.fields(value))
    return None
