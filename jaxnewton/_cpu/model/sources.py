"""The arrays of a jaxpr with its calls written out, each linked to what computes it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxnewton._tracing.walk import bind, called, interpret

_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")


@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    """Result `position` of an equation; or else a `constant`, or the input at `position`."""

    aval: Any
    # Whether it depends on x, the last input.
    moves: bool
    position: int = 0
    equation: Any = None
    operands: tuple["Source", ...] = ()
    constant: Any = None


def results_of(jaxpr: Any) -> list[Source]:
    def constant(value: Any, aval: Any) -> Source:
        is_scalar = getattr(aval, "shape", None) == () and not hasattr(value, "sharding")
        return Source(aval, False, constant=np.asarray(value, aval.dtype) if is_scalar else value)

    def apply(equation: Any, operands: list[Source]) -> list[Source]:
        moves, inner = any(operand.moves for operand in operands), called(equation)
        has_rule = equation.primitive.name in _CUSTOM_RULES and not _is_logsumexp(equation)
        if inner is not None and not (moves and has_rule):
            return interpret(inner, operands, apply, constant)
        shared = tuple(operands)
        return [Source(v.aval, moves, i, equation, shared) for i, v in enumerate(equation.outvars)]

    last = len(jaxpr.invars) - 1
    inputs = [Source(v.aval, i == last, i) for i, v in enumerate(jaxpr.invars)]
    return interpret(jaxpr, inputs, apply, constant)


def _is_logsumexp(equation: Any) -> bool:
    """JAX gives it a rule that spans an axis, and is only the true derivative."""
    return bool(called(equation).jaxpr.debug_info.func_name == "_logsumexp_impl")


def ancestors(roots: Sequence[Source]) -> list[Source]:
    """The sources that these need, themselves included, each after its operands."""
    order: dict[Source, None] = {}
    stack = list(roots)
    while stack:
        missing = [operand for operand in stack[-1].operands if operand not in order]
        stack += missing
        if not missing:
            order[stack.pop()] = None
    return list(order)


def evaluate(sources: Sequence[Source], inputs: Sequence[Any]) -> list[Any]:
    """Compute sources that do not move."""
    values: dict[Source, Any] = {}
    results: dict[Any, list[Any]] = {}
    for source in ancestors(sources):
        if source.equation is None:
            values[source] = inputs[source.position] if source.constant is None else source.constant
            continue
        key = id(source.equation), source.operands
        if key not in results:
            results[key] = bind(source.equation, *(values[o] for o in source.operands))
        values[source] = results[key][source.position]
    return [values[source] for source in sources]
