"""Pick the driver. A plain `jax.vmap` arrives here through `custom_vmap`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from jaxnewton._drivers import devices
from jaxnewton._drivers.batch import Batch
from jaxnewton._drivers.lockstep import run_lockstep
from jaxnewton._drivers.pool import run_pool
from jaxnewton._drivers.single import run_single
from jaxnewton._methods.iteration import Inputs, Iteration, Outcome


def run(iteration: Iteration, inputs: Inputs) -> Outcome:
    leaves, structure = jax.tree.flatten(inputs)
    return _driver(iteration, structure, Batch((), ((),) * len(leaves)))(leaves)


def _driver(iteration: Iteration, structure: Any, batch: Batch) -> Callable[[list[Array]], Outcome]:
    @jax.custom_batching.custom_vmap
    def drive(leaves: list[Array]) -> Outcome:
        return _run_on_devices(iteration, structure, batch, leaves)

    @drive.def_vmap
    def _(size: int, batched: list[list[bool]], leaves: list[Array]) -> tuple[Outcome, Any]:
        outcome = _driver(iteration, structure, batch.within(size, batched[0]))(leaves)
        return outcome, jax.tree.map(lambda _: True, outcome)

    return drive


def _run_on_devices(
    iteration: Iteration, structure: Any, batch: Batch, leaves: list[Array]
) -> Outcome:
    def certified(driver: Callable[..., Outcome], batch: Batch, leaves: list[Array]) -> Outcome:
        certify = lambda leaves, outcome: iteration.certify(structure.unflatten(leaves), outcome)
        outcome = driver(iteration, batch, structure, leaves)
        return batch.vmap(certify, mapped_arguments=1)(leaves, outcome)

    objective, mesh = iteration.recipe.objective, devices.open_mesh(leaves)
    if mesh is None and not objective.varying_axes:
        return certified(_run_by_platform, batch, leaves)
    if mesh and any(splits := devices.share_out(mesh, objective.fun.jaxpr, batch, leaves)):
        run = functools.partial(certified, _run_by_platform)
        return devices.on_each_device(run, mesh, splits, batch, leaves)
    # Only the loop as it is written can be partitioned, or checked by `shard_map`.
    return certified(run_lockstep, batch, leaves)


def _run_by_platform(
    iteration: Iteration, batch: Batch, structure: Any, leaves: list[Array]
) -> Outcome:
    return lax.platform_dependent(
        leaves,
        cpu=functools.partial(run_on_cpu, iteration, batch, structure),
        default=functools.partial(run_lockstep, iteration, batch, structure),
    )


def run_on_cpu(iteration: Iteration, batch: Batch, structure: Any, leaves: list[Array]) -> Outcome:
    if not batch.shape:
        return run_single(iteration, structure.unflatten(leaves))
    return (run_pool if batch.size else run_lockstep)(iteration, batch, structure, leaves)
