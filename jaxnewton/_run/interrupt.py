"""Run a solve that calls back to Python: Ctrl-C ends it, and a new `callback` compiles nothing."""

import contextlib
import dataclasses
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax

from jaxnewton._methods.iteration import Iteration
from jaxnewton._sparse.problem import SparseSpec
from jaxnewton._tracing.host import interruptible, is_staging
from jaxnewton._tracing.python_keys import ByBehaviour

T = TypeVar("T")


class _Relay:
    """Stands for a callback in the compiled program. Solves that overlap take one each."""

    def __init__(self) -> None:
        self.target: Any = None

    def __call__(self, iterate: Any) -> None:
        self.target(iterate)


_relays: list[_Relay] = []
_lock = threading.Lock()


def run_interruptibly(compiled: Callable[..., T], iteration: Iteration, is_batch: bool) -> T:
    """`compiled(iteration)`. Only a batch or a solve that calls the host pays for polling."""
    watch, objective = iteration.watch, iteration.spec.objective
    polls = is_batch or objective.calls_host
    ours = watch.verbose or watch.callback or isinstance(iteration.spec, SparseSpec)
    if not (polls or ours) or is_staging():
        return compiled(iteration)
    with _relayed(watch.callback) as callback, interruptible():
        watch = dataclasses.replace(watch, callback=callback, polls=polls)
        result = compiled(dataclasses.replace(iteration, watch=watch))
        jax.block_until_ready([a for a in jax.tree.leaves(result) if _is_concrete(a)])
        if callback:
            jax.effects_barrier()
    return result


@contextlib.contextmanager
def _relayed(callback: ByBehaviour | None) -> Iterator[ByBehaviour | None]:
    if callback is None:
        yield None
        return
    with _lock:
        if all(relay.target is not None for relay in _relays):
            _relays.append(_Relay())
        relay = next(relay for relay in _relays if relay.target is None)
        relay.target = callback.value
    try:
        yield ByBehaviour(relay, final=True)
    finally:
        relay.target = None


def _is_concrete(array: Any) -> bool:
    return not isinstance(array, jax.core.Tracer)
