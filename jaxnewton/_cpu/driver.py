"""The one entrance to this folder."""

from typing import Any

from jax import Array

from jaxnewton._cpu.pool import run_pool
from jaxnewton._cpu.single import run_single
from jaxnewton._cpu.tuned import tune
from jaxnewton._methods.iteration import Iteration, Outcome
from jaxnewton._tracing.batch import Batch


def run_tuned(iteration: Iteration, batch: Batch, structure: Any, leaves: list[Array]) -> Outcome:
    """The certified outcomes of a batch that is not empty, or of one solve."""
    iteration = tune(iteration)
    if batch.shape:
        outcome = run_pool(iteration, batch, structure, leaves)
    else:
        outcome = run_single(iteration, structure.unflatten(leaves))
    certify = lambda leaves, outcome: iteration.certify(structure.unflatten(leaves), outcome)
    return batch.vmap(certify, mapped_arguments=1)(leaves, outcome)
