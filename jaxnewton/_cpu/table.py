"""Compute many scalar nodes of a single solve in one kernel, as the entries of one vector.

On every call the runtime sets up a buffer for each operation in a `kernel`'s reduction, which takes
longer than a small solve. So here each entry of a vector computes all nodes and selects its own.
LLVM moves the nodes out of the loop over entries, and they are computed once.
"""

import collections
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxnewton._cpu import elementary
from jaxnewton._cpu.graph import Node, ordered
from jaxnewton._cpu.kernel import MAX_LOOSE_NODES, array_of, compute_loose, is_computed, pending

# XLA stops growing a kernel at 64 operands, and each value that is alive is one while it grows.
# The rest are for the masks and the selection.
_MAX_ALIVE = 44
_MAX_ENTRIES = 128


def compute(needed: Sequence[Node], wanted_later: Iterable[Node], anchor: Node | None) -> None:
    """Give each needed node its `array`, and in the same go those wanted later.

    `anchor` is a part of the state of the enclosing loop, if there is one.
    """
    if len(order := pending(needed)) <= MAX_LOOSE_NODES:
        return compute_loose(order, (1,))
    roots = list(dict.fromkeys([*needed, *wanted_later]))
    while pending(roots):
        _compute_some(roots, anchor)


def stack(nodes: Sequence[Node], anchor: Node | None) -> Array:
    """The vector of nodes that have one dtype."""
    while pending(nodes) and not _fits(nodes):
        _compute_some(nodes, anchor)
    dtype, starts = nodes[0].dtype, range(0, len(nodes), _MAX_ENTRIES)
    cast = _to_bits if dtype.kind == "b" else lambda value: value
    parts = [_vector(nodes[i : i + _MAX_ENTRIES], anchor, cast) for i in starts]
    return lax.convert_element_type(lax.concatenate(parts, 0), dtype)


def _compute_some(roots: Sequence[Node], anchor: Node | None) -> None:
    order = pending(roots)
    count = len(order)
    while True:
        later = {*roots, *(operand for node in order[count:] for operand in node.operands)}
        outputs = [node for node in order[:count] if node in later]
        if count == 1 or _fits(outputs):
            break
        count = count * 4 // 5
    bits = _vector(outputs, anchor, _to_bits)
    for i, node in enumerate(outputs):
        node.array = _from_bits(lax.slice(bits, (i,), (i + 1,)), node.dtype)


def _fits(outputs: Sequence[Node]) -> bool:
    reads: list[Sequence[Node]] = []
    seen: set[Node] = set()
    for output in outputs:
        new = ordered([output], lambda node: node in seen or is_computed(node))
        seen.update(new)
        reads += [*((node, *node.operands) for node in new), (output,)]
    first: dict[Node, int] = {}
    last: dict[Node, int] = {}
    for time, nodes in enumerate(reads):
        for node in nodes:
            # Each sum over rows has a buffer of its own, which stays an operand to the end.
            first.setdefault(node, 0 if node.name == "total" else time)
            last[node] = time
    changes = collections.Counter(first.values())
    changes.subtract(time + 1 for time in last.values())
    alive = max(itertools.accumulate(changes[time] for time in range(len(reads))))
    return len(outputs) <= _MAX_ENTRIES and alive + elementary.constants_in(seen) <= _MAX_ALIVE


def _vector(roots: Sequence[Node], anchor: Node | None, cast: Callable[[Array], Array]) -> Array:
    shape = (max(len(roots), 2),)
    places = lax.iota(np.int32, shape[0])
    if anchor is not None:
        # A bit that nothing reads ties the masks to the loop, so that XLA leaves them in it.
        unread = lax.eq(array_of(anchor, (1,)), anchor.dtype.type(0))
        high = lax.shift_left(lax.convert_element_type(unread, np.int32), np.int32(24))
        places = lax.bitwise_or(places, high)
    # LLVM sees that the lowest bit is now clear, and XLA does not.
    places = lax.shift_left(places, np.int32(1))
    is_clear = lambda bit: lax.eq(lax.bitwise_and(places, np.int32(bit)), np.int32(0))
    always = is_clear(1)
    values: dict[Node, Any] = {}

    def value(node: Node) -> Array:
        if node not in values and node.value is not None:
            values[node] = lax.full(shape, node.value, node.dtype)
        elif node not in values:
            # A plain broadcast would be moved past the arithmetic, and XLA would then give each
            # division a kernel of its own.
            spread = lax.broadcast_in_dim(array_of(node, (1,)), shape, (0,))
            values[node] = lax.select(always, spread, zeros(node.dtype))
        return values[node]

    zeros = functools.cache(lambda dtype: lax.full(shape, 0, dtype))
    for node in pending(roots):
        values[node] = elementary.function_of(node)(*map(value, node.operands))
    entries, bit = [cast(value(root)) for root in roots], 2
    while len(entries) > 1:
        is_even, pairs = is_clear(bit), (entries[i : i + 2] for i in range(0, len(entries), 2))
        entries = [lax.select(is_even, *pair) if pair[1:] else pair[0] for pair in pairs]
        bit *= 2
    vector = entries[0]
    if jax.__version_info__ < (0, 11):
        # It drops barriers before it fuses, but it never copies a division into the readers.
        vector = lax.div(vector, lax.select(always, lax.full_like(vector, 1), vector))
    return lax.slice(lax.optimization_barrier(vector), (0,), (len(roots),))


def _integers(dtype: Any) -> np.dtype:
    return np.dtype(f"int{8 * dtype.itemsize}")


def _to_bits(value: Array) -> Array:
    if value.dtype.kind == "f":
        value = lax.bitcast_convert_type(value, _integers(value.dtype))
    return lax.convert_element_type(value, jax.dtypes.canonicalize_dtype(np.int64))


def _from_bits(bits: Array, dtype: Any) -> Array:
    if dtype.kind != "f":
        return lax.convert_element_type(bits, dtype)
    return lax.bitcast_convert_type(lax.convert_element_type(bits, _integers(dtype)), dtype)
