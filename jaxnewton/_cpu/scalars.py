"""JAX's primitives on small arrays, which are held as NumPy arrays of nodes."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from jaxnewton._cpu.graph import Graph, Node, elementwise

DTYPES = frozenset(map(np.dtype, ("bool", "int8", "int32", "int64", "float32", "float64")))
# Each of these lowers to plain arithmetic, which is all that a kernel may hold.
ELEMENTWISE = frozenset(
    "abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp "
    "convert_element_type copy cos cosh digamma div eq erf erfc exp exp2 expm1 floor ge gt "
    "integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg not "
    "one_minus_square or pow rem round rsqrt select_n sign sin sinh sqrt square stop_gradient sub "
    "tan tanh xor polynomial".split()
)
REDUCTIONS = {
    "reduce_sum": "add",
    "reduce_prod": "mul",
    "reduce_max": "max",
    "reduce_min": "min",
    "reduce_and": "and",
    "reduce_or": "or",
}


def _broadcast(a: np.ndarray, shape: tuple[int, ...], axes: Sequence[int]) -> np.ndarray:
    sizes = dict(zip(axes, a.shape, strict=True))
    return np.broadcast_to(a.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(a: np.ndarray, params: dict[str, Any]) -> np.ndarray:
    strides = params["strides"] or (1,) * a.ndim
    window: Any = (*map(slice, params["start_indices"], params["limit_indices"], strides), ...)
    return a[window]


def _pad(a: np.ndarray, filler: np.ndarray, shape: tuple[int, ...], config: Any) -> np.ndarray:
    padded = np.full(shape, filler[()], a.dtype)
    places = [
        low + np.arange(n) * (gap + 1) for n, (low, _, gap) in zip(a.shape, config, strict=True)
    ]
    inside = [(place >= 0) & (place < n) for place, n in zip(places, shape, strict=True)]
    padded[np.ix_(*(p[i] for p, i in zip(places, inside, strict=True)))] = a[np.ix_(*inside)]
    return padded


# Each rule takes the operands, the parameters and the first output's shape.
REARRANGEMENTS: dict[str, Callable[[list[np.ndarray], dict[str, Any], tuple[int, ...]], Any]] = {
    "broadcast_in_dim": lambda a, p, shape: _broadcast(a[0], shape, p["broadcast_dimensions"]),
    "concatenate": lambda a, p, shape: np.concatenate(a, p["dimension"]),
    "pad": lambda a, p, shape: _pad(a[0], a[1], shape, p["padding_config"]),
    "reshape": lambda a, p, shape: (
        a[0].transpose(p["dimensions"] or range(a[0].ndim)).reshape(shape)
    ),
    "rev": lambda a, p, shape: np.flip(a[0], p["dimensions"]),
    "slice": lambda a, p, shape: _slice(a[0], p),
    "split": lambda a, p, shape: np.split(a[0], np.cumsum(p["sizes"])[:-1], p["axis"]),
    "squeeze": lambda a, p, shape: a[0].reshape(shape),
    "stack": lambda a, p, shape: np.stack(a, p["axis"]),
    "transpose": lambda a, p, shape: a[0].transpose(p["permutation"]),
    "unstack": lambda a, p, shape: list(np.moveaxis(a[0], p["axis"], 0)),
}
DISSOLVABLE = ELEMENTWISE.union(REDUCTIONS, REARRANGEMENTS, ("iota", "dot_general"))


def is_pointwise(equation: Any) -> bool:
    """Elementwise, or one of the operations on bits that JAX's special functions use."""
    name = equation.primitive.name
    if name == "bitcast_convert_type":
        return bool(equation.outvars[0].aval.shape == equation.invars[0].aval.shape)
    return name in ELEMENTWISE or name.startswith("shift_")


def node_of(graph: Graph, equation: Any, *operands: Node) -> Node:
    """One element of the result of an elementwise equation."""
    name, params, dtype = equation.primitive.name, equation.params, equation.outvars[0].aval.dtype
    if name == "convert_element_type":
        return graph.convert(operands[0], dtype)
    if name == "add_any":
        return graph.op("add", *operands)
    if name == "polynomial":
        x, *coefficients = operands
        horner = lambda total, c: graph.op("add", graph.op("mul", total, x), c)
        return functools.reduce(horner, reversed(coefficients))
    compute = functools.partial(equation.primitive.bind, **params)
    detail = params.get("y", params.get("rounding_method"))
    return graph.apply(name, compute, dtype, *operands, detail=detail)


def evaluate(graph: Graph, equation: Any, operands: list[np.ndarray]) -> list[np.ndarray]:
    name, params, output = equation.primitive.name, equation.params, equation.outvars[0].aval
    result: Any
    if name in ELEMENTWISE:
        result = elementwise(functools.partial(node_of, graph, equation), *operands)
    elif name in REDUCTIONS:
        result = _combine(
            graph, REDUCTIONS[name], reduced_last(operands[0], params["axes"]), output
        )
    elif name == "dot_general":
        product = lambda *pair: graph.op("mul", *(graph.convert(a, output.dtype) for a in pair))
        terms = elementwise(product, *factors(operands, params["dimension_numbers"]))
        result = _combine(graph, "add", terms, output)
    elif name == "dynamic_slice":
        result = np.array([_look_up(graph, operands[0], operands[1].item())])
    elif name == "iota":
        result = graph.constants(np.indices(output.shape)[params["dimension"]], output.dtype)
    else:
        result = REARRANGEMENTS[name](operands, params, output.shape)
    return [np.asarray(r, object) for r in (result if isinstance(result, list) else [result])]


def is_lookup(equation: Any) -> bool:
    """Whether an equation takes one entry of a vector, at an index that is not fixed."""
    return equation.primitive.name == "dynamic_slice" and equation.outvars[0].aval.shape == (1,)


def _look_up(graph: Graph, entries: np.ndarray, index: Node) -> Node:
    chosen: Node = entries[0]
    for i, entry in enumerate(entries[1:], 1):
        reached = graph.apply("ge", lax.ge, np.dtype(bool), index, graph.constant(i, index.dtype))
        chosen = graph.select(reached, chosen, entry)
    return chosen


def reduced_last(a: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """The operand of a reduction, with a row for each result."""
    return _grouped(a, [axis for axis in range(a.ndim) if axis not in axes], axes)


def factors(operands: Sequence[np.ndarray], dimensions: Any) -> Sequence[np.ndarray]:
    """The operands of a `dot_general`, broadcast so that their product's last axis is summed."""

    def arrange(a: np.ndarray, summed: Sequence[int], batch: Sequence[int]) -> np.ndarray:
        return _grouped(a, batch, [i for i in range(a.ndim) if i not in (*summed, *batch)], summed)

    left, right = map(arrange, operands, *dimensions)
    return np.broadcast_arrays(left[:, :, None], right[:, None])


def _grouped(a: np.ndarray, *groups: Sequence[int]) -> np.ndarray:
    shape = [math.prod(a.shape[axis] for axis in group) for group in groups]
    return a.transpose([axis for group in groups for axis in group]).reshape(shape)


def _combine(graph: Graph, name: str, terms: np.ndarray, output: Any) -> np.ndarray:
    rows = terms.reshape(-1, terms.shape[-1])
    return np.array([graph.combine(name, row) for row in rows], object).reshape(output.shape)
