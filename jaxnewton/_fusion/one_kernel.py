"""Have XLA's CPU backend compile a whole loop on tiny arrays as one function.

Otherwise each fused operation is a call of its own, and the calls cost several times the
arithmetic. Newer versions of JAX do this unasked. JAX 0.10 judges our loop too large, so there we
set XLA's "small call" attribute ourselves.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from jaxnewton._fusion.scalars import DISSOLVABLE
from jaxnewton._tracing.walk import equations, size

T = TypeVar("T")

_NEEDS_ATTRIBUTE = jax.__version_info__ < (0, 11)
_SUPPORTED = (DISSOLVABLE - {"dot_general"}).union(
    "cond custom_jvp_call dynamic_slice dynamic_update_slice jit optimization_barrier scan".split()
)
# From 4,096 elements XLA hands a reduction to a library, which a small call cannot reach.
_MAX_ELEMENTS = 2048


def fits_one_kernel(program: Any) -> bool:
    # With several devices the partitioner may add collectives that the program does not show.
    return jax.device_count() == 1 and all(
        equation.primitive.name in _SUPPORTED
        and all(size(variable) <= _MAX_ELEMENTS for variable in equation.invars)
        for equation in equations(program)
    )


def as_one_kernel(function: Callable[[Any], T], operand: Any) -> T:
    if not _NEEDS_ATTRIBUTE:
        return function(operand)
    from jax.experimental.xla_metadata import set_xla_metadata

    # XLA aborts on a small call that ignores an operand. Returning them all makes sure none is.
    call = jax.jit(lambda operand: lax.optimization_barrier((function(operand), operand)))
    (first, *others), structure = jax.tree.flatten(call(operand))
    first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(structure, lax.optimization_barrier([first, *others]))[0]
