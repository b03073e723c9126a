"""Between the user's pytree of parameters and the flat vector that the methods work on."""

import dataclasses
import itertools
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnewton._inputs.constants import Constants
from jaxnewton._inputs.tables import is_table


@dataclasses.dataclass(frozen=True)
class Layout:
    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, arrays: Any, batch_axes: int = 0) -> "Layout":
        """That of a pytree of arrays, or of one member of a batch of them."""
        leaves, structure = jax.tree.flatten(arrays)
        shapes = tuple(np.shape(leaf)[batch_axes:] for leaf in leaves)
        return cls(structure, shapes, tuple(leaf.dtype for leaf in leaves))

    @property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes]

    @property
    def n(self) -> int:
        return sum(self.sizes)

    @property
    def dtype(self) -> np.dtype:
        return max(self.dtypes, key=lambda dtype: dtype.itemsize)

    def flatten(self, tree: Any, xp: Any = jnp) -> Array:
        leaves = [xp.asarray(leaf, self.dtype).ravel() for leaf in jax.tree.leaves(tree)]
        flat: Array = leaves[0] if len(leaves) == 1 else xp.concatenate(leaves)
        return flat

    def unflatten(self, flat: Any) -> Any:
        """Axes before the last are kept, in front of each leaf's own."""
        if self.shapes == (flat.shape[-1:],) and type(flat) is np.ndarray:  # As in `curve_fit`.
            return self.structure.unflatten([flat.astype(self.dtypes[0])])
        parts = zip(self._parts(flat), self.dtypes, strict=True)
        return self.structure.unflatten(part.astype(dtype) for part, dtype in parts)

    def split(self, flat: Any) -> Any:
        """As `unflatten`, but the leaves keep the dtype of `flat`."""
        return self.structure.unflatten(self._parts(flat))

    def block_shapes(self, rows: "Layout") -> tuple[tuple[int, ...], ...]:
        """The shapes that `jax.jacobian` returns, for a function from these leaves to `rows`."""
        return tuple(a + b for a in rows.shapes for b in self.shapes)

    def join_blocks(self, rows: "Layout", jacobian: Any) -> Array:
        """Such a Jacobian as one matrix."""
        blocks = (jnp.asarray(block, self.dtype) for block in jax.tree.leaves(jacobian))
        return jnp.block([[next(blocks).reshape(a, b) for b in self.sizes] for a in rows.sizes])

    def _parts(self, flat: Any) -> list[Any]:
        ends = itertools.accumulate(self.sizes)
        return [
            flat[..., end - size : end].reshape(flat.shape[:-1] + shape)
            for end, size, shape in zip(ends, self.sizes, self.shapes, strict=True)
        ]


def is_numeric_array(value: Any) -> bool:
    return isinstance(value, jax.Array) or (
        isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufc"
    )


def as_arrays(tree: Any, name: str, join_lists: bool = True) -> tuple[Any, Layout]:
    """Check a pytree of parameters, and make each leaf a floating-point array."""
    for path in Constants.of(tree).by_path:
        raise TypeError(
            f"{name}{jax.tree_util.keystr(path)} is in an Equinox module but is no float. "
            "Split the module with eqx.partition(module, eqx.is_inexact_array)."
        )
    leaves, structure = jax.tree.flatten(tree, is_leaf=_is_list_of_numbers if join_lists else None)
    leaves = [np.asarray(leaf) if is_table(leaf) else leaf for leaf in leaves]
    numbers_in = jax.tree.leaves(leaves)
    for number in numbers_in:
        _check_real(number, name)
    # Integers and Python numbers follow the float arrays beside them.
    floats = [dtype for dtype in map(_own_float_dtype, numbers_in) if dtype is not None]
    default = max(floats, key=lambda d: d.itemsize, default=jax.dtypes.canonicalize_dtype(float))
    arrays = [_as_array(leaf, _own_float_dtype(leaf) or default) for leaf in leaves]
    layout = Layout(structure, tuple(a.shape for a in arrays), tuple(a.dtype for a in arrays))
    if layout.n == 0:
        raise ValueError(f"{name} is empty. Give at least one number to optimise.")
    return jax.tree.unflatten(structure, arrays), layout


def _as_array(leaf: Any, dtype: np.dtype) -> Any:
    if any(isinstance(number, jax.Array) for number in jax.tree.leaves(leaf)):
        return jnp.asarray(leaf, dtype)
    return np.asarray(leaf, dtype)


def _is_list_of_numbers(node: Any) -> bool:
    return _list_shape(node) not in (None, ())


def _list_shape(node: Any) -> tuple[int, ...] | None:
    """The shape of a number or of rectangular nested lists of numbers."""
    if type(node) is not list:
        is_number = isinstance(node, numbers.Number) or (is_numeric_array(node) and node.ndim == 0)
        return () if is_number else None
    shapes = set(map(_list_shape, node))
    inner = shapes.pop() if len(shapes) == 1 else None
    return None if inner is None else (len(node), *inner)


def _own_float_dtype(leaf: Any) -> np.dtype | None:
    if not is_numeric_array(leaf) or getattr(leaf, "weak_type", False):
        return None
    is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
    return np.dtype(jax.dtypes.canonicalize_dtype(leaf.dtype.type)) if is_float else None


def _check_real(leaf: Any, name: str) -> None:
    if not (hasattr(leaf, "dtype") or isinstance(leaf, numbers.Number)):
        raise TypeError(
            f"{name} must hold only real numbers and arrays, but has a {type(leaf).__name__}. "
            "Move what is not optimised to args."
        )
    dtype = leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex. Pass its real and imaginary parts as real arrays.")
    if jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < np.dtype("float32").itemsize:
        raise TypeError(f"{name} is {dtype}, too coarse for a Hessian. Cast it to float32.")
    if not (jnp.issubdtype(dtype, jnp.floating) or jnp.issubdtype(dtype, jnp.integer)):
        raise TypeError(f"{name} has dtype {dtype}. Pass real numbers (float32 or float64).")
