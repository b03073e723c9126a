"""A graph of scalar operations, in which each distinct computation has one node.

Constants fold as the graph is built. A product with zero does not, since the other factor may be
NaN. Only a `hole` does: an entry of a matrix that is absent by structure.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(lax, name) for name in "add sub mul div neg max min".split()},
    "and": lax.bitwise_and,
    "or": lax.bitwise_or,
}
_FOLDED: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in "add sub mul neg eq ne lt le gt ge".split()},
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "abs": abs,
    "is_finite": np.isfinite,
}
_COMMUTATIVE = frozenset({"add", "mul"})
_MAX_WHOLE_POWER = 8
_serials = itertools.count()


class Node:
    """A constant `value`, or `compute` applied to `operands`. `array` holds it once computed.

    A node with `rows` stands for that many scalars, one for each row of some data.
    """

    __slots__ = "array compute detail dtype name operands rows serial value".split()

    def __init__(
        self,
        dtype: Any,
        compute: Any = None,
        operands: tuple["Node", ...] = (),
        name: str = "leaf",
        detail: Any = None,
        rows: int = 0,
        value: Any = None,
    ) -> None:
        self.dtype, self.compute, self.operands, self.value = dtype, compute, operands, value
        self.name, self.detail, self.rows = name, detail, rows
        self.serial = next(_serials)
        self.array: Any = None


class Graph:
    def __init__(self) -> None:
        self._nodes: dict[Any, Node] = {}

    def __len__(self) -> int:
        return len(self._nodes)

    def constant(self, value: Any, dtype: Any, name: str = "constant") -> Node:
        with np.errstate(all="ignore"):
            scalar = np.asarray(value).astype(dtype)[()]
        key = (name, scalar.dtype, scalar.tobytes())
        if key not in self._nodes:
            self._nodes[key] = Node(scalar.dtype, name=name, value=scalar)
        return self._nodes[key]

    def hole(self, dtype: Any) -> Node:
        return self.constant(0, dtype, "hole")

    def constants(self, values: Any, dtype: Any) -> np.ndarray:
        return elementwise(lambda value: self.constant(value, dtype), np.asarray(values))

    def apply(
        self, name: str, compute: Any, dtype: Any, *operands: Node, detail: Any = None
    ) -> Node:
        simpler = self._simplify(name, dtype, operands)
        if simpler is not None and simpler.dtype == dtype:
            return simpler
        if name in _COMMUTATIVE and operands[0].serial > operands[1].serial:
            operands = operands[::-1]
        key = (name, detail, dtype, operands)
        if key not in self._nodes:
            rows = 0 if name == "sum" else max(operand.rows for operand in operands)
            self._nodes[key] = Node(dtype, compute, operands, name, detail, rows)
        return self._nodes[key]

    def op(self, name: str, *operands: Node) -> Node:
        return self.apply(name, FUNCTIONS[name], operands[0].dtype, *operands)

    def combine(self, name: str, terms: Sequence[Node]) -> Node:
        return functools.reduce(functools.partial(self.op, name), terms)

    def select(self, which: Node, *cases: Node) -> Node:
        return self.apply("select_n", lax.select_n, cases[0].dtype, which, *cases)

    def convert(self, node: Node, dtype: Any) -> Node:
        compute = functools.partial(lax.convert_element_type, new_dtype=dtype)
        return self.apply("convert_element_type", compute, dtype, node)

    def reciprocal(self, node: Node) -> Node:
        return self.op("div", self.constant(1, node.dtype), node)

    def sum_rows(self, term: Node, rows: int) -> Node:
        if not term.rows:
            return self.op("mul", self.constant(rows, term.dtype), term)
        return self.apply("sum", None, term.dtype, term)

    def copy(self, node: Node, operands: Sequence[Node]) -> Node:
        """A node of another graph, on operands of this one."""
        if node.value is not None:
            return self.constant(node.value, node.dtype, node.name)
        return self.apply(node.name, node.compute, node.dtype, *operands, detail=node.detail)

    def _simplify(self, name: str, dtype: Any, operands: tuple[Node, ...]) -> Node | None:
        first, last = operands[0], operands[-1]
        if name in ("mul", "neg") and "hole" in (first.name, last.name):
            return self.hole(dtype)
        if name in _FOLDED and all(node.value is not None for node in operands):
            with np.errstate(all="ignore"):
                value = _FOLDED[name](*(node.value for node in operands))
            is_hole = name in ("add", "sub") and value == 0 and "hole" in (first.name, last.name)
            return self.hole(dtype) if is_hole else self.constant(value, dtype)
        if name == "convert_element_type":
            # NumPy and XLA disagree on floats that no integer can hold.
            folds = first.value is not None and first.dtype != dtype and dtype.kind != "i"
            return self.constant(first.value, dtype, first.name) if folds else first
        if name == "select_n":
            return _selected(first, operands[1:])
        if name == "pow" and last.value in range(1, _MAX_WHOLE_POWER + 1):
            power = int(last.value)
            compute = functools.partial(lax.integer_pow, y=power)
            return self.apply("integer_pow", compute, dtype, first, detail=power)
        if name in ("copy", "stop_gradient") or (name == "sub" and last.value == 0):
            return first
        return _by_identity(name, first, last) or _by_identity(name, last, first)


def _selected(which: Node, cases: tuple[Node, ...]) -> Node | None:
    if which.value is not None:
        return cases[min(max(int(which.value), 0), len(cases) - 1)]
    if all(case.value == 0 for case in cases):
        return next((case for case in cases if case.name == "hole"), cases[0])
    return cases[0] if all(case is cases[0] for case in cases) else None


def _by_identity(name: str, a: Node, b: Node) -> Node | None:
    if a.value is None:
        return None
    if name == "and" and a.dtype == bool:
        return b if a.value else a
    is_identity = (name in ("add", "or") and a.value == 0) or (name == "mul" and a.value == 1)
    return b if is_identity else None


def elementwise(function: Callable[..., Node], *arrays: np.ndarray) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def ordered(roots: Sequence[Node], stop: Callable[[Node], bool] = lambda _: False) -> list[Node]:
    """The nodes under `roots`, operands first. Depth first, which keeps few values alive."""
    order, seen = [], set()
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            order.append(node)
        elif node not in seen and not stop(node):
            seen.add(node)
            stack += [(node, True), *((operand, False) for operand in reversed(node.operands))]
    return order
