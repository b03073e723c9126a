"""Arrays as functions from an index to a node, so that rearranging one costs nothing.

A short axis is *unrolled*: it is read at known indices, and leaves only scalars. A long one is
*rolled*: it is read at a loop's counter. Nothing is stored until a result of a loop is needed.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxnewton._cpu.graph import INDEX, MAX_KEPT, Counter, Graph, Node, Unsupported
from jaxnewton._cpu.translate.positions import divided, limits

Shape = tuple[int, ...]
# Each entry is an int or a node, and always in range.
Index = tuple[Any, ...]

# A long sum adds this many terms at a time, and then those sums, so that rounding does not build
# up. The second is for float32.
_BLOCK, _COARSE_BLOCK = 256, 64
_MAX_ELEMENTS = 2**30
# Beyond this many rows on every side, a matrix product is far quicker in XLA's blocked kernels.
MAX_MATRIX = 64


class Array:
    def __init__(self, shape: Sequence[int], dtype: Any, element: Callable[[Index], Node]) -> None:
        self.shape, self.dtype, self._element = tuple(map(int, shape)), np.dtype(dtype), element
        self.size = math.prod(self.shape)
        if self.size > _MAX_ELEMENTS:
            raise Unsupported("an array is too large")
        self.buffer: Node | None = None
        self.is_stored = False
        # It is surely a derivative that the solver takes, and no value of the user's function.
        self.is_derivative = False
        # How deep reading it recurses.
        self.depth = 0
        self._read: dict[Index, Node] = {}

    def at(self, index: Index) -> Node:
        node = self._read.get(index)
        if node is None:
            node = self._read[index] = self._element(index)
        return node

    def map(self, function: Callable[[Node], Node]) -> "Array":
        mapped = Array(self.shape, self.dtype, lambda index: function(self.at(index)))
        mapped.depth, mapped.is_derivative = self.depth, self.is_derivative
        return mapped

    def view(self, shape: Sequence[int], source: Callable[[Index], Any]) -> "Array":
        view = Array(shape, self.dtype, lambda index: self.at(tuple(source(index))))
        view.is_derivative = self.is_derivative
        return view

    def transpose(self, order: Sequence[int]) -> "Array":
        back = np.argsort(order).tolist()
        return self.view([self.shape[k] for k in order], lambda index: [index[k] for k in back])


def known(position: Any) -> Any:
    return int(position.attr) if type(position) is Node and position.op == "const" else position


def flatten(index: Sequence[Any], shape: Sequence[int]) -> Any:
    flat: Any = 0
    for i, extent in zip(index, shape, strict=True):
        # Undo `unflatten`, so that two views of one array share their nodes.
        is_split = type(i) is Node and type(flat) is Node and (flat.op, i.op) == ("udiv", "urem")
        if is_split and flat.args == i.args and i.args[1].attr == extent:
            flat = i.args[0]
        else:
            flat = flat * extent + i
    return known(flat)


def unflatten(flat: Any, shape: Sequence[int]) -> Index:
    index: list[Any] = []
    for k, extent in reversed(list(enumerate(shape))):
        if type(flat) is not Node or extent == 1:
            flat, rest = (flat, 0) if extent == 1 else divmod(flat, extent)
        elif math.prod(shape[:k]) == 1:
            flat, rest = 0, flat
        else:
            flat, rest = divided(flat, extent)
        index.append(rest)
    return tuple(reversed(index))


def clamp(position: Any, highest: int) -> Any:
    position = known(position)
    if type(position) is not Node or highest == 0:
        return 0 if highest == 0 else min(max(position, 0), highest)
    low, high = limits(position)
    if low >= 0 and high <= highest and position.dtype == INDEX:
        return position
    apply, top = position.graph.apply, min(highest, np.iinfo(position.dtype).max)
    return apply("min", apply("max", position, 0), top).to(INDEX)


class Arrays:
    """Makes the arrays of one graph. Axes up to the length `short` are unrolled."""

    most_kept = MAX_KEPT

    def __init__(
        self, graph: Graph, short: int, most_cells: int, max_matrix: int = MAX_MATRIX
    ) -> None:
        self.graph, self.short, self.most_cells = graph, short, most_cells
        self.max_matrix = max_matrix
        # The lanes that are at work, and the bits of the loops and branches around this place.
        self.mask, self.scope = graph.const(True, np.dtype(bool)), 0

    def rolled(self, shape: Shape) -> tuple[int, ...]:
        """The long axes, and from the last as many others as would unroll into too many cells."""
        axes, cells = [], 1
        for k, extent in enumerate(shape):
            if extent > self.short or cells * extent > self.most_cells:
                axes.append(k)
            else:
                cells *= extent
        return tuple(axes)

    def turns(self, shape: Shape) -> int:
        return math.prod(shape[k] for k in self.rolled(shape))

    def counter(self, shape: Shape) -> Node | None:
        """Of the loop over all rolled axes."""
        turns, wide = self.turns(shape), self.graph.across_rows
        step = self.graph.lanes if wide else 1
        return (
            self.graph.counter(0, turns, Counter(step, turns, turns, "outer", wide))
            if turns > 1
            else None
        )

    def cells(self, shape: Shape, axes: Sequence[int], counter: Any) -> Iterator[Index]:
        """Every index, with the rolled `axes` read at the counter."""
        turn = dict(zip(axes, unflatten(counter, [shape[k] for k in axes]), strict=True))
        return itertools.product(
            *([turn[k]] if k in turn else range(n) for k, n in enumerate(shape))
        )

    def own_cells(self, shape: Shape) -> Iterator[Index]:
        return self.cells(shape, self.rolled(shape), self.counter(shape) or 0)

    def position(self, value: Any) -> Node:
        return value if type(value) is Node else self.graph.const(value, INDEX)

    def load(self, buffer: Node, position: Any) -> Node:
        return self.graph.node("load", buffer.dtype, (buffer, self.position(position)))

    def of_buffer(self, buffer: Node, shape: Shape) -> Array:
        array = Array(shape, buffer.dtype, lambda index: self.load(buffer, flatten(index, shape)))
        array.buffer, array.is_stored = buffer, True
        return array

    def constant(self, value: np.ndarray) -> Array:
        def element(index: Index) -> Node:
            if all(type(i) is int for i in index):
                return self.graph.const(value[index], value.dtype)
            buffer = self.graph.node("constant", value.dtype, (), value.tobytes())
            return self.load(buffer, flatten(index, value.shape))

        return Array(value.shape, value.dtype, element)

    def whole(self, array: Array) -> Node:
        """A buffer that holds the array, row by row."""
        if array.buffer is None:
            shape, stores = array.shape, []
            for index in self.own_cells(shape):
                stores += [self.position(flatten(index, shape)), array.at(index)]
            counter = self.counter(shape) or self.graph.counter(
                0, 1, Counter(1, 1, 1, "once", False)
            )
            array.buffer = self.graph.loop("fill", counter, tuple(stores), array.size)
        return array.buffer

    def in_every_lane(self, array: Array) -> Node:
        """The same, with a value for each member even where they agree, as a kernel reads it."""
        widen = lambda x: self.graph.node("widen", x.dtype, (x,), varying=True)
        return self.whole(array if self.graph.across_rows else array.map(widen))

    def kernel(self, attr: Any, changed: Array, *read: Node) -> Array:
        """A copy of an array, after a routine of `codegen/kernels.py` has worked on it in place."""
        graph, mark = self.graph, (attr, read, self.scope)

        # The mark keeps the copy from being shared, and the scope has it made on every turn.
        def copy(x: Node) -> Node:
            free, varying = x.free | self.scope, x.varying or not graph.across_rows
            return graph.node("widen", x.dtype, (x,), mark, free=free, varying=varying)

        buffers = self.whole(changed.map(copy)), *read
        return self.of_buffer(graph.node("kernel", changed.dtype, buffers, attr), changed.shape)

    def to_read(self, array: Array) -> Node:
        """As `whole`, but with no copy of what already lies in order. Nothing may change it."""
        first, *others = (array.at(cell) for cell in self.own_cells(array.shape))
        if not others and first.op == "load" and first.args[1] is self.counter(array.shape):
            buffer = first.args[0]
            if buffer.op != "port" or buffer.attr[2] == 1:
                return buffer
        return self.whole(array)

    def sweep(self, sweep: Any, a: Array, b: Array) -> Array:
        """The result of a function of `codegen/sweep.py`."""
        buffers = self.to_read(a), self.to_read(b)
        free = buffers[0].free | buffers[1].free | self.scope
        node = self.graph.node("sweep", sweep.dtype, buffers, sweep, free=free)
        return self.of_buffer(node, sweep.shape).map(lambda x: x)

    def part(self, array: Array, cell: Index) -> Node:
        """The value of one of its own cells; or, with rolled axes, a buffer of its values."""
        counter, value = self.counter(array.shape), array.at(cell)
        if counter is None:
            return value
        return self.graph.loop("fill", counter, (counter, value), counter.attr.length)

    def from_parts(self, shape: Shape, dtype: Any, part: Callable[[Index], Node]) -> Array:
        axes, counter = self.rolled(shape), self.counter(shape)
        extents = [shape[k] for k in axes]
        turn = dict(zip(axes, unflatten(counter or 0, extents), strict=True))

        def element(index: Index) -> Node:
            if any(type(i) is Node and k not in turn for k, i in enumerate(index)):
                return self.load(self.whole(array), flatten(index, shape))
            found = part(tuple(turn.get(k, i) for k, i in enumerate(index)))
            if counter is None or found.op in ("const", "zero"):
                return found
            return self.load(found, flatten([index[k] for k in axes], extents))

        array = Array(shape, dtype, element)
        array.is_stored = True
        return array

    def stored(self, array: Array) -> Array:
        """The same array, computed once however it is read."""

        def part(cell: Index) -> Node:
            value = array.at(cell)
            return value if value.op in ("const", "zero") else self.part(array, cell)

        return array if array.is_stored else self.from_parts(array.shape, array.dtype, part)

    def spread(self, array: Array, shape: Shape) -> Array:
        """For an array that a loop over `shape` would otherwise compute again and again."""
        if not 1 < self.turns(array.shape) < self.turns(shape):
            return array
        loop: Any = self.counter(array.shape)
        is_free = lambda x: x.cost <= 1 or not x.free & loop.free
        cells = self.own_cells(array.shape)
        return array if all(is_free(array.at(cell)) for cell in cells) else self.stored(array)

    def reused(self, array: Array) -> Array:
        """For an array that several equations read. Most are best computed again in each loop."""
        return array

    def joined(self, parts: Sequence[Array]) -> Node | None:
        """A buffer of these vectors end to end, if that beats choosing one at each turn."""
        return None

    def once(self, array: Array) -> Array:
        """The same array. If its rows are all alike, as with a shared rate, one is computed."""
        shape, axes = array.shape, self.rolled(array.shape)
        if len(axes) < 2 or self.turns(shape[axes[0] + 1 :]) > self.most_kept:
            return array
        first, rest = shape[: axes[0] + 1], shape[axes[0] + 1 :]
        turns = self.turns(first)
        probe = self.graph.counter(0, turns, Counter(1, turns, turns, "probe", False))
        cells = itertools.product(self.cells(first, axes[:1], probe), self.own_cells(rest))
        if turns < 2 or any(array.at(head + tail).free & probe.free for head, tail in cells):
            return array
        cut = lambda index: (*index[: axes[0]], *index[axes[0] + 1 :])
        whole = lambda index: (*index[: axes[0]], 0, *index[axes[0] :])
        return self.stored(array.view(cut(shape), whole)).view(shape, cut)

    def reduce(self, op: str, identity: Any, array: Array, count: int) -> Array:
        """Over the last `count` axes."""
        graph, split = self.graph, len(array.shape) - count
        kept, reduced = array.shape[:split], array.shape[split:]
        axes = [k - split for k in self.rolled(array.shape) if k >= split]
        turns, start = math.prod(reduced[k] for k in axes), graph.const(identity, array.dtype)

        def total(index: Index, counter: Any) -> Node:
            terms = [array.at(index + cell) for cell in self.cells(reduced, axes, counter)]
            # A sum starts from +0, so it is never -0. A derivative's zeros have no sign to keep.
            is_whole_sum = op == "add" and turns == 1 and start.dtype.kind == "f" and len(terms) > 1
            if is_whole_sum and not np.signbit(identity) and all(t.op != "zero" for t in terms):
                terms[0] -= -0.0
            return functools.reduce(functools.partial(graph.apply, op), terms)

        def in_blocks(index: Index, first: Any, last: Any, length: int) -> Node:
            step = graph.lanes if wide else 1
            if length <= block * step or op != "add":
                counter = graph.counter(first, last, Counter(step, length, turns, role, wide))
                value = total(index, counter)
            else:
                while step * block < length:
                    step *= block
                counter = graph.counter(first, last, Counter(step, length, turns, "blocks", False))
                value = in_blocks(index, counter, graph.apply("min", counter + step, last), step)
            if op == "add" and value.op == "zero":
                return value
            return graph.loop("reduce", counter, (value,), (op, start))

        if 0 in reduced or turns == 1:
            return Array(kept, array.dtype, lambda index: total(index, 0) if array.size else start)
        role = "inner" if self.turns(kept) > 1 else "outer"
        block = _COARSE_BLOCK if array.dtype == np.float32 else _BLOCK
        wide = graph.across_rows and self.turns(kept) == 1
        return self.stored(
            Array(kept, array.dtype, lambda index: in_blocks(index, 0, turns, turns))
        )
