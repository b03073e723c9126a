"""Branches and loops, for the interpreter."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxnewton._cpu.graph import Node, elementwise
from jaxnewton._cpu.kernel import array_of
from jaxnewton._cpu.values import ROW, Packed, Value, Values

# Runs a program on a machine.
Run = Callable[[Any, Any, Sequence[Value]], list[Value]]


def merge(machine: Values, index: Value, cases: Sequence[Value], whole: bool = False) -> Value:
    """For each lane, the case that `index` names."""
    aval = cases[0].aval
    if all(case is cases[0] for case in cases):
        return cases[0]
    if machine.is_small(aval) and not whole:
        nodes = elementwise(machine.graph.select, *map(machine.nodes, (index, *cases)))
        return Value.of_nodes(aval, nodes)
    which = jnp.broadcast_to(machine.full(index), aval.shape + machine.lane_shape)
    return machine.with_lanes(aval, lax.select_n(which, *map(machine.full, cases)))


def switch(machine: Values, run: Run, equation: Any, inputs: Sequence[Value]) -> list[Value]:
    """A `cond` of a single solve, which runs only the branch that is taken."""
    index, *operands = inputs
    crossing = Crossing(machine, operands, [index])
    packed = machine.pack([index, *crossing.scalars])
    avals = [value.aval for value in (index, *crossing.scalars)]

    def branch(program: Any, packed: Packed) -> Packed:
        inner = machine.inner()
        arrived = crossing.arrive(inner, inner.unpack(packed, avals)[1:])
        return inner.pack(run(inner, program, arrived))

    which = machine.full(machine.unpack(packed, avals)[0])
    branches = [functools.partial(branch, program) for program in equation.params["branches"]]
    return machine.unpack(lax.switch(which, branches, packed), [v.aval for v in equation.outvars])


def loop(machine: Values, run: Run, equation: Any, inputs: Sequence[Value]) -> list[Value]:
    """A `while`. Lanes go on until all have ended, and those that have keep their state."""
    params = equation.params
    tested, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    carry = inputs[fixed:]
    (going,) = run(machine, params["cond_jaxpr"], [*inputs[:tested], *carry])
    crossing = Crossing(machine, inputs[:fixed], [going, *carry])
    start = [going, *carry, *crossing.scalars]
    avals = [value.aval for value in start]

    def test(packed: Packed) -> Any:
        inner = machine.inner()
        return jnp.any(inner.full(inner.unpack(packed, avals[:1])[0]))

    def body(packed: Packed) -> Packed:
        inner = machine.inner()
        going, *state = inner.unpack(packed, avals)
        before, scalars = state[: len(carry)], state[len(carry) :]
        constants = crossing.arrive(inner, scalars)
        after = run(inner, params["body_jaxpr"], [*constants[tested:], *before])
        if inner.lanes is not None:
            after = [merge(inner, going, pair) for pair in zip(before, after, strict=True)]
        (going,) = run(inner, params["cond_jaxpr"], [*constants[:tested], *after])
        return inner.pack([going, *after, *scalars])

    end = machine.pack(start)
    if params["cond_jaxpr"].eqns:
        end = lax.while_loop(test, body, end)
    else:
        # This is a rare branch. XLA would move all of its work out of a bare loop, and so do it.
        end = lax.cond(test(end), functools.partial(lax.while_loop, test, body), lambda e: e, end)
    return machine.unpack(end, avals[: 1 + len(carry)])[1:]


class Crossing:
    """Takes values into a branch or a loop, whose machine cannot share the nodes out here.

    Arrays are closed over and constants stay constants. With lanes, every other node is an array
    too. A single solve's nodes are entries of vectors, and travel together as `scalars`. Values
    `beside` them are computed in the same go.
    """

    def __init__(self, machine: Values, values: Sequence[Value], beside: Sequence[Value]) -> None:
        self.values = [Value(v.aval, v.laned) if v.laned else v for v in values]
        nodes = (node for v in self.values if not v.laned for node in machine.nodes(v).flat)
        self.nodes = list(dict.fromkeys(node for node in nodes if node.value is None))
        scalar = lambda node: Value.of_nodes(jax.core.ShapedArray((), node.dtype), np.array(node))
        self.scalars = list(map(scalar, self.nodes)) if machine.lanes is None else []
        self.readers: list[Any] = []
        if machine.lanes is not None:
            others = (node for v in beside if v.nodes is not None for node in v.nodes.flat)
            machine.compute([*self.nodes, *others])
            self.readers = [_reader(node, (1, machine.lanes)) for node in self.nodes]

    def arrive(self, inner: Values, scalars: Sequence[Value]) -> list[Value]:
        leaves = [inner.nodes(scalar).item() for scalar in scalars]
        leaves += [Node(n.dtype, read) for n, read in zip(self.nodes, self.readers, strict=False)]
        arrived = dict(zip(self.nodes, leaves, strict=True))

        def node(outer: Node) -> Node:
            return arrived[outer] if outer.value is None else inner.graph.copy(outer, ())

        return [
            Value(v.aval, v.laned)
            if v.nodes is None
            else Value.of_nodes(v.aval, elementwise(node, v.nodes))
            for v in self.values
        ]


def _reader(node: Node, shape: tuple[int, ...]) -> Any:
    if node.name == ROW:
        return node.compute
    array = array_of(node, shape)
    return lambda: array
