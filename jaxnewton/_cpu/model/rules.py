"""The first and second derivatives of a single node, with respect to its operands.

All but the simplest come from JAX's own rules, so they agree with JAX at kinks and at the edges of
a domain, and a `custom_jvp` is honoured.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxnewton._cpu import scalars
from jaxnewton._cpu.graph import Graph, Node
from jaxnewton._tracing.walk import bind, called, interpret

# The name of a residual's square, whose second derivative gives J'J.
SQUARED = "squared_residual"
# Keyed by the position of an operand, and by a pair of positions in order. Zeros may be left out.
Partials = tuple[dict[int, Node], dict[tuple[int, int], Node]]


class Unsupported(Exception):
    """The objective has no formula that this folder can use."""


def custom_node(graph: Graph, equation: Any, output: int, operands: Sequence[Node]) -> Node:
    """An element of a `custom_jvp` function's result. Its value comes first among its operands."""
    value = _pointwise(graph, called(equation), operands)[output]
    detail = id(equation), output
    return graph.apply("custom", equation, value.dtype, value, *operands, detail=detail)


def partials(graph: Graph, node: Node, moving: tuple[int, ...], traced: dict[Any, Any]) -> Partials:
    """`moving` has the positions of the operands that depend on x. `traced` keeps JAX's rules."""
    name, operands = node.name, node.operands
    number = functools.partial(graph.constant, dtype=node.dtype)
    times = lambda *factors: graph.combine("mul", factors)
    if name in ("add", "convert_element_type"):
        return dict.fromkeys(moving, number(1)), {}
    if name in ("sub", "neg"):
        return {0: number(1), len(operands) - 1: number(-1)}, {}
    if name == "mul":
        return {0: operands[1], 1: operands[0]}, {(0, 1): number(1)}
    if name in ("square", SQUARED) or (name == "integer_pow" and node.detail == 2):
        return {0: times(number(2), operands[0])}, {(0, 0): number(2)}
    if name == "exp":
        return {0: node}, {(0, 0): node}
    if name == "log":
        r = graph.reciprocal(operands[0])
        return {0: r}, {(0, 0): times(r, r, number(-1))}
    if name == "div":
        r = graph.reciprocal(operands[1])
        slope = times(node, times(r, number(-1)))
        second = {(0, 1): times(r, r, number(-1)), (1, 1): times(slope, times(r, number(-2)))}
        return {0: r, 1: slope}, second
    pairs = list(itertools.combinations_with_replacement(moving, 2))
    key = name, node.detail, moving, *(operand.dtype for operand in operands)
    if key not in traced:
        traced[key] = _rule(node, moving)
    found = iter(_pointwise(graph, traced[key], operands))
    return {a: next(found) for a in moving}, {pair: next(found) for pair in pairs}


def _rule(node: Node, moving: tuple[int, ...]) -> Any:
    if node.name != "custom":
        avals = [jax.ShapeDtypeStruct((), operand.dtype) for operand in node.operands]
        return _traced(node.compute, avals, moving)
    equation, output = node.compute, node.detail[1]
    avals = [v.aval for v in (equation.outvars[output], *equation.invars)]
    return _traced(lambda _, *operands: bind(equation, *operands)[output], avals, moving)


def _traced(function: Callable[..., Any], avals: Sequence[Any], moving: tuple[int, ...]) -> Any:
    def along(position: int, function: Callable[..., Any]) -> Callable[..., Any]:
        def slope(*operands: Any) -> Any:
            own = lambda a: function(*operands[:position], a, *operands[position + 1 :])
            return jax.jvp(own, (operands[position],), (lax.full_like(operands[position], 1),))[1]

        return slope

    def derivatives(*operands: Any) -> list[Any]:
        first = {a: along(a, function) for a in moving}
        pairs = itertools.combinations_with_replacement(moving, 2)
        return [f(*operands) for f in (*first.values(), *(along(b, first[a]) for a, b in pairs))]

    return jax.make_jaxpr(derivatives)(*avals)


def _pointwise(graph: Graph, program: Any, operands: Sequence[Node]) -> list[Node]:
    """The values of a program in which no element reads another's inputs."""

    def constant(value: Any, aval: Any) -> Node:
        if aval.shape or aval.dtype not in scalars.DTYPES:
            raise Unsupported
        return graph.constant(np.asarray(value), aval.dtype)

    def apply(equation: Any, operands: list[Node]) -> list[Node]:
        name, output = equation.primitive.name, equation.outvars[0].aval
        if called(equation) is not None:
            return _pointwise(graph, called(equation), operands)
        if name == "broadcast_in_dim":
            axes = equation.params["broadcast_dimensions"]
            if len(axes) in (0, output.ndim):
                return operands
        is_trigamma = name == "polygamma" and operands[0].value == 1
        if (scalars.is_pointwise(equation) or is_trigamma) and output.dtype in scalars.DTYPES:
            return [scalars.node_of(graph, equation, *operands)]
        raise Unsupported

    if any(not equation.outvars for equation in program.eqns):
        raise Unsupported
    return interpret(program, operands, apply, constant)
