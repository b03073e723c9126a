"""Linear algebra on a positive definite BCOO, such as the `hess` of a sparse result.

Its indices may be traced, so the pattern is read on the host, when the program runs.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnewton._sparse.extra import require
from jaxnewton._sparse.factor import Factoriser, factoriser_for
from jaxnewton._sparse.pattern import Pattern
from jaxnewton._tracing import host


def inverse_diagonal(matrix: Any) -> Array:
    """The diagonal of the inverse, by the selected inverse. NaN unless positive definite."""
    return _on_host(Factoriser.inverse_diagonal, matrix, matrix.shape[:1])


def solve(matrix: Any, rhs: Array) -> Array:
    """`matrix^-1 rhs`, for `rhs` of shape (n,) or (n, k). NaN unless positive definite."""
    xp: Any = np if isinstance(matrix.data, np.ndarray) else jnp
    rows = xp.asarray(rhs, matrix.dtype).reshape(matrix.shape[0], -1).T
    return _on_host(_solve_rows, matrix, rows.shape, rows).T.reshape(rhs.shape)


def _solve_rows(factoriser: Factoriser, h: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    return factoriser.factor_solve(h, np.zeros(1), rows)


def _on_host(
    method: Callable[..., Any], matrix: Any, shape: tuple[int, ...], *arrays: Array
) -> Array:
    require("cvxopt")  # Now, so that a missing package raises an ordinary error.
    call = _HostCall(method, matrix.shape[0], matrix.dtype)
    if isinstance(matrix.data, np.ndarray):  # Already on the host, so nothing need compile.
        given = (host.write_words(array, matrix.dtype) for array in (matrix.data, *arrays))
        answer: Any = host.read_words(call(matrix.indices.astype(np.int32), *given), matrix.dtype)
        return answer
    words = jax.pure_callback(
        call,
        jax.ShapeDtypeStruct(host.words_shape(shape, matrix.dtype), np.uint32),
        matrix.indices.astype(np.int32),
        *(host.to_words(lax.stop_gradient(array)) for array in (matrix.data, *arrays)),
        vmap_method="sequential",
    )
    return host.from_words(words, matrix.dtype)


@dataclasses.dataclass(frozen=True)
class _HostCall:
    method: Callable[..., Any]
    n: int
    dtype: np.dtype

    def __call__(self, indices: Any, *arrays: Any) -> np.ndarray:
        data, *rest = (host.read_words(a, self.dtype).astype(np.float64) for a in arrays)
        pattern, lower, position = _layout(self.n, np.asarray(indices).tobytes())
        h = np.bincount(position, data[lower], pattern.size)
        factoriser = factoriser_for(pattern)
        with factoriser.lock, np.errstate(all="ignore"):
            return host.write_words(self.method(factoriser, h, *rest)[0], self.dtype)


@functools.lru_cache(1)  # The members of a batch share their indices.
def _layout(n: int, indices: bytes) -> tuple[Pattern, np.ndarray, np.ndarray]:
    """The pattern, which entries lie in its triangle, and their places on it."""
    rows, cols = np.frombuffer(indices, np.int32).reshape(-1, 2).T
    lower = (cols <= rows) & (rows < n)  # BCOO pads with index n.
    pattern = Pattern.of(n, rows[lower], cols[lower])
    return pattern, lower, pattern.find(rows[lower], cols[lower])
