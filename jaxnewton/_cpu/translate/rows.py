"""Translate a program for one row of its data, and split a derivative into its columns.

A sum of peaks is a formula in `x[row]` and the parameters, so a block of rows needs no other. Its
derivative along a direction is translated once. Each column then shares all that its parameter
does not touch, so the work goes with the number of terms, and not with terms times parameters.
"""

import functools
import operator
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

import numpy as np

from jaxnewton._cpu.codegen.schedule import postorder
from jaxnewton._cpu.graph import Graph, Node, Unsupported
from jaxnewton._cpu.translate.arrays import Array, Arrays, Index, Shape


class Rows(Arrays):
    """Arrays that are read at `row` and never stored. Sums of up to `short` terms are unrolled."""

    most_kept = 0

    def __init__(self, graph: Graph, short: int, row: Node, count: int) -> None:
        super().__init__(graph, short, 2**30)
        self._row, self._count = row, count

    def _refuse(self, *_: Any) -> NoReturn:
        raise Unsupported("a residual comes from a loop, or from other rows")

    whole = part = from_parts = _refuse  # type: ignore[assignment]

    def own_cells(self, shape: Shape) -> Iterator[Index]:
        return iter([(self._row,)] if shape == (self._count,) else [])

    def spread(self, array: Array, shape: Shape) -> Array:
        return array

    def stored(self, array: Array) -> Array:
        """A table of the parameters can be computed again for each row that looks into it."""
        return array if array.is_stored or array.size <= self.short else self._refuse()

    def reduce(self, op: str, identity: Any, array: Array, count: int) -> Array:
        if max(array.shape[len(array.shape) - count :], default=0) > self.short:
            self._refuse()
        return super().reduce(op, identity, array, count)

    def direction(self, n: int, dtype: np.dtype) -> Array:
        """A vector of unknowns, for `along_each_axis` to fill in."""
        entries = [self.graph.node("direction", dtype, (), j) for j in range(n)]

        def element(index: Index) -> Node:
            if type(i := index[0]) is not Node:
                return entries[i]
            chosen = (i.eq(j).where(u, self.graph.zero(dtype)) for j, u in enumerate(entries))
            return functools.reduce(operator.add, chosen)

        array = Array((n,), dtype, element)
        array.is_derivative = True
        return array


def along_each_axis(roots: Sequence[Node], n: int) -> list[list[Node]]:
    """Each root, with the direction set to each of the unit vectors."""
    # What a node is for a direction of zero, and for those axes on which it is something else.
    usual: dict[Node, Node] = {}
    special: dict[Node, dict[int, Node]] = {}
    for node in postorder(roots, lambda node: node.args):
        graph, axes = node.graph, set().union(*(special[arg] for arg in node.args))
        if node.op == "direction":
            usual[node] = graph.zero(node.dtype)
            special[node] = {node.attr: graph.const(1, node.dtype)}
            continue
        usual[node] = node.with_args([usual[arg] for arg in node.args])
        own = lambda j, args=node.args: [special[arg].get(j, usual[arg]) for arg in args]
        found = ((j, node.with_args(own(j))) for j in sorted(axes))
        special[node] = {j: value for j, value in found if value is not usual[node]}
    return [[special[root].get(j, usual[root]) for j in range(n)] for root in roots]


def entries_read(roots: Sequence[Node], buffer: Node, n: int) -> np.ndarray:
    """For each root, which of a buffer's n entries it may depend on."""
    bits: dict[Node, int] = {}
    for node in postorder(roots, lambda node: node.args):
        bits[node] = functools.reduce(operator.or_, map(bits.__getitem__, node.args), 0)
        if node.op == "load" and node.args[0] is buffer:
            bits[node] = 1 << int(node.args[1].attr) if node.args[1].op == "const" else -1
    return np.array([[bits[root] >> j & 1 for j in range(n)] for root in roots], bool)
