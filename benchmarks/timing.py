"""Time solvers side by side, and judge their answers by one outside test."""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from benchmarks.workloads import Workload

# A solve counts if max|g| <= this * (|f| + 1), with the gradient taken here.
GRADIENT_TEST = 1e-6
_ROUNDS = 7
_ROUND_SECONDS = 0.1
# A solver this slow is timed in the first rounds only.
_PATIENCE_SECONDS = 3.0


def seconds(call: Callable[[], Any], repeats: int = 1) -> float:
    start = time.perf_counter()
    for _ in range(repeats):
        jax.block_until_ready(call())
    return (time.perf_counter() - start) / repeats


def ready(call: functools.partial[Any]) -> Callable[[], Any]:
    """A jitted call, compiled and run once."""
    jax.block_until_ready(call())
    return call


def run_times(calls: Sequence[Callable[[], Any]]) -> list[float]:
    """Median seconds of compiled calls. They take turns, so that drift hits all alike."""
    samples = [[seconds(call)] for call in calls]
    for _ in range(_ROUNDS):
        for call, own in zip(calls, samples, strict=True):
            if sum(own) < _PATIENCE_SECONDS:
                own.append(seconds(call, max(1, int(_ROUND_SECONDS / min(own)))))
    return [float(np.median(own)) for own in samples]


def compiled(solve: Callable[..., Any], work: Workload) -> Callable[[], Any]:
    jitted = jax.jit(jax.vmap(solve) if work.batched else solve)
    return lambda: jitted(work.x0, *work.args)


def share_solved(work: Workload, x: jax.Array) -> float:
    judge = jax.value_and_grad(work.fun)
    value, gradient = jax.jit(jax.vmap(judge) if work.batched else judge)(x, *work.args)
    return float(np.mean(np.abs(gradient).max(axis=-1) <= GRADIENT_TEST * (np.abs(value) + 1)))


def duration(value: float) -> str:
    units = (("s", 1), ("ms", 1e3), ("µs", 1e6))
    unit, factor = next((unit for unit in units if value * unit[1] >= 0.9995), ("ns", 1e9))
    return f"{value * factor:.3g} {unit}"


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))
