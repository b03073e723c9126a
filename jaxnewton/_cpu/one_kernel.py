"""Have XLA's CPU backend compile a whole loop as one function.

Otherwise each fused operation is a call of its own, which on small arrays costs several times the
arithmetic. XLA does this unasked for some loops only, so we set its "small call" attribute.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from jaxnewton._cpu.scalars import DISSOLVABLE
from jaxnewton._cpu.versions import is_tested
from jaxnewton._tracing.walk import bind, equations, interpret, live_equations, size, variables

T = TypeVar("T")

_SUPPORTED = (DISSOLVABLE - {"dot_general"}).union(
    "bitcast_convert_type cond custom_jvp_call dynamic_slice dynamic_update_slice gather jit "
    "optimization_barrier reduce reduce_precision scan shift_left shift_right_logical while".split()
)
# From 4,096 elements XLA hands a reduction to a library, which a small call cannot reach.
_MAX_ELEMENTS = 2048


def as_one_kernel(function: Callable[..., T], *operands: Any) -> T:
    """`function(*operands)`, as one kernel if it can be."""
    program, shape = jax.make_jaxpr(function, return_shape=True)(*operands)
    run = _small_call if _fits(program) else lambda program, leaves: jaxpr_as_fun(program)(*leaves)
    return jax.tree.unflatten(jax.tree.structure(shape), run(program, jax.tree.leaves(operands)))


def _fits(program: Any) -> bool:
    # With several devices the partitioner may add collectives that the program does not show.
    return (is_tested() and jax.device_count() == 1) and all(
        equation.primitive.name in _SUPPORTED
        and all(size(variable) <= _MAX_ELEMENTS for variable in equation.invars)
        for equation in equations(program)
    )


def _small_call(program: Any, operands: list[Array]) -> list[Array]:
    from jax.experimental.xla_metadata import set_xla_metadata

    jaxpr = program.jaxpr
    steps = live_equations(jaxpr, jaxpr.outvars)
    read = set(variables(jaxpr.outvars)).union(*(last for _, _, last in steps))
    used = {i: a for i, (v, a) in enumerate(zip(jaxpr.invars, operands, strict=True)) if v in read}

    # XLA aborts on a small call that ignores an operand. Returning them all makes sure none is.
    @jax.jit
    def call(used: dict[int, Array]) -> list[Array]:
        outputs = interpret(program, [used.get(i) for i in range(len(operands))], apply)
        return lax.optimization_barrier([*outputs, *used.values()])

    apply = lambda equation, operands: bind(equation, *operands)
    # It would also copy a constant, such as a column of ones, inside, and then ignore the operand.
    first, *others = call(lax.optimization_barrier(used))
    first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier([first, *others])[: len(program.out_avals)]
