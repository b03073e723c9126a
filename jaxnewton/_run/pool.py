"""Run a batch in XLA without waiting for its slowest member.

In lockstep every member would take as many passes as the slowest. Here a pool of lanes takes its
passes together, and those that have ended hand in their results and take the next members.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnewton._methods.iteration import Iteration, Solution
from jaxnewton._run.lanes import Lanes
from jaxnewton._run.xla_loop import XlaLoop
from jaxnewton._tracing.batch import Batch
from jaxnewton._tracing.host import check_interrupt
from jaxnewton._tracing.walk import largest_array

# A straggler runs alone in a whole pool. With this many members to a lane, a thousand passes of
# that cost about as much as the rest of the batch.
_MEMBERS_TO_A_LANE = 64
_FEWEST_LANES, _MOST_LANES = 8, 256
# An accelerator takes about as long for a pass of this many lanes as for one.
_ACCELERATOR_LANES = 2**14
# A member with this many numbers in its derivatives fills a CPU's vector units by itself.
_LARGE_MEMBER = 2**15
# A look for Ctrl-C calls the host, which takes as long as several passes of a small solve.
_PASSES_TO_A_POLL = 64


def run_in_lockstep(loop: XlaLoop, lanes: Lanes, passes: Any = 0) -> Solution:
    state = _advance_while(loop, lanes, jnp.any, (jnp.int32(passes), loop.start(lanes)))[1]
    return loop.finish(lanes, loop.keep(lanes, state))


def run_batch(loop: XlaLoop, members: Lanes) -> Solution:
    batch = members.batch
    if not (batch.shape and isinstance(batch.size, int) and batch.size):
        return run_in_lockstep(loop, members)
    width = _width(loop.iteration, batch.size)
    if width > 1:
        return (
            run_in_lockstep(loop, members) if width >= batch.size else _pooled(loop, members, width)
        )
    alone = Batch.of_one(members.leaves)
    one = lambda leaves: run_in_lockstep(
        loop, Lanes(alone, members.structure, leaves[1:]), leaves[0]
    )
    # Each member counts its passes from its own number, so that short solves also poll in turn.
    numbered = Batch(batch.shape, ((True,) * len(batch.shape), *batch.spans))
    numbers = jnp.arange(batch.size, dtype=jnp.int32).reshape(batch.shape)
    solution: Solution = numbered.in_turn(one, [numbers, *members.leaves])
    return solution


def _advance_while(
    loop: XlaLoop, lanes: Lanes, goes_on: Callable[[Array], Array], first: tuple[Array, Any]
) -> tuple[Array, Any]:
    """The carry is a count of passes and the loop's own. `goes_on` is told which lanes run."""

    def advance(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        if loop.iteration.watch.polls:
            poll = lambda: jax.debug.callback(check_interrupt)
            lax.cond(carry[0] % _PASSES_TO_A_POLL == _PASSES_TO_A_POLL - 1, poll, lambda: None)
        return carry[0] + 1, loop.advance(lanes, carry[1])

    return lax.while_loop(lambda carry: goes_on(carry[1].is_running), advance, first)


def _width(iteration: Iteration, members: int) -> int:
    objective = iteration.spec.objective
    # The host takes one member at a time, and a pool would only add its idle lanes.
    if iteration.is_sparse or objective.calls_host:
        return 1
    if jax.default_backend() != "cpu":
        return _ACCELERATOR_LANES
    n = iteration.spec.columns
    # So does LAPACK, which factorises the larger Hessians.
    if n > iteration.spec.max_small:
        return 1
    if n * max(n, largest_array(objective.fun.jaxpr)) >= _LARGE_MEMBER:
        return 1
    return min(max(members // _MEMBERS_TO_A_LANE, _FEWEST_LANES), _MOST_LANES)


def _pooled(loop: XlaLoop, members: Lanes, width: int) -> Solution:
    batch, count = members.batch, members.batch.size
    pool = Batch((width,), tuple((any(span),) for span in batch.spans))

    def lanes_of(numbers: Array) -> Lanes:
        leaves = batch.take(members.leaves, numbers)
        return dataclasses.replace(members, batch=pool, leaves=leaves)

    def refill_and_run(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        waiting, numbers, vacant, passes, state, kept = carry
        offered = waiting + jnp.cumsum(vacant, dtype=jnp.int32) - 1
        fresh = vacant & (offered < count)
        numbers, waiting = jnp.where(fresh, offered, numbers), jnp.minimum(offered[-1] + 1, count)
        lanes = lanes_of(numbers)
        admit = lambda new, old: jnp.where(jnp.expand_dims(fresh, range(1, new.ndim)), new, old)
        # A refill costs about as much as a pass, so it waits for a quarter of the lanes.
        fewest = jnp.where(waiting < count, width - width // 4, 0)
        first = passes, jax.tree.map(admit, loop.start(lanes), state)
        passes, state = _advance_while(loop, lanes, lambda runs: jnp.sum(runs) > fewest, first)
        vacant = ~state.is_running
        rows = jnp.where(vacant, numbers, count)
        store = lambda whole, own: whole.at[rows].set(own, mode="drop")
        kept = jax.tree.map(store, kept, loop.keep(lanes, state))
        return waiting, numbers, vacant, passes, state, kept

    def one_pool(numbers: Array) -> tuple[Any, Any]:
        state = loop.start(lanes_of(numbers))
        return state, loop.keep(lanes_of(numbers), state)

    numbers = jnp.zeros(width, jnp.int32)
    state, own = jax.eval_shape(one_pool, numbers)
    state = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), state)
    kept = jax.tree.map(lambda a: jnp.zeros((count, *a.shape[1:]), a.dtype), own)
    first = jnp.int32(0), numbers, jnp.ones(width, bool), jnp.int32(0), state, kept
    ended = lax.while_loop(lambda carry: carry[0] < count, refill_and_run, first)
    # The last refill leaves no member waiting, and runs until all have ended.
    return loop.finish(members, batch.unflatten(ended[-1]))
