"""Many starts, one answer."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxnewton._api.least_squares import least_squares
from jaxnewton._api.minimize import minimize
from jaxnewton._inputs.constants import Constants
from jaxnewton._inputs.layout import as_arrays, is_numeric_array
from jaxnewton._results.result import Result

# The progress bar moves about this many times. Each chunk is a call of the same compiled solve.
_CHUNKS = 20


def multistart(
    fun: Callable[..., Any],
    starts: Any,
    args: Any = (),
    *,
    residuals: bool = False,
    progress: bool = False,
    **options: Any,
) -> tuple[Result, Result]:
    """Run `minimize`, or `least_squares`, from every start. Returns `(best, results)`.

    `best` is the lowest successful solve. If none succeeded it is the lowest finite one, with its
    own status and `success` false. `results` is the whole batch.

    Args:
        fun: The objective, as for `minimize`.
        starts: A list of starts, or a pytree like `x0` with one more axis in front.
        args: Further arguments of `fun`, the same for every start.
        residuals: `fun` returns residuals, as for `least_squares`, which then does the fits.
        progress: Show a progress bar. It has no effect under `jit`.
        **options: Passed to `minimize` or `least_squares`.

    >>> best, results = jn.multistart(lambda x: (x**2 - 1) ** 2 + x / 4, [-2.0, 0.5, 2.0])
    >>> print(f"{best.x:.2f}", results.success)
    -1.03 [ True  True  True]
    """
    starts, shared = _stacked(starts)
    own = Constants.of(starts)
    arrays, _ = as_arrays(own.remove(starts), "starts")
    starts = own.restore(arrays)
    shapes = tuple(np.shape(leaf) for leaf in jax.tree.leaves(starts))
    counts = {shape[0] if shape else None for shape in shapes}
    count = counts.pop()
    if counts or count is None:
        raise ValueError(
            "starts must have a first axis of the same length in every array, one entry for each "
            f"start, but has shapes {shapes}."
        )

    @jax.vmap
    def solve(x0: Any) -> Result:
        fit = (least_squares if residuals else minimize)(fun, shared.restore(x0), args, **options)
        return dataclasses.replace(fit, x=shared.remove(fit.x))

    results = _with_progress(solve, starts, count) if progress else solve(starts)
    finite = jnp.isfinite(results.fun)
    eligible = jnp.where(jnp.any(results.success), results.success, finite)
    index = jnp.argmin(jnp.where(eligible, results.fun, jnp.inf))
    best = jax.tree.map(lambda leaf: _row(leaf, index), results)
    return shared.restore_in(best), shared.restore_in(results)


def _row(leaf: jax.Array, index: Any) -> jax.Array:
    sharding = jax.typeof(leaf).sharding
    if not any(sharding.spec):
        return leaf[index]
    # On an Explicit mesh, JAX asks where a row of a split array is to go.
    whole = getattr(leaf, "sharding", sharding).update(spec=jax.sharding.PartitionSpec())
    return jax.sharding.reshard(leaf, whole)[index]


def _stacked(starts: Any) -> tuple[Any, Constants]:
    """A list of starts that are alike, as one pytree. Anything else is such a pytree already.

    The constants of its modules that are no arrays cannot be mapped, and come apart from it.
    """
    if type(starts) is list and starts:
        items, shared = zip(*map(_as_start, starts), strict=True)
        forms = {(jax.tree.structure(x), *map(np.shape, jax.tree.leaves(x))) for x in items}
        if len(forms) == 1:
            if any(other != shared[0] for other in shared):
                raise ValueError(
                    "starts has modules that differ in a field that is neither floating-point nor "
                    "an array. Call multistart once for each value of it."
                )
            return jax.tree.map(lambda *leaves: jnp.asarray(leaves), *items), shared[0]
    constants = _shared(starts)
    return constants.remove(starts), constants


def _as_start(start: Any) -> tuple[Any, Constants]:
    constants, shared = Constants.of(start), _shared(start)
    arrays, _ = as_arrays(constants.remove(start), "starts")
    return shared.remove(constants.restore(arrays)), shared


def _shared(tree: Any) -> Constants:
    return Constants.of(tree, lambda leaf: not is_numeric_array(leaf))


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
