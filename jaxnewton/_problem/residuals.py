"""From the user's residuals, mask and loss to the real vector whose squares the solver sums."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnewton._inputs.foreign import plain_array
from jaxnewton._inputs.layout import Layout, as_arrays
from jaxnewton._problem.losses import ROBUST
from jaxnewton._problem.objective import (
    AuxLayout,
    Params,
    split_aux,
    trace_derivative,
    trace_objective,
)
from jaxnewton._problem.problem import ProblemSpec, Route
from jaxnewton._problem.routes import choose_squares_routes


class Shape(NamedTuple):
    """Of the residuals. The flat vector has all their real parts, then the imaginary ones."""

    real: Layout
    is_complex: tuple[bool, ...]

    def with_imaginary(self, xp: Any, flat: Any, imaginary: Any, axis: int = -1) -> Any:
        """Append the entries of `imaginary` that belong to complex leaves."""
        if not any(self.is_complex):
            return flat
        parts = xp.split(imaginary, np.cumsum(self.real.sizes)[:-1], axis=axis)
        own = [part for part, wanted in zip(parts, self.is_complex, strict=True) if wanted]
        return xp.concatenate([flat, *own], axis=axis)

    def rows_of_each(self, members: int) -> tuple[int, ...]:
        """In each piece of the flat vector, if every leaf has the members along its first axis."""
        sizes = *self.real.sizes, *itertools.compress(self.real.sizes, self.is_complex)
        return tuple(size // members for size in sizes)

    def unflatten(self, flat: Any) -> Any:
        leaves, end = jax.tree.leaves(self.real.unflatten(flat)), self.real.n
        for i in np.flatnonzero(self.is_complex):
            start, end = end, end + self.real.sizes[i]
            imaginary = flat[..., start:end].reshape(leaves[i].shape).astype(leaves[i].dtype)
            leaves[i] = leaves[i] + 1j * imaginary
        return self.real.structure.unflatten(leaves)


class Traced(NamedTuple):
    """`aux` rebuilds `(flat, (raw, kept, scale, aux))`. What is not in use there is `None`."""

    spec: ProblemSpec
    params: Params
    aux: AuxLayout
    shape: Shape


def trace_residuals(
    residuals: Callable[..., Any],
    x0: Any,
    layout: Layout,
    args: tuple[Any, ...],
    jac: Any,
    has_aux: bool,
    where: Any,
    loss: str,
    scale: Any,
    forwards: bool = False,
) -> Traced:
    """With a mask or `forwards`, the derivatives are taken in forward mode if they can be.

    There a select discards a NaN derivative, which reverse mode would multiply by zero.
    """
    shapes: list[Shape] = []

    def raw_rows(x: Any, where: Any, args: Any) -> tuple[Array, Any, Any]:
        values, aux = split_aux(residuals(x, *args), has_aux, "residuals")
        flat, shape = flatten_residuals(values, layout.dtype)
        shapes.append(shape)
        kept = None if where is None else flatten_mask(where, shape)
        return flat if kept is None else jnp.where(kept, flat, 0), kept, aux

    def half_sum_of_squares(x: Any, where: Any, scale: Any, *args: Any) -> tuple[Array, Any]:
        raw, kept, aux = raw_rows(x, where, args)
        flat = raw if scale is None else ROBUST[loss].soften(raw, scale)
        coarsest = min(shapes[-1].real.dtypes, key=lambda dtype: dtype.itemsize)
        rest = None if scale is None else raw, kept, scale, aux
        return (jnp.sum(flat * flat) / 2).astype(coarsest), (flat, rest)

    def jacobian(x: Any, where: Any, scale: Any, *args: Any) -> Array:
        matrix = flatten_jacobian(jac(x, *args), shapes[-1], layout)
        if where is not None:
            matrix = jnp.where(flatten_mask(where, shapes[-1])[:, None], matrix, 0)
        if scale is None:
            return matrix
        z = (raw_rows(x, where, args)[0] / scale) ** 2
        return matrix * ROBUST[loss].softened_slope(jnp, z)[:, None]

    args = (as_masks(where), scale, *args)
    objective, params, aux = trace_objective(
        half_sum_of_squares, x0, layout, args, has_aux=True, name="residuals"
    )
    if callable(jac):
        program, values = trace_derivative("jac", jacobian, lambda j, _: j, objective, args)
        objective, params = dataclasses.replace(objective, jac=program), params._replace(jac=values)
    spec = dataclasses.replace(choose_squares_routes(objective, jac == "fd"), objective=objective)
    if (forwards or where is not None) and spec.jacobian is Route.FORWARD:
        spec = dataclasses.replace(spec, gradient=Route.FORWARD)
    return Traced(spec, params, aux, shapes[-1])


def _parts(tree: Any, name: str) -> tuple[Any, Any, Shape]:
    """The real parts, and the imaginary ones if there are any."""
    is_complex = lambda leaf: (
        np.iscomplexobj(leaf) if hasattr(leaf, "dtype") else type(leaf) is complex
    )
    if not any(map(is_complex, jax.tree.leaves(tree))):
        real, layout = as_arrays(tree, name)
        return real, None, Shape(layout, (False,) * len(layout.shapes))
    real, layout = as_arrays(jax.tree.map(np.real, tree), name)
    imaginary, _ = as_arrays(jax.tree.map(np.imag, tree), name)
    # A list of numbers has become one leaf.
    kinds = [any(map(is_complex, jax.tree.leaves(a))) for a in layout.structure.flatten_up_to(tree)]
    return real, imaginary, Shape(layout, tuple(kinds))


def flatten_residuals(values: Any, dtype: np.dtype, xp: Any = jnp) -> tuple[Array, Shape]:
    if not any(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(values)):
        raise ValueError("residuals returned nothing. Return at least one number.")
    real, imaginary, shape = _parts(values, "The result of residuals")
    flat = shape.real.flatten(real, xp)
    if imaginary is not None:
        flat = shape.with_imaginary(xp, flat, shape.real.flatten(imaginary, xp))
    return flat.astype(dtype), shape


def flatten_jacobian(jacobian: Any, shape: Shape, layout: Layout, xp: Any = jnp) -> Array:
    real, imaginary, (found, _) = _parts(jacobian, "The result of jac")
    m, n = shape.real.n, layout.n
    is_matrix = found.shapes == ((m, n),) or (min(m, n) == 1 and found.shapes == ((m * n,),))
    if not is_matrix and found.shapes != layout.block_shapes(shape.real):
        raise ValueError(
            f"jac must return the Jacobian of the residuals, of shape {(m, n)}, but returned "
            f"shapes {found.shapes}."
        )
    if imaginary is None and any(shape.is_complex):
        raise ValueError("The residuals are complex, so jac must return a complex Jacobian.")

    def matrix(part: Any) -> Array:
        return (
            layout.flatten(part, xp).reshape(m, n)
            if is_matrix
            else layout.join_blocks(shape.real, part)
        )

    if imaginary is None:
        return matrix(real)
    return shape.with_imaginary(xp, matrix(real), matrix(imaginary), axis=0)


def as_masks(where: Any) -> Any:
    def as_mask(leaf: Any) -> Any:
        mask = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        if mask.dtype != bool:
            raise TypeError(
                f"where must hold booleans, not {mask.dtype}. Pass a comparison, such as "
                "np.isfinite(y). To weight the residuals, multiply them."
            )
        return mask & ~np.ma.getmask(leaf) if np.ma.is_masked(leaf) else mask

    is_list = lambda node: type(node) is list and plain_array(node) is not node
    return jax.tree.map(as_mask, where, is_leaf=is_list)


def flatten_mask(where: Any, shape: Shape, xp: Any = jnp) -> Any:
    masks, structure = jax.tree.flatten(where)
    if jax.tree_util.treedef_is_leaf(structure):
        masks = masks * len(shape.real.shapes)
    elif structure != shape.real.structure:
        raise ValueError(
            f"where must be one array, or have the structure of the residuals, "
            f"{shape.real.structure}, but has {structure}."
        )
    parts = []
    for mask, wanted in zip(masks, shape.real.shapes, strict=True):
        try:
            parts.append(xp.broadcast_to(mask, wanted).ravel())
        except (TypeError, ValueError):
            raise ValueError(
                f"where has shape {mask.shape}, which does not broadcast to that of the residuals, "
                f"{wanted}. For a mask for each fit of a batch, map it with jax.vmap."
            ) from None
    flat = parts[0] if len(parts) == 1 else xp.concatenate(parts)
    return shape.with_imaginary(xp, flat, flat)
