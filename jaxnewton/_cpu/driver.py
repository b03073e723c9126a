"""The one entrance to this folder."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from jaxnewton._cpu.deferred import on_platform
from jaxnewton._cpu.fused import Programs
from jaxnewton._cpu.pool import run_pool
from jaxnewton._cpu.prepared import Preparation
from jaxnewton._cpu.single import run_single
from jaxnewton._cpu.sizing import HOST_CALLS, pool_sizes
from jaxnewton._cpu.tuned import model_for, tune
from jaxnewton._methods.iteration import Iteration, Outcome
from jaxnewton._tracing.batch import Batch
from jaxnewton._tracing.walk import primitives


def tuned_on_cpu(
    iteration: Iteration,
    batch: Batch,
    structure: Any,
    leaves: list[Array],
    plain: Callable[[list[Array]], Outcome],
) -> Outcome:
    """The outcomes of one solve, or of a batch that is not empty. Other platforms run `plain`."""
    avals = list(map(jax.typeof, leaves))
    preparation = Preparation(model_for(iteration), batch, structure, avals)
    programs = Programs.trace(tune(iteration, preparation.model), preparation.example)
    tuned = functools.partial(_run, programs, preparation)
    meshes = (jax.sharding.get_abstract_mesh(), *(aval.sharding.mesh for aval in avals))
    on_host = programs.step.effects or primitives(programs.step) & HOST_CALLS
    if on_host or not all(mesh.empty for mesh in meshes):
        return lax.platform_dependent(leaves, cpu=tuned, default=plain)
    batched = lambda leaf: jax.ShapeDtypeStruct(batch.shape + leaf.shape, leaf.dtype)
    outcome: Outcome = on_platform(leaves, jax.tree.map(batched, programs.outcome), tuned, plain)
    return outcome


def _run(programs: Programs, preparation: Preparation, leaves: list[Array]) -> Outcome:
    batch, leaves = preparation.batch, preparation.apply(leaves)
    if batch.shape and (sizes := pool_sizes(programs, batch.size)):
        return run_pool(programs, sizes, batch, leaves)
    outcome: Outcome = batch.in_turn(functools.partial(run_single, programs), leaves)
    return outcome
