"""The loop over a jaxpr's equations, and the rules for calls, branches and loops.

The lanes share one path through the code. A branch runs if any lane takes it, a loop until the last
lane leaves it, and a select gives each lane its own result.
"""

import collections
import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxnewton._cpu.graph import INDEX, Block, Node, Unsupported
from jaxnewton._cpu.translate.arrays import Array, Arrays, Index, clamp, flatten
from jaxnewton._cpu.translate.table import rule, rule_for
from jaxnewton._tracing.walk import CALLS, called, interpret, scan_counts, variables

_DTYPES = frozenset(map(np.dtype, "? i1 i2 i4 i8 u1 u2 u4 u8 f4 f8".split()))
# A chain of unread arrays is read at this length, well before Python's limit on recursion.
_MAX_DEPTH = 40
# A short scan is unrolled if its body has no more equations than this.
_MAX_UNROLLED_BODY = 64
# The turns that a `while_loop` is expected to take, for deciding on threads.
_EXPECTED_TURNS = 4


def translate(arrays: Arrays, program: Any, inputs: Sequence[Array]) -> list[Array]:
    def constant(value: Any, aval: Any) -> Array:
        return arrays.constant(np.asarray(value, check_type(aval).dtype))

    def apply(equation: Any, operands: list[Array]) -> list[Array]:
        pairs = zip(equation.outvars, _apply(arrays, equation, operands), strict=True)
        return [arrays.reused(array) if reads[variable] > 1 else array for variable, array in pairs]

    equations = getattr(program, "jaxpr", program).eqns
    reads = collections.Counter(v for each in equations for v in set(variables(each.invars)))
    return interpret(program, inputs, apply, constant)


def check_type(aval: Any) -> Any:
    if getattr(aval, "dtype", None) not in _DTYPES:
        raise Unsupported(f"an array of type {aval}")
    return aval


def _apply(arrays: Arrays, equation: Any, operands: list[Array]) -> list[Array]:
    if equation.primitive.name in CALLS:
        return translate(arrays, called(equation), operands)
    translation = rule_for(equation)
    for variable in equation.outvars:
        check_type(variable.aval)
    outputs = translation(arrays, equation, *operands)
    outputs = outputs if isinstance(outputs, list) else [outputs]
    # A loop may compute values and derivatives side by side.
    if not equation.primitive.multiple_results and all(outputs[0] is not x for x in operands):
        outputs[0].is_derivative |= any(operand.is_derivative for operand in operands)
    depth = 1 + max([0, *(operand.depth for operand in operands)])
    for output in outputs:
        output.depth = depth % _MAX_DEPTH
        for cell in arrays.own_cells(output.shape) if depth >= _MAX_DEPTH and output.size else ():
            output.at(cell)
    return outputs


@contextlib.contextmanager
def _within(arrays: Arrays, is_loop: bool, length: int = 1) -> Iterator[Block]:
    block = Block(is_loop, arrays.graph.new_bit(), arrays.scope, length=length)
    before, arrays.scope = arrays.mask, arrays.scope | block.bit
    yield block
    arrays.mask, arrays.scope = before, block.outer


def _inside(block: Block, array: Array) -> Array:
    """What is computed from this stays in the block, and so is skipped with it."""

    def mark(x: Node) -> Node:
        if x.op in ("const", "zero"):
            return x
        return x.graph.node("inside", x.dtype, (x,), block, free=x.free | block.bit)

    return array.map(mark)


def _leaving(op: str, block: Block, *args: Node, **set: Any) -> Node:
    return args[0].graph.node(op, args[0].dtype, args, block, free=block.outer, cost=0, **set)


def _guarded(arrays: Arrays, block: Block, array: Array) -> Array:
    """A branch's result, as seen from outside it."""

    def part(cell: Index) -> Node:
        value = array.at(cell)
        value = value.args[0] if value.op == "inside" and value.attr is block else value
        if value.op in ("const", "zero") or not (value.free & block.bit or is_rolled):
            return value
        return _leaving("guarded", block, arrays.part(array, cell))

    is_rolled = arrays.counter(array.shape) is not None
    return arrays.from_parts(array.shape, array.dtype, part)


def _choose(condition: Node, chosen: Array, otherwise: Array) -> Array:
    element = lambda index: condition.where(chosen.at(index), otherwise.at(index))
    return Array(chosen.shape, chosen.dtype, element)


@rule("platform_index", knows="platforms")
def _platform(arrays: Arrays, equation: Any) -> Array:
    fits = [names is None or "cpu" in names for names in equation.params["platforms"]]
    return arrays.constant(np.asarray(fits.index(True), equation.outvars[0].aval.dtype))


@rule("cond", knows="branches branches_platforms")
def _cond(arrays: Arrays, equation: Any, which: Array, *operands: Array) -> list[Array]:
    branches, number = equation.params["branches"], which.at(())
    is_flag = number.op == "convert" and number.args[0].dtype == bool and len(branches) == 2
    chosen = clamp(number, len(branches) - 1)
    if type(chosen) is int:
        return translate(arrays, branches[chosen], operands)
    results: list[Array] = []
    for k, branch in enumerate(branches):
        taken = (number.args[0] if k else ~number.args[0]) if is_flag else chosen.eq(k)
        if not branch.eqns:
            own = translate(arrays, branch, operands)
        else:
            with _within(arrays, is_loop=False) as block:
                block.condition = arrays.mask = arrays.mask & taken
                own = translate(arrays, branch, [_inside(block, x) for x in operands])
            own = [_guarded(arrays, block, array) for array in own]
        results = list(map(functools.partial(_choose, taken), own, results)) if k else own
    return results


def _carry(arrays: Arrays, block: Block, first: Array, varying: bool) -> tuple[Array, Any]:
    """A loop's variable, and its node for each cell."""
    nodes = {}
    for cell in arrays.own_cells(first.shape) if first.size else ():
        start, free = arrays.part(first, cell), block.outer | block.bit
        key = block, len(block.carries)
        nodes[cell] = arrays.graph.node("carry", first.dtype, (), key, free=free, varying=varying)
        block.carries[nodes[cell]] = [start]
    return arrays.from_parts(first.shape, first.dtype, nodes.__getitem__), nodes


def _loop(
    arrays: Arrays, firsts: Sequence[Array], length: int, body: Callable[..., list[Array]]
) -> tuple[Block, list[Array], list[Array]]:
    """`body(block, carries)` sets the condition, and returns the next carries and other results."""
    # Whole numbers are first taken to be the same in all lanes, since they may be indices.
    varying = [x.dtype.kind == "f" and not arrays.graph.across_rows for x in firsts]
    while True:
        with _within(arrays, is_loop=True, length=length) as block:
            made = [_carry(arrays, block, *pair) for pair in zip(firsts, varying, strict=True)]
            outputs = body(block, [array for array, _ in made])
        for (_, nodes), output in zip(made, outputs, strict=False):
            for cell, node in nodes.items():
                block.carries[node].append(arrays.part(output, cell))
        found = [
            was or any(x.varying for node in nodes.values() for x in block.carries[node])
            for was, (_, nodes) in zip(varying, made, strict=True)
        ]
        if found == varying:
            break
        varying = found
    final = lambda nodes: lambda cell: _leaving("final", block, nodes[cell])
    finals = [arrays.from_parts(x.shape, x.dtype, final(nodes)) for x, nodes in made]
    return block, finals, outputs[len(firsts) :]


@rule("while", knows="cond_jaxpr cond_nconsts body_jaxpr body_nconsts")
def _while(arrays: Arrays, equation: Any, *operands: Array) -> list[Array]:
    params = equation.params
    split, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def body(block: Block, carries: list[Array]) -> list[Array]:
        (goes_on,) = translate(arrays, params["cond_jaxpr"], [*operands[:split], *carries])
        if goes_on.shape:
            raise Unsupported("a while_loop under vmap")
        # An idle lane must not keep the loop going: its data may be anything.
        block.condition = arrays.mask = arrays.mask & goes_on.at(())
        fixed = [_inside(block, x) for x in operands[split:end]]
        following = translate(arrays, params["body_jaxpr"], fixed + carries)
        return list(map(functools.partial(_choose, block.condition), following, carries))

    return _loop(arrays, operands[end:], _EXPECTED_TURNS, body)[1]


@rule("scan", knows="jaxpr length reverse unroll num_consts num_carry ft_in ft_out")
def _scan(arrays: Arrays, equation: Any, *operands: Array) -> list[Array]:
    params, (fixed, carried) = equation.params, scan_counts(equation)
    length, program, backwards = params["length"], params["jaxpr"], params["reverse"]
    shapes = [variable.aval for variable in equation.outvars[carried:]]

    def turn(i: Any, carries: Sequence[Array]) -> list[Array]:
        rows = [x.view(x.shape[1:], lambda index: (i, *index)) for x in operands[fixed + carried :]]
        return translate(arrays, program, [*operands[:fixed], *carries, *rows])

    carries, rows = list(operands[fixed : fixed + carried]), {}
    if length == 0 or (length <= arrays.short and len(program.eqns) <= _MAX_UNROLLED_BODY):
        for i in range(length)[:: -1 if backwards else 1]:
            outputs = turn(i, carries)
            carries, rows[i] = outputs[:carried], outputs[carried:]
        return carries + [
            _stack(aval, [rows[i][k] for i in range(length)]) for k, aval in enumerate(shapes)
        ]

    def body(block: Block, carries: list[Array]) -> list[Array]:
        count = carries[0].at(())
        block.condition, place = count < length, length - 1 - count if backwards else count
        outputs = turn(place, carries[1:])
        return [carries[0].map(lambda x: x + 1), *outputs, carries[0].map(lambda _: place)]

    zero = arrays.constant(np.zeros((), INDEX))
    block, finals, (*outputs, place) = _loop(arrays, [zero, *carries], length, body)
    return finals[1:] + [_rows(arrays, block, place.at(()), row) for row in outputs]


def _stack(aval: Any, rows: list[Array]) -> Array:
    def element(index: Index) -> Node:
        if type(index[0]) is int:
            return rows[index[0]].at(index[1:])
        pick = lambda node, k: index[0].eq(k).where(rows[k].at(index[1:]), node)
        return functools.reduce(pick, range(1, len(rows)), rows[0].at(index[1:]))

    return Array(aval.shape, aval.dtype, element)


def _rows(arrays: Arrays, block: Block, place: Node, row: Array) -> Array:
    """What a scan returns for each turn. A row that is unrolled has a buffer for each entry."""

    def element(index: Index) -> Node:
        if all(type(i) is int for i in index[1:]) and not arrays.rolled(row.shape):
            value = row.at(index[1:])
            if value.op in ("const", "zero"):
                return value
            return arrays.load(_leaving("rows", block, value, place), index[0])
        buffer = _leaving("rows", block, arrays.whole(row), place)
        return arrays.load(buffer, flatten(index, shape))

    shape = (block.length, *row.shape)
    return Array(shape, row.dtype, element)
