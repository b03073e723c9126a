"""Call the host's sparse factor from JAX, for one member of a batch after another."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxnewton._sparse.extra import require
from jaxnewton._sparse.factor import factoriser_for
from jaxnewton._sparse.pattern import Pattern
from jaxnewton._tracing import host


def on_host(
    method: Callable[..., Any], where: Any, shapes: list[tuple[int, ...]], h: Any, *arrays: Any
) -> list[Array]:
    """A method of `Factoriser`, whose results have `shapes`, for the matrix with the values `h`.

    `where` is its `Pattern`. Or it is the indices of a BCOO, such as the `hess` of a result, which
    may be traced and are read when the program runs.
    """
    is_static, dtype = isinstance(where, Pattern), h.dtype
    # Now, so that a missing package raises an ordinary error.
    _ = factoriser_for(where) if is_static else require("cvxopt")
    call = _HostCall(method, where if is_static else shapes[0][-1], dtype)
    indices = None if is_static else where.astype(np.int32)
    if isinstance(h, np.ndarray) and not is_static:  # Nothing need compile.
        outputs = call(indices, *(host.write_words(a, dtype) for a in (h, *arrays)))
        return [host.read_words(output, dtype) for output in outputs]  # type: ignore[misc]
    outputs = jax.pure_callback(
        call,
        [jax.ShapeDtypeStruct(host.words_shape(shape, dtype), np.uint32) for shape in shapes],
        indices,
        *(host.to_words(lax.stop_gradient(a).astype(dtype)) for a in (h, *arrays)),
        vmap_method="sequential",
    )
    return [host.from_words(output, dtype) for output in outputs]


@dataclasses.dataclass(frozen=True)
class _HostCall:
    """Equal by content, unlike a closure, so that JAX can reuse what it compiled."""

    method: Callable[..., Any]
    # Or the number of rows, if the call is given indices.
    pattern: Any
    dtype: np.dtype

    def __call__(self, indices: Any, *arrays: Any) -> list[np.ndarray]:
        host.check_interrupt()
        h, *rest = (host.read_words(a, self.dtype).astype(np.float64, copy=False) for a in arrays)
        pattern = self.pattern
        if indices is not None:
            pattern, lower, position = _layout(pattern, np.asarray(indices).tobytes())
            h = np.bincount(position, h[lower], pattern.size)
        factoriser = factoriser_for(pattern)
        with factoriser.lock, np.errstate(all="ignore"):
            return [host.write_words(a, self.dtype) for a in self.method(factoriser, h, *rest)]


@functools.lru_cache(1)  # The members of a batch share their indices.
def _layout(n: int, indices: bytes) -> tuple[Pattern, np.ndarray, np.ndarray]:
    """The pattern, which entries lie in its triangle, and their places on it."""
    rows, cols = np.frombuffer(indices, np.int32).reshape(-1, 2).T
    lower = (cols <= rows) & (rows < n)  # BCOO pads with index n.
    pattern = Pattern.of(n, rows[lower], cols[lower])
    return pattern, lower, pattern.find(rows[lower], cols[lower])
