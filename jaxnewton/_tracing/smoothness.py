"""Whether a program may have a kink in its last input. A false alarm only costs a little time."""

from typing import Any

from jax.extend.core import jaxprs_in_params

from jaxnewton._tracing.walk import called, interpret, primitives

_CONSTANT, _SMOOTH, _PIECEWISE = range(3)
# These choose between formulas, or hide what they do.
_CHOICES = frozenset(
    "lt le gt ge max min abs sign clamp floor ceil round rem reduce_max reduce_min cummax cummin "
    "argmax argmin sort top_k pure_callback".split()
)
# These choose only to avoid overflow.
_SMOOTH_CALLS = ("logaddexp", "logaddexp2")


def may_have_kinks(jaxpr: Any) -> bool:
    """In its first output."""
    kinds = [_CONSTANT] * (len(jaxpr.invars) - 1) + [_SMOOTH]
    return _run(jaxpr, kinds)[0] == _PIECEWISE


def _run(program: Any, kinds: list[int]) -> list[int]:
    return interpret(program, kinds, _apply, lambda value, aval: _CONSTANT)


def _apply(equation: Any, kinds: list[int]) -> list[int]:
    kind, inner = max(kinds, default=_CONSTANT), called(equation)
    if equation.primitive.name == "stop_gradient":
        kind = _CONSTANT
    elif kind != _CONSTANT and equation.params.get("name") not in _SMOOTH_CALLS:
        if inner is not None:
            return _run(inner, kinds)
        nested = map(primitives, jaxprs_in_params(equation.params))
        if _CHOICES & {equation.primitive.name}.union(*nested):
            kind = _PIECEWISE
    return [kind] * len(equation.outvars)
