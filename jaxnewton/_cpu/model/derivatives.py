"""The gradient and Hessian of a formula, in one backward sweep.

This is edge pushing (Gower and Mello, "A new framework for the computation of Hessians", 2012).
Beside the adjoints it carries a weight for each pair of nodes, and hands each node's weights on to
its operands. It computes one triangle, and no entry that is zero by structure. A predictor such as
`X @ b` collects its weight first and hands it on once, which makes the Hessian X'WX.
"""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxnewton._cpu.graph import Graph, Node, ordered
from jaxnewton._cpu.model.rules import Partials, Unsupported, partials

_MAX_NODES = 12_000


class Weight(NamedTuple):
    """A product. The factor that all rows share is kept apart, and later multiplies their sum."""

    shared: Node
    own: Node


class Derivatives:
    """The Hessian has only the curvature of the nodes that `curved` picks."""

    def __init__(self, graph: Graph, x: Sequence[Node], curved: Callable[[Node], bool]) -> None:
        self._curved = curved
        self.graph, self.x, self.dtype = graph, x, x[0].dtype
        self.one = graph.constant(1, self.dtype)
        self._rules: dict[Any, Any] = {}
        self._sums: dict[Node, Partials] = {}

    def of(self, root: Node) -> Partials:
        """The derivatives in x of a node; of its sum, if it has rows."""
        adjoints, pairs = self._sweep(root)
        total = lambda w: self.graph.op("mul", w.shared, self.graph.sum_rows(w.own, root.rows or 1))
        numbered = list(enumerate(self.x))
        first = {i: total(adjoints[a]) for i, a in numbered if a in adjoints}
        second = {
            (i, j): total(pairs[a][b])
            for i, a in numbered
            for j, b in numbered[i:]
            if b in pairs[a]
        }
        return first, second

    def _sweep(self, root: Node) -> tuple[dict[Node, Weight], dict[Node, dict[Node, Weight]]]:
        order, moving = ordered([root]), set(self.x)
        for node in order:
            reads = node.operands[1:] if node.name == "custom" else node.operands
            if node.dtype.kind == "f" and node.name != "frozen" and moving.intersection(reads):
                moving.add(node)
        adjoints = {root: Weight(self.one, self.one)} if root in moving else {}
        pairs: dict[Node, dict[Node, Weight]] = collections.defaultdict(dict)

        def link(a: Node, b: Node, weight: Weight, mirrored: bool) -> None:
            """An entry off the diagonal that lands on it meets its mirror image there."""
            if mirrored and a is b:
                weight = self._times(weight, self.graph.constant(2, self.dtype))
            pairs[a][b] = pairs[b][a] = self._plus(pairs[a].get(b), weight)

        for node in reversed(order):
            if node not in adjoints or not node.operands:
                continue
            if len(self.graph) > _MAX_NODES:
                raise Unsupported
            operands, pulls, second = self._local(node, moving)
            adjoint, own = adjoints.pop(node), pairs.pop(node, {})
            square = own.pop(node, None)
            for other, weight in own.items():
                del pairs[other][node]
                for a, pull in pulls.items():
                    link(operands[a], other, pull(weight), True)
            for a, pull in pulls.items():
                adjoints[operands[a]] = self._plus(adjoints.get(operands[a]), pull(adjoint))
                for b in pulls:
                    # No row takes two of a select's cases.
                    if square and (a == b or (a < b and node.name != "select_n")):
                        link(operands[a], operands[b], pulls[b](pull(square)), a != b)
                    if (a, b) in second and second[a, b].value != 0:
                        link(operands[a], operands[b], self._times(adjoint, second[a, b]), a != b)
        return adjoints, pairs

    def _local(
        self, node: Node, moving: set[Node]
    ) -> tuple[Sequence[Node], dict[int, Callable[[Weight], Weight]], dict[tuple[int, int], Node]]:
        """A node's operands, what hands a weight on to each, and its second derivatives."""
        operands: Sequence[Node] = node.operands
        skipped = int(node.name == "custom")
        active = tuple(a for a in range(skipped, len(operands)) if operands[a] in moving)
        if node.name == "select_n":
            return operands, {a: functools.partial(self._if_chosen, node, a) for a in active}, {}
        if node.name == "sum":
            if node not in self._sums:
                self._sums[node] = self.of(operands[0])
            operands, (first, second) = self.x, self._sums[node]
            active = tuple(first)
        else:
            first, second = partials(self.graph, node, active, self._rules)
            second = second if self._curved(node) else {}
        # JAX passes nothing on where it knows a derivative to be zero, as that of `floor`.
        passing = [a for a in active if first[a].value != 0 or node.name == "mul"]
        return operands, {a: functools.partial(self._times, by=first[a]) for a in passing}, second

    def _if_chosen(self, select: Node, position: int, weight: Weight) -> Weight:
        """Not a product with zero, which would pass on a NaN."""
        which, *cases = select.operands
        passed = [self.graph.constant(0, self.dtype)] * len(cases)
        passed[position - 1] = self.graph.op("mul", *weight)
        return self._split(self.graph.select(which, *passed))

    def _split(self, node: Node) -> Weight:
        if not node.rows:
            return Weight(node, self.one)
        if node.name == "mul" and not all(factor.rows for factor in node.operands):
            shared, own = sorted(node.operands, key=lambda factor: factor.rows)
            return self._times(self._split(own), shared)
        return Weight(self.one, node)

    def _times(self, weight: Weight, by: Node) -> Weight:
        factor = self._split(self.graph.convert(by, self.dtype))
        return Weight(*map(functools.partial(self.graph.op, "mul"), weight, factor))

    def _plus(self, a: Weight | None, b: Weight) -> Weight:
        op = self.graph.op
        if a is None:
            return b
        if a.own is b.own:
            return Weight(op("add", a.shared, b.shared), a.own)
        if a.shared is b.shared:
            return Weight(a.shared, op("add", a.own, b.own))
        return Weight(self.one, op("add", op("mul", *a), op("mul", *b)))
