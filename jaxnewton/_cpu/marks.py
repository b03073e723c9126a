"""Hints to the interpreter. Outside it, a marked function is an ordinary jitted one."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from jaxnewton._cpu.scalars import DISSOLVABLE
from jaxnewton._tracing.walk import equations, primitives, size

F = TypeVar("F", bound=Callable[..., Any])

OPAQUE = "jaxnewton_opaque"
WHOLE_ARRAYS = "jaxnewton_whole_arrays"

# Up to this n the matrices dissolve too. Their n^3 operations soon take too long to compile.
MAX_DISSOLVED_N = 10
# The same for an objective: its operations, times the n columns of its Hessian.
_MAX_DISSOLVED_WORK = 1500
# An objective with arrays this much longer than x vectorises over its data, not over lanes.
_DATA_ROWS = 16
_CALLS = ("jit", "custom_jvp_call")


def named(function: F, name: str) -> F:
    """`OPAQUE` leaves a function to `jax.vmap`. `WHOLE_ARRAYS` keeps it from dissolving."""

    def call(*args: Any) -> Any:
        return function(*args)

    call.__name__ = name
    return cast(F, jax.jit(call))


def can_dissolve(program: Any) -> bool:
    return primitives(program) <= DISSOLVABLE.union(_CALLS) and all(
        size(variable) for equation in equations(program) for variable in equation.invars
    )


def for_derivatives(programs: list[Any], n: int) -> str | None:
    """The mark for an objective's derivatives: none if they are cheap enough to dissolve."""
    if not all(map(can_dissolve, programs)):
        return OPAQUE
    body = [e for program in programs for e in equations(program) if e.primitive.name not in _CALLS]
    sizes = [max(map(size, (*e.invars, *e.outvars))) for e in body]
    if n <= MAX_DISSOLVED_N and n * sum(sizes) <= _MAX_DISSOLVED_WORK:
        return None
    return WHOLE_ARRAYS if max(sizes, default=0) <= max(n, _DATA_ROWS) else OPAQUE
