"""A program as a graph of operations on scalars, each with one value in every SIMD lane.

Equal operations are one node. A node knows the loops and branches whose variables it reads, so it
can be computed in the outermost place where they exist.
"""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

BOOL, INDEX, FLOAT64 = np.dtype(bool), np.dtype(np.int32), np.dtype(np.float64)
COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
# The values of a loop with at most this many turns stay in the cache until another reads them.
MAX_KEPT = 4096
# LLVM takes about a second for this many. XLA is then the shorter wait.
_MAX_NODES = 40_000
# Rough costs in cycles; any other operation counts as one.
_COSTS = {"const": 0, "inside": 0, "div": 5, "sqrt": 8, "call": 50}
_FOLDS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "xor")},
    **{name: getattr(operator, name) for name in COMPARISONS},
    **{"and": operator.and_, "or": operator.or_, "not": operator.invert},
    **{"max": np.maximum, "min": np.minimum, "div": np.divide, "sqrt": np.sqrt},
}


class Unsupported(Exception):
    """The translator does not fully understand the program, so it steps aside."""


def _binary(op: str, reflected: bool = False) -> Callable[["Node", Any], "Node"]:
    return lambda a, b: a.graph.apply(op, b, a) if reflected else a.graph.apply(op, a, b)


class Node:
    """`==` is identity, so that nodes can be keys. `eq` compares their values."""

    __slots__ = ("args", "attr", "cost", "dtype", "free", "graph", "op", "varying")

    def __init__(self, graph: "Graph", op: str, dtype: np.dtype, args: Any, attr: Any) -> None:
        self.graph, self.op, self.dtype, self.attr = graph, op, dtype, attr
        self.args: tuple[Node, ...] = args
        # A bit for each loop or branch that it depends on; and whether the lanes may differ.
        self.free, self.varying = 0, False
        # Of computing it again inside a loop.
        self.cost = _COSTS.get(op, 1)
        for arg in args:
            self.free |= arg.free
            self.varying |= arg.varying
            self.cost += min(arg.cost, 100) if arg.free else 0

    __add__ = __radd__ = _binary("add")
    __mul__ = __rmul__ = _binary("mul")
    __sub__, __rsub__ = _binary("sub"), _binary("sub", True)
    __truediv__, __rtruediv__ = _binary("div"), _binary("div", True)
    __and__, __or__, __xor__ = _binary("and"), _binary("or"), _binary("xor")
    __lt__, __le__, __gt__, __ge__ = _binary("lt"), _binary("le"), _binary("gt"), _binary("ge")
    __lshift__, __rshift__, eq, ne = _binary("shl"), _binary("lshr"), _binary("eq"), _binary("ne")

    def __neg__(self) -> "Node":
        return self.graph.apply("neg", self)

    def __abs__(self) -> "Node":
        return self.graph.apply("abs", self)

    def __invert__(self) -> "Node":
        return self.graph.apply("not", self)

    def to(self, dtype: Any) -> "Node":
        dtype = np.dtype(dtype)
        if dtype == self.dtype or self.op == "zero":
            return self if dtype == self.dtype else self.graph.zero(dtype)
        if self.op == "const" and (self.dtype.kind != "f" or dtype.kind == "f"):
            return self.graph.const(self.attr.astype(dtype), dtype)
        return self.ne(0) if dtype == BOOL else self.graph.node("convert", dtype, (self,))

    def view(self, dtype: Any) -> "Node":
        return self.graph.node("bitcast", np.dtype(dtype), (self,))

    def where(self, chosen: Any, otherwise: Any) -> "Node":
        a, b = self.graph.alike(chosen, otherwise)
        if self.op == "const" or a is b:
            return a if a is b or self.attr else b
        if a.equals(0) and b.equals(0) and "zero" in (a.op, b.op):
            return self.graph.zero(a.dtype)
        return self.graph.node("select", a.dtype, (self, a, b))

    def with_args(self, args: Sequence["Node"]) -> "Node":
        """The same operation on other arguments, simplified. It must not be a loop."""
        if all(map(operator.is_, args, self.args)):
            return self
        if self.op in ("select", "convert"):
            return args[0].where(*args[1:]) if self.op == "select" else args[0].to(self.dtype)
        if self.op in ("bitcast", "call", "load"):
            return self.graph.node(self.op, self.dtype, tuple(args), self.attr)
        return self.graph.apply(self.op, *args)

    def equals(self, value: float) -> bool:
        return self.op in ("const", "zero") and bool(self.attr == value)


@dataclasses.dataclass(eq=False)
class Block:
    """A loop or a branch. It runs while, or if, `condition` holds in any lane."""

    is_loop: bool
    bit: int
    # The bits of the blocks around it.
    outer: int
    condition: Any = None
    # The expected number of turns.
    length: int = 1
    # For each of its "carry" nodes, the first value and the next.
    carries: dict[Node, list[Node]] = dataclasses.field(default_factory=dict)


class Counter(NamedTuple):
    step: int
    # The elements that the loop covers at most, and those of the whole sum that it is a block of.
    length: int
    total: int
    # Tells apart the loops of one nest.
    role: str
    # Each lane takes a turn of its own.
    wide: bool


class Graph:
    """The lanes are members of a batch; or, if `across_rows`, turns of a loop over an array."""

    def __init__(self, lanes: int, across_rows: bool) -> None:
        self.lanes, self.across_rows = lanes, across_rows
        self._nodes: dict[Any, Node] = {}
        self._bits = 0

    def node(self, op: str, dtype: np.dtype, args: Any = (), attr: Any = None, **set: Any) -> Node:
        """`set` overrides what a new node would take from its arguments."""
        key = op, dtype, args, attr.tobytes() if op == "const" else attr
        node = self._nodes.get(key)
        if node is None:
            if len(self._nodes) > _MAX_NODES:
                raise Unsupported("the program is too long")
            node = self._nodes[key] = Node(self, op, dtype, args, attr)
            for name, value in set.items():
                setattr(node, name, value)
        return node

    def const(self, value: Any, dtype: np.dtype) -> Node:
        return self.node("const", dtype, (), dtype.type(value))

    def zero(self, dtype: np.dtype) -> Node:
        """A derivative that is zero by structure. Its product with anything is zero."""
        return self.node("zero", dtype, (), dtype.type(0), cost=0)

    def new_bit(self) -> int:
        self._bits += 1
        return 1 << self._bits

    def alike(self, a: Any, b: Any) -> tuple[Node, Node]:
        """A Python number takes the type of the node beside it."""
        if type(a) is not Node:
            return self.const(a, b.dtype), b
        return a, b if type(b) is Node else self.const(b, a.dtype)

    def apply(self, op: str, *args: Any) -> Node:
        if len(args) == 2:
            args = self.alike(*args)
            if (simple := self._simplified(op, *args)) is not None:
                return simple
        first, last = args[0], args[-1]
        dtype = BOOL if op in COMPARISONS else first.dtype
        if first.op == "zero" and op == "neg":
            return first
        is_known = first.op == last.op == "const" or (
            first.op == last.op == "zero" and dtype == BOOL
        )
        if is_known and op in _FOLDS:
            return self.const(_FOLDS[op](*(arg.attr for arg in args)), dtype)
        # One order, so that a * b and b * a are one node. It must not depend on addresses.
        swap = op in ("add", "mul") and (first.free, first.op) < (last.free, last.op)
        return self.node(op, dtype, args[::-1] if swap else args)

    def _simplified(self, op: str, a: Node, b: Node) -> Node | None:
        """As XLA does, x + 0 is taken for x. Where -0 must become +0, write x - (-0).

        The others keep every value: x * 0 may be NaN, and x * (1 / y) is seldom x / y.
        """
        if a.op == b.op == "const":
            return None
        if op == "add" and b.op == "zero" and a.equals(0):
            return b
        for x, y in ((a, b), (b, a)):
            if y.op not in ("const", "zero"):
                continue
            if op == "mul" and (y.op == "zero" or (y.attr == 0 and y.dtype.kind != "f")):
                return y
            if (op == "add" and y.attr == 0) or (op == "mul" and y.attr == 1):
                return x
            if op in ("and", "or") and y.dtype == BOOL:
                return x if y.attr == (op == "and") else y
        if op == "sub" and b.equals(0) and (a.op == "zero" or not np.signbit(b.attr)):
            return a
        if op == "sub" and a.op == "zero":
            return -b
        return a if op == "div" and (a.op == "zero" or b.equals(1)) else None

    def counter(self, start: Any, stop: Any, attr: Counter) -> Node:
        """A loop's index. Loops that share one are fused."""
        bounds = tuple(b if type(b) is Node else self.const(b, INDEX) for b in (start, stop))
        node = self.node("counter", INDEX, bounds, attr, varying=attr.wide, cost=0)
        if node.free == bounds[0].free | bounds[1].free:
            node.free |= self.new_bit()
        return node

    def loop(self, op: str, counter: Node, values: Any, attr: Any) -> Node:
        """A "reduce" of one value; or a "fill" of a new buffer, from addresses and values."""
        node = self.node(op, values[-1].dtype, (counter, *values), attr, cost=0)
        own = counter.free & ~(counter.args[0].free | counter.args[1].free)
        node.free &= ~own
        node.varying = not counter.attr.wide and any(value.varying for value in values)
        return node
