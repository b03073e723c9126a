"""Apply JAX's simplest primitives in NumPy, which has nothing to compile."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxnewton._tracing.walk import bind


def apply_in_numpy(equation: Any, operands: Sequence[Any]) -> list[Any]:
    """JAX itself applies a primitive that has no rule here, or whose rule declines with `None`."""
    outputs = zip(apply_untyped(equation, operands), equation.outvars, strict=True)
    return [a if _is_opaque(a) else np.asarray(a, v.aval.dtype) for a, v in outputs]


def apply_untyped(equation: Any, operands: Sequence[Any]) -> list[Any]:
    """The same, but the results are not cast to the types that the equation was traced with."""
    name, output = equation.primitive.name, None
    if (name in _ELEMENTWISE or name in _RULES) and not any(map(_is_opaque, operands)):
        arrays = map(np.asarray, operands)
        if name in _ELEMENTWISE:
            output = _ELEMENTWISE[name](*arrays)
        else:
            output = _RULES[name](equation.params, *arrays)
    if output is None:
        return bind(equation, *operands)
    return output if isinstance(output, list) else [output]


def has_rule(equation: Any) -> bool:
    return equation.primitive.name in _ELEMENTWISE or equation.primitive.name in _RULES


def _is_opaque(array: Any) -> bool:
    """Random keys, and arrays that other processes share, have no NumPy form."""
    if isinstance(array, np.ndarray) or not isinstance(array, jax.Array):
        return False
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended) or not array.is_fully_addressable


def take_rows(params: Any, a: np.ndarray, indices: np.ndarray) -> np.ndarray | None:
    dims, rank = params["dimension_numbers"], indices.ndim - 1
    whole_rows = (
        dims.start_index_map == dims.collapsed_slice_dims == (0,)
        and dims.offset_dims == tuple(range(rank, rank + a.ndim - 1))
        and tuple(params["slice_sizes"][1:]) == a.shape[1:]
    )
    inside = ((indices >= 0) & (indices < len(a))).all()
    return a[indices[..., 0]] if whole_rows and inside else None


def _broadcast(params: Any, a: np.ndarray) -> np.ndarray:
    sizes = dict(zip(params["broadcast_dimensions"], a.shape, strict=True))
    spread = a.reshape([sizes.get(axis, 1) for axis in range(len(params["shape"]))])
    return np.broadcast_to(spread, params["shape"])


def _iota(params: Any) -> np.ndarray:
    indices: np.ndarray = np.indices(params["shape"])[params["dimension"]]
    return indices


def _slice(params: Any, a: np.ndarray) -> np.ndarray:
    strides = params["strides"] or [1] * a.ndim
    return a[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


def _window(a: np.ndarray, starts: Sequence[Any], sizes: Sequence[int]) -> tuple[slice, ...]:
    """JAX moves a window that would stick out back inside."""
    inside = (min(max(int(i), 0), n - k) for i, n, k in zip(starts, a.shape, sizes, strict=True))
    return tuple(slice(i, i + k) for i, k in zip(inside, sizes, strict=True))


def _overwrite(_: Any, a: np.ndarray, part: np.ndarray, *starts: Any) -> np.ndarray:
    changed = a.copy()
    changed[_window(a, starts, part.shape)] = part
    return changed


def _pad(params: Any, a: np.ndarray, value: np.ndarray) -> np.ndarray | None:
    config = params["padding_config"]
    if any(low < 0 or high < 0 or between for low, high, between in config):
        return None
    return (
        np.pad(a, [(low, high) for low, high, _ in config], constant_values=value) if config else a
    )


def _split(params: Any, a: np.ndarray) -> list[np.ndarray]:
    return np.split(a, np.cumsum(params["sizes"])[:-1], params["axis"])


def _convert(params: Any, a: np.ndarray) -> np.ndarray | None:
    """JAX saturates a float that does not fit an integer."""
    dtype = np.dtype(params["new_dtype"])
    return None if a.dtype.kind not in "biu" and dtype.kind in "iu" else a.astype(dtype)


def _reduction(function: np.ufunc) -> Callable[[Any, np.ndarray], Any]:
    return lambda params, a: function.reduce(a, tuple(params["axes"])) if a.size else None


_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "add": np.add,
    "add_any": np.add,
    "and": np.bitwise_and,
    "copy": np.asarray,
    "div": lambda a, b: a / b if a.dtype.kind == "f" else None,
    "eq": np.equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "optimization_barrier": lambda *arrays: list(arrays),
    "or": np.bitwise_or,
    "pow": lambda a, b: a**b if a.dtype.kind == "f" else None,
    "rsqrt": lambda a: 1 / np.sqrt(a),
    "select_n": lambda which, *cases: np.choose(which, cases) if len(cases) == 2 else None,
    "sign": np.sign,
    "sqrt": np.sqrt,
    "square": np.square,
    "stop_gradient": np.asarray,
    "sub": np.subtract,
}
_RULES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda params, *arrays: np.concatenate(arrays, params["dimension"]),
    "convert_element_type": _convert,
    "dynamic_slice": lambda params, a, *starts: a[_window(a, starts, params["slice_sizes"])],
    "dynamic_update_slice": _overwrite,
    "gather": take_rows,
    "integer_pow": lambda params, a: a ** params["y"] if a.dtype.kind == "f" else None,
    "iota": _iota,
    "pad": _pad,
    "reduce_and": _reduction(np.bitwise_and),
    "reduce_max": _reduction(np.maximum),
    "reduce_min": _reduction(np.minimum),
    "reduce_or": _reduction(np.bitwise_or),
    "reduce_sum": _reduction(np.add),
    "reshape": lambda params, a: None if params["dimensions"] else a.reshape(params["new_sizes"]),
    "slice": _slice,
    "split": _split,
    "squeeze": lambda params, a: a.squeeze(tuple(params["dimensions"])),
    "stack": lambda params, *arrays: np.stack(arrays, params["axis"]),
    "transpose": lambda params, a: a.transpose(params["permutation"]),
    "unstack": lambda params, a: list(np.moveaxis(a, params["axis"], 0)),
}
