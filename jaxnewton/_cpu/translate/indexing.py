"""The rules that rearrange an array. Every index is clamped, so nothing is read outside one."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from jaxnewton._cpu.graph import BOOL, INDEX, Node, Unsupported
from jaxnewton._cpu.translate.arrays import Array, Arrays, Index, clamp, flatten, known, unflatten
from jaxnewton._cpu.translate.positions import limits, shifted
from jaxnewton._cpu.translate.rules import broadcast
from jaxnewton._cpu.translate.table import rule

# A scatter compares every update with every place, which beyond this XLA does faster.
_MAX_COMPARISONS = 64
# Beyond this, a sum at places that all lanes share is quicker one update at a time.
_FEW_COMPARISONS = 8


def _shape(equation: Any) -> Any:
    return equation.outvars[0].aval.shape


def _with(index: Index, axis: int, *entries: Any, drop: int = 1) -> Index:
    return (*index[:axis], *entries, *index[axis + drop :])


def _between(arrays: Arrays, position: Any, low: int, high: int) -> Node:
    if type(position) is not Node:
        return arrays.graph.const(low <= position <= high, BOOL)
    return (position >= low) & (position <= min(high, np.iinfo(position.dtype).max))


def _either(inside: Node, a: Array, at_a: Index, b: Array, at_b: Index) -> Node:
    if inside.op == "const":
        return a.at(at_a) if inside.attr else b.at(at_b)
    return inside.where(a.at(at_a), b.at(at_b))


@rule("broadcast_in_dim", knows="shape broadcast_dimensions")
def _broadcast(arrays: Arrays, equation: Any, x: Array) -> Array:
    return broadcast(arrays, x, _shape(equation), equation.params["broadcast_dimensions"])


@rule("reshape", "squeeze", knows="new_sizes dimensions")
def _reshape(arrays: Arrays, equation: Any, x: Array) -> Array:
    if equation.primitive.name == "reshape" and equation.params["dimensions"] is not None:
        x = x.transpose(equation.params["dimensions"])
    # Cut both shapes where their sizes so far agree, so that an untouched axis keeps its index.
    shape = tuple(map(int, _shape(equation)))
    old, new = ({math.prod(s[:k]): k for k in range(len(s) + 1)} for s in (x.shape, shape))
    cuts = [(0, 0), *((old[size], new[size]) for size in sorted(old.keys() & new.keys()))]

    def source(index: Index) -> Index:
        parts = (
            unflatten(flatten(index[j:end], shape[j:end]), x.shape[i:stop])
            for (i, j), (stop, end) in itertools.pairwise(cuts)
        )
        return sum(parts, ())

    return arrays.spread(x, shape).view(shape, source)


@rule("transpose", knows="permutation")
def _transpose(arrays: Arrays, equation: Any, x: Array) -> Array:
    return x.transpose(equation.params["permutation"])


def reverse(x: Array, axes: Sequence[int]) -> Array:
    flip = lambda k, i: x.shape[k] - 1 - i if k in axes else i
    return x.view(x.shape, lambda index: itertools.starmap(flip, enumerate(index)))


@rule("rev", knows="dimensions")
def _rev(arrays: Arrays, equation: Any, x: Array) -> Array:
    return reverse(x, equation.params["dimensions"])


@rule("tile", knows="reps")
def _tile(arrays: Arrays, equation: Any, x: Array) -> Array:
    triples = lambda index: zip(index, equation.params["reps"], x.shape, strict=True)
    source = lambda index: [unflatten(i, (reps, n))[1] for i, reps, n in triples(index)]
    return x.view(_shape(equation), source)


@rule("iota", knows="shape dtype dimension")
def _iota(arrays: Arrays, equation: Any) -> Array:
    axis, dtype = equation.params["dimension"], equation.params["dtype"]
    return Array(_shape(equation), dtype, lambda index: arrays.position(index[axis]).to(dtype))


@rule("empty", "empty2", knows="shape dtype memory_space")
def _empty(arrays: Arrays, equation: Any) -> Array:
    aval = equation.outvars[0].aval
    return Array(aval.shape, aval.dtype, lambda _: arrays.graph.const(0, aval.dtype))


def _window(x: Array, shape: Any, starts: Sequence[Any], strides: Any = None) -> Array:
    steps = [int(step) for step in strides or [1] * len(starts)]
    triples = lambda index: zip(index, steps, starts, strict=True)
    return x.view(shape, lambda index: [known(i * step + a) for i, step, a in triples(index)])


@rule("slice", knows="start_indices limit_indices strides")
def _slice(arrays: Arrays, equation: Any, x: Array) -> Array:
    starts = list(map(int, equation.params["start_indices"]))
    return _window(x, _shape(equation), starts, equation.params["strides"])


@rule("split", knows="axis sizes")
def _split(arrays: Arrays, equation: Any, x: Array) -> list[Array]:
    axis, firsts = equation.params["axis"], itertools.accumulate((0, *equation.params["sizes"]))
    return [
        _window(x, part.aval.shape, _with((0,) * len(x.shape), axis, int(first)))
        for part, first in zip(equation.outvars, firsts, strict=False)
    ]


@rule("unstack", knows="axis")
def _unstack(arrays: Arrays, equation: Any, x: Array) -> list[Array]:
    axis = equation.params["axis"]
    row = lambda k: x.view(_shape(equation), lambda index: _with(index, axis, k, drop=0))
    return list(map(row, range(x.shape[axis])))


@rule("concatenate", "stack", knows="dimension axis")
def _concatenate(arrays: Arrays, equation: Any, *parts: Array) -> Array:
    axis = equation.params.get("dimension", equation.params.get("axis"))
    if equation.primitive.name == "stack":
        shape = _with(parts[0].shape, axis, 1, drop=0)
        parts = tuple(part.view(shape, lambda index: _with(index, axis)) for part in parts)
    parts = tuple(part for part in parts if part.size)
    ends = list(itertools.accumulate(part.shape[axis] for part in parts))

    @functools.cache
    def joined(cell: Index) -> Node | None:
        line = lambda index: _with(cell, axis, *index, drop=0)
        return arrays.joined([part.view((part.shape[axis],), line) for part in parts])

    def element(index: Index) -> Node:
        i, node, (low, high) = index[axis], None, limits(index[axis])
        cell, is_split = _with(index, axis), any(low < end <= high for end in ends[:-1])
        if is_split and all(type(k) is int for k in cell) and (buffer := joined(cell)):
            return arrays.load(buffer, i)
        for part, end in zip(parts[::-1], ends[::-1], strict=True):
            length = part.shape[axis]
            if low < end and high >= end - length:
                own = part.at(_with(index, axis, clamp(shifted(i, length - end), length - 1)))
                node = own if node is None else (i < end).where(own, node)
        assert node is not None
        return node

    return Array(_shape(equation), equation.outvars[0].aval.dtype, element)


@rule("pad", knows="padding_config")
def _pad(arrays: Arrays, equation: Any, x: Array, value: Array) -> Array:
    return padded(arrays, x, value, equation.params["padding_config"], _shape(equation))


def padded(arrays: Arrays, x: Array, value: Array, config: Any, shape: Any) -> Array:
    def element(index: Index) -> Node:
        inside, source = arrays.graph.const(x.size > 0, BOOL), []
        for i, n, (low, high, gap) in zip(index, x.shape, config, strict=True):
            if n and (low or high or gap):
                last, i = (n - 1) * (int(gap) + 1), i - int(low)
                inside &= _between(arrays, i, 0, last)
                i, rest = unflatten(clamp(i, last), (n, int(gap) + 1))
                inside &= _between(arrays, rest, 0, 0)
            source.append(known(i))
        return _either(inside, x, tuple(source), value, ())

    return Array(shape, x.dtype, element)


def _starts(x: Array, shape: Any, starts: Sequence[Array]) -> list[Any]:
    """JAX moves a window that would stick out back inside."""
    return [clamp(s.at(()), n - k) for s, n, k in zip(starts, x.shape, shape, strict=True)]


@rule("dynamic_slice", knows="slice_sizes")
def _dynamic_slice(arrays: Arrays, equation: Any, x: Array, *starts: Array) -> Array:
    firsts = _starts(x, _shape(equation), starts)
    is_known = all(type(first) is int for first in firsts)
    return _window(x if is_known else arrays.stored(x), _shape(equation), firsts)


@rule("dynamic_update_slice")
def _update(arrays: Arrays, equation: Any, x: Array, part: Array, *starts: Array) -> Array:
    firsts = _starts(x, part.shape, starts)
    _check_comparisons(arrays, x, part.size)

    def element(index: Index) -> Node:
        inside, source = arrays.graph.const(part.size > 0, BOOL), []
        for i, first, n, whole in zip(index, firsts, part.shape, x.shape, strict=True):
            inside &= n == whole or _between(arrays, known(i - first), 0, n - 1)
            source.append(i if n == whole else clamp(i - first, n - 1))
        return _either(inside, part, tuple(source), x, index)

    return Array(x.shape, x.dtype, element)


def _check_comparisons(arrays: Arrays, x: Array, written: int) -> None:
    """Inside a loop, XLA writes a few entries in place where this would rewrite them all."""
    if arrays.scope and arrays.turns(x.shape) > _MAX_COMPARISONS**2 and written < x.size / 2:
        raise Unsupported("a small update of a large array")


def _is_known_mode(mode: Any) -> bool:
    return mode.name in ("CLIP", "FILL_OR_DROP", "PROMISE_IN_BOUNDS")


def _is_addition(program: Any) -> bool:
    jaxpr = getattr(program, "jaxpr", program)
    steps = [(e.primitive.name, e.invars, e.outvars) for e in jaxpr.eqns]
    return steps == [("add", jaxpr.invars, jaxpr.outvars)]


# The last two are promises that a rule need not use.
_INDEXED = "dimension_numbers indices_are_sorted unique_indices"
_scatter_rule = functools.partial(rule, knows=f"update_consts {_INDEXED}", mode=_is_known_mode)


@rule("gather", knows=f"slice_sizes fill_value {_INDEXED}", mode=_is_known_mode)
def _gather(arrays: Arrays, equation: Any, x: Array, indices: Array) -> Array:
    params, stored = equation.params, arrays.stored(x)
    dims, sizes = params["dimension_numbers"], params["slice_sizes"]
    gone = (*dims.collapsed_slice_dims, *dims.operand_batching_dims)
    kept = [k for k in range(len(sizes)) if k not in gone]
    if not x.size:
        raise Unsupported("a gather from an empty array")

    def element(index: Index) -> Node:
        which = tuple(i for k, i in enumerate(index) if k not in dims.offset_dims)
        source: list[Any] = [0] * len(sizes)
        for axis, k in zip(kept, dims.offset_dims, strict=True):
            source[axis] = index[k]
        for axis, k in zip(
            dims.operand_batching_dims, dims.start_indices_batching_dims, strict=True
        ):
            source[axis] = which[k]
        inside = arrays.graph.const(True, BOOL)
        for k, axis in enumerate(dims.start_index_map):
            start, last = known(indices.at((*which, k))), x.shape[axis] - int(sizes[axis])
            inside &= _between(arrays, start, 0, last)
            source[axis] = known(source[axis] + clamp(start, last))
        value = stored.at(tuple(source))
        fills = params["mode"] == GatherScatterMode.FILL_OR_DROP
        return inside.where(value, params["fill_value"]) if fills else value

    return Array(_shape(equation), x.dtype, element)


@_scatter_rule("scatter", update_jaxpr=lambda function: function is None)
@_scatter_rule("scatter-add", update_jaxpr=_is_addition)
def _scatter(arrays: Arrays, equation: Any, x: Array, indices: Array, updates: Array) -> Array:
    """Each entry of the result looks through the updates for those that land on it."""
    graph, dims = arrays.graph, equation.params["dimension_numbers"]
    gone = (*dims.inserted_window_dims, *dims.operand_batching_dims)
    kept = (k for k in range(len(x.shape)) if k not in gone)
    window = dict(zip(kept, dims.update_window_dims, strict=True))
    tied = dict(zip(dims.scatter_indices_batching_dims, dims.operand_batching_dims, strict=True))
    searched = tuple(1 if k in tied else n for k, n in enumerate(indices.shape[:-1]))
    component = {int(axis): k for k, axis in enumerate(dims.scatter_dims_to_operand_dims)}
    count, clips = math.prod(searched), equation.params["mode"] == GatherScatterMode.CLIP
    comparisons = min(count, math.prod(x.shape[axis] for axis in component))
    if not (updates.size and x.size):
        return x
    _check_comparisons(arrays, x, updates.size)

    def target(index: Index) -> tuple[Node, Node]:
        """Whether an update lands inside, and where."""
        which = [i for k, i in enumerate(index) if k not in dims.update_window_dims]
        place = [index[window[axis]] if axis in window else 0 for axis in range(len(x.shape))]
        inside = graph.const(True, BOOL)
        for k, axis in tied.items():
            place[axis] = which[k]
        for axis, k in component.items():
            last = x.shape[axis] - (updates.shape[window[axis]] if axis in window else 1)
            start = known(indices.at((*which, k)))
            inside &= clips or _between(arrays, start, 0, last)
            place[axis] = known(place[axis] + clamp(start, last))
        return inside, arrays.position(flatten(place, x.shape))

    is_sum = equation.primitive.name == "scatter-add" and x.dtype.kind == "f"
    if is_sum and comparisons > _FEW_COMPARISONS:
        places = arrays.whole(Array(updates.shape, INDEX, lambda i: target(i)[1]))
        terms = Array(updates.shape, x.dtype, lambda i: target(i)[0].where(updates.at(i), -0.0))
        if not places.varying:
            attr = "add", updates.size, 1, 1
            return arrays.kernel(attr, x, places, arrays.in_every_lane(terms))
    if comparisons > _MAX_COMPARISONS:
        raise Unsupported("a large scatter")

    def landing(index: Index, number: Any) -> tuple[Node, Index]:
        """Whether an update reaches the entry, and with which of its own."""
        own = enumerate(unflatten(number, searched))
        which = [index[tied[k]] if k in tied else i for k, i in own]
        hits, source = graph.const(True, BOOL), {}
        for axis, i in enumerate(index):
            length = updates.shape[window[axis]] if axis in window else 1
            if axis in component:
                start, last = known(indices.at((*which, component[axis]))), x.shape[axis] - length
                hits &= clips or _between(arrays, start, 0, last)
                i = known(i - clamp(start, last))
            if axis not in tied.values() and (axis in component or length < x.shape[axis]):
                hits, i = hits & _between(arrays, i, 0, length - 1), clamp(i, length - 1)
            if axis in window:
                source[window[axis]] = i
        rest = iter(which)
        return hits, tuple(
            source[k] if k in source else next(rest) for k in range(len(updates.shape))
        )

    def over_updates(op: str, identity: float, dtype: np.dtype, term: Any) -> Array:
        terms = Array((*x.shape, count), dtype, lambda i: term(i[-1], *landing(i[:-1], i[-1])))
        return arrays.reduce(op, identity, terms, 1)

    if equation.primitive.name == "scatter-add":
        # Adding -0 changes nothing, where adding +0 would change a -0.
        nothing = Array((), x.dtype, lambda _: graph.const(-0.0, x.dtype))
        added = lambda _, hits, source: _either(hits, updates, source, nothing, ())
        total = over_updates("add", -0.0, x.dtype, added)
        return Array(x.shape, x.dtype, lambda index: x.at(index) + total.at(index))
    latest = over_updates("max", -1, INDEX, lambda k, hits, _: hits.where(arrays.position(k), -1))
    stored = arrays.stored(updates)

    def element(index: Index) -> Node:
        number = latest.at(index)
        return _either(number >= 0, stored, landing(index, clamp(number, count - 1))[1], x, index)

    return Array(x.shape, x.dtype, element)
