"""Small arrays as NumPy arrays of scalar nodes, and JAX's primitives on them.

Constants fold as the graph is built. That removes the work on a Hessian's structural zeros, and on
the triangle that a factorisation never reads.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

# Each of these lowers to plain arithmetic, which is all that a kernel may hold.
ELEMENTWISE = frozenset(
    "abs add add_any and atan2 ceil clamp convert_element_type copy cos div eq exp expm1 floor ge "
    "gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not one_minus_square or "
    "pow rsqrt rem select_n sign sin sqrt square stop_gradient sub tanh xor".split()
)
REDUCTIONS = {
    "reduce_sum": "add",
    "reduce_max": "max",
    "reduce_min": "min",
    "reduce_and": "and",
    "reduce_or": "or",
}
BINARY: dict[str, Callable[..., Any]] = {
    "add": lax.add,
    "mul": lax.mul,
    "max": lax.max,
    "min": lax.min,
    "and": lax.bitwise_and,
    "or": lax.bitwise_or,
}
_FOLDED: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in "add sub mul neg eq ne lt le gt ge".split()},
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "sign": np.sign,
    "abs": abs,
    "is_finite": np.isfinite,
    "convert_element_type": lambda value: value,
}


class Node:
    """A constant `value`, or `compute` applied to `operands`. `array` holds it once computed."""

    __slots__ = ("array", "compute", "dtype", "operands", "value")

    def __init__(
        self, dtype: Any, compute: Any = None, operands: tuple["Node", ...] = (), value: Any = None
    ) -> None:
        self.dtype, self.compute, self.operands, self.value = dtype, compute, operands, value
        self.array: Any = None


class Graph:
    """Makes nodes, one for each distinct computation."""

    def __init__(self) -> None:
        self._nodes: dict[Any, Node] = {}

    def constant(self, value: Any, dtype: Any) -> Node:
        with np.errstate(all="ignore"):
            scalar = np.asarray(value).astype(dtype)[()]
        return self._nodes.setdefault(
            (scalar.dtype, scalar.tobytes()), Node(scalar.dtype, value=scalar)
        )

    def constants(self, values: Any, dtype: Any) -> np.ndarray:
        return elementwise(lambda value: self.constant(value, dtype), np.asarray(values))

    def unknowns(self, aval: Any) -> np.ndarray:
        """Nodes that stand for any array, in a graph that is only inspected."""
        return elementwise(lambda _: Node(aval.dtype), np.empty(aval.shape))

    def apply(
        self,
        name: str,
        compute: Any,
        dtype: Any,
        *operands: Node,
        detail: Any = None,
        exact: bool = False,
    ) -> Node:
        """`exact` keeps a product with zero, which is NaN where the other factor is not finite."""
        values = [node.value for node in operands]
        if name in _FOLDED and all(value is not None for value in values):
            with np.errstate(all="ignore"):
                return self.constant(_FOLDED[name](*values), dtype)
        simpler = _simplify(name, operands, exact)
        if simpler is not None and simpler.dtype == dtype:
            return simpler
        key = (name, detail, dtype, operands)
        if key not in self._nodes:
            self._nodes[key] = Node(dtype, compute, operands)
        return self._nodes[key]

    def combine(self, name: str, terms: Sequence[Node]) -> Node:
        return functools.reduce(lambda a, b: self.apply(name, BINARY[name], a.dtype, a, b), terms)

    def select(self, which: Node, *cases: Node) -> Node:
        return self.apply("select_n", lax.select_n, cases[0].dtype, which, *cases)


def _simplify(name: str, operands: tuple[Node, ...], exact: bool) -> Node | None:
    first, last = operands[0], operands[-1]
    if name in ("copy", "stop_gradient", "convert_element_type"):
        return first
    if name == "select_n":
        if first.value is not None:
            return operands[1 + int(first.value)]
        return last if all(case is last for case in operands[1:]) else None
    if (name == "sub" and last.value == 0) or (name == "div" and first.value == 0 and not exact):
        return first
    for a, b in ((first, last), (last, first)):
        if a.value is None:
            continue
        is_and = name == "and" and a.dtype == bool
        if (name in ("add", "or") and a.value == 0) or ((name == "mul" or is_and) and a.value == 1):
            return b
        if (is_and or (name == "mul" and not exact)) and a.value == 0:
            return a
    return None


def elementwise(function: Callable[..., Node], *arrays: np.ndarray) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def _broadcast(a: np.ndarray, shape: tuple[int, ...], axes: Sequence[int]) -> np.ndarray:
    sizes = dict(zip(axes, a.shape, strict=True))
    return np.broadcast_to(a.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(a: np.ndarray, params: dict[str, Any]) -> np.ndarray:
    strides = params["strides"] or (1,) * a.ndim
    window: Any = (*map(slice, params["start_indices"], params["limit_indices"], strides), ...)
    return a[window]


def _pad(a: np.ndarray, filler: np.ndarray, shape: tuple[int, ...], config: Any) -> np.ndarray:
    padded = np.full(shape, filler[()], object)
    for index in np.ndindex(a.shape):
        place = tuple(low + i * (gap + 1) for i, (low, _, gap) in zip(index, config, strict=True))
        if all(0 <= i < n for i, n in zip(place, shape, strict=True)):
            padded[place] = a[index]
    return padded


def _window(starts: Sequence[Any], sizes: Sequence[int]) -> tuple[slice, ...]:
    return tuple(slice(s[()].value, s[()].value + n) for s, n in zip(starts, sizes, strict=True))


def _overwrite(a: np.ndarray, patch: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    copy = a.copy()
    copy[_window(starts, patch.shape)] = patch
    return copy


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
# Only for the loops of a lanewise kernel, whose indices are constants and in range once unrolled.
_INDEXING: dict[str, Callable[[list[np.ndarray], dict[str, Any], tuple[int, ...]], Any]] = {
    "dynamic_slice": lambda a, p, shape: a[0][_window(a[1:], shape)],
    "dynamic_update_slice": lambda a, p, shape: _overwrite(*a),
}
DISSOLVABLE = ELEMENTWISE.union(REDUCTIONS, REARRANGEMENTS, ("iota", "dot_general"))


def evaluate(
    graph: Graph, equation: Any, operands: list[np.ndarray], exact: bool
) -> list[np.ndarray]:
    name, params, output = equation.primitive.name, equation.params, equation.outvars[0].aval
    if name in ELEMENTWISE:
        name = "add" if name == "add_any" else name
        compute = functools.partial(equation.primitive.bind, **params)
        if name == "convert_element_type":
            compute = functools.partial(lax.convert_element_type, new_dtype=output.dtype)
        node = functools.partial(
            graph.apply, name, compute, output.dtype, detail=params.get("y"), exact=exact
        )
        result: Any = elementwise(node, *operands)
    elif name in REDUCTIONS:
        result = _reduce(graph, REDUCTIONS[name], operands[0], params["axes"])
    elif name == "dot_general":
        result = _dot(graph, operands, params["dimension_numbers"], output)
    elif name == "iota":
        result = graph.constants(np.indices(output.shape)[params["dimension"]], output.dtype)
    else:
        result = (REARRANGEMENTS.get(name) or _INDEXING[name])(operands, params, output.shape)
    return [np.asarray(r, object) for r in (result if isinstance(result, list) else [result])]


def _reduce(graph: Graph, name: str, a: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    kept = [axis for axis in range(a.ndim) if axis not in axes]
    shape = [a.shape[axis] for axis in kept]
    rows = a.transpose(*kept, *axes).reshape(int(np.prod(shape)), -1)
    return np.array([graph.combine(name, row) for row in rows], object).reshape(shape)


def _dot(graph: Graph, operands: list[np.ndarray], dimensions: Any, output: Any) -> np.ndarray:
    convert = functools.partial(lax.convert_element_type, new_dtype=output.dtype)

    def arrange(a: np.ndarray, summed: Sequence[int], batch: Sequence[int]) -> np.ndarray:
        free = [axis for axis in range(a.ndim) if axis not in (*summed, *batch)]
        groups = (batch, free, summed)
        a = elementwise(
            functools.partial(graph.apply, "convert_element_type", convert, output.dtype), a
        )
        return a.transpose([*batch, *free, *summed]).reshape(
            [int(np.prod([a.shape[i] for i in g])) for g in groups]
        )

    left, right = map(arrange, operands, *dimensions)
    terms = elementwise(lambda a, b: graph.combine("mul", (a, b)), left[:, :, None], right[:, None])
    return _reduce(graph, "add", terms, (3,)).reshape(output.shape)
