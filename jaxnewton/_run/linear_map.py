"""A linear function as one primitive: traced only if its result is used, and mapped in chunks.

Left to JAX, the derivative of a batch of solves would keep every intermediate array of every
member, from the forward pass to the backward one. `custom_vmap` cannot help, as it has no
transpose. This primitive keeps only its inputs. Its derivative and its transpose are more of it.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxnewton._tracing.batch import Batch

# Elements in the largest array of a chunk. On a CPU, larger chunks leave the cache and are slower.
_CHUNK_ON_CPU, _CHUNK_ON_ACCELERATOR = 2**19, 2**26

Span = tuple[bool, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class _Linear:
    """For one member: `function(fixed, tangents)`, on lists, is linear in `tangents`."""

    function: Callable[[list[Any], list[Any]], list[Any]]
    fixed: int
    outputs: tuple[Any, ...]
    # The elements of the largest array that it computes.
    size: int

    def __call__(self, leaves: list[Any]) -> list[Any]:
        found = self.function(leaves[: self.fixed], leaves[self.fixed :])
        return [jnp.asarray(a, aval.dtype) for a, aval in zip(found, self.outputs, strict=True)]


def apply_linear(
    function: Callable[[Any, Any], Any], fixed: Any, tangents: Any, like: Any, size: int
) -> Any:
    """`function(fixed, tangents)`, which returns real arrays `like` these.

    It must be linear in `tangents`, have no effects, and close over no tracer.
    """
    (constants, outer), (linear, inner) = jax.tree.flatten(fixed), jax.tree.flatten(tangents)
    examples, structure = jax.tree.flatten(like)

    def flat(a: list[Any], b: list[Any]) -> list[Any]:
        return jax.tree.leaves(function(jax.tree.unflatten(outer, a), jax.tree.unflatten(inner, b)))

    member = _Linear(flat, len(constants), tuple(_member_type(a, ()) for a in examples), size)
    alone = Batch((), ((),) * (len(constants) + len(linear)))
    outputs = _primitive.bind(
        *constants, *linear, member=member, batch=alone, spans=((),) * len(examples)
    )
    return jax.tree.unflatten(structure, outputs)


def _member_type(array: Any, span: Span) -> Any:
    return jax.core.ShapedArray(array.shape[sum(span) :], array.dtype)


def _own_shape(batch: Batch, span: Span) -> tuple[int, ...]:
    return tuple(n for n, has in zip(batch.shape, span, strict=True) if has)


def _abstract(*_: Any, member: _Linear, batch: Batch, spans: tuple[Span, ...]) -> list[Any]:
    """An output has the batch axes of its span, and is summed over the others."""
    return [
        aval.update(shape=_own_shape(batch, span) + aval.shape)
        for aval, span in zip(member.outputs, spans, strict=True)
    ]


def _evaluate(*operands: Any, member: _Linear, batch: Batch, spans: tuple[Span, ...]) -> list[Any]:
    leaves = list(map(jnp.asarray, operands))
    budget = _CHUNK_ON_CPU if jax.default_backend() == "cpu" else _CHUNK_ON_ACCELERATOR
    width = max(1, budget // max(member.size, *(aval.size for aval in member.outputs)))
    if isinstance(batch.size, int) and batch.size > width:
        return _in_chunks(member, batch, spans, leaves, width)
    return [
        whole if all(span) else jnp.sum(whole, [k for k, has in enumerate(span) if not has])
        for whole, span in zip(batch.vmap(member)(leaves), spans, strict=True)
    ]


def _in_chunks(
    member: _Linear, batch: Batch, spans: tuple[Span, ...], leaves: list[Array], most: int
) -> list[Array]:
    count = math.ceil(batch.size / most)
    width = math.ceil(batch.size / count)
    chunk = Batch((width,), tuple((any(span),) for span in batch.spans))

    def add_chunk(k: Array, totals: list[Array]) -> list[Array]:
        numbers = k * width + jnp.arange(width)
        # The last chunk repeats a member, which must count only once.
        is_real, numbers = numbers < batch.size, jnp.minimum(numbers, batch.size - 1)
        index = jnp.unravel_index(numbers, batch.shape)

        def add(total: Array, part: Array, span: Span) -> Array:
            part = jnp.where(jnp.expand_dims(is_real, range(1, part.ndim)), part, 0)
            own = tuple(i for i, has in zip(index, span, strict=True) if has)
            return total.at[own].add(part) if own else total + jnp.sum(part, 0)

        return list(map(add, totals, chunk.vmap(member)(batch.take(leaves, numbers)), spans))

    zeros = [
        jnp.zeros(a.shape, a.dtype) for a in _abstract(member=member, batch=batch, spans=spans)
    ]
    totals: list[Array] = lax.fori_loop(0, count, add_chunk, zeros)
    return totals


def _map(
    leaves: Sequence[Any],
    axes: Sequence[Any],
    *,
    member: _Linear,
    batch: Batch,
    spans: tuple[Span, ...],
) -> Any:
    pairs = list(zip(leaves, axes, strict=True))
    size = next(leaf.shape[axis] for leaf, axis in pairs if axis is not None)
    moved = [jnp.moveaxis(leaf, axis, 0) if axis else leaf for leaf, axis in pairs]
    within = batch.within(size, [axis is not None for axis in axes])
    spans = tuple((True, *span) for span in spans)
    return _primitive.bind(*moved, member=member, batch=within, spans=spans), [0] * len(spans)


def _differentiate(
    leaves: Sequence[Any],
    tangents: Sequence[Any],
    *,
    member: _Linear,
    batch: Batch,
    spans: tuple[Span, ...],
) -> Any:
    moving = [k for k, t in enumerate(tangents) if type(t) is not ad.Zero and _is_real(t)]

    def change(at: list[Any], along: list[Any]) -> list[Any]:
        of_moving = lambda *values: member(_replaced(at, moving, values))
        along = [t.astype(at[k].dtype) for k, t in zip(moving, along, strict=True)]
        changes: list[Any] = jax.jvp(of_moving, [at[k] for k in moving], along)[1]
        return changes

    changes = _primitive.bind(
        *leaves,
        *(tangents[k] for k in moving),
        member=_Linear(change, len(leaves), member.outputs, member.size),
        batch=Batch(batch.shape, (*batch.spans, *(batch.spans[k] for k in moving))),
        spans=spans,
    )
    return _primitive.bind(*leaves, member=member, batch=batch, spans=spans), changes


def _transpose(
    cotangents: Sequence[Any], *leaves: Any, member: _Linear, batch: Batch, spans: tuple[Span, ...]
) -> list[Any]:
    unknown = [k for k, leaf in enumerate(leaves) if ad.is_undefined_primal(leaf)]
    known = [k for k in range(len(leaves)) if k not in unknown]
    used = [k for k, cotangent in enumerate(cotangents) if type(cotangent) is not ad.Zero]
    blank = [None] * len(leaves)
    if not used:
        return blank
    types = tuple(_member_type(leaves[k].aval, batch.spans[k]) for k in unknown)

    def pull_back(at: list[Any], weights: list[Any]) -> list[Any]:
        def forwards(*values: Any) -> list[Any]:
            outputs = member(_replaced(blank, [*known, *unknown], [*at, *values]))
            return [outputs[k] for k in used]

        return list(jax.linear_transpose(forwards, *types)(weights))

    pulled = _primitive.bind(
        *(leaves[k] for k in known),
        *(cotangents[k] for k in used),
        member=_Linear(pull_back, len(known), types, member.size),
        batch=Batch(batch.shape, (*(batch.spans[k] for k in known), *(spans[k] for k in used))),
        spans=tuple(batch.spans[k] for k in unknown),
    )
    return _replaced(blank, unknown, pulled)


def _is_real(array: Any) -> bool:
    return bool(jnp.issubdtype(array.dtype, np.inexact))


def _replaced(items: Sequence[Any], positions: Sequence[int], values: Sequence[Any]) -> list[Any]:
    new = dict(zip(positions, values, strict=True))
    return [new.get(k, item) for k, item in enumerate(items)]


_primitive = Primitive("jaxnewton_linear")
_primitive.multiple_results = True
_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(_abstract)
mlir.register_lowering(_primitive, mlir.lower_fun(_evaluate))
batching.primitive_batchers[_primitive] = _map
ad.primitive_jvps[_primitive] = _differentiate
ad.primitive_transposes[_primitive] = _transpose
