"""What each of JAX's primitives computes: one table entry a primitive.

An entry of `ELEMENTWISE` maps nodes to a node. The other rules work on whole arrays.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from jaxnewton._cpu.graph import COMPARISONS, Node, Unsupported
from jaxnewton._cpu.translate import elementary
from jaxnewton._cpu.translate.arrays import Array, Arrays, Index, clamp, known
from jaxnewton._cpu.translate.table import rule
from jaxnewton._tracing.hoist import COSTLY
from jaxnewton._tracing.types import OWN_LOOP, UNIT_VECTORS

_PANELS = 4
# A product of this many columns, as long as this, goes to a kernel. Unrolled, its code goes as n^2.
_WIDE, _TALL = 12, 64


def _native(op: str) -> Callable[..., Node]:
    return lambda *args: args[0].graph.apply(op, *args)


def _integer_power(x: Node, y: int) -> Node:
    """By repeated squaring, in JAX's order, so that it rounds and overflows alike."""
    if y <= 0:
        return 1 / _integer_power(x, -y) if y else x.graph.const(1, x.dtype)
    squares = itertools.accumulate(range(y.bit_length() - 1), lambda x, _: x * x, initial=x)
    return functools.reduce(operator.mul, (s for k, s in enumerate(squares) if y >> k & 1))


def _horner(x: Node, *coefficients: Node) -> Node:
    return functools.reduce(lambda total, c: total * x + c, reversed(coefficients))


def _power(x: Node, y: Node) -> Node:
    if y.op == "const" and y.attr in (0, 1, 2, 3, -1, -2):
        return _integer_power(x, int(y.attr))
    return elementary.power(x, y.to(x.dtype))


def _divide(op: str, a: Node, b: Node) -> Node:
    """In XLA, a / 0 has all bits set and a % 0 is a. The hardware would trap, as on MIN / -1."""
    if a.dtype.kind == "f":
        return a / b if op == "div" else elementary.library("fmod", a, b)
    ones = ~a.graph.const(0, a.dtype)
    overflows = a.eq(np.iinfo(a.dtype).min) & b.eq(ones) & (a.dtype.kind == "i")
    result = a.graph.apply(f"integer_{op}", a, (b.eq(0) | overflows).where(1, b))
    return b.eq(0).where(ones if op == "div" else a, result)


def _shift(op: str, a: Node, b: Node) -> Node:
    bits = 8 * a.dtype.itemsize
    fits = (b >= 0) & (b < bits)
    shifted = a.graph.apply(op, a, fits.where(b, bits - 1))
    return shifted if op == "ashr" else fits.where(shifted, 0)


def _in_total_order(op: str, *args: Node) -> Node:
    """The bits of floats compare as integers do, once those of negative ones are reversed."""
    if args[0].dtype.kind == "f":
        integers = np.dtype(f"i{args[0].dtype.itemsize}")
        bits = (x.view(integers) for x in args)
        args = tuple((x < 0).where(x ^ np.iinfo(integers).max, x) for x in bits)
    return args[0].graph.apply(op, *args)


def _sign(x: Node) -> Node:
    return (x > 0).where(1, x if x.dtype.kind == "u" else (x < 0).where(-1, x))


ELEMENTWISE: dict[str, Callable[..., Node]] = {
    **{op: _native(op) for op in (*COMPARISONS, *"add sub neg abs max min sqrt".split())},
    **{op: _native(op) for op in "and or xor not floor ceil".split()},
    **{
        name: getattr(elementary, name)
        for name in (
            "expm1 log log1p tanh sin cos tan sinpi cospi erf erfc lgamma digamma "
            "bessel_i0e bessel_i1e"
        ).split()
    },
    **{
        name: functools.partial(elementary.library, name)
        for name in "asin acos atan atan2 sinh cosh asinh acosh atanh cbrt exp2 log2".split()
    },
    **{f"{op}_to": functools.partial(_in_total_order, op) for op in ("lt", "le")},
    "add_any": _native("add"),
    "clamp": lambda low, x, high: x.graph.apply("min", x.graph.apply("max", x, low), high),
    "is_finite": lambda x: abs(x) < np.inf,
    "logistic": lambda x: 1 / (elementary.exp(-x) + 1),
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "pow": _power,
    "rem": functools.partial(_divide, "rem"),
    "rsqrt": lambda x: 1 / x.graph.apply("sqrt", x),
    "shift_left": functools.partial(_shift, "shl"),
    "shift_right_arithmetic": functools.partial(_shift, "ashr"),
    "shift_right_logical": functools.partial(_shift, "lshr"),
    "sign": _sign,
    "square": lambda x: x * x,
}


def broadcast(arrays: Arrays, array: Array, shape: Any, axes: Any) -> Array:
    """`axes` says where each of the array's own axes goes."""
    if array.shape == shape:
        return array
    kept = [None if extent == 1 else k for k, extent in zip(axes, array.shape, strict=True)]
    source = arrays.spread(array, shape)
    return source.view(shape, lambda index: [0 if k is None else index[k] for k in kept])


def _aligned(arrays: Arrays, equation: Any, operands: Any) -> list[Array]:
    shape = equation.outvars[0].aval.shape
    return [broadcast(arrays, a, shape, range(len(a.shape))) for a in operands]


def elementwise(
    function: Callable[..., Node], arrays: Arrays, equation: Any, *operands: Any
) -> Array:
    aval, aligned = equation.outvars[0].aval, _aligned(arrays, equation, operands)
    result = Array(aval.shape, aval.dtype, lambda index: function(*[a.at(index) for a in aligned]))
    return arrays.once(result) if equation.primitive.name in COSTLY else result


def _has_no_tolerance(accuracy: Any) -> bool:
    return accuracy is None or isinstance(accuracy, lax.AccuracyMode)


def is_full_precision(precision: Any) -> bool:
    """A processor ignores a `Precision`. An algorithm may round the factors to fewer bits."""
    each = precision if isinstance(precision, tuple) else (precision,)
    return all(p is None or isinstance(p, lax.Precision) for p in each)


for _name, _function in ELEMENTWISE.items():
    rule(_name, accuracy=_has_no_tolerance)(functools.partial(elementwise, _function))
rule("polynomial", knows="unroll")(functools.partial(elementwise, _horner))


@rule("exp", accuracy=_has_no_tolerance)
def _exp(arrays: Arrays, equation: Any, x: Array) -> Array:
    return _in_own_loop(arrays, elementwise(elementary.exp, arrays, equation, x))


def _in_own_loop(arrays: Arrays, x: Array) -> Array:
    """In a short loop of its own, its slow turns overlap. That saves fits 6 to 19% of their run."""
    return arrays.stored(x) if 1 < arrays.turns(x.shape) <= arrays.most_kept else x


@rule("mul", knows="out_dtype")
def _product(arrays: Arrays, equation: Any, *operands: Array) -> Array:
    (a, b), aval = _aligned(arrays, equation, operands), equation.outvars[0].aval
    return Array(aval.shape, aval.dtype, lambda i: a.at(i).to(aval.dtype) * b.at(i).to(aval.dtype))


@rule("div")
def _quotient(arrays: Arrays, equation: Any, a: Array, b: Array) -> Array:
    """Derivatives share a divisor's reciprocal, which halves the time of a fit of peaks.

    A value never does: 49 * (1 / 49) is under 1, and may be rounded down or subtracted from 1.
    """
    by_reciprocal = a.is_derivative and a.dtype.kind == "f"
    quotient = (lambda x, y: x * (1 / y)) if by_reciprocal else functools.partial(_divide, "div")
    return elementwise(quotient, arrays, equation, a, b)


@rule("integer_pow", knows="y")
def _integer_pow(arrays: Arrays, equation: Any, x: Array) -> Array:
    return elementwise(lambda x: _integer_power(x, equation.params["y"]), arrays, equation, x)


@rule("round", rounding_method=lambda method: method in (0, 1))
def _round(arrays: Arrays, equation: Any, x: Array) -> Array:
    op = "roundeven" if equation.params["rounding_method"] else "round"
    return elementwise(_native(op), arrays, equation, x)


@rule("polygamma")
def _polygamma(arrays: Arrays, equation: Any, *operands: Array) -> Array:
    def of_order_one(order: Node, x: Node) -> Node:
        if not order.equals(1):
            raise Unsupported("polygamma of another order than 1")
        return elementary.trigamma(x)

    return elementwise(of_order_one, arrays, equation, *operands)


@rule("convert_element_type", knows="new_dtype")
def _convert(arrays: Arrays, equation: Any, x: Array) -> Array:
    dtype = equation.outvars[0].aval.dtype
    return x if x.dtype == dtype else elementwise(lambda x: x.to(dtype), arrays, equation, x)


@rule("bitcast_convert_type", knows="new_dtype")
def _bitcast(arrays: Arrays, equation: Any, x: Array) -> Array:
    dtype = equation.outvars[0].aval.dtype
    if dtype.itemsize != x.dtype.itemsize:
        raise Unsupported("a bitcast to another width")
    return elementwise(lambda x: x.view(dtype), arrays, equation, x)


@rule("select_n")
def _select(arrays: Arrays, equation: Any, *operands: Array) -> Array:
    which, *cases = _aligned(arrays, equation, operands)

    def element(index: Index) -> Node:
        number = which.at(index)
        if number.op == "const":  # The other cases are never built.
            return cases[min(max(int(number.attr), 0), len(cases) - 1)].at(index)
        chosen = cases[0].at(index)
        for k, case in enumerate(cases[1:], 1):
            chosen = (number if which.dtype == bool else number >= k).where(case.at(index), chosen)
        return chosen

    return Array(which.shape, cases[0].dtype, element)


@rule("copy", "stop_gradient", "optimization_barrier")
def _identity(arrays: Arrays, equation: Any, *operands: Array) -> list[Array]:
    return list(operands)


@rule("name", knows="name")
def _named(arrays: Arrays, equation: Any, x: Array) -> Array:
    if equation.params["name"] != UNIT_VECTORS:
        return _in_own_loop(arrays, x) if equation.params["name"] == OWN_LOOP else x
    units = x.map(lambda x: x.graph.zero(x.dtype) if x.equals(0) else x)
    units.is_derivative = True
    return units


def _extreme(dtype: np.dtype, sign: int) -> Any:
    if dtype.kind in "fb":
        return sign * np.inf if dtype.kind == "f" else sign > 0
    return np.iinfo(dtype).max if sign > 0 else np.iinfo(dtype).min


_REDUCTIONS: dict[str, tuple[str, Callable[[np.dtype], Any]]] = {
    "reduce_sum": ("add", lambda dtype: 0),
    "reduce_prod": ("mul", lambda dtype: 1),
    "reduce_max": ("max", lambda dtype: _extreme(dtype, -1)),
    "reduce_min": ("min", lambda dtype: _extreme(dtype, 1)),
    "reduce_and": ("and", lambda dtype: ~dtype.type(0)),
    "reduce_or": ("or", lambda dtype: 0),
}


@rule(*_REDUCTIONS, knows="axes")
def _reduce(arrays: Arrays, equation: Any, x: Array) -> Array:
    (op, identity), axes = _REDUCTIONS[equation.primitive.name], equation.params["axes"]
    order = [k for k in range(len(x.shape)) if k not in axes] + sorted(axes)
    return arrays.reduce(op, identity(x.dtype), x.transpose(order), len(axes))


def _by_kernel(arrays: Arrays, left: Array, right: Array) -> Array:
    """The factors are read at (row, column, term)."""
    (rows, columns, length), dtype = left.shape, left.dtype
    a = arrays.whole(Array((rows, length), dtype, lambda i: left.at((i[0], 0, i[1]))))
    b = arrays.whole(Array((columns, length), dtype, lambda i: right.at((0, *i))))
    zeros = Array((rows * columns,), dtype, lambda _: arrays.graph.const(0, dtype))
    sums = arrays.kernel(("products", rows, columns, length), zeros, b, a)

    def source(index: Index) -> Index:
        i, j = map(arrays.position, index)
        if a is b:  # Only the lower triangle is there.
            i, j = (arrays.graph.apply(op, i, j) for op in ("max", "min"))
        return (known(i * columns + j),)

    return sums.view((rows, columns), source)


@rule("dot_general", knows="dimension_numbers preferred_element_type", precision=is_full_precision)
def _dot(arrays: Arrays, equation: Any, a: Array, b: Array) -> Array:
    (summed, batched), aval = equation.params["dimension_numbers"], equation.outvars[0].aval
    shape = (*aval.shape, *(a.shape[k] for k in summed[0]))
    factors, sides, first = [], [math.prod(shape[aval.ndim :])], len(batched[0])
    for x, own_summed, own_batched in zip((a, b), summed, batched, strict=True):
        free = [k for k in range(len(x.shape)) if k not in (*own_summed, *own_batched)]
        places = dict(zip(own_batched, range(len(own_batched)), strict=True))
        places.update(zip(free, range(first, len(shape)), strict=False))
        places.update(zip(own_summed, range(aval.ndim, len(shape)), strict=True))
        axes = [places[k] for k in range(len(x.shape))]
        source = arrays.spread(x, shape)
        factors.append(source.view(shape, lambda index, axes=axes: [index[k] for k in axes]))  # type: ignore[misc]
        sides.append(max([1, *(x.shape[k] for k in free)]))
        first += len(free)
    if aval.dtype == bool or not all(np.can_cast(x.dtype, aval.dtype) for x in (a, b)):
        raise Unsupported(f"a matrix product of {a.dtype} and {b.dtype} that gives {aval.dtype}")
    is_plain = not batched[0] and a.dtype == b.dtype == aval.dtype and aval.dtype.kind == "f"
    is_tall = is_plain and len(a.shape) == len(b.shape) == aval.ndim == 2 and shape[2] >= _TALL
    if (
        is_tall
        and arrays.graph.across_rows
        and _WIDE <= min(sides) <= max(sides[1:]) <= arrays.short
    ):
        return _by_kernel(arrays, *factors)
    if min(sides) > arrays.max_matrix:
        raise Unsupported("a large matrix product")
    left, right = factors
    terms = Array(
        shape, aval.dtype, lambda i: left.at(i).to(aval.dtype) * right.at(i).to(aval.dtype)
    )
    if min(sides) <= max(arrays.short, _PANELS):
        return arrays.reduce("add", 0, terms, len(summed[0]))
    # Of two matrices, take several columns at a time. They share their loads and their latency.
    last, width = aval.ndim - 1, -(-aval.shape[-1] // _PANELS)
    column = lambda i: clamp(i[last] * width + i[last + 1], aval.shape[-1] - 1)
    panelled = (*shape[:last], _PANELS, width, *shape[last + 1 :])
    terms = terms.view(panelled, lambda i: (*i[:last], column(i), *i[last + 2 :]))
    sums = arrays.reduce("add", 0, terms, len(summed[0]))
    rows = arrays.of_buffer(arrays.whole(sums), (*shape[:last], _PANELS * width))
    return rows.view(aval.shape, lambda index: index)
