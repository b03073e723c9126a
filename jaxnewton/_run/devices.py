"""Give each device of a mesh its own share of a batch.

Left to XLA's partitioner, the devices would agree at every pass on whether to go on, and the pool
would gather its members from all of them. Inside `jax.shard_map` each runs a loop of its own.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from jaxnewton._tracing.batch import Batch
from jaxnewton._tracing.remesh import under_current_mesh
from jaxnewton._tracing.walk import primitives

MeshAxes = tuple[Any, ...]

# An objective with one of these spreads a single solve over the devices.
_SPREADING = frozenset({"shard_map", "sharding_constraint"})


def open_mesh(leaves: list[Array]) -> Any:
    """The mesh over which these arrays may be spread, or `None` if they are on one device."""
    meshes = (jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in leaves))
    mesh = next((mesh for mesh in meshes if not mesh.empty), meshes[0])
    # An Explicit axis shows in an array's type even if it has one device.
    return mesh if mesh.explicit_axes or _count(mesh, mesh.auto_axes) > 1 else None


def share_out(mesh: Any, objective: Any, batch: Batch, leaves: list[Array]) -> list[MeshAxes]:
    """The mesh axes that split each batch axis. None do if the solves themselves are split."""
    splits: list[MeshAxes] = [()] * len(batch.shape)
    spread = any(any(v.aval.sharding.spec) for v in objective.invars)
    if spread or mesh.manual_axes or not batch.size or primitives(objective) & _SPREADING:
        return splits
    for leaf, span in zip(leaves, batch.spans, strict=True):
        own = [k for k, has in enumerate(span) if has]
        for k, axes in zip(own, jax.typeof(leaf).sharding.spec, strict=False):
            if axes and not splits[k]:
                splits[k] = axes if isinstance(axes, tuple) else (axes,)
    # An array's type does not show how Auto axes split it. Each takes the first axis that it can.
    for name in mesh.auto_axes:
        for k, size in enumerate(batch.shape):
            if mesh.shape[name] > 1 and size % _count(mesh, (*splits[k], name)) == 0:
                splits[k] += (name,)
                break
    return splits


def on_each_device(
    run: Callable[[Batch, list[Array]], Any],
    mesh: Any,
    splits: list[MeshAxes],
    batch: Batch,
    leaves: list[Array],
) -> Any:
    shape = tuple(n // _count(mesh, axes) for n, axes in zip(batch.shape, splits, strict=True))

    def spec(span: tuple[bool, ...]) -> PartitionSpec:
        return PartitionSpec(*(axes or None for axes, has in zip(splits, span, strict=True) if has))

    def share(leaf: Array, span: tuple[bool, ...]) -> Any:
        aval = jax.typeof(leaf)
        own = NamedSharding(mesh, spec(span)).shard_shape(aval.shape)
        return aval.update(shape=own, sharding=NamedSharding(aval.sharding.mesh, PartitionSpec()))

    # Traced out here, where the objective was, and moved in once its derivatives are taken.
    trace = jax.make_jaxpr(functools.partial(run, Batch(shape, batch.spans)), return_shape=True)
    program, outcome = trace(list(map(share, leaves, batch.spans)))
    outputs = jax.shard_map(
        lambda *own: jax.core.eval_jaxpr(under_current_mesh(program.jaxpr), program.consts, *own),
        mesh=mesh,
        in_specs=tuple(map(spec, batch.spans)),
        out_specs=spec((True,) * len(shape)),
        check_vma=False,
    )(*leaves)
    return jax.tree.unflatten(jax.tree.structure(outcome), outputs)


def _count(mesh: Any, axes: MeshAxes) -> int:
    return math.prod(mesh.shape[name] for name in axes)
