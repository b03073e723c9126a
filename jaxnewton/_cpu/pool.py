"""The CPU's batch driver: a small pool of lanes, refilled as their solves end.

A lockstep batch runs until its slowest member ends, on arrays far larger than the cache. Here a few
dozen lanes take some passes together; then those that have ended hand in their results and take the
next members that are waiting. When all have ended they are certified, a poolful at a time.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnewton._cpu.fused import FusedSolve, Programs
from jaxnewton._cpu.sizing import Sizes, is_one_function
from jaxnewton._cpu.values import Packed
from jaxnewton._methods.iteration import Outcome
from jaxnewton._tracing.batch import Batch

# This many flags fit in a word, whose bits are counted far faster than a cumulative sum is taken.
_WORD = 32


class Pool(NamedTuple):
    packed: Packed
    # The member in each lane. Numbers past the batch's size mark an empty lane.
    members: Array
    vacant: Array
    next_member: Array
    # The inputs of each lane's member, or `None` where all members share them.
    own: list[Any]
    # What each member that has ended keeps of its state, with the members first.
    kept: Packed


def run_pool(programs: Programs, sizes: Sizes, batch: Batch, leaves: list[Array]) -> Outcome:
    lanes, passes = sizes
    solve = FusedSolve(programs, lanes, [0 if any(span) else None for span in batch.spans])
    shares = [not any(span) for span in batch.spans]
    with_shared = lambda own: [b if a is None else a for a, b in zip(own, leaves, strict=True)]

    def window(first: Array) -> list[Any]:
        arrays = zip(batch.window(leaves, first, lanes), shares, strict=True)
        return [None if is_shared else array for array, is_shared in arrays]

    # A scatter in the same function would keep LLVM from vectorising the sums over rows.
    store = _store_by_loop if is_one_function(programs) else _store_by_scatter

    def refill_and_advance(pool: Pool) -> Pool:
        rank = _running_count(pool.vacant)
        members = lax.select(pool.vacant, pool.next_member + rank - 1, pool.members)
        starting = pool.vacant & (members < batch.size)
        # XLA would spread a gather from the whole batch over threads, at far more than its cost.
        first = jnp.minimum(pool.next_member, batch.size - lanes)
        admit = functools.partial(_admit, starting, members - first)
        own = jax.tree.map(admit, window(first), pool.own)
        inputs = with_shared(own)
        if passes == 1:
            packed = solve.advance(inputs, pool.packed, starting)
        else:
            advance = lambda i, packed: solve.advance(inputs, packed, starting & (i == 0))
            packed = lax.fori_loop(0, passes, advance, pool.packed)
        # Or XLA would build the part that is kept a second time.
        packed = lax.optimization_barrier(packed)
        ended = ~solve.is_running(packed)
        kept = store(jnp.where(ended, members, batch.size), pool.kept, solve.kept_part(packed))
        next_member = jnp.minimum(pool.next_member + rank[-1], batch.size)
        return Pool(packed, members, ended, next_member, own, kept)

    members, own = jnp.zeros(lanes, jnp.int32), window(jnp.int32(0))
    shapes = jax.eval_shape(solve.start, with_shared(own))
    packed = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    kept = _for_members(solve.kept_part(packed), batch.size)
    kept = lax.while_loop(
        lambda pool: (pool.next_member < batch.size) | ~jnp.all(pool.vacant),
        refill_and_advance,
        Pool(packed, members, jnp.ones(lanes, bool), jnp.int32(0), own, kept),
    ).kept

    def verdicts_from(first: Array) -> Packed:
        own = jax.tree.map(lambda a: _lanes_last(lax.dynamic_slice_in_dim(a, first, lanes)), kept)
        inputs = batch.window(leaves, first, lanes)
        return jax.tree.map(_lanes_first, solve.verdict(inputs, lax.optimization_barrier(own)))

    # The last poolful overlaps the one before.
    firsts = jnp.minimum(jnp.arange(0, batch.size, lanes, dtype=jnp.int32), batch.size - lanes)
    verdicts = jax.tree.map(functools.partial(_joined, batch.size), lax.map(verdicts_from, firsts))
    outcome = solve.outcome(*jax.tree.map(_lanes_last, (kept, verdicts)))
    return batch.unflatten(jax.tree.map(_lanes_first, outcome))


def _admit(starting: Array, places: Array, waiting: Array, present: Array) -> Array:
    new = waiting.at[places].get(mode="clip", wrap_negative_indices=False)
    return lax.select(lax.broadcast_in_dim(starting, new.shape, (0,)), new, present)


def _running_count(flags: Array) -> Array:
    if len(flags) > _WORD:
        return jnp.cumsum(flags, dtype=jnp.int32)
    bits = np.uint32(1) << np.arange(len(flags), dtype=np.uint32)
    word = jnp.sum(jnp.where(flags, bits, 0), dtype=jnp.uint32)
    return lax.population_count(word & np.cumsum(bits, dtype=np.uint32)).astype(jnp.int32)


def _for_members(packed: Packed, count: int) -> Packed:
    return jax.tree.map(lambda a: jnp.zeros((count, *a.shape[:-1]), a.dtype), packed)


def _lanes_last(array: Array) -> Array:
    return jnp.moveaxis(array, 0, -1)


def _lanes_first(array: Array) -> Array:
    return jnp.moveaxis(array, -1, 0)


def _joined(count: int, poolfuls: Array) -> Array:
    flat, lanes = lax.collapse(poolfuls, 0, 2), poolfuls.shape[1]
    whole = len(flat) - lanes
    return flat if len(flat) == count else jnp.concatenate([flat[:whole], flat[whole - count :]])


def _store_by_scatter(rows: Array, stored: Packed, new: Packed) -> Packed:
    """Rows past the end are dropped."""

    def store(stored: Array, new: Array) -> Array:
        return stored.at[rows].set(_lanes_first(new), mode="drop", wrap_negative_indices=False)

    return jax.tree.map(store, stored, new)


def _store_by_loop(rows: Array, stored: Packed, new: Packed) -> Packed:
    count, lanes = len(jax.tree.leaves(stored)[0]), jnp.arange(len(rows), dtype=jnp.int32)
    next_lane = lambda after: jnp.min(jnp.where((rows < count) & (lanes > after), lanes, len(rows)))
    index = functools.partial(
        lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False
    )

    def store_lane(state: tuple[Array, Packed]) -> tuple[Array, Packed]:
        lane, stored = state

        def store(stored: Array, new: Array) -> Array:
            own, row = index(new, lane, new.ndim - 1), index(rows, lane)
            return lax.dynamic_update_index_in_dim(
                stored, own, row, 0, allow_negative_indices=False
            )

        return next_lane(lane), jax.tree.map(store, stored, new)

    return lax.while_loop(lambda s: s[0] < len(rows), store_lane, (next_lane(-1), stored))[1]
