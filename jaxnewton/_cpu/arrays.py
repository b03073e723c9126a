"""Batching rules that keep the lane axis last, for primitives where `jax.vmap` would move it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxnewton._cpu.scalars import ELEMENTWISE
from jaxnewton._tracing.walk import bind


class Laned(NamedTuple):
    """An array, and its lane axis: -1, 0, or `None` where all lanes share it."""

    array: Any
    axis: int | None


def lanes_last(value: Laned, lanes: int, shape: tuple[int, ...] | None = None) -> Any:
    """The value as an array of shape `(*shape, lanes)`; by default, of its own shape."""
    array = jnp.moveaxis(value.array, 0, -1) if value.axis == 0 else value.array
    own = jnp.shape(array) if value.axis is None else array.shape[:-1]
    shape = own if shape is None else shape
    if value.axis is not None and own == shape:
        return array
    axes = (*range(len(own)), *(() if value.axis is None else (len(shape),)))
    return lax.broadcast_in_dim(array, (*shape, lanes), axes)


def evaluate(equation: Any, inputs: list[Laned], lanes: int | None) -> list[Laned]:
    arrays = [value.array for value in inputs]
    if lanes is None or all(value.axis is None for value in inputs):
        return [Laned(output, None) for output in bind(equation, *arrays)]
    outputs = _with_lanes_last(equation, inputs, lanes)
    if outputs is not None:
        return [Laned(output, -1) for output in outputs]
    axis = 0 if equation.primitive.name == "jit" else -1
    batched = jax.vmap(lambda *a: bind(equation, *a), [value.axis for value in inputs], axis)
    return [Laned(output, axis) for output in batched(*arrays)]


def _with_lanes_last(equation: Any, inputs: list[Laned], lanes: int) -> Sequence[Any] | None:
    name, params = equation.primitive.name, equation.params
    operands = (lanes_last(value, lanes) for value in inputs)
    if name in ("concatenate", "stack"):
        return bind(equation, *operands)
    shape = getattr(equation.outvars[0].aval, "shape", ()) if equation.outvars else ()
    if name in ELEMENTWISE:
        return bind(equation, *(lanes_last(value, lanes, shape) for value in inputs))
    if name == "broadcast_in_dim":
        axes = (*params["broadcast_dimensions"], len(shape))
        return [lax.broadcast_in_dim(next(operands), (*shape, lanes), axes)]
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return [lax.reshape(next(operands), (*shape, lanes))]
    return None
