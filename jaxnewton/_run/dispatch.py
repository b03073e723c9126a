"""Gather the facts of a traced solve. A plain `jax.vmap` arrives here through `custom_vmap`."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array

from jaxnewton._methods.iteration import Inputs, Iteration, Solution
from jaxnewton._run import debugging, devices
from jaxnewton._run.path import Facts
from jaxnewton._run.primitive import bind_solve
from jaxnewton._tracing.batch import Batch
from jaxnewton._tracing.types import varying_axes

T = TypeVar("T")


def run(iteration: Iteration, inputs: Inputs) -> Solution:
    leaves, structure = jax.tree.flatten(inputs)
    alone = Batch.of_one(leaves)
    if debugging.has_checks(iteration):
        checked = functools.partial(debugging.run_checked, iteration, structure)
        return debugging.report(*_mappable(checked, alone)(leaves))
    drive = _mappable(functools.partial(_run_on_devices, iteration, structure), alone)
    if iteration.mode.debug_nans:
        return debugging.without_own_nans(iteration, inputs, lambda: drive(leaves))
    return drive(leaves)


def _mappable(run: Callable[[Batch, list[Array]], T], batch: Batch) -> Callable[[list[Array]], T]:
    @jax.custom_batching.custom_vmap
    def drive(leaves: list[Array]) -> T:
        return run(batch, leaves)

    @drive.def_vmap
    def _(size: int, batched: list[list[bool]], leaves: list[Array]) -> tuple[T, Any]:
        outcome = _mappable(run, batch.within(size, batched[0]))(leaves)
        return outcome, jax.tree.map(lambda _: True, outcome)

    return drive


def _run_on_devices(
    iteration: Iteration, structure: Any, batch: Batch, leaves: list[Array]
) -> Solution:
    def run(batch: Batch, leaves: list[Array], **facts: bool) -> Solution:
        return bind_solve(Facts.of(iteration, batch, structure, leaves, **facts), leaves)

    objective, mesh = iteration.spec.objective, devices.open_mesh(leaves)
    varies = objective.varying_axes or any(varying_axes(jax.typeof(leaf)) for leaf in leaves)
    if mesh is None and not varies:
        return run(batch, leaves)
    if mesh and any(splits := devices.share_out(mesh, objective.fun.jaxpr, batch, leaves)):
        return devices.on_each_device(run, mesh, splits, batch, leaves)
    return run(batch, leaves, is_transformed=True)
