"""A batch of solves, as one or more nested calls of `jax.vmap` describe it."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


@dataclasses.dataclass(frozen=True)
class Batch:
    """`spans[i][k]` says whether input `i` has batch axis `k`. Its axes come first, in order.

    Inputs are never broadcast, so data that many members share is stored once.
    """

    shape: tuple[int, ...]
    spans: tuple[tuple[bool, ...], ...]

    @classmethod
    def of_one(cls, leaves: Sequence[Any]) -> "Batch":
        return cls((), ((),) * len(leaves))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def within(self, size: int, batched: list[bool]) -> "Batch":
        """This batch inside one more `vmap`."""
        spans = tuple((outer, *span) for outer, span in zip(batched, self.spans, strict=True))
        return Batch((size, *self.shape), spans)

    def take(self, leaves: list[Array], members: Array) -> list[Array]:
        """The inputs of the members with these flat numbers. Shared inputs come as they are."""
        strides = [math.prod(self.shape[k + 1 :]) for k in range(len(self.shape))]
        index = [members // stride % n for stride, n in zip(strides, self.shape, strict=True)]
        index = [members] if len(self.shape) == 1 else index

        def pick(leaf: Array, span: tuple[bool, ...]) -> Array:
            own = tuple(i for i, has_axis in zip(index, span, strict=True) if has_axis)
            return (
                leaf.at[own].get(mode="promise_in_bounds", wrap_negative_indices=False)
                if own
                else leaf
            )

        return list(map(pick, leaves, self.spans))

    def spread(self, array: Any, own: Sequence[bool], span: Sequence[bool] | None = None) -> Any:
        """An array with its `own` batch axes, repeated so that it has those of `span`, or all."""
        span = [True] * len(self.shape) if span is None else span
        if sum(own) == sum(span):
            return array
        numpy = jnp if isinstance(array, jax.Array) else np
        sizes = [(n, has) for n, has, kept in zip(self.shape, own, span, strict=True) if kept]
        array = numpy.expand_dims(array, [k for k, (_, has) in enumerate(sizes) if not has])
        return numpy.broadcast_to(array, (*(n for n, _ in sizes), *array.shape[len(sizes) :]))

    def vmap(self, function: Callable[..., Any], mapped_arguments: int = 0) -> Callable[..., Any]:
        """Map a function of the inputs, and of further arguments that have every batch axis."""
        for k in reversed(range(len(self.shape))):
            in_axes = [0 if span[k] else None for span in self.spans], *[0] * mapped_arguments
            function = jax.vmap(function, in_axes, axis_size=self.shape[k])
        return function

    def in_turn(self, function: Callable[[list[Array]], Any], leaves: list[Array]) -> Any:
        """Apply a function to the inputs of one member after another."""
        if not self.shape:
            return function(leaves)
        inner = Batch(self.shape[1:], tuple(span[1:] for span in self.spans))

        def each(own: list[Array | None]) -> Any:
            merged = [b if a is None else a for a, b in zip(own, leaves, strict=True)]
            return inner.in_turn(function, merged)

        own = [leaf if span[0] else None for leaf, span in zip(leaves, self.spans, strict=True)]
        return jax.lax.map(each, own)

    def unflatten(self, tree: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.reshape(leaf, self.shape + leaf.shape[1:]), tree)
