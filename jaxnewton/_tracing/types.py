"""Keep the types of loop state fixed, also inside `jax.shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

T = TypeVar("T")

# Marks the tangents that derivatives are taken along. Their zeros are zero by structure.
UNIT_VECTORS = "jaxnewton_unit_vectors"
# Marks the end of a long chain of operations, which machine code is to compute before it goes on.
OWN_LOOP = "jaxnewton_own_loop"


def varying_axes(aval: Any) -> frozenset[Any]:
    """The axes of the enclosing `shard_map` along which a value differs between devices."""
    return frozenset(aval.manual_axis_type.varying)


def vary(tree: T, axes: frozenset[Any]) -> T:
    def mark(leaf: Array) -> Array:
        missing = tuple(axes - varying_axes(jax.typeof(leaf)))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(mark, tree) if axes else tree


def unit_vectors(x: Array) -> Array:
    """The tangents of x along its axes, as rows."""
    units = checkpoint_name(jnp.eye(x.size, dtype=x.dtype), UNIT_VECTORS)
    return vary(units, varying_axes(jax.typeof(x)))


def like(old: Array, new: Any) -> Array:
    """`new` with the type of `old`, as loop carries and the branches of a `cond` require."""
    if isinstance(new, jax.Array) and jax.typeof(new) == jax.typeof(old):
        return new
    cast = jnp.broadcast_to(jnp.asarray(new, old.dtype), old.shape)
    return vary(cast, varying_axes(jax.typeof(old)))


def update(state: T, **changes: Any) -> T:
    """A named tuple's `_replace` that keeps the type of every field."""
    cast = {name: jax.tree.map(like, getattr(state, name), new) for name, new in changes.items()}
    return state._replace(**cast)  # type: ignore[attr-defined]


def select(condition: Array, chosen: T, otherwise: T) -> T:
    def pick(a: Array, b: Array) -> Array:
        return a if a is b else jnp.where(condition, a, b)

    return jax.tree.map(pick, chosen, otherwise)


def rarely(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """A `cond` that a batch skips too, unless a member needs it. It has no reverse derivative."""
    program, shapes = jax.make_jaxpr(compute, return_shape=True)()

    def run(state: tuple[Array, T]) -> tuple[Array, T]:
        # Tied to the loop's state, the work cannot be hoisted out of it by XLA.
        flag, operands = lax.optimization_barrier((state[0], list(program.consts)))
        outputs = jax.core.eval_jaxpr(program.jaxpr, operands)
        computed = jax.tree.unflatten(jax.tree.structure(shapes), outputs)
        return jnp.zeros_like(flag), jax.tree.map(like, state[1], computed)

    return lax.while_loop(lambda state: state[0], run, (condition, otherwise))[1]
