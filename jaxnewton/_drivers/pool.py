"""The CPU's batch driver: a small pool of lanes, refilled as their solves end.

A lockstep batch runs until its slowest member ends, on arrays far larger than the cache. Here a few
dozen lanes take some passes together; then those that have ended hand in their results and take the
next members that are waiting.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnewton._drivers.batch import Batch
from jaxnewton._drivers.fused import FusedPass
from jaxnewton._drivers.single import run_fused
from jaxnewton._methods.iteration import Iteration, Outcome, traced_step
from jaxnewton._tracing.types import vary
from jaxnewton._tracing.walk import largest_array, primitives

# More lanes gain nothing, and each one idles while the last member runs.
_MAX_LANES = 64
# The largest array of a pass, over all lanes, should stay in the cache.
_CACHE_ELEMENTS = 32768
# Fewer lanes do not fill a vector register, and members are better solved one after another.
_MIN_LANES = 8
# A refill costs about one cheap pass, and a lane that has ended idles until the next refill.
_CHEAP_PASS_ELEMENTS = 512
_PASSES_PER_REFILL = 4
# Lanes run both sides of every branch, which the host would see.
_HOST_CALLS = frozenset({"pure_callback", "io_callback", "debug_callback", "debug_print"})


class Pool(NamedTuple):
    state: Any
    # The member in each lane. Numbers past the batch's size mark an empty lane.
    members: Array
    vacant: Array
    waiting: Array
    outcomes: Outcome


def run_pool(iteration: Iteration, batch: Batch, structure: Any, leaves: list[Array]) -> Outcome:
    def inputs_of(members: Array) -> Any:
        return structure.unflatten(batch.take(leaves, jnp.minimum(members, batch.size - 1)))

    example = jax.eval_shape(inputs_of, jnp.int32(0))
    blank = jax.eval_shape(iteration.init, example)
    program = traced_step.trace(iteration, example, blank).jaxpr
    largest = largest_array(program)
    lanes = min(_MAX_LANES, _CACHE_ELEMENTS // largest // _MIN_LANES * _MIN_LANES, batch.size)
    if lanes < _MIN_LANES or iteration.watch.rows or primitives(program) & _HOST_CALLS:
        members = jnp.arange(batch.size, dtype=jnp.int32)
        return batch.unflatten(lax.map(lambda i: run_fused(iteration, inputs_of(i)), members))

    passes = _PASSES_PER_REFILL if largest <= _CHEAP_PASS_ELEMENTS else 1
    axes = [0 if any(span) else None for span in batch.spans]

    fused = FusedPass(iteration, example, lanes, axes)

    def refill_and_advance(pool: Pool) -> Pool:
        rank = jnp.cumsum(pool.vacant, dtype=jnp.int32)
        members = jnp.where(pool.vacant, pool.waiting + rank - 1, pool.members)
        inputs = jax.tree.leaves(inputs_of(members))
        starting = pool.vacant & (members < batch.size)
        packed = jax.tree.map(
            lambda a, b: jnp.where(jnp.broadcast_to(starting, a.shape), a, b),
            fused.start(inputs),
            pool.state,
        )
        packed = lax.fori_loop(0, passes, lambda _, packed: fused.advance(inputs, packed), packed)
        state = fused.state(packed)
        ended = ~iteration.running(state)
        rows = jnp.where(ended, members, batch.size)
        outcomes = jax.tree.map(
            lambda stored, new: stored.at[rows].set(
                jnp.moveaxis(new, -1, 0), mode="drop", wrap_negative_indices=False
            ),
            pool.outcomes,
            iteration.outcome(state),
        )
        return Pool(
            packed, members, ended, jnp.minimum(pool.waiting + rank[-1], batch.size), outcomes
        )

    empty = Pool(
        state=jax.tree.map(
            jnp.zeros_like,
            jax.eval_shape(
                lambda m: fused.start(jax.tree.leaves(inputs_of(m))), jnp.zeros(lanes, jnp.int32)
            ),
        ),
        members=jnp.zeros(lanes, jnp.int32),
        vacant=jnp.ones(lanes, bool),
        waiting=jnp.int32(0),
        outcomes=jax.tree.map(
            lambda s: jnp.zeros((batch.size, *s.shape), s.dtype), iteration.outcome(blank)
        ),
    )
    pool = lax.while_loop(
        lambda pool: (pool.waiting < batch.size) | ~jnp.all(pool.vacant),
        refill_and_advance,
        vary(empty, iteration.recipe.objective.varying_axes),
    )
    certify = batch.vmap(
        lambda leaves, outcome: iteration.certify(structure.unflatten(leaves), outcome), 1
    )
    return certify(leaves, batch.unflatten(pool.outcomes))
