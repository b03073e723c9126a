"""The rules for small linear algebra, and for primitives that are easiest to state in JAX."""

import functools
import inspect
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxnewton._cpu.graph import Node, Unsupported
from jaxnewton._cpu.translate.arrays import MAX_MATRIX, Array, Arrays, Index, known
from jaxnewton._cpu.translate.control import translate
from jaxnewton._cpu.translate.indexing import padded, reverse
from jaxnewton._cpu.translate.rules import is_full_precision
from jaxnewton._cpu.translate.table import rule


def _kernel(arrays: Arrays, name: str, changed: Array, *read: Array) -> Array:
    *stack, rows, columns = changed.shape
    if (
        min(rows, columns if name == "qr" else rows) > max(2 * MAX_MATRIX, arrays.max_matrix)
        or not changed.size
    ):
        raise Unsupported("a large factorisation")
    attr = name, math.prod(stack), rows, columns
    return arrays.kernel(attr, changed, *map(arrays.in_every_lane, read))


def _with_triangle(arrays: Arrays, x: Array, op: str, otherwise: float) -> Array:
    """x where `row op column` holds."""
    holds = lambda index: arrays.graph.apply(op, *map(arrays.position, index[-2:]))
    return Array(x.shape, x.dtype, lambda index: holds(index).where(x.at(index), otherwise))


@rule("cholesky")
def _cholesky(arrays: Arrays, equation: Any, a: Array) -> Array:
    factor, last = _kernel(arrays, "cholesky", a), a.shape[-1] - 1

    def element(index: Index) -> Node:
        # A failure reaches the last entry, and JAX then makes them all NaN.
        corner = factor.at((*index[:-2], last, last))
        return corner.eq(corner).where(factor.at(index), np.nan)

    return _with_triangle(arrays, Array(a.shape, a.dtype, element), "ge", 0)


@rule("triangular_solve", knows="left_side lower transpose_a conjugate_a unit_diagonal")
def _triangular_solve(arrays: Arrays, equation: Any, a: Array, b: Array) -> Array:
    """Every case is a view of one: a lower triangle on the left."""
    params, rank = equation.params, len(a.shape)
    swap = lambda x: x.transpose([*range(rank - 2), rank - 1, rank - 2])
    on_left, is_lower = params["left_side"], params["lower"]
    if params["transpose_a"] == on_left:
        a, is_lower = swap(a), not is_lower
    a = _with_triangle(arrays, a, "ne", 1) if params["unit_diagonal"] else a
    flip = lambda x, *axes: x if is_lower else reverse(x, axes)
    b = flip(b if on_left else swap(b), rank - 2)
    solved = flip(_kernel(arrays, "substitute", b, flip(a, rank - 2, rank - 1)), rank - 2)
    return solved if on_left else swap(solved)


@rule("qr", knows="full_matrices use_magma", pivoting=operator.not_)
def _qr(arrays: Arrays, equation: Any, a: Array) -> list[Array]:
    def no_q(index: Index) -> Node:
        raise Unsupported("the Q of a QR factorisation")

    q, r = (variable.aval.shape for variable in equation.outvars)
    top = _kernel(arrays, "qr", a).view(r, lambda index: index)
    return [Array(q, a.dtype, no_q), _with_triangle(arrays, top, "le", 0)]


@rule("custom_linear_solve", knows="const_lengths jaxprs")
def _linear_solve(arrays: Arrays, equation: Any, *operands: Array) -> list[Array]:
    counts = equation.params["const_lengths"]
    first = counts.matvec + counts.vecmat
    inputs = [*operands[first : first + counts.solve], *operands[sum(counts) :]]
    return translate(arrays, equation.params["jaxprs"].solve, inputs)


@rule(
    "conv_general_dilated",
    knows="dimension_numbers window_strides padding lhs_dilation rhs_dilation "
    "feature_group_count batch_group_count preferred_element_type",
    precision=is_full_precision,
)
def _convolution(arrays: Arrays, equation: Any, x: Array, weights: Array) -> Array:
    """In the order: batch (for the weights, output feature), feature, and the axes of space."""
    params, aval = equation.params, equation.outvars[0].aval
    of_x, of_weights, of_result = params["dimension_numbers"]
    x, weights = x.transpose(of_x), weights.transpose(of_weights)
    is_grouped = params["feature_group_count"] * params["batch_group_count"] > 1
    if is_grouped or min(weights.shape[:2]) > MAX_MATRIX or not aval.dtype == x.dtype != bool:
        raise Unsupported("a convolution in groups, of many features or of mixed types")
    edges = zip(params["padding"], params["lhs_dilation"], strict=True)
    config = [(0, 0, 0), (0, 0, 0), *((low, high, step - 1) for (low, high), step in edges)]
    extents = [
        max(n + sum(c[:2]) + max(n - 1, 0) * c[2], 0) for n, c in zip(x.shape, config, strict=True)
    ]
    x = padded(arrays, x, arrays.constant(np.zeros((), x.dtype)), config, extents)
    x, weights, rank = arrays.stored(x), arrays.stored(weights), aval.ndim

    def term(i: Index) -> Node:
        steps = params["window_strides"], params["rhs_dilation"]
        places = zip(i[2:rank], i[rank + 1 :], *steps, strict=True)
        place = (known(out * int(stride) + k * int(step)) for out, k, stride, step in places)
        return x.at((i[0], i[rank], *place)) * weights.at((i[1], *i[rank:]))

    terms = Array([*(aval.shape[k] for k in of_result), *weights.shape[1:]], aval.dtype, term)
    return arrays.reduce("add", 0, terms, rank - 1).transpose(np.argsort(of_result).tolist())


def _in_jax(function: Callable[..., Any], arrays: Arrays, equation: Any, *operands: Array) -> Any:
    """Translate `function(*operands, **params)` in the primitive's place."""
    avals = (variable.aval for variable in equation.invars)
    program = jax.make_jaxpr(functools.partial(function, **equation.params))(*avals)
    return translate(arrays, program, operands)


def _running(op: Callable[..., Any], x: jax.Array, axis: int, reverse: bool) -> jax.Array:
    # Like any sum, these start from +0, and so are never -0.
    is_sum = op in (jnp.add, jnp.logaddexp) and x.dtype.kind == "f"

    def step(carry: Any, row: jax.Array) -> Any:
        total = jnp.where(carry[0], op(carry[1], row), row - -0.0 if is_sum else row)
        return (jnp.bool_(True), total), total

    rows = jnp.moveaxis(x, axis, 0)
    start = jnp.bool_(False), jnp.zeros(rows.shape[1:], x.dtype)
    return jnp.moveaxis(lax.scan(step, start, rows, reverse=reverse)[1], 0, axis)


def _first_at(extreme: Callable[..., Any], x: jax.Array, axes: Any, index_dtype: Any) -> jax.Array:
    """The first place of the extreme, or of a NaN."""
    found = (x == extreme(x, axes, keepdims=True)) | (x != x)
    places = lax.broadcasted_iota(index_dtype, x.shape, axes[0])
    return jnp.min(jnp.where(found, places, x.shape[axes[0]]), axes)


def _sort(*arrays: jax.Array, dimension: int, num_keys: int, is_stable: bool) -> Any:
    """Each entry goes to its rank, which is the number of entries that come before it."""
    keys, *_ = arrays = tuple(jnp.moveaxis(a, dimension, -1) for a in arrays)
    if num_keys > 1 or keys.shape[-1] > MAX_MATRIX:
        raise Unsupported("a long sort")
    own, other, places = keys[..., None], keys[..., None, :], np.arange(keys.shape[-1], dtype="i4")
    is_less = lambda a, b: (a < b) | ((a == a) & (b != b))
    before = is_less(other, own) | (~is_less(own, other) & (places < places[:, None]))
    ranks = jnp.sum(before, -1, dtype=jnp.int32)
    order = jnp.max(jnp.where(ranks[..., None, :] == places[:, None], places, 0), -1)
    return [jnp.moveaxis(jnp.take_along_axis(a, order, -1), -1, dimension) for a in arrays]


def _lu(a: jax.Array) -> Any:
    """Gaussian elimination with the rows exchanged as in LAPACK."""
    if a.ndim > 2:
        return jax.vmap(_lu)(a)
    if len(a) > MAX_MATRIX // 4:
        raise Unsupported("a large LU factorisation")
    rows, columns = (jnp.arange(n, dtype=jnp.int32) for n in a.shape)

    def eliminate(carry: Any, j: jax.Array) -> Any:
        column = lambda a: lax.dynamic_index_in_dim(a, j, 1, False, allow_negative_indices=False)
        pivot = lax.argmax(jnp.where(rows >= j, jnp.abs(column(carry[0])), -1), 0, jnp.int32)
        row = lambda x, i: jnp.sum(jnp.where((rows == i)[:, None], x, 0), 0, dtype=x.dtype)
        a, order = (
            jnp.where(
                (rows == j)[:, None],
                row(x, pivot),
                jnp.where((rows == pivot)[:, None], row(x, j), x),
            )
            for x in carry
        )
        head = column(row(a, j)[None])
        ratios = (column(a) / jnp.where(head == 0, 1, head))[:, None]
        cleared = jnp.where(columns > j, a - ratios * row(a, j), jnp.where(columns == j, ratios, a))
        return (jnp.where((rows > j)[:, None], cleared, a), order), pivot

    (a, order), pivots = lax.scan(eliminate, (a, rows[:, None]), rows[: min(a.shape)])
    return a, pivots, order[:, 0]


_IN_JAX: dict[str, Callable[..., Any]] = {
    "argmax": functools.partial(_first_at, jnp.max),
    "argmin": functools.partial(_first_at, jnp.min),
    # Newer versions of JAX keep some functions whole, with their definition beside them.
    "call_hi_primitive": lambda *arrays, _prim: _prim.expand(*_prim.in_tree.unflatten(arrays)),
    "cumlogsumexp": functools.partial(_running, jnp.logaddexp),
    "cummax": functools.partial(_running, jnp.maximum),
    "cummin": functools.partial(_running, jnp.minimum),
    "cumprod": functools.partial(_running, jnp.multiply),
    "cumsum": functools.partial(_running, jnp.add),
    "lu": _lu,
    "sort": _sort,
}
# Each knows the parameters that its function takes.
for _name, _function in _IN_JAX.items():
    _known = " ".join(inspect.signature(_function).parameters)
    rule(_name, knows=_known)(functools.partial(_in_jax, _function))
