"""Rewrite a program on complex numbers as one on their real and imaginary parts.

Derivatives have been taken by then, so each rule gives only a value.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnewton._cpu.graph import Unsupported
from jaxnewton._tracing.walk import CALLS, bind, called, equations, interpret

# These act on the two parts alike.
_LINEAR = frozenset(
    "add add_any broadcast_in_dim concatenate copy dynamic_slice neg optimization_barrier pad "
    "reduce_sum reshape rev select_n slice split squeeze stack stop_gradient sub tile transpose "
    "unstack".split()
)


class Parts(NamedTuple):
    real: Any
    imag: Any


def is_complex(value: Any) -> bool:
    return bool(jnp.issubdtype(value.dtype, jnp.complexfloating))


def _times(a: Parts, b: Parts) -> Parts:
    return Parts(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def _reciprocal(z: Parts) -> Parts:
    """Scaled, so that the squares stay in range."""
    scale = 1 / jnp.maximum(abs(z.real), abs(z.imag))
    x, y = z.real * scale, z.imag * scale
    share = scale / (x * x + y * y)
    return Parts(x * share, -y * share)


def _exp(z: Parts) -> Parts:
    size = jnp.exp(z.real)
    return Parts(size * jnp.cos(z.imag), size * jnp.sin(z.imag))


def _log(z: Parts) -> Parts:
    return Parts(jnp.log(jnp.hypot(*z)), jnp.arctan2(z.imag, z.real))


def _power(z: Parts, w: Parts) -> Parts:
    usual, at_zero = _exp(_times(w, _log(z))), (z.real == 0) & (z.imag == 0)
    is_plain = at_zero & (w.real >= 0) & (w.imag == 0)
    return Parts(jnp.where(is_plain, w.real == 0, usual.real), jnp.where(is_plain, 0, usual.imag))


def _integer_power(z: Parts, y: int) -> Parts:
    one = Parts(jnp.ones_like(z.real), jnp.zeros_like(z.real))
    return functools.reduce(_times, [_reciprocal(z) if y < 0 else z] * abs(y) or [one])


def _sqrt(z: Parts) -> Parts:
    larger = jnp.sqrt((abs(z.real) + jnp.hypot(*z)) / 2)
    smaller = jnp.where(larger == 0, 0, abs(z.imag) / (2 * larger))
    real, imag = (jnp.where(z.real < 0, *pair) for pair in ((smaller, larger), (larger, smaller)))
    return Parts(real, jnp.copysign(imag, z.imag))


def _tanh(z: Parts) -> Parts:
    """Kahan's formula. Beyond the clip the value no longer changes."""
    tangent, sinh = jnp.tan(z.imag), jnp.sinh(jnp.clip(z.real, -20, 20))
    secant = 1 + tangent * tangent
    below = 1 + secant * sinh * sinh
    return Parts(secant * jnp.sqrt(1 + sinh * sinh) * sinh / below, tangent / below)


_RULES: dict[str, Callable[..., Any]] = {
    "abs": lambda z: jnp.hypot(*z),
    "complex": lambda x, y: Parts(*jnp.broadcast_arrays(x.real, y.real)),
    "conj": lambda z: Parts(z.real, -z.imag),
    "div": lambda a, b: _times(a, _reciprocal(b)),
    "eq": lambda a, b: (a.real == b.real) & (a.imag == b.imag),
    "exp": _exp,
    "imag": lambda z: z.imag,
    "log": _log,
    "mul": _times,
    "ne": lambda a, b: (a.real != b.real) | (a.imag != b.imag),
    "one_minus_square": lambda z: _times(Parts(1 + z.real, z.imag), Parts(1 - z.real, -z.imag)),
    "pow": _power,
    "real": lambda z: z.real,
    "rsqrt": lambda z: _reciprocal(_sqrt(z)),
    "sqrt": _sqrt,
    "square": lambda z: _times(z, z),
    "tanh": _tanh,
}
PRIMITIVES = frozenset(_RULES)


def _apply(equation: Any, operands: list[Any]) -> list[Any]:
    name = equation.primitive.name
    if name in CALLS:
        return _run(called(equation), operands)
    if name == "while":
        return _while(equation.params, operands)
    output = equation.outvars[0].aval
    if not (any(isinstance(x, Parts) for x in operands) or is_complex(output)):
        return bind(equation, *operands)
    if name in _LINEAR:
        half = lambda k: bind(equation, *(x[k] if isinstance(x, Parts) else x for x in operands))
        pairs = zip(equation.outvars, half(0), half(1), strict=True)
        return [Parts(a, b) if is_complex(variable.aval) else a for variable, a, b in pairs]
    parts = [x if isinstance(x, Parts) else Parts(x, jnp.zeros_like(x)) for x in operands]
    if name == "convert_element_type" and jnp.issubdtype(output.dtype, jnp.inexact):
        both = Parts(*(jnp.asarray(x, np.finfo(output.dtype).dtype) for x in parts[0]))
        return [both if is_complex(output) else both.real]
    if name == "integer_pow":
        return [_integer_power(parts[0], equation.params["y"])]
    if name not in _RULES:
        raise Unsupported(f"{name} of complex numbers")
    return [_RULES[name](*parts)]


def _run(program: Any, inputs: list[Any]) -> list[Any]:
    return interpret(program, inputs, _apply, _constant)


def _while(params: Any, operands: list[Any]) -> list[Any]:
    split, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    goes_on = lambda carry: _run(params["cond_jaxpr"], operands[:split] + carry)[0]
    body = lambda carry: _run(params["body_jaxpr"], operands[split:end] + carry)
    return jax.lax.while_loop(goes_on, body, operands[end:])


def _constant(value: Any, aval: Any) -> Any:
    if not is_complex(aval):
        return value
    return Parts(*(f(np.asarray(value, aval.dtype)) for f in (np.real, np.imag)))


def in_real_numbers(program: Any) -> Any:
    """Its complex inputs and outputs get a last axis of two, as they lie in memory."""
    jaxpr = getattr(program, "jaxpr", program)
    variables = [*jaxpr.invars, *(v for equation in equations(jaxpr) for v in equation.outvars)]
    if not any(is_complex(v.aval) for v in variables if hasattr(v.aval, "dtype")):
        return program
    avals = [variable.aval for variable in jaxpr.invars]

    def real(*arrays: Array) -> list[Array]:
        pairs = zip(arrays, avals, strict=True)
        inputs = [Parts(x[..., 0], x[..., 1]) if is_complex(aval) else x for x, aval in pairs]
        outputs = _run(program, inputs)
        return [jnp.stack(x, -1) if isinstance(x, Parts) else x for x in outputs]

    return jax.make_jaxpr(real)(*map(as_real, avals))


def as_real(aval: Any) -> Any:
    if not is_complex(aval):
        return aval
    return jax.ShapeDtypeStruct((*aval.shape, 2), np.finfo(aval.dtype).dtype)
