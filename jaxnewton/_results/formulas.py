"""Work out a formula on a fit's arrays: in NumPy where they are concrete, so that nothing compiles.

A formula is `formula(xp, settings, *arrays)`, where `xp` is `numpy` or `jax.numpy` and `settings`
is hashable. NumPy gives it a whole batch, along leading axes. JAX gives it one member.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxnewton._tracing.batch import Batch
from jaxnewton._tracing.eager import run_eagerly
from jaxnewton._tracing.types import rarely

Formula = Callable[..., Any]


def work_out(formula: Formula, settings: Hashable, batch_axes: int, *arrays: Any) -> Any:
    """The answer is in NumPy arrays only if all of `arrays` are."""
    leaves = jax.tree.leaves(arrays)
    if all(map(is_on_host, leaves)):
        with np.errstate(all="ignore"):
            answer = formula(np, settings, *jax.tree.map(np.asarray, arrays))
        return jax.device_put(answer) if any(isinstance(a, jax.Array) for a in leaves) else answer
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves) and _runs_at_once():
        return _through_vmap(formula, settings, batch_axes, arrays)
    return _in_jax(formula, settings, batch_axes, arrays)


def namespace(array: Any) -> Any:
    """The `xp` that an array belongs to."""
    return jnp if isinstance(array, jax.Array) else np


def is_on_host(array: Any) -> bool:
    """Whether NumPy can take it over. An array that is spread over devices stays there."""
    if isinstance(array, jax.core.Tracer):
        return False
    return not isinstance(array, jax.Array) or len(array.sharding.device_set) == 1


def flatten(xp: Any, tree: Any, batch: tuple[int, ...]) -> Any:
    """The leaves of each member, joined along the last axis."""
    leaves = [
        xp.reshape(leaf, (*batch, int(np.prod(np.shape(leaf)[len(batch) :]))))
        for leaf in jax.tree.leaves(tree)
    ]
    return leaves[0] if len(leaves) == 1 else xp.concatenate(leaves, axis=-1)


def bound_sides(xp: Any, fit: Any) -> tuple[Any, Any]:
    """The flattened `active_mask`, and which parameters are fixed. `fit` is a result's `vars`."""
    mask, bounds, batch = fit["active_mask"], fit["_bounds"], fit["status"].shape
    if mask is None or bounds is None:
        none = xp.zeros(flatten(xp, fit["x"], batch).shape, np.int32)
        return none if mask is None else flatten(xp, mask, batch), none != 0
    return flatten(xp, mask, batch), bounds[..., 0, :] == bounds[..., 1, :]


def free_slopes(xp: Any, fit: Any) -> Any:
    """The flattened gradient, less what the bounds and the constraints balance."""
    binding = fit.get("_binding")  # An old pickle has none.
    slopes = flatten(xp, fit["jac"], fit["status"].shape) if binding is None else binding.slopes
    return xp.where(bound_sides(xp, fit)[0] == 0, slopes, 0)


def diagonal(xp: Any, matrix: Any) -> Any:
    return xp.diagonal(matrix, axis1=-2, axis2=-1)


def product(xp: Any, a: Any, b: Any) -> Any:
    return a @ b if xp is np else jnp.matmul(a, b, precision="highest")


def only_where(
    xp: Any, wanted: Any, compute: Callable[..., Any], operands: Any, otherwise: Any
) -> Any:
    """`compute(*operands)`, without a derivative, for the few members that want it."""
    if xp is not np:
        fixed = jax.lax.stop_gradient((operands, otherwise))
        computed = rarely(wanted, lambda: jax.lax.stop_gradient(compute(*fixed[0])), fixed[1])
        return jnp.where(wanted, computed, otherwise)
    if not wanted.any():
        return otherwise
    answer = np.array(otherwise)
    answer[wanted] = compute(*jax.tree.map(lambda a: a[wanted], operands))
    return answer


def _runs_at_once() -> bool:
    """As under a bare `vmap` or `grad`. Unlike `is_staging`, this test itself compiles nothing."""
    return not isinstance(jax.device_put(np.int32(0)), jax.core.Tracer)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
@jax.debug_nans(False)  # NaN stands for what a fit does not determine.
def _in_jax(formula: Formula, settings: Hashable, batch_axes: int, arrays: Any) -> Any:
    function = functools.partial(formula, jnp, settings)
    for _ in range(batch_axes):
        function = jax.vmap(function)
    return function(*arrays)


def _through_vmap(formula: Formula, settings: Hashable, batch_axes: int, arrays: Any) -> Any:
    """A bare `vmap` hides concrete arrays in its tracers, and hands them to a batching rule."""
    leaves, structure = jax.tree.flatten(arrays)

    def now(batch: Batch, leaves: list[Any]) -> Any:
        own = (np.asarray(leaf) if is_on_host(leaf) else leaf for leaf in leaves)
        whole = jax.tree.unflatten(structure, map(batch.spread, own, batch.spans))
        return jax.device_put(work_out(formula, settings, batch_axes + len(batch.shape), *whole))

    member = lambda own: _in_jax(formula, settings, batch_axes, jax.tree.unflatten(structure, own))
    return run_eagerly(now, lambda batch, leaves: batch.vmap(member)(leaves), leaves)
