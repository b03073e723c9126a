"""Have XLA's CPU backend compile a whole loop on tiny arrays as one function.

Otherwise each fused operation is a call of its own, and the calls cost several times the
arithmetic. XLA does this unasked for the smallest loops only, so we set its "small call" attribute.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxnewton._cpu.scalars import BINARY, DISSOLVABLE, REDUCTIONS
from jaxnewton._tracing.walk import equations, size

T = TypeVar("T")

_SUPPORTED = (DISSOLVABLE - {"dot_general"}).union(
    "cond custom_jvp_call dynamic_slice dynamic_update_slice jit optimization_barrier scan".split()
)
# From 4,096 elements XLA hands a reduction to a library, which a small call cannot reach.
_MAX_ELEMENTS = 2048
# A longer reduction gains too little from being written out to pay for its compilation.
_MAX_TERMS = 12


def fits_one_kernel(program: Any) -> bool:
    # With several devices the partitioner may add collectives that the program does not show.
    return jax.device_count() == 1 and all(
        equation.primitive.name in _SUPPORTED
        and all(size(variable) <= _MAX_ELEMENTS for variable in equation.invars)
        for equation in equations(program)
    )


def as_one_kernel(function: Callable[[Any], T], operand: Any) -> T:
    from jax.experimental.xla_metadata import set_xla_metadata

    program, shape = jax.make_jaxpr(function, return_shape=True)(operand)
    program = _with_sums_written_out(program)

    # XLA aborts on a small call that ignores an operand. Returning them all makes sure none is.
    @jax.jit
    def call(leaves: list[Any]) -> list[Any]:
        return lax.optimization_barrier([*jaxpr_as_fun(program)(*leaves), *leaves])

    first, *others = call(jax.tree.leaves(operand))
    first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    outputs = lax.optimization_barrier([first, *others])[: len(program.out_avals)]
    return jax.tree.unflatten(jax.tree.structure(shape), outputs)


def _with_sums_written_out(program: Any) -> Any:
    """The runtime allocates three buffers for each reduction, on every call."""

    def parameter(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(parameter, value))
        return _with_sums_written_out(value) if isinstance(value, ClosedJaxpr) else value

    def equation(old: Any) -> Any:
        operation = REDUCTIONS.get(old.primitive.name)
        if operation and not old.outvars[0].aval.shape and 0 < size(old.invars[0]) <= _MAX_TERMS:
            (call,) = jax.make_jaxpr(_fold, static_argnums=0)(operation, old.invars[0].aval).eqns
            return call.replace(invars=old.invars, outvars=old.outvars)
        return old.replace(params={key: parameter(value) for key, value in old.params.items()})

    jaxpr = program.jaxpr.replace(eqns=list(map(equation, program.eqns)))
    return ClosedJaxpr(jaxpr, program.consts)


@functools.partial(jax.jit, static_argnums=0)
def _fold(operation: str, array: jax.Array) -> jax.Array:
    return functools.reduce(BINARY[operation], array.ravel())
