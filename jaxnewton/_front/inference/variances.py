"""Variances from a Hessian that may have flat directions.

A quantity has a variance if it does not change along any flat direction. Every generalised inverse
then gives the same one.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnewton._tracing.types import rarely

# A suspect that is correlated less than this with every other parameter is flat by itself.
_ALONE = 1e-2
# Eigenvalues within this factor of one that is known to be flat are flat too.
_AS_FLAT = 100
# A quantity is undetermined if a ridge on the flat directions changes its variance by this share.
_RIDGE_SHOWS = 1e-2


class Query(NamedTuple):
    # The gradients of the quantities, or `None` for the parameters themselves.
    rows: Array | None
    held: Array
    suspects: Array
    # Whether the fit ended on a flat direction. `None` if it is known not to have.
    flat: Array | None

    def depends_on(self, chosen: Array) -> Array:
        return chosen if self.rows is None else jnp.any((self.rows != 0) & chosen[None], axis=1)


def from_dense(hess: Array, inverse: Array, query: Query) -> Array:
    if query.rows is None:
        variance = jnp.diagonal(inverse)
    else:
        variance = jnp.sum(jnp.matmul(query.rows, inverse, precision="highest") * query.rows, 1)
    if query.flat is None:
        return variance
    hess, fixed = lax.stop_gradient((hess, query))
    on_flat = rarely(query.flat, lambda: _by_eigenvalues(hess, fixed), jnp.zeros_like(variance))
    return jnp.where(query.flat, on_flat, variance)


def _by_eigenvalues(hess: Array, query: Query) -> Array:
    eps, identity = float(jnp.finfo(hess.dtype).eps), jnp.eye(len(hess), dtype=hess.dtype)
    diagonal = jnp.diagonal(hess)
    scale = _scale(diagonal, query.held)
    scaled = jnp.where(
        query.held[:, None] | query.held[None], identity, hess * scale[:, None] * scale[None]
    )
    coupling = jnp.max(jnp.abs(scaled) * (1 - identity), axis=1)
    alone = _flat_alone(diagonal, coupling, query)
    values, vectors = jnp.linalg.eigh(jnp.where(alone[:, None] | alone[None], 0, scaled))
    # The status says that something is flat, so the least eigenvalue shows the Hessian's error.
    error = jnp.minimum(_AS_FLAT * jnp.abs(values[0]), eps**0.25)
    null = values <= jnp.maximum(eps**0.75, error)
    rows = (identity if query.rows is None else query.rows) * scale[None]
    peak = jnp.max(jnp.abs(rows), axis=1)
    parts = jnp.matmul(rows / peak[:, None], vectors, precision="highest") ** 2
    variance = jnp.sum(jnp.where(null[None], 0, parts / values[None]), axis=1) * peak**2
    determined = jnp.sum(jnp.where(null[None], parts, 0), axis=1) <= eps**0.5
    return jnp.where(determined & (values[0] > -(eps**0.25)), variance, jnp.nan)


def from_sparse(values: Array, indices: Array, query: Query) -> Array:
    """By the selected inverse. Flat directions show as variances that a small ridge changes."""
    from jax.experimental.sparse import BCOO

    from jaxnewton import _sparse

    (row, column), n = indices.T, query.held.size
    on_diagonal, zeros = row == column, jnp.zeros(n, values.dtype)
    diagonal = zeros.at[row].add(jnp.where(on_diagonal, values, 0))
    scale = _scale(diagonal, query.held)
    scaled = values * scale[row] * scale[column]
    coupling = zeros.at[row].max(jnp.where(on_diagonal, 0, jnp.abs(scaled)))
    alone = _flat_alone(diagonal, coupling, query)
    left_out = (alone | query.held)[row] | (alone | query.held)[column]
    scaled = jnp.where(left_out, on_diagonal, scaled)

    def with_ridge(ridge: Any) -> Array:
        matrix = BCOO((scaled + ridge * on_diagonal, indices), shape=(n, n))
        if query.rows is None:
            return _sparse.inverse_diagonal(matrix) * scale * scale
        columns = (query.rows * scale[None]).T
        return jnp.sum(columns * _sparse.solve(matrix, columns), axis=0)

    if query.flat is None:
        return with_ridge(0)
    ridge = jnp.where(query.flat, float(jnp.finfo(values.dtype).eps) ** 0.55, 0)
    once = with_ridge(ridge)
    twice = rarely(query.flat, lambda: with_ridge(2 * ridge), once)
    determined = (once - twice <= _RIDGE_SHOWS * once) & ~query.depends_on(alone)
    # This cancels what is left of the flat directions, whose part is inverse to the ridge.
    return jnp.where(determined, 2 * twice - once, jnp.nan)


def _scale(diagonal: Array, held: Array) -> Array:
    """To a unit diagonal, and zero for a held parameter."""
    least = float(jnp.finfo(diagonal.dtype).tiny) ** 0.9
    return jnp.where(held, 0, lax.rsqrt(jnp.maximum(jnp.abs(diagonal), least)))


def _flat_alone(diagonal: Array, coupling: Array, query: Query) -> Array:
    """Scaling to a unit diagonal hides these, so they are told by the verdict's suspects."""
    lone = query.suspects & (coupling < _ALONE)
    return ~query.held & (lone | (diagonal <= 0))
