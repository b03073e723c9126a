"""Reading a jaxpr, nested programs included."""

import math
from collections.abc import Iterator
from typing import Any

from jax.extend.core import jaxprs_in_params


def equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def primitives(jaxpr: Any) -> set[str]:
    return {equation.primitive.name for equation in equations(jaxpr)}


def size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def largest_array(jaxpr: Any) -> int:
    """The element count of the largest array that the program computes."""
    return max((size(v) for equation in equations(jaxpr) for v in equation.outvars), default=1)


def bind(equation: Any, *operands: Any) -> list[Any]:
    """Apply an equation to new operands."""
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(outputs) if primitive.multiple_results else [outputs]
