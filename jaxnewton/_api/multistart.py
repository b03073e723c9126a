"""Many starts, one answer."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxnewton._api.minimize import minimize
from jaxnewton._inputs import checks
from jaxnewton._inputs.layout import as_arrays
from jaxnewton._results.result import Result

# The progress bar moves about this many times. Each chunk is a call of the same compiled solve.
_CHUNKS = 20
# Well above the accuracy of a default solve in each dtype.
_SAME_FLOAT64 = 1e-6
_SAME_FLOAT32 = 1e-3


def multistart(
    fun: Callable[..., Any], starts: Any, args: Any = (), *, progress: bool = False, **options: Any
) -> tuple[Result, Result]:
    """Run `minimize` from every start. Returns `(best, results)`.

    `best` is the lowest successful solve. If none succeeded it is the lowest finite one, with its
    own status and `success` false. `results` is the whole batch.

    Args:
        fun: The objective, as for `minimize`.
        starts: A list of starts, or a pytree like `x0` with one more axis in front.
        args: Further arguments of `fun`, the same for every start.
        progress: Show a progress bar. It has no effect under `jit`.
        **options: Passed to `minimize`.

    >>> best, results = jn.multistart(lambda x: (x**2 - 1) ** 2 + x / 4, [-2.0, 0.5, 2.0])
    >>> print(f"{best.x:.2f}", results.success)
    -1.03 [ True  True  True]
    """
    starts, layout = as_arrays(_stacked(starts), "starts")
    counts = {shape[0] if shape else None for shape in layout.shapes}
    count = counts.pop()
    if counts or count is None:
        raise ValueError(
            "starts must have a first axis of the same length in every array, one entry for each "
            f"start, but has shapes {layout.shapes}."
        )
    solve = jax.vmap(lambda x0: minimize(fun, x0, args, **options))
    results = _with_progress(solve, starts, count) if progress else solve(starts)
    finite = jnp.isfinite(results.fun)
    eligible = jnp.where(jnp.any(results.success), results.success, finite)
    index = jnp.argmin(jnp.where(eligible, results.fun, jnp.inf))
    return jax.tree.map(lambda leaf: _row(leaf, index), results), results


def _row(leaf: jax.Array, index: Any) -> jax.Array:
    sharding = jax.typeof(leaf).sharding
    if not any(sharding.spec):
        return leaf[index]
    # On an Explicit mesh, JAX asks where a row of a split array is to go.
    whole = getattr(leaf, "sharding", sharding).update(spec=jax.sharding.PartitionSpec())
    return jax.sharding.reshard(leaf, whole)[index]


def _stacked(starts: Any) -> Any:
    """A list of starts that are alike, as one pytree. Anything else is such a pytree already."""
    if type(starts) is not list or not starts:
        return starts
    items, layouts = zip(*(as_arrays(start, "starts") for start in starts), strict=True)
    if len({(layout.structure, layout.shapes) for layout in layouts}) > 1:
        return starts
    return jax.tree.map(lambda *leaves: jnp.asarray(leaves), *items)


def _with_progress(solve: Callable[[Any], Result], starts: Any, count: int) -> Result:
    if isinstance(jnp.zeros(()), jax.core.Tracer):  # Under jit, where nothing runs yet.
        return solve(starts)
    from tqdm.auto import tqdm

    size, chunks = -(-count // _CHUNKS), []
    with tqdm(total=count, unit="start") as bar:
        for first in range(0, count, size):
            # The last chunk repeats a start, so that it keeps the compiled shape.
            rows = np.minimum(np.arange(first, first + size), count - 1)
            chunk = jax.tree.map(lambda leaf, rows=rows: _row(leaf, rows), starts)
            chunks.append(jax.block_until_ready(solve(chunk)))
            bar.update(min(size, count - first))
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:count], *chunks)


@dataclasses.dataclass(frozen=True, eq=False)
class Minima:
    x: Any
    fun: np.ndarray
    counts: np.ndarray
    labels: np.ndarray

    def __len__(self) -> int:
        return len(self.fun)


def distinct_minima(results: Result, tol: float | None = None) -> Minima:
    """Group the successful solves of a batch by the minimum that they reached. Not under `jit`.

    Two solves agree if every parameter is within `tol * (|x| + s)`. There `s` is 1, or the
    parameter's standard error `sqrt(hess_inv[i, i])` if that is smaller. By default `tol` is 1e-6
    in float64 and 1e-3 in float32. Raise it for solves with a loose stopping rule.

    Returns an object with an entry for each minimum, lowest first, in `x` (like `x0`, with one more
    axis in front), `fun` and `counts` (the starts that led there). `labels`, shaped like the batch,
    gives each start's minimum, or -1 for a failure. Its `len` is the number of minima.

    >>> _, results = jn.multistart(lambda x: (x**2 - 1) ** 2 + x / 4, [-2.0, 0.5, 2.0])
    >>> minima = jn.distinct_minima(results)
    >>> print(minima.x.round(2), minima.counts, minima.labels)
    [-1.03  0.97] [1 2] [0 1 1]
    """
    if not isinstance(results, Result):
        raise TypeError(
            "results must be a batched Result: the second value that multistart returns."
        )
    if isinstance(results.fun, jax.core.Tracer):
        raise TypeError(
            "distinct_minima cannot be traced, as its size depends on results. Call it outside jit."
        )
    batch, size = np.shape(results.fun), np.size(results.fun)
    members = jax.tree.map(
        lambda leaf: np.reshape(np.asarray(leaf), (size, *leaf.shape[len(batch) :])), results.x
    )
    leaves = jax.tree.leaves(members)
    x = np.concatenate(
        [leaf.reshape(size, np.prod(leaf.shape[1:], dtype=int)) for leaf in leaves], axis=1
    )
    fun = np.ravel(np.asarray(results.fun))
    default = _SAME_FLOAT32 if any(leaf.dtype == np.float32 for leaf in leaves) else _SAME_FLOAT64
    scale = np.ones_like(x)
    if results.hess is not None and results.hess_inv is not None:
        variances = np.diagonal(np.asarray(results.hess_inv), axis1=-2, axis2=-1)
        scale = np.fmin(1, np.sqrt(np.abs(variances))).reshape(x.shape)
    radius = (default if tol is None else checks.real("tol", tol)) * (np.abs(x) + scale)

    labels = np.full(size, -1)
    lowest: list[int] = []
    waiting = np.flatnonzero(np.asarray(results.success))
    waiting = waiting[np.argsort(fun[waiting], kind="stable")]
    while waiting.size:
        same = np.all(np.abs(x[waiting] - x[waiting[0]]) <= radius[waiting[0]], axis=1)
        labels[waiting[same]] = len(lowest)
        lowest.append(waiting[0])
        waiting = waiting[~same]
    rows = np.array(lowest, int)
    counts = np.bincount(labels[labels >= 0], minlength=len(rows))
    return Minima(
        jax.tree.map(lambda leaf: leaf[rows], members), fun[rows], counts, labels.reshape(batch)
    )
