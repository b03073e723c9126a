"""Pick the driver. A plain `jax.vmap` arrives here through `custom_vmap`."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from jaxnewton._drivers.batch import Batch
from jaxnewton._drivers.pool import run_pool
from jaxnewton._drivers.single import run_fused, run_plain
from jaxnewton._methods.iteration import Inputs, Iteration, Outcome


def run(iteration: Iteration, inputs: Inputs) -> Outcome:
    leaves, structure = jax.tree.flatten(inputs)
    return _driver(iteration, structure, Batch((), ((),) * len(leaves)))(leaves)


def _driver(iteration: Iteration, structure: Any, batch: Batch) -> Callable[[list[Array]], Outcome]:
    @jax.custom_batching.custom_vmap
    def drive(leaves: list[Array]) -> Outcome:
        if not batch.shape:
            return lax.platform_dependent(
                structure.unflatten(leaves),
                cpu=lambda i: run_fused(iteration, i),
                default=lambda i: run_plain(iteration, i),
            )
        return run_batch(iteration, batch, structure, leaves)

    @drive.def_vmap
    def _(size: int, batched: list[list[bool]], leaves: list[Array]) -> tuple[Outcome, Any]:
        outcome = _driver(iteration, structure, batch.within(size, batched[0]))(leaves)
        return outcome, jax.tree.map(lambda _: True, outcome)

    return drive


def run_batch(iteration: Iteration, batch: Batch, structure: Any, leaves: list[Array]) -> Outcome:
    if batch.size == 0:
        return run_lockstep(iteration, batch, structure, leaves)
    return lax.platform_dependent(
        leaves,
        cpu=lambda leaves: run_pool(iteration, batch, structure, leaves),
        default=lambda leaves: run_lockstep(iteration, batch, structure, leaves),
    )


def run_lockstep(
    iteration: Iteration, batch: Batch, structure: Any, leaves: list[Array]
) -> Outcome:
    """All members take every pass together, which suits an accelerator's thousands of threads."""
    return batch.vmap(lambda leaves: run_plain(iteration, structure.unflatten(leaves)))(leaves)
