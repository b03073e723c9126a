"""Turn a Python function into a program with no hidden inputs.

Everything that the function closes over, tracers included, comes out as an explicit parameter.
Only then can `custom_jvp` differentiate with respect to it and `custom_vmap` batch it.
"""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr

from jaxnewton._tracing.fingerprint import Fingerprint

_ARRAYS = (jax.Array, np.ndarray, np.generic)
# The leaves of `args` to trace, most reusable first. A function that uses a number as a shape or
# in an `if`, or an array as a NumPy mask, fails until that kind of leaf is passed as it is.
_TRACED_KINDS = ((*_ARRAYS, float, int), (*_ARRAYS, float), _ARRAYS, ())


@dataclasses.dataclass(frozen=True)
class Program:
    """A jaxpr from `(*params, *inputs)` to a list of arrays, equal to others by content."""

    jaxpr: Any = dataclasses.field(compare=False, repr=False)
    key: Hashable = dataclasses.field(repr=False)

    def __call__(self, params: Sequence[Any], *inputs: Any) -> list[jax.Array]:
        return jax.core.eval_jaxpr(self.jaxpr, (), *params, *inputs)


def lift(
    function: Callable[[Any, Any], list[Any]], example: Any, args: Any = ()
) -> tuple[Program, tuple[Any, ...]]:
    """Trace `function(example, args)`. Returns the program and the values of its parameters."""
    leaves, structure = jax.tree.flatten(args)
    choices = list(dict.fromkeys(_positions(leaves, kinds) for kinds in _TRACED_KINDS))

    def trace(positions: tuple[int, ...]) -> tuple[Any, tuple[Any, ...]]:
        def explicit(traced: list[Any], inputs: Any) -> list[Any]:
            replaced = dict(zip(positions, traced, strict=True))
            merged = [replaced.get(i, leaf) for i, leaf in enumerate(leaves)]
            return function(inputs, jax.tree.unflatten(structure, merged))

        traced = [leaves[i] for i in positions]
        closed = jax.make_jaxpr(explicit)(traced, example)
        return _without_constants(closed.jaxpr), (*closed.consts, *traced)

    for positions in choices:
        try:
            jaxpr, params = trace(positions)
            break
        except Exception:
            if positions == choices[-1]:
                raise
    return Program(jaxpr, _key(jaxpr, params, example)), params


def is_numeric_array(value: Any) -> bool:
    return isinstance(value, jax.Array) or (
        isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufc"
    )


def _positions(leaves: list[Any], kinds: tuple[type, ...]) -> tuple[int, ...]:
    return tuple(
        i
        for i, leaf in enumerate(leaves)
        if isinstance(leaf, kinds) and (is_numeric_array(leaf) or type(leaf) in (float, int))
    )


def _without_constants(jaxpr: Any) -> Any:
    """The jaxpr is cached, so it must hold neither the user's data nor tracers."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    names = jaxpr.debug_info._replace(arg_names=None)
    return Jaxpr([], inputs, jaxpr.outvars, jaxpr.eqns, jaxpr.effects, names)


def _key(jaxpr: Any, params: tuple[Any, ...], example: Any) -> Hashable:
    fingerprint = Fingerprint(jaxpr)
    if not fingerprint.omits_rules:
        return fingerprint.key

    def total(*operands: Any) -> jax.Array:
        return jnp.sum(jax.core.eval_jaxpr(jaxpr, (), *operands)[0])

    # Custom rules show in the gradient, so let its program tell them apart.
    operands = (*params, *jax.tree.leaves(example))
    real = [i for i, v in enumerate(jaxpr.invars) if jnp.issubdtype(v.aval.dtype, jnp.floating)]
    for wrt in (real, real[-1:]):
        for differentiate in (jax.grad, jax.jacfwd):
            try:
                gradient = jax.make_jaxpr(differentiate(total, wrt))(*operands)
            except Exception:  # No derivative in this mode: JAX raises many types for that.
                continue
            return fingerprint.key, Fingerprint(_without_constants(gradient.jaxpr)).key
    return fingerprint.key
