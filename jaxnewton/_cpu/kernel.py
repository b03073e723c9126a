"""Compute many scalar nodes, for all lanes, in a single kernel.

The one operation that XLA's CPU backend compiles with several outputs is a reduction over several
operands. So the graph becomes the function of a `lax.reduce` over two copies of its inputs.
The tested versions reduce from the left, so that function need only read its right operands. For
other versions it takes a longer form, whose answer does not depend on the order.
"""

import functools
import itertools
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from jax import lax

from jaxnewton._cpu.elementary import function_of
from jaxnewton._cpu.graph import Node, ordered
from jaxnewton._cpu.versions import is_tested

# A stretch this short is left to XLA, which can fuse it into the operation that reads it.
MAX_LOOSE_NODES = 6
# XLA stops fusing operands into a reduction past 64 of them, and LLVM stops vectorising soon after.
_MAX_SLOTS = 62
# What an operand of the reduction holds. The first is the identity.
_EMPTY, _INPUTS, _OUTPUTS = np.arange(3, dtype=np.int32)


def pending(roots: Sequence[Node]) -> list[Node]:
    return ordered(roots, is_computed)


def is_computed(node: Node) -> bool:
    return node.array is not None or not node.operands


def array_of(node: Node, shape: tuple[int, ...]) -> Any:
    """A computed node as an array. A node without operands is a constant or reads an array."""
    if node.value is not None:
        return lax.full(shape, node.value, node.dtype)
    if node.array is None:
        node.array = node.compute()
    return node.array


def compute_loose(order: Sequence[Node], shape: tuple[int, ...]) -> None:
    for node in order:
        node.array = function_of(node)(*(array_of(operand, shape) for operand in node.operands))


def compute(needed: Sequence[Node], wanted_later: Iterable[Node], shape: tuple[int, ...]) -> None:
    """Give each needed node its `array`. Kernels compute those wanted later in the same go."""
    order = pending(needed)
    if len(order) <= MAX_LOOSE_NODES:
        return compute_loose(order, shape)
    roots = list(dict.fromkeys([*needed, *wanted_later]))
    order = pending(roots)
    last_read = {operand: i for i, node in enumerate(order) for operand in node.operands}
    last_read.update(dict.fromkeys(roots, len(order)))
    start = 0
    while start < len(order):
        end = _longest_stretch(order, start, last_read)
        stretch = order[start:end]
        _emit(stretch, [node for node in stretch if last_read[node] >= end], shape)
        start = end


def _longest_stretch(order: list[Node], start: int, last_read: dict[Node, int]) -> int:
    """Where to end a kernel, so that its inputs and its outputs each fit in its slots."""
    inputs: Counter[Any] = Counter()
    outputs: Counter[Any] = Counter()
    inside, read = set(), set()
    end = start + 1
    for i in range(start, len(order)):
        node = order[i]
        for operand in set(node.operands):
            if operand in inside:
                outputs[operand.dtype] -= last_read[operand] == i
            elif operand.value is None and operand not in read:
                read.add(operand)
                inputs[operand.dtype] += 1
        if len(read) > _MAX_SLOTS:
            break
        inside.add(node)
        outputs[node.dtype] += 1
        if sum(max(inputs[dtype], outputs[dtype]) for dtype in {*inputs, *outputs}) <= _MAX_SLOTS:
            end = i + 1
    return end


def _emit(stretch: list[Node], outputs: list[Node], shape: tuple[int, ...]) -> None:
    inside = set(stretch)
    read = (o for node in stretch for o in node.operands if o not in inside and o.value is None)
    inputs = list(dict.fromkeys(read))
    # A slot carries an input in and an output of the same dtype out. Either may be missing.
    slots = [
        (dtype, *pair)
        for dtype in dict.fromkeys(node.dtype for node in (*inputs, *outputs))
        for pair in itertools.zip_longest(
            *([n for n in nodes if n.dtype == dtype] for nodes in (inputs, outputs))
        )
    ]

    # JAX keeps the reducer, so it names nodes by number: the nodes themselves hold tracers.
    number = {node: i for i, node in enumerate((*inputs, *stretch))}
    reducer = functools.partial(
        _from_the_left if is_tested() else _in_any_order,
        [(number.get(source), number.get(result)) for _, source, result in slots],
        [
            (number[n], function_of(n), [(number.get(o), o.value) for o in n.operands])
            for n in stretch
        ],
    )
    twice = (*shape, 2)
    operands = [lax.full(twice, _INPUTS)] + [
        lax.full(twice, 0, dtype)
        if source is None
        else lax.broadcast_in_dim(array_of(source, shape), twice, range(len(shape)))
        for dtype, source, _ in slots
    ]
    results = _reduce_last_axis(operands, reducer)
    # The barrier uses every result. StableHLO takes exponential time to prune an unused one.
    for (_, _, result), array in zip(slots, lax.optimization_barrier(results)[1:], strict=True):
        if result is not None:
            result.array = array


def _reduce_last_axis(operands: list[Any], reducer: Any) -> list[Any]:
    """XLA refuses floats of two widths in one reduction, so the narrower travel widened."""
    own = [operand.dtype for operand in operands]
    widest = max((d for d in own if d.kind == "f"), key=lambda d: d.itemsize, default=None)
    carried = [widest if d.kind == "f" else d for d in own]

    def cast(arrays: Sequence[Any], dtypes: Sequence[Any]) -> list[Any]:
        pairs = zip(arrays, dtypes, strict=True)
        return [a if a.dtype == d else lax.convert_element_type(a, d) for a, d in pairs]

    def widened(left: Any, right: Any) -> list[Any]:
        return cast(reducer(cast(left, own), cast(right, own)), carried)

    zeros, axis = [np.zeros((), d) for d in carried], operands[0].ndim - 1
    combine = reducer if carried == own else widened
    return cast(lax.reduce(cast(operands, carried), zeros, combine, (axis,)), own)


def _results(slots: list[Any], code: list[Any], held: Sequence[Any]) -> list[Any]:
    """What each slot carries out, or `None`."""
    values = {source: value for (source, _), value in zip(slots, held, strict=True)}
    for target, function, operands in code:
        values[target] = function(
            *(constant if i is None else values[i] for i, constant in operands)
        )
    return [None if result is None else values[result] for _, result in slots]


def _from_the_left(slots: list[Any], code: list[Any], left: Any, right: Any) -> list[Any]:
    pairs = zip(_results(slots, code, right[1:]), left[1:], strict=True)
    return [right[0], *(old if new is None else new for new, old in pairs)]


def _in_any_order(slots: list[Any], code: list[Any], left: Any, right: Any) -> list[Any]:
    """Take the last operand that is not the identity. A tag says if it still holds inputs."""
    has_right = lax.ne(right[0], _EMPTY)
    tag, *held = (lax.select(has_right, b, a) for a, b in zip(left, right, strict=True))
    is_input, pairs = lax.eq(tag, _INPUTS), zip(_results(slots, code, held), held, strict=True)
    return [
        lax.select(is_input, _OUTPUTS, tag),
        *(old if new is None else lax.select(is_input, new, old) for new, old in pairs),
    ]
