"""Work on concrete arrays at once, with nothing for JAX to trace or for XLA to compile.

A bare `jax.vmap` runs eagerly too. It reaches the same code through a primitive, which hands any
other transformation to a version in JAX.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching

from jaxnewton._tracing.batch import Batch


@dataclasses.dataclass(eq=False)
class _Choice:
    """Two functions of a batch and its leaves. `now` has concrete ones, and `in_xla` any."""

    now: Callable[[Batch, list[Any]], Any]
    in_xla: Callable[[Batch, list[Any]], Any]
    # That of their result, once one has run.
    structure: Any = None

    def flatten(self, result: Any) -> list[Any]:
        leaves, self.structure = jax.tree.flatten(result)
        return leaves

    def through_xla(self, batch: Batch, *leaves: Any) -> list[Any]:
        return self.flatten(self.in_xla(batch, list(leaves)))


def run_eagerly(now: Any, in_xla: Any, leaves: list[Any]) -> Any:
    choice, alone = _Choice(now, in_xla), Batch.of_one(leaves)
    outputs = _primitive.bind(*leaves, choice=choice, batch=alone)
    return choice.structure.unflatten(outputs)


def _run(*leaves: Any, choice: _Choice, batch: Batch) -> list[Any]:
    return choice.flatten(choice.now(batch, list(leaves)))


def _map(leaves: Sequence[Any], axes: Sequence[Any], *, choice: _Choice, batch: Batch) -> Any:
    pairs = list(zip(leaves, axes, strict=True))
    size = next(leaf.shape[axis] for leaf, axis in pairs if axis is not None)
    moved = [jnp.moveaxis(leaf, axis, 0) if axis else leaf for leaf, axis in pairs]
    within = batch.within(size, [axis is not None for axis in axes])
    outputs = _primitive.bind(*moved, choice=choice, batch=within)
    return outputs, [0] * len(outputs)


def _differentiate(
    leaves: Sequence[Any], tangents: Sequence[Any], *, choice: _Choice, batch: Batch
) -> Any:
    moving = {k: t for k, t in enumerate(tangents) if type(t) is not ad.Zero}

    def of_moving(values: dict[int, Any]) -> list[Any]:
        return choice.through_xla(batch, *(values.get(k, leaf) for k, leaf in enumerate(leaves)))

    outputs, changes = jax.jvp(of_moving, ({k: leaves[k] for k in moving},), (moving,))
    is_real = lambda change: change.dtype != jax.dtypes.float0
    return outputs, [
        c if is_real(c) else ad.Zero(jax.typeof(o).to_tangent_aval())
        for o, c in zip(outputs, changes, strict=True)
    ]


def _abstract(*avals: Any, choice: _Choice, batch: Batch) -> list[Any]:
    return list(jax.make_jaxpr(functools.partial(choice.through_xla, batch))(*avals).out_avals)


_primitive = Primitive("jaxnewton_eager")
_primitive.multiple_results = True
_primitive.def_impl(_run)
_primitive.def_abstract_eval(_abstract)
batching.primitive_batchers[_primitive] = _map
ad.primitive_jvps[_primitive] = _differentiate
