"""The objectives and data that the speed benchmarks share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Workload(NamedTuple):
    """One solve, or a batch of them along the first axis of `x0` and of each of `args`."""

    name: str
    fun: Callable[..., jax.Array]
    x0: jax.Array
    args: tuple[Any, ...] = ()

    @property
    def batched(self) -> bool:
        return self.x0.ndim == 2


def rosenbrock(x: jax.Array) -> jax.Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def ridge_logistic(w: jax.Array, features: jax.Array, labels: jax.Array) -> jax.Array:
    logits = features @ w
    return jnp.sum(jnp.logaddexp(0, logits) - labels * logits) + 0.5 * jnp.sum(w**2)


def rosenbrock_starts(n: int, count: int = 10_000) -> Workload:
    starts = np.random.default_rng(0).uniform(-2, 2, (count, n))
    return Workload(f"Rosenbrock n={n}, {count:,} starts", rosenbrock, jnp.asarray(starts))


def rosenbrock_single(n: int) -> Workload:
    return Workload(f"One Rosenbrock, n={n}", rosenbrock, jnp.asarray(np.resize([-1.2, 1.0], n)))


def logistic_fits(rows: int, columns: int, count: int | None = None) -> Workload:
    """Column scales run from 1 to 30, and the true logits have unit variance."""
    rng = np.random.default_rng(0)
    batch = () if count is None else (count,)
    standard = rng.normal(size=(*batch, rows, columns))
    truth = rng.normal(size=(*batch, columns, 1)) / np.sqrt(columns)
    labels = rng.logistic(size=(*batch, rows)) < (standard @ truth)[..., 0]
    data = (jnp.asarray(standard * np.geomspace(1, 30, columns)), jnp.asarray(labels, float))
    name = "One logistic fit" if count is None else f"{count:,} logistic fits"
    return Workload(
        f"{name}, {rows:,} x {columns}", ridge_logistic, jnp.zeros((*batch, columns)), data
    )
