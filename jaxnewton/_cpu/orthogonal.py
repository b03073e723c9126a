"""The R of a QR factorisation in array arithmetic.

A call to LAPACK, even in a branch that is never taken, keeps XLA from compiling a pool's loop as
one function. This is modified Gram-Schmidt, whose R is as accurate as Householder's (Björck, 1967).
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def triangular_factor(columns: Array) -> tuple[Array, Array]:
    """R and its inverse, for the matrix whose transpose is `columns`."""
    n = len(columns)
    axes = jnp.arange(n, dtype=jnp.int32)

    def project_out(j: Any, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # What is done to the columns turns the identity into the inverse.
        rest, factor, inverse = state
        own = lambda a: lax.dynamic_index_in_dim(a, jnp.int32(j), allow_negative_indices=False)
        products, squares = _row_sums(rest * own(rest), rest * rest)
        length = jnp.sqrt(own(squares))
        shares = jnp.where((axes >= j) & (length != 0), products / own(squares), 0)[:, None]
        is_own = axes[:, None] == j
        return (
            rest - shares * own(rest),
            jnp.where(is_own, shares.T * length, factor),
            jnp.where(is_own, own(inverse) / length, inverse - shares * own(inverse)),
        )

    identity = jnp.eye(n, dtype=columns.dtype)
    _, factor, inverse = lax.fori_loop(0, n, project_out, (columns, identity, identity))
    return factor, inverse.T


def _row_sums(*matrices: Array) -> list[Array]:
    """In one reduction, since XLA would hand a sum of its own to a library."""
    zeros = [np.zeros((), matrix.dtype) for matrix in matrices]
    return list(lax.reduce(list(matrices), zeros, lambda a, b: list(map(lax.add, a, b)), (1,)))
