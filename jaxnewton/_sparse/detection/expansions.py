"""JAX's sparse-matrix primitives, restated as gathers and scatters that detection can follow."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def expand(equation: Any) -> Any:
    """A jaxpr with the same outputs as `equation`, or `None` if there is none here."""
    function = _EQUIVALENTS.get(equation.primitive.name)
    if function is None:
        return None
    data, indices = (var.aval for var in equation.invars[:2])
    if data.ndim != 1 or indices.ndim > 2:  # Batches and dense blocks.
        return None
    if any(equation.params.get("dimension_numbers", ((), ()))[1]):
        return None
    avals = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in equation.invars]
    with jax.numpy_dtype_promotion("standard"):
        return jax.make_jaxpr(functools.partial(function, **equation.params))(*avals)


def _bcoo_dot(
    data: Array, indices: Array, dense: Array, *, dimension_numbers: Any, lhs_spinfo: Any, **_: Any
) -> Array:
    (contracted, dense_contracted), _batch = dimension_numbers
    free = [axis for axis in range(indices.shape[1]) if axis not in contracted]
    dense = jnp.moveaxis(dense, dense_contracted, range(len(contracted)))
    rest = dense.shape[len(contracted) :]
    met = dense.at[tuple(indices[:, axis] for axis in contracted)].get(mode="fill", fill_value=0)
    terms = data.reshape(-1, *[1] * len(rest)) * (met if contracted else met[None])
    if not free:
        return terms.sum(axis=0)
    result = jnp.zeros((*(lhs_spinfo.shape[axis] for axis in free), *rest), terms.dtype)
    return result.at[tuple(indices[:, axis] for axis in free)].add(terms, mode="drop")


def _bcsr_dot(data: Array, cols: Array, starts: Array, dense: Array, **params: Any) -> Array:
    rows = jnp.searchsorted(starts, jnp.arange(cols.size, dtype=starts.dtype), side="right") - 1
    return _bcoo_dot(data, jnp.stack([rows.astype(cols.dtype), cols], axis=1), dense, **params)


def _bcoo_transpose(
    data: Array, indices: Array, *, permutation: Any, **_: Any
) -> tuple[Array, Array]:
    return data, jnp.stack([indices[:, axis] for axis in permutation], axis=1)


_EQUIVALENTS: dict[str, Any] = {
    "bcoo_dot_general": _bcoo_dot,
    "bcsr_dot_general": _bcsr_dot,
    "bcoo_transpose": _bcoo_transpose,
}
