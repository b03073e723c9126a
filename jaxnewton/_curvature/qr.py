"""QR factorisations. Each way to solve `A x = b` pivots, and returns x and R's diagonal's sizes."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import linalg


def triangle_of(xp: Any, a: Any) -> Any:
    """R, without pivoting. Zero rows keep it square when A has fewer rows than columns."""
    missing = max(0, a.shape[-1] - a.shape[-2])
    return xp.linalg.qr(xp.pad(a, [(0, 0)] * (a.ndim - 2) + [(0, missing), (0, 0)]), mode="r")


def by_lapack(a: Array, b: Array) -> tuple[Array, Array]:
    factors: Any = linalg.qr(a, pivoting=True)
    q, r, order = factors
    permuted = linalg.solve_triangular(r, jnp.sum(q * b[:, None], axis=0))
    return permuted[jnp.argsort(order)], jnp.abs(jnp.diagonal(r))


def by_reflections(a: Array, b: Array) -> tuple[Array, Array]:
    """Householder's method in array arithmetic. The columns are ranked, and never moved."""
    n = len(b)
    axes = jnp.arange(n, dtype=jnp.int32)
    pick = lambda mask, m: jnp.sum(jnp.where(mask[None], m, 0), axis=1)

    def reflect(j: Any, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        r, y, rank = state
        j = jnp.int32(j)
        below = jnp.where(axes[:, None] >= j, r, 0)
        lengths = jnp.where(rank < n, -1, jnp.sum(below * below, axis=0))
        chosen = axes == lax.argmax(lengths, 0, jnp.int32)
        v = pick(chosen, below)
        v = jnp.where(axes == j, v + jnp.copysign(jnp.sqrt(jnp.max(lengths)), v), v)
        w = 2 * v / jnp.maximum(jnp.sum(v * v), float(jnp.finfo(a.dtype).tiny))
        r = r - w[:, None] * jnp.sum(v[:, None] * r, axis=0)[None]
        return r, y - w * jnp.sum(v * y), jnp.where(chosen, j, rank)

    r, y, rank = lax.fori_loop(0, n, reflect, (a, b, jnp.full_like(b, n, jnp.int32)))
    diagonal = jnp.sum(jnp.where(rank[None] == axes[:, None], r, 0), axis=1)

    def substitute(from_end: Any, x: Array) -> Array:
        j = n - 1 - jnp.int32(from_end)
        return jnp.where(rank == j, (y[j] - jnp.sum(r[j] * x)) / diagonal[j], x)

    return lax.fori_loop(0, n, substitute, jnp.zeros_like(b)), jnp.abs(diagonal)
