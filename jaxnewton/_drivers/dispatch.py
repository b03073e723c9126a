"""Pick the driver. A plain `jax.vmap` arrives here through `custom_vmap`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from jaxnewton._drivers.batch import Batch
from jaxnewton._drivers.devices import on_each_device
from jaxnewton._drivers.pool import run_pool
from jaxnewton._drivers.single import run_plain, run_single
from jaxnewton._methods.iteration import Inputs, Iteration, Outcome


def run(iteration: Iteration, inputs: Inputs) -> Outcome:
    leaves, structure = jax.tree.flatten(inputs)
    return _driver(iteration, structure, Batch((), ((),) * len(leaves)))(leaves)


def _driver(iteration: Iteration, structure: Any, batch: Batch) -> Callable[[list[Array]], Outcome]:
    @jax.custom_batching.custom_vmap
    def drive(leaves: list[Array]) -> Outcome:
        return on_each_device(functools.partial(_run_here, iteration, structure), batch, leaves)

    @drive.def_vmap
    def _(size: int, batched: list[list[bool]], leaves: list[Array]) -> tuple[Outcome, Any]:
        outcome = _driver(iteration, structure, batch.within(size, batched[0]))(leaves)
        return outcome, jax.tree.map(lambda _: True, outcome)

    return drive


def _run_here(iteration: Iteration, structure: Any, batch: Batch, leaves: list[Array]) -> Outcome:
    outcome = lax.platform_dependent(
        leaves,
        cpu=functools.partial(run_on_cpu, iteration, batch, structure),
        default=functools.partial(run_lockstep, iteration, batch, structure),
    )
    certify = lambda leaves, outcome: iteration.certify(structure.unflatten(leaves), outcome)
    return batch.vmap(certify, mapped_arguments=1)(leaves, outcome)


def run_on_cpu(iteration: Iteration, batch: Batch, structure: Any, leaves: list[Array]) -> Outcome:
    if not batch.shape:
        return run_single(iteration, structure.unflatten(leaves))
    return (run_pool if batch.size else run_lockstep)(iteration, batch, structure, leaves)


def run_lockstep(
    iteration: Iteration, batch: Batch, structure: Any, leaves: list[Array]
) -> Outcome:
    """All members take every pass together, which suits an accelerator's thousands of threads."""
    return batch.vmap(lambda leaves: run_plain(iteration, structure.unflatten(leaves)))(leaves)
