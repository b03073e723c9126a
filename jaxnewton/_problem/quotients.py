"""Keep second derivatives right where JAX squares a divisor.

JAX 0.10 differentiates `a / b` with a factor `b**-2`, which is 0 once `b * b` overflows. In the
Hessian of `log(1 + exp(z))` that happens from z = 45 in float32, and gives a finite, wrong number.
Multiplying by `1 / b` twice is the same formula, with the range that later versions have.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, Var, jaxpr_as_fun

from jaxnewton._tracing.walk import equations, with_inner_programs


def jvp_of_derivative(function: Callable[[Any], Any], x: Any, direction: Any) -> Any:
    """As `jax.jvp`, for a function that is itself a derivative."""
    jvp = lambda x, direction: jax.jvp(function, (x,), (direction,))
    if not _squares_divisors():
        return jvp(x, direction)
    program, shapes = jax.make_jaxpr(jvp, return_shape=True)(x, direction)
    outputs = jaxpr_as_fun(_in_two_steps(program))(x, direction)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


@functools.cache
def _squares_divisors() -> bool:
    program = jax.make_jaxpr(lambda b: jax.jvp(lambda b: lax.div(b, b), (b,), (b,)))(1.0)
    return any(map(_is_inverse_square, program.eqns))


def _is_inverse_square(equation: Any) -> bool:
    return bool(equation.primitive.name == "integer_pow" and equation.params["y"] == -2)


def _in_two_steps(program: Any) -> Any:
    jaxpr, reciprocals, steps = getattr(program, "jaxpr", program), {}, []
    if not any(map(_is_inverse_square, equations(jaxpr))):
        return program
    for equation in jaxpr.eqns:
        if _is_inverse_square(equation):
            reciprocal = reciprocals[id(equation.outvars[0])] = Var(equation.outvars[0].aval)
            steps.append(equation.replace(outvars=[reciprocal], params={"y": -1}))
        elif equation.primitive.name == "mul" and id(equation.invars[1]) in reciprocals:
            reciprocal, partial = reciprocals[id(equation.invars[1])], Var(equation.outvars[0].aval)
            steps.append(
                equation.replace(invars=[equation.invars[0], reciprocal], outvars=[partial])
            )
            equation = equation.replace(invars=[partial, reciprocal])
        steps.append(with_inner_programs(equation, _in_two_steps))
    changed = jaxpr.replace(eqns=steps)
    return changed if jaxpr is program else ClosedJaxpr(changed, program.consts)
