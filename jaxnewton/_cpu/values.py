"""The values of an interpreted program: as arrays with a lane axis, or dissolved into nodes."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxnewton._cpu import arrays, kernel, scalars, table
from jaxnewton._cpu.arrays import Laned
from jaxnewton._cpu.graph import Graph, Node, elementwise

# XLA gives each part of a longer concatenation a kernel of its own.
_MAX_JOINED = 4
# The name of a node that reads a row of a table. It can do so inside a loop too.
ROW = "row"
# Values as few arrays, to cross a loop or a branch: a table for each dtype, and the large ones.
Packed = tuple[dict[str, Any], list[Any]]


@dataclasses.dataclass(eq=False)
class Value:
    """A variable of the program, as an array or as nodes. The other form comes on demand."""

    aval: Any
    laned: Laned | None = None
    nodes: np.ndarray | None = None
    # Makes the array, with its lanes last, more cheaply than the nodes would.
    read: Callable[[], Any] | None = None

    @classmethod
    def of_nodes(cls, aval: Any, nodes: np.ndarray) -> "Value":
        return cls(aval, None, nodes)


class Values:
    """Arrays of up to `limit` elements dissolve. With `lanes=None` there is no lane axis."""

    def __init__(self, lanes: int | None, limit: int) -> None:
        self.lanes, self.limit = lanes, limit
        self.lane_shape = () if lanes is None else (lanes,)
        self.graph = Graph()
        # What operations keep for each other.
        self.memory: dict[Any, Any] = {}
        self._anchor: Node | None = None
        self._frames: list[dict[Any, Value]] = []

    def inner(self) -> Self:
        """For the inside of a branch or a loop."""
        return type(self)(self.lanes, self.limit)

    def is_small(self, aval: Any) -> bool:
        return getattr(aval, "dtype", None) in scalars.DTYPES and 0 < aval.size <= self.limit

    def nodes(self, value: Value) -> np.ndarray:
        if value.nodes is None:
            laned, aval = self.laned(value), value.aval
            if isinstance(laned.array, np.ndarray):
                value.nodes = self.graph.constants(laned.array, aval.dtype)
            else:
                # No reference to `value` or `self`: a cycle through an object array is never freed.
                lanes, shape = self.lanes, (-1, *self.lane_shape)
                value.nodes = _rows(
                    lambda: _full(laned, lanes).reshape(shape), aval.shape, aval.dtype
                )
        return value.nodes

    def laned(self, value: Value) -> Laned:
        if value.laned is None and value.read is not None:
            value.laned = Laned(value.read(), None if self.lanes is None else -1)
        if value.laned is None:
            nodes = list(self.nodes(value).flat)
            if all(node.value is not None for node in nodes):
                constant = np.array([node.value for node in nodes], value.aval.dtype)
                value.laned = Laned(constant.reshape(value.aval.shape), None)
            else:
                (rows,) = self.stack([nodes])
                axis = None if self.lanes is None else -1
                value.laned = Laned(rows.reshape(value.aval.shape + self.lane_shape), axis)
        return value.laned

    def full(self, value: Value) -> Any:
        """The value as an array with its lanes last, also if they all share it."""
        return _full(self.laned(value), self.lanes)

    def arrays(self, values: Sequence[Value]) -> list[Any]:
        """`full` of several values, which are computed together."""
        unmade = (value for value in values if not (value.laned or value.read))
        self.compute([node for value in unmade for node in self.nodes(value).flat])
        return list(map(self.full, values))

    def with_lanes(self, aval: Any, array: Any) -> Value:
        return Value(aval, Laned(array, None if self.lanes is None else -1))

    def compute(self, nodes: Sequence[Node]) -> None:
        live = (v.nodes for frame in self._frames for v in frame.values() if v.nodes is not None)
        later = (node for array in live for node in array.flat)
        if self.lanes is None:
            return table.compute(nodes, later, self._anchor)
        kernel.compute(nodes, later, (1, self.lanes))

    def stack(self, groups: Sequence[Sequence[Node]]) -> list[Any]:
        """Compute the nodes. Each group gives an array with a row for each of its nodes."""
        if self.lanes is None and len(groups) == 1 and groups[0][1:] and not self._frames:
            return [table.stack(groups[0], self._anchor)]
        self.compute([node for group in groups for node in group])

        def rows(group: Sequence[Node]) -> Any:
            if self.lanes is None and len(group) > _MAX_JOINED:
                return table.stack(group, self._anchor)
            return lax.concatenate([kernel.array_of(n, (1, *self.lane_shape)) for n in group], 0)

        return list(map(rows, groups))

    def pack(self, values: Sequence[Value]) -> Packed:
        groups: dict[str, list[Node]] = {}
        for value in values:
            if self.is_small(value.aval):
                carrier = carrier_of(value.aval.dtype)
                carried = (self.graph.convert(node, carrier) for node in self.nodes(value).flat)
                groups.setdefault(carrier.name, []).extend(carried)
        tables = dict(zip(groups, self.stack(list(groups.values())), strict=True))
        return tables, [self.full(value) for value in values if not self.is_small(value.aval)]

    def unpack(self, packed: Packed, avals: Sequence[Any]) -> list[Value]:
        tables, large = packed[0], iter(packed[1])
        used = dict.fromkeys(tables, 0)

        def take(aval: Any) -> Value:
            if not self.is_small(aval):
                return self.with_lanes(aval, next(large))
            carrier = carrier_of(aval.dtype)
            carried, start = tables[carrier.name], used[carrier.name]
            used[carrier.name] += aval.size
            rows = _rows(lambda: carried, aval.shape, carrier, start, ROW)
            self._anchor = self._anchor or rows.flat[0]
            nodes = elementwise(lambda row: self.graph.convert(row, aval.dtype), rows)
            return Value(aval, None, nodes, functools.partial(_slice, carried, start, aval))

        return list(map(take, avals))


def carrier_of(dtype: Any) -> Any:
    """The dtype of the table in which a value travels. Fewer tables make fewer kernels."""
    widest = jax.dtypes.canonicalize_dtype(np.float64)
    if dtype == np.int64 or dtype.kind == "f":
        return dtype
    return widest if widest == np.float64 else np.dtype(np.int32)


def _slice(table: Any, start: int, aval: Any) -> Any:
    rows = lax.slice_in_dim(table, start, start + aval.size)
    return lax.convert_element_type(rows.reshape(aval.shape + table.shape[1:]), aval.dtype)


def _full(laned: Laned, lanes: int | None) -> Any:
    return jnp.asarray(laned.array) if lanes is None else arrays.lanes_last(laned, lanes)


def _rows(
    make_array: Callable[[], Any], shape: Any, dtype: Any, start: int = 0, name: str = "leaf"
) -> np.ndarray:
    """Nodes that read the rows of an array, which is made when the first is needed."""
    array = functools.cache(make_array)
    read = lambda i: lax.slice_in_dim(array(), start + i, start + i + 1)
    nodes = [Node(dtype, functools.partial(read, i), name=name) for i in range(math.prod(shape))]
    return np.array(nodes, object).reshape(shape)
