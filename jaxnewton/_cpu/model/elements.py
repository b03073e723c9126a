"""Read off a program the formula for one element of an array, or for one row's element.

The reading runs backwards from the result. A sum asks for all of its terms at once, as a vector of
flat indices, and each rearrangement on the way turns those into indices of its operand. Where they
reach data they become a *column*. Where the rows disagree on which parameter or which operand they
read, the sum is split into groups that agree.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from jaxnewton._cpu import scalars
from jaxnewton._cpu.graph import Graph, Node
from jaxnewton._cpu.model.rules import SQUARED, Unsupported, custom_node
from jaxnewton._cpu.model.sources import Source

# Fewer rows than this fill no vector register, and are written out.
_MIN_ROWS = 6
# Past these, a formula takes too long to compile.
_MAX_TERMS = 64
_MAX_NODES = 3000
# The indices of a larger array take too long to follow.
_MAX_ELEMENTS = 2**25
# Data that comes from these is cheaper to compute again than to store.
_CHEAP = frozenset("add sub mul neg convert_element_type copy eq ne lt le gt ge not".split())
# For each primitive that moves values by indices, the operands that hold the values.
_INDEXING = {
    "gather": (0,),
    "dynamic_slice": (0,),
    "dynamic_update_slice": (0, 1),
    "scatter": (0, 2),
}
_MAX_CHOICES = 12
_LABEL_OFFSET = 1000.5


class Rows:
    """Flat indices into an array, one for each row. Equal ones are the same object."""

    def __init__(self, flat: np.ndarray) -> None:
        self.flat = flat


Index = int | Rows


class _Disagreement(Exception):
    """The rows make different choices. `args[0]` has the choice of each."""


class Elements:
    def __init__(self, x: Sequence[Node], residuals: Source | None) -> None:
        self.graph, self.x, self._residuals = Graph(), x, residuals
        # The data that each leaf reads.
        self.reads: dict[Node, tuple[Source, Index]] = {}
        self._nodes: dict[tuple[Source, Index], Node] = {}
        self._rows: dict[bytes, Rows] = {}
        self._origins: dict[Source, Any] = {}

    def at(self, source: Source, index: Index) -> Node:
        if (source, index) not in self._nodes:
            if len(self.graph) > _MAX_NODES or source.aval.dtype not in scalars.DTYPES:
                raise Unsupported
            self._nodes[source, index] = self._read(source, index)
        return self._nodes[source, index]

    def _read(self, source: Source, index: Index) -> Node:
        equation = source.equation
        if not source.moves and not _looks_through(source, index):
            return self._data(source, index)
        if equation is None:
            return self.x[_agreed(_flat(index))]
        name = equation.primitive.name
        if name in scalars.REARRANGEMENTS:
            return self._rearranged(source, index)
        if name in scalars.REDUCTIONS or name == "dot_general":
            return self._reduced(source, index)
        if name in _INDEXING:
            return self._indexed(source, index)
        if name == "cumsum" and source.aval.ndim == 1:
            entries, last = np.arange(source.aval.size), _agreed(_flat(index))
            entries = entries[last:] if equation.params["reverse"] else entries[: last + 1]
            return self._written_out("add", lambda i: self.at(source.operands[0], int(i)), entries)
        if not scalars.is_pointwise(equation) and name != "custom_jvp_call":
            raise Unsupported
        operands = [self.at(o, self._broadcast(o, source, index)) for o in source.operands]
        if name == "custom_jvp_call":
            return custom_node(self.graph, equation, source.position, operands)
        if name == "mul" and source.operands == (self._residuals,) * 2:
            return self.graph.apply(SQUARED, lax.square, source.aval.dtype, operands[0])
        if name == "div" and operands[0].rows > operands[1].rows and source.aval.dtype.kind == "f":
            return self.graph.op("mul", operands[0], self.graph.reciprocal(operands[1]))
        if name == "stop_gradient":
            return self.graph.apply("frozen", None, source.aval.dtype, *operands)
        return scalars.node_of(self.graph, equation, *operands)

    def _data(self, source: Source, index: Index) -> Node:
        aval, equation = source.aval, source.equation
        if isinstance(index, int):
            if isinstance(source.constant, np.ndarray):
                return self.graph.constant(source.constant.flat[index], aval.dtype)
            if equation and equation.primitive.name == "iota":
                place = np.unravel_index(index, aval.shape)
                return self.graph.constant(place[equation.params["dimension"]], aval.dtype)
        leaf = Node(aval.dtype, rows=0 if isinstance(index, int) else len(index.flat))
        self.reads[leaf] = source, index
        return leaf

    def _index(self, flat: Any) -> Index:
        flat = np.asarray(flat, np.int32)
        if flat.min() == flat.max():
            return int(flat.flat[0])
        return self._rows.setdefault(flat.tobytes(), Rows(flat))

    def _broadcast(self, operand: Source, result: Source, index: Index) -> Index:
        shape = operand.aval.shape
        if shape == result.aval.shape:
            return index
        if math.prod(shape) == 1:
            return 0
        if len(shape) != len(result.aval.shape):
            raise Unsupported
        return self._index(np.broadcast_to(_labels(operand), result.aval.shape).flat[_flat(index)])

    def _rearranged(self, source: Source, index: Index) -> Node:
        if source not in self._origins:
            equation = source.equation
            starts = np.cumsum([0, *(o.aval.size for o in source.operands)])
            labels = [_labels(o, start) for o, start in zip(source.operands, starts, strict=False)]
            rule = scalars.REARRANGEMENTS[equation.primitive.name]
            moved = rule(labels, equation.params, source.aval.shape)
            own = moved[source.position] if isinstance(moved, list) else moved
            self._origins[source] = starts, np.asarray(own)
        starts, origins = self._origins[source]
        label = origins.flat[_flat(index)]
        which = _agreed(np.searchsorted(starts, label, side="right") - 1)
        return self.at(source.operands[which], self._index(label - starts[which]))

    def _indexed(self, source: Source, index: Index) -> Node:
        """A choice among a few values. Indexing their labels in the same way makes it data."""
        graph, equation, dtype = self.graph, source.equation, source.aval.dtype
        operands = list(source.operands)
        entries: list[tuple[Source, int]] = []
        for position in _INDEXING[equation.primitive.name]:
            values = operands[position]
            labels = _labels(values, len(entries)).astype(dtype) + _LABEL_OFFSET
            operands[position] = Source(values.aval, False, constant=labels)
            entries += [(values, i) for i in range(min(values.aval.size, _MAX_CHOICES + 1))]
        fill = equation.params.get("fill_value")
        is_clear = fill is None or not _LABEL_OFFSET <= fill <= _LABEL_OFFSET + _MAX_CHOICES
        if len(entries) > _MAX_CHOICES or any(o.moves for o in operands):
            raise Unsupported
        if dtype.kind != "f" or not is_clear:
            raise Unsupported
        labelled = Source(source.aval, False, 0, equation, tuple(operands))
        # Out of bounds, no label matches, and this is the fill value.
        chosen = label = self.at(self._origins.setdefault(source, labelled), index)
        for number, entry in enumerate(entries):
            own = graph.constant(number + _LABEL_OFFSET, dtype)
            matches = graph.apply("eq", lax.eq, np.dtype(bool), label, own)
            chosen = graph.select(matches, chosen, self.at(*entry))
        return chosen

    def _reduced(self, source: Source, index: Index) -> Node:
        graph, equation, dtype = self.graph, source.equation, source.aval.dtype
        labels = list(map(_labels, source.operands))
        if equation.primitive.name == "dot_general":
            operation = "add"
            tables = scalars.factors(labels, equation.params["dimension_numbers"])
        else:
            operation = scalars.REDUCTIONS[equation.primitive.name]
            tables = [scalars.reduced_last(labels[0], equation.params["axes"])]
        tables = [table[np.unravel_index(_flat(index), table.shape[:-1])] for table in tables]

        def term(chosen: Any) -> Node:
            pairs = zip(source.operands, tables, strict=True)
            nodes = [self.at(operand, self._index(table[..., chosen])) for operand, table in pairs]
            return graph.combine("mul", [graph.convert(node, dtype) for node in nodes])

        terms = np.arange(tables[0].shape[-1])
        if isinstance(index, int) and operation == "add" and dtype.kind == "f":
            return self._sum(term, terms)
        return self._written_out(operation, term, terms)

    def _sum(self, term: Callable[[Any], Node], terms: np.ndarray) -> Node:
        if len(terms) < _MIN_ROWS:
            return self._written_out("add", term, terms)
        try:
            return self.graph.sum_rows(term(terms), len(terms))
        except _Disagreement as disagreement:
            choices, groups = np.unique(disagreement.args[0], return_inverse=True)
        part = lambda group: self._sum(term, terms[groups == group])
        return self._written_out("add", part, np.arange(len(choices)))

    def _written_out(self, operation: str, term: Callable[[Any], Node], terms: np.ndarray) -> Node:
        if not 0 < len(terms) <= _MAX_TERMS:
            raise Unsupported
        return self.graph.combine(operation, list(map(term, terms)))


def _looks_through(source: Source, index: Index) -> bool:
    """Whether to follow data to its operands, rather than store it."""
    name = source.equation and source.equation.primitive.name
    if not all(o.aval.dtype in scalars.DTYPES and o.aval.size for o in source.operands):
        return False
    if name in scalars.REARRANGEMENTS:
        return len(source.operands) == 1
    return name in _CHEAP and (isinstance(index, Rows) or _is_literal(source))


def _is_literal(source: Source) -> bool:
    if source.equation is None:
        return isinstance(source.constant, np.ndarray)
    return len(source.operands) < 2 and all(map(_is_literal, source.operands))


def _flat(index: Index) -> Any:
    return index if isinstance(index, int) else index.flat


def _agreed(choices: Any) -> int:
    if np.min(choices) != np.max(choices):
        raise _Disagreement(choices)
    return int(np.min(choices))


def _labels(source: Source, start: int = 0) -> np.ndarray:
    if source.aval.size > _MAX_ELEMENTS:
        raise Unsupported
    return np.arange(start, start + source.aval.size, dtype=np.int32).reshape(source.aval.shape)
