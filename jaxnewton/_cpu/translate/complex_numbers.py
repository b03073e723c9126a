"""Rewrite a program on complex numbers as one on their real and imaginary parts.

Derivatives have been taken by then, so each rule gives only a value. At zeros, infinities and
branch cuts it is XLA's, which is not always C's: XLA takes sqrt(-4 - 0j) for +2j.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnewton._cpu.graph import Unsupported
from jaxnewton._cpu.translate.table import RULES, rule_for
from jaxnewton._tracing.walk import CALLS, bind, called, equations, interpret

# These act on the two parts alike.
_LINEAR = frozenset(
    "add_any broadcast_in_dim concatenate copy dynamic_slice neg optimization_barrier pad "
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


def _plus(a: Parts, b: Parts) -> Parts:
    """The translator takes x + 0 for x, but -0 + 0 is +0, and that sign picks a side of a cut."""
    return Parts(*(lax.sub(x, lax.neg(y)) for x, y in zip(a, b, strict=True)))


def _where(condition: Array, a: tuple[Any, Any], b: tuple[Any, Any]) -> Parts:
    return Parts(*(jnp.where(condition, x, y) for x, y in zip(a, b, strict=True)))


def _is_zero(z: Parts) -> Any:
    return (z.real == 0) & (z.imag == 0)


def _is_infinite(z: Parts) -> Any:
    return jnp.isinf(z.real) | jnp.isinf(z.imag)


def _direction(z: Parts) -> Parts:
    """Where an infinite number points, with parts of size 0 or 1."""
    return Parts(*(jnp.copysign(jnp.isinf(x).astype(x.dtype), x) for x in z))


@jax.jit
def _divide(a: Parts, b: Parts) -> Parts:
    """Smith's formula. Where that is NaN in both parts, the limits of the C standard's Annex G."""
    is_steep = abs(b.real) < abs(b.imag)
    small, large = _where(is_steep, b, (b.imag, b.real))
    ratio = small / large
    p, q = _where(is_steep, (ratio, 1), (1, ratio))
    below = large + ratio * small
    usual = Parts((a.real * p + a.imag * q) / below, (a.imag * p - a.real * q) / below)

    above, under = _is_infinite(a), _is_infinite(b)
    u, v = _where(above, _direction(a), a), _where(under, _direction(b), b)
    scale = jnp.where(above == under, jnp.nan, jnp.where(above, jnp.inf, 0))
    limit = Parts(*(scale * x for x in _times(u, Parts(v.real, -v.imag))))
    pole = Parts(*(jnp.copysign(jnp.inf, b.real) * x for x in a))
    is_lost = jnp.isnan(usual.real) & jnp.isnan(usual.imag)
    return _where(is_lost, _where(_is_zero(b), pole, limit), usual)


def _one(z: Parts) -> Parts:
    return Parts(jnp.ones_like(z.real), jnp.zeros_like(z.real))


def _size(z: Parts) -> Any:
    """As `hypot`, but NaN if either part is."""
    small, large = (f(abs(z.real), abs(z.imag)) for f in (jnp.minimum, jnp.maximum))
    size = large * jnp.sqrt(1 + (small / large) ** 2)
    return jnp.where(jnp.isnan(size), small, size)


def _exp(z: Parts) -> Parts:
    """Where exp(x) overflows, its product with a cosine or a sine may not."""
    whole, half = jnp.exp(z.real), jnp.exp(z.real / 2)
    grown = lambda x: jnp.where(whole == jnp.inf, half * x * half, whole * x)
    return Parts(grown(jnp.cos(z.imag)), jnp.where(z.imag == 0, 0, grown(jnp.sin(z.imag))))


def _log(z: Parts) -> Parts:
    return Parts(jnp.log(_size(z)), jnp.arctan2(z.imag, z.real))


@jax.jit
def _power(z: Parts, w: Parts) -> Parts:
    size, angle = _size(z), jnp.arctan2(z.imag, z.real)
    length = size**w.real * jnp.exp(-w.imag * angle)
    turn = w.real * angle + w.imag * jnp.log(size)
    value = Parts(length * jnp.cos(turn), length * jnp.sin(turn))
    has_real_power = w.imag == 0
    value = _where((size == 0) & has_real_power & (w.real >= 0), (0, 0), value)
    is_endless = (z.real == jnp.inf) & (z.imag == 0) & has_real_power & (abs(w.real) > 0)
    value = _where(is_endless, (jnp.where(w.real > 0, z.real, 0), 0), value)
    return _where(_is_zero(w) | ((z.real == 1) & (z.imag == 0)), (1, 0), value)


def _integer_power(z: Parts, y: int) -> Parts:
    if y <= 0:
        return _divide(_one(z), _integer_power(z, -y)) if y else _one(z)
    squares = itertools.accumulate(range(y.bit_length() - 1), lambda z, _: _times(z, z), initial=z)
    return functools.reduce(_times, (s for k, s in enumerate(squares) if y >> k & 1))


@jax.jit
def _sqrt(z: Parts) -> Parts:
    larger = jnp.sqrt(abs(z.real) / 2 + _size(z) / 2)
    smaller = jnp.where(larger == 0, 0, abs(z.imag) / (2 * larger))
    root = _where(z.real < 0, (smaller, larger), (larger, smaller))
    real, imag = _where(jnp.isinf(z.imag) & ~jnp.isnan(z.real), (jnp.inf, jnp.inf), root)
    return Parts(real, jnp.where(z.imag < 0, -imag, imag))


@jax.jit
def _rsqrt(z: Parts) -> Parts:
    root, size = _sqrt(z), _size(z)
    usual = Parts(root.real / size, jnp.copysign(root.imag, -z.imag) / size)
    far = Parts(
        jnp.where(z.real == -jnp.inf, -0.0, jnp.zeros_like(size)), jnp.copysign(0.0, -z.imag)
    )
    return _where(_is_zero(z), (jnp.inf, jnp.nan), _where(_is_infinite(z), far, usual))


@jax.jit
def _tanh(z: Parts) -> Parts:
    """Kahan's formula. Beyond the clip the value no longer changes."""
    tangent, sinh = jnp.tan(z.imag), jnp.sinh(jnp.clip(z.real, -20, 20))
    secant = 1 + tangent * tangent
    below = 1 + secant * sinh * sinh
    usual = Parts(secant * jnp.sqrt(1 + sinh * sinh) * sinh / below, tangent / below)
    limit = jnp.sign(z.real), jnp.where(jnp.isfinite(tangent), 0 * tangent, 0)
    real, imag = _where(jnp.isinf(z.real), limit, usual)
    return Parts(real, jnp.where(z.imag == 0, 0, imag))


_RULES: dict[str, Callable[..., Any]] = {
    "abs": lambda z: jnp.hypot(*z),
    "add": _plus,
    "complex": lambda x, y: Parts(*jnp.broadcast_arrays(x.real, y.real)),
    "conj": lambda z: Parts(z.real, -z.imag),
    "div": _divide,
    "eq": lambda a, b: (a.real == b.real) & (a.imag == b.imag),
    "exp": _exp,
    "imag": lambda z: z.imag,
    "log": _log,
    "mul": _times,
    "ne": lambda a, b: (a.real != b.real) | (a.imag != b.imag),
    "one_minus_square": lambda z: _times(_plus(_one(z), z), Parts(1 - z.real, 0 - z.imag)),
    "pow": _power,
    "real": lambda z: z.real,
    "rsqrt": _rsqrt,
    "sqrt": _sqrt,
    "square": lambda z: _times(z, z),
    "tanh": _tanh,
}
PRIMITIVES = frozenset(_RULES)


def _apply(equation: Any, operands: list[Any]) -> list[Any]:
    name = equation.primitive.name
    if name in CALLS:
        return _run(called(equation), operands)
    if name in RULES:
        rule_for(equation)  # It refuses the parameters that are not known.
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
    options = [value for key, value in equation.params.items() if key != "input_dtype"]
    if name not in _RULES or any(value is not None for value in options):
        raise Unsupported(f"the primitive {name} has no translation for complex numbers")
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
