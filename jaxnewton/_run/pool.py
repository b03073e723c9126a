"""Run a batch in XLA without waiting for its slowest member.

In lockstep every member would take as many passes as the slowest. Here a pool of lanes takes its
passes together, and those that have ended hand in their results and take the next members.
"""

import dataclasses
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnewton._methods.iteration import Iteration, Outcome
from jaxnewton._run.lanes import Lanes
from jaxnewton._tracing.batch import Batch
from jaxnewton._tracing.walk import largest_array, primitives

# A straggler runs alone in a whole pool. With this many members to a lane, a thousand passes of
# that cost about as much as the rest of the batch.
_MEMBERS_TO_A_LANE = 64
_FEWEST_LANES, _MOST_LANES = 8, 256
# An accelerator takes about as long for a pass of this many lanes as for one.
_ACCELERATOR_LANES = 2**14
# A member with this many numbers in its derivatives fills a CPU's vector units by itself.
_LARGE_MEMBER = 2**15
_LAPACK = frozenset("cholesky eig eigh lu qr svd triangular_solve".split())


class Loop(Protocol):
    """A solve, for the members of some lanes. Every array of a state has their axes in front."""

    def start(self, lanes: Lanes) -> Any: ...

    def advance(self, lanes: Lanes, state: Any) -> Any:
        """One pass. It leaves a member that has ended as it is."""

    def is_running(self, state: Any) -> Array: ...

    def keep(self, lanes: Lanes, state: Any) -> Any:
        """What `finish` needs of a member that has ended. Each array takes time to compile."""

    def finish(self, lanes: Lanes, kept: Any) -> Outcome: ...


def run_in_lockstep(loop: Loop, lanes: Lanes) -> Outcome:
    any_running = lambda state: jnp.any(loop.is_running(state))
    advance = lambda state: loop.advance(lanes, state)
    ended = lax.while_loop(any_running, advance, loop.start(lanes))
    return loop.finish(lanes, loop.keep(lanes, ended))


def run_batch(loop: Loop, iteration: Iteration, members: Lanes) -> Outcome:
    batch = members.batch
    if not (batch.shape and isinstance(batch.size, int) and batch.size):
        return run_in_lockstep(loop, members)
    width = _width(iteration, batch.size)
    if width == 1:
        alone = Batch((), ((),) * len(members.leaves))
        one = lambda leaves: run_in_lockstep(loop, Lanes(alone, members.structure, leaves))
        outcome: Outcome = batch.in_turn(one, members.leaves)
        return outcome
    return run_in_lockstep(loop, members) if width >= batch.size else _pooled(loop, members, width)


def _width(iteration: Iteration, members: int) -> int:
    objective = iteration.spec.objective
    # The host takes one member at a time, and a pool would only add its idle lanes.
    if iteration.is_sparse or objective.calls_host:
        return 1
    if jax.default_backend() != "cpu":
        return _ACCELERATOR_LANES
    n = objective.layout.n
    # So does LAPACK. And jaxlib can deadlock where batched calls of it fill all of XLA's threads.
    if n > iteration.spec.max_small or primitives(objective.fun.jaxpr) & _LAPACK:
        return 1
    if n * max(n, largest_array(objective.fun.jaxpr)) >= _LARGE_MEMBER:
        return 1
    return min(max(members // _MEMBERS_TO_A_LANE, _FEWEST_LANES), _MOST_LANES)


def _pooled(loop: Loop, members: Lanes, width: int) -> Outcome:
    batch, count = members.batch, members.batch.size
    pool = Batch((width,), tuple((any(span),) for span in batch.spans))

    def lanes_of(numbers: Array) -> Lanes:
        leaves = batch.take(members.leaves, numbers)
        return dataclasses.replace(members, batch=pool, leaves=leaves)

    def refill_and_run(carry: tuple[Array, Array, Array, Any, Any]) -> tuple[Any, ...]:
        waiting, numbers, vacant, state, kept = carry
        offered = waiting + jnp.cumsum(vacant, dtype=jnp.int32) - 1
        fresh = vacant & (offered < count)
        numbers, waiting = jnp.where(fresh, offered, numbers), jnp.minimum(offered[-1] + 1, count)
        lanes = lanes_of(numbers)
        admit = lambda new, old: jnp.where(jnp.expand_dims(fresh, range(1, new.ndim)), new, old)
        # A refill costs about as much as a pass, so it waits for a quarter of the lanes.
        fewest = jnp.where(waiting < count, width - width // 4, 0)
        state = lax.while_loop(
            lambda state: jnp.sum(loop.is_running(state)) > fewest,
            lambda state: loop.advance(lanes, state),
            jax.tree.map(admit, loop.start(lanes), state),
        )
        vacant = ~loop.is_running(state)
        rows = jnp.where(vacant, numbers, count)
        store = lambda whole, own: whole.at[rows].set(own, mode="drop")
        kept = jax.tree.map(store, kept, loop.keep(lanes, state))
        return waiting, numbers, vacant, state, kept

    def one_pool(numbers: Array) -> tuple[Any, Any]:
        state = loop.start(lanes_of(numbers))
        return state, loop.keep(lanes_of(numbers), state)

    numbers = jnp.zeros(width, jnp.int32)
    state, own = jax.eval_shape(one_pool, numbers)
    state = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), state)
    kept = jax.tree.map(lambda a: jnp.zeros((count, *a.shape[1:]), a.dtype), own)
    first = jnp.int32(0), numbers, jnp.ones(width, bool), state, kept
    ended = lax.while_loop(lambda carry: carry[0] < count, refill_and_run, first)
    # The last refill leaves no member waiting, and runs until all have ended.
    return loop.finish(members, batch.unflatten(ended[-1]))
