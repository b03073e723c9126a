"""The order in which a graph's nodes are computed, and which of its loops are fused."""

import collections
from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any

from jaxnewton._cpu.graph import Block, Node

RESULTS = ("guarded", "final", "rows")
_LOOPS = ("reduce", "fill")


def postorder(roots: Iterable[Any], needs: Callable[[Any], Iterable[Any]]) -> list[Any]:
    """Everything that the roots need, each after its own needs. Graphs are too deep to recurse."""
    order: list[Any] = []
    seen, stack = set(), [(None, iter(roots))]
    while stack:
        for item in stack[-1][1]:
            if item not in seen:
                seen.add(item)
                stack.append((item, iter(needs(item))))
                break
        else:
            order.append(stack.pop()[0])
    return order[:-1]


class Schedule:
    def __init__(self, outputs: Sequence[Node]) -> None:
        # Of each block, the carries and the results that something reads.
        self.carries: dict[Block, list[Node]] = collections.defaultdict(list)
        self.results: dict[Block, list[Node]] = collections.defaultdict(list)
        postorder(outputs, self._keep)

    def _keep(self, node: Node) -> Iterable[Node]:
        if node.op == "carry":
            self.carries[node.attr[0]].append(node)
            return node.attr[0].carries[node]
        if node.op in RESULTS:
            self.results[node.attr].append(node)
            return (node.attr.condition, *node.args)
        return node.args

    def _inner(self, item: Any) -> Sequence[Any]:
        if type(item) is not Block:
            return (item.attr,) if item.op in RESULTS else item.args
        carried = (value for carry in self.carries[item] for value in item.carries[carry])
        return [
            item.condition,
            *carried,
            *(a for result in self.results[item] for a in result.args),
        ]

    def steps(self, roots: Sequence[Node], bound: int, is_known: Container[Any]) -> list[Any]:
        """Nodes, blocks and lists of loops to fuse, in a place where the `bound` bits exist.

        What a block or a loop reads that does not depend on it comes before it.
        """
        needs: dict[Any, list[Any]] = {}

        def is_here(item: Any) -> bool:
            return not (item.outer if type(item) is Block else item.free) & ~bound

        def find_needs(item: Any) -> list[Any]:
            found = self._inner(item)
            if type(item) is Block or item.op in _LOOPS:
                inside = lambda other: () if is_here(other) else self._inner(other)
                found = list(filter(is_here, postorder(found, inside)))
            needs[item] = [other for other in found if other not in is_known]
            return needs[item]

        roots = [root for root in roots if root not in is_known]
        order = postorder(roots, find_needs)
        # Loops after the same number of others cannot depend on each other.
        levels: dict[Any, int] = {}
        fused: dict[Any, Any] = collections.defaultdict(list)
        step_of = {}
        for item in order:
            is_loop = type(item) is not Block and item.op in _LOOPS
            levels[item] = max([0, *map(levels.__getitem__, needs[item])]) + is_loop
            if is_loop:
                step_of[item] = key = item.args[0], levels[item]
                fused[key].append(item)
        if not fused:
            return order
        steps_of = lambda items: [step_of.get(item, item) for item in items]
        step_needs = lambda step: steps_of(o for i in fused.get(step, (step,)) for o in needs[i])
        return [fused.get(step, step) for step in postorder(steps_of(roots), step_needs)]
