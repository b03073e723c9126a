"""Evaluate a model's formulas on the interpreter's nodes."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxnewton._cpu import kernel
from jaxnewton._cpu.graph import Node, elementwise, ordered
from jaxnewton._cpu.model import sums
from jaxnewton._cpu.model.model import Model
from jaxnewton._cpu.values import Value, Values

# Up to this many rows, computing a result that is not needed costs less than a branch around it.
_MAX_CHEAP_ROWS = 256


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """An operation from x and the prepared data to the value, it and the gradient, or the Hessian.

    With `ahead`, the one pass over the data computes the Hessian too, for the next operation.
    """

    model: Model
    order: int
    ahead: bool
    # The Hessian is the vector of its stored entries.
    compact: bool

    @property
    def is_cheap(self) -> bool:
        return self.model.rows <= _MAX_CHEAP_ROWS or (self.order == 2 and self.ahead)

    def avals(self, x: Any, *data: Any) -> list[Any]:
        return [jax.core.ShapedArray(formula.shape, x.dtype) for formula in self._formulas]

    def run(self, machine: Values, inputs: Sequence[Value]) -> list[Value]:
        model, x = self.model, machine.nodes(inputs[0])
        known = machine.memory.setdefault((model, *x), dict(zip(model.x, x, strict=True)))
        columns = {}
        for leaves, value in zip(model.data, inputs[1:], strict=True):
            if leaves[0].rows:
                columns[leaves[0]] = value
            else:
                known.update(zip(leaves, machine.nodes(value), strict=True))
        wanted = [node for formula in self._formulas for node in formula.flat]
        extra = list(model.hessian.flat) if self.ahead else []
        for stage in _stages(ordered([*wanted, *extra], known.__contains__)):
            _sum(machine, stage, known, columns)
        _translate(machine, wanted, known)
        results = (elementwise(known.__getitem__, formula) for formula in self._formulas)
        return list(map(Value.of_nodes, self.avals(inputs[0].aval), results))

    @property
    def _formulas(self) -> list[np.ndarray]:
        model = self.model
        if self.order < 2:
            return [model.value, model.gradient][: self.order + 1]
        return [model.hessian[model.storage.stored] if self.compact else model.hessian]


def _stages(nodes: Sequence[Node]) -> list[list[Node]]:
    """The sums, in groups that have the same rows and need only those of earlier groups."""
    depths: dict[Node, int] = {}
    groups: dict[tuple[int, int], list[Node]] = {}
    for node in nodes:
        depths[node] = max((depths.get(o, 0) for o in node.operands), default=0)
        if node.name == "sum":
            depths[node] += 1
            groups.setdefault((depths[node], node.operands[0].rows), []).append(node)
    return [groups[key] for key in sorted(groups)]


def _translate(machine: Values, roots: Sequence[Node], known: dict[Node, Node]) -> None:
    for node in ordered(roots, known.__contains__):
        known[node] = machine.graph.copy(node, [known[operand] for operand in node.operands])


def _sum(
    machine: Values, stage: list[Node], known: dict[Node, Node], columns: dict[Node, Value]
) -> None:
    rows, inputs = stage[0].operands[0].rows, sums.inputs_of(stage)
    lanes = machine.lane_shape
    shape, flat = (*lanes, rows), (1, *lanes)
    _translate(machine, inputs, known)
    machine.compute([known[node] for node in inputs])

    def spread(node: Node) -> Any:
        array = lax.reshape(kernel.array_of(known[node], flat), lanes)
        return lax.broadcast_in_dim(array, shape, range(len(lanes)))

    def column(value: Value) -> Any:
        array, axis = machine.laned(value)
        if axis is None:
            return lax.broadcast_in_dim(array, shape, (len(lanes),))
        return array if axis == 0 else array.T

    given = {node: spread(node) for node in inputs}
    given.update((leaf, column(value)) for leaf, value in columns.items() if leaf.rows == rows)
    for node, total in zip(stage, sums.compute(stage, given, shape), strict=True):
        known[node] = Node(node.dtype, functools.partial(lax.reshape, total, flat), name="total")
