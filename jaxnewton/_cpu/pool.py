"""The CPU's batch driver: a small pool of lanes, refilled as their solves end.

A lockstep batch runs until its slowest member ends, on arrays far larger than the cache. Here a few
dozen lanes take some passes together; then those that have ended hand in their results and take the
next members that are waiting.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnewton._cpu.fused import FusedPass, trace_pass
from jaxnewton._cpu.single import run_single
from jaxnewton._methods.iteration import Inputs, Iteration, Outcome
from jaxnewton._tracing.batch import Batch
from jaxnewton._tracing.walk import largest_array, primitives

# More lanes gain little, and each one idles while the last member runs.
_MAX_LANES = 64
# Except where a pass is so light that starting its kernels costs as much as running them.
_LIGHT_PASS_ELEMENTS = 24
_MAX_LIGHT_LANES = 256
# The largest array of a pass, over all lanes, should stay in the cache.
_CACHE_ELEMENTS = 32_768
# Fewer lanes do not fill a vector register, and members are better solved one after another.
_MIN_LANES = 8
# The same goes for a Hessian whose own rows are long enough to vectorise.
_MAX_POOLED_N = 20
# A refill costs about one cheap pass, and a lane that has ended idles until the next refill.
_CHEAP_PASS_ELEMENTS = 512
_PASSES_PER_REFILL = 4
# Lanes run both sides of every branch, which the host would see.
_HOST_CALLS = frozenset({"pure_callback", "io_callback", "debug_callback", "debug_print"})


class Pool(NamedTuple):
    packed: Any
    # The member in each lane. Numbers past the batch's size mark an empty lane.
    members: Array
    vacant: Array
    next_member: Array
    outcomes: Outcome


def run_pool(iteration: Iteration, batch: Batch, structure: Any, leaves: list[Array]) -> Outcome:
    def inputs_of(members: Array) -> Inputs:
        return structure.unflatten(batch.take(leaves, jnp.minimum(members, batch.size - 1)))

    example = inputs_of(jnp.int32(0))
    program = trace_pass(iteration, example)
    largest = largest_array(program)
    light = largest <= _LIGHT_PASS_ELEMENTS and batch.size >= _MIN_LANES * _MAX_LIGHT_LANES
    most = _MAX_LIGHT_LANES if light else _MAX_LANES
    lanes = min(most, _CACHE_ELEMENTS // largest, batch.size) // _MIN_LANES * _MIN_LANES
    large = iteration.method.forms_hessian and iteration.recipe.objective.layout.n > _MAX_POOLED_N
    if large or not lanes or iteration.watch.rows or primitives(program) & _HOST_CALLS:
        members = jnp.arange(batch.size, dtype=jnp.int32)
        return batch.unflatten(lax.map(lambda i: run_single(iteration, inputs_of(i)), members))

    fused = FusedPass(iteration, example, lanes, [0 if any(s) else None for s in batch.spans])
    passes = _PASSES_PER_REFILL if largest <= _CHEAP_PASS_ELEMENTS else 1

    def refill_and_advance(pool: Pool) -> Pool:
        rank = jnp.cumsum(pool.vacant, dtype=jnp.int32)
        members = jnp.where(pool.vacant, pool.next_member + rank - 1, pool.members)
        inputs = jax.tree.leaves(inputs_of(members))
        starting = functools.partial(_in_lanes, pool.vacant & (members < batch.size))
        packed = jax.tree.map(starting, fused.start(inputs), pool.packed)
        packed = lax.fori_loop(0, passes, lambda _, packed: fused.advance(inputs, packed), packed)
        state = fused.state(packed)
        ended = ~iteration.running(state)
        store = functools.partial(_store, jnp.where(ended, members, batch.size))
        outcomes = jax.tree.map(store, pool.outcomes, iteration.outcome(state))
        next_member = jnp.minimum(pool.next_member + rank[-1], batch.size)
        return Pool(packed, members, ended, next_member, outcomes)

    members = jnp.zeros(lanes, jnp.int32)
    packed = fused.start(jax.tree.leaves(inputs_of(members)))
    outcomes = jax.tree.map(
        lambda leaf: jnp.zeros((batch.size, *leaf.shape[:-1]), leaf.dtype),
        iteration.outcome(fused.state(packed)),
    )
    empty = Pool(packed, members, jnp.ones(lanes, bool), jnp.int32(0), outcomes)
    pool = lax.while_loop(
        lambda pool: (pool.next_member < batch.size) | ~jnp.all(pool.vacant),
        refill_and_advance,
        empty,
    )
    return batch.unflatten(pool.outcomes)


def _in_lanes(chosen: Array, new: Array, old: Array) -> Array:
    return jnp.where(jnp.broadcast_to(chosen, new.shape), new, old)


def _store(rows: Array, stored: Array, new: Array) -> Array:
    return stored.at[rows].set(jnp.moveaxis(new, -1, 0), mode="drop", wrap_negative_indices=False)
