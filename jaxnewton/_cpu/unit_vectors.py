"""Apply a linear map to every unit vector at once.

A model that starts with `data @ x` would multiply its data by the identity. For a regression that
is half the arithmetic of the Hessian, and XLA does not notice.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal, jaxpr_as_fun


def matrix_of(linear: Callable[[Array], Array], identity: Array) -> Array:
    """`jax.vmap(linear)(identity)`, with a copy in place of each product with the identity."""
    program = jax.make_jaxpr(jax.vmap(linear))(identity)
    # The variables that hold a run of the identity's columns, and where each run begins.
    first_column = {program.jaxpr.invars[0]: 0}
    rewritten = []
    for equation in program.jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        firsts = [None if isinstance(v, Literal) else first_column.get(v) for v in equation.invars]
        if name == "slice" and firsts[0] is not None and _keeps_a_run(equation):
            first_column[equation.outvars[0]] = firsts[0] + params["start_indices"][1]
        elif name == "dot_general":
            for side, first in enumerate(firsts):
                if first is not None and (copy := _as_copy(equation, side, first)):
                    equation = copy
                    break
        rewritten.append(equation)
    program = program.replace(jaxpr=program.jaxpr.replace(eqns=rewritten))
    matrix: Array = jaxpr_as_fun(program)(identity)[0]
    return matrix


def _keeps_a_run(equation: Any) -> bool:
    whole_rows = equation.outvars[0].aval.shape[0] == equation.invars[0].aval.shape[0]
    return whole_rows and set(equation.params["strides"] or (1,)) == {1}


def _as_copy(product: Any, side: int, first: int) -> Any:
    """An equation equal to `product`, whose operand `side` is columns of the identity; or None."""
    contracted, batched = product.params["dimension_numbers"]
    if tuple(contracted[side]) != (1,) or batched[side]:
        return None
    rows, columns = product.invars[side].aval.shape
    data, (axis,) = product.invars[1 - side], contracted[1 - side]

    @jax.jit
    def copy(array: Array) -> Array:
        margins = [(0, 0, 0)] * array.ndim
        margins[axis] = (first, rows - columns - first, 0)
        padded = lax.pad(array, jnp.zeros((), array.dtype), margins)
        return jnp.moveaxis(padded, axis, -1 if side else 0)

    (call,) = jax.make_jaxpr(copy)(data.aval).eqns
    same_type = call.outvars[0].aval == product.outvars[0].aval
    return call.replace(invars=[data], outvars=product.outvars) if same_type else None
