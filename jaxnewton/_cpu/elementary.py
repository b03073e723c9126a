"""Transcendental functions in plain arithmetic, which vectorises.

In float64, XLA computes several of these one element at a time, and the trigamma function by a
long sum. These agree with its own to a few roundings, also on zeros, infinities and NaN. Like them,
they take subnormal numbers for zero.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnewton._cpu.graph import Node

# The first part has trailing zeros, so that its product with an exponent is exact (Cody and Waite).
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_LN2 = math.log(2)
_MANTISSA_BITS, _BIAS = 52, 1023
# Added to a small whole number, this leaves it in the lowest bits.
_SHIFTER = 2.0**_MANTISSA_BITS
# Far past overflow and underflow, and half of it is still a valid exponent.
_MAX_EXPONENT = 2044.0
# B2, B4, ...: enough for the asymptotic series of the gamma functions from `_SHIFT` on.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510, 43867 / 798)
_SHIFT = 8
_MAX_CONSTANTS = 24
_CHEAP = frozenset("abs add convert_element_type max min mul neg select_n square sub".split())


def function_of(node: Node) -> Callable[..., Any]:
    """What computes a node from its operands, which all have one shape."""
    if node.name == "polygamma" and node.operands[0].value == 1:
        return lambda _, x: _trigamma(x)
    if node.name in _GAMMAS:
        return _GAMMAS[node.name]
    if node.name in _FLOAT64 and all(operand.dtype == np.float64 for operand in node.operands):
        return _FLOAT64[node.name]
    compute: Callable[..., Any] = node.compute
    if node.name in _CHEAP or node.dtype.kind != "f":
        return compute
    return lambda *operands: _read_once(compute(*operands))


def constants_in(nodes: Iterable[Node]) -> int:
    """Roughly how many values these functions keep alive in a kernel, beside the nodes' own."""
    return min(_MAX_CONSTANTS, 6 * sum(node.name in (*_FLOAT64, *_GAMMAS) for node in nodes))


def _read_once(value: Array) -> Array:
    """The same value. JAX 0.10 ends a kernel at a costly operation that has several readers."""
    if jax.__version_info__ >= (0, 11):
        return value
    info = jnp.finfo(value.dtype)
    return lax.reduce_precision(value, info.nexp, info.nmant)


def _over(a: Any, b: Array) -> Array:
    return _read_once(a / b)


def _where(condition: Array, chosen: Any, otherwise: Any) -> Array:
    like = chosen if isinstance(chosen, Array) else otherwise
    full = lambda a: a if isinstance(a, Array) else lax.full_like(like, a)
    return lax.select(condition, full(chosen), full(otherwise))


def _clip(x: Array, limit: float) -> Array:
    return _where(lax.gt(lax.abs(x), limit), lax.mul(lax.sign(x), limit), x)


def _nearest(x: Array) -> Array:
    return lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)


def _polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """The constant comes first. By Estrin's scheme, whose short chains of operations overlap."""
    terms: list[Any] = [np.asarray(c, x.dtype) for c in coefficients]
    while len(terms) > 1:
        pairs = (terms[i : i + 2] for i in range(0, len(terms), 2))
        terms = [lax.add(lax.mul(p[1], x), p[0]) if p[1:] else p[0] for p in pairs]
        x = lax.mul(x, x) if len(terms) > 1 else x
    total: Array = terms[0]
    return total


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, np.int64)


def _float(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, np.float64)


def _power_of_two(k: Array) -> Array:
    return _float(lax.shift_left(_bits(lax.add(k, _SHIFTER + _BIAS)), _MANTISSA_BITS))


def _exp_parts(x: Array) -> tuple[Array, Array]:
    """`exp(x)` as `m * 2**k`."""
    k = _nearest(lax.mul(x, 1 / _LN2))
    r = lax.sub(lax.sub(x, lax.mul(k, _LN2_HIGH)), lax.mul(k, _LN2_LOW))
    tail = _polynomial(r, [1 / math.factorial(i) for i in range(2, 14)])
    return lax.add(lax.add(lax.mul(tail, lax.mul(r, r)), r), 1.0), k


def _scaled(m: Array, k: Array) -> Array:
    half = lax.floor(lax.mul(k, 0.5))
    return lax.mul(lax.mul(m, _power_of_two(half)), _power_of_two(lax.sub(k, half)))


@jax.jit
def _exp(x: Array) -> Array:
    limit = _MAX_EXPONENT * _LN2
    return _scaled(*_exp_parts(_where(lax.lt(x, -limit), -limit, _where(x > limit, limit, x))))


@jax.jit
def _log_parts(x: Array) -> tuple[Array, Array]:
    """`log(m)` and `k`, where `x = m * 2**k` is positive and `m` is within `sqrt(2)` of 1."""
    one, lowest = (int(np.float64(v).view(np.int64)) for v in (1, 0.5**0.5))
    moved = lax.add(_bits(x), one - lowest)
    m = _float(lax.add(lax.bitwise_and(moved, 2**_MANTISSA_BITS - 1), lowest))
    biased = lax.shift_right_logical(moved, _MANTISSA_BITS)
    k = _float(lax.bitwise_or(biased, int(np.float64(_SHIFTER).view(np.int64))))
    f = lax.sub(m, 1.0)
    s = _over(f, lax.add(m, 1.0))
    square = lax.mul(s, s)
    # log(m) = 2 atanh(s), and 2s = f - s f.
    tail = lax.mul(square, _polynomial(square, [2 / i for i in range(3, 23, 2)]))
    return lax.sub(f, lax.mul(s, lax.sub(f, tail))), lax.sub(k, _SHIFTER + _BIAS)


@jax.jit
def _log(x: Array) -> Array:
    log_m, k = _log_parts(x)
    regular = lax.add(lax.add(lax.mul(k, _LN2_LOW), log_m), lax.mul(k, _LN2_HIGH))
    outside = _where(lax.eq(x, 0.0), -np.inf, lax.full_like(x, np.nan))
    return _where(lax.gt(x, 0.0), _where(lax.lt(x, np.inf), regular, x), outside)


@jax.jit
def _log1p(x: Array) -> Array:
    whole = lax.add(x, 1.0)
    # What the sum rounded away. The absolute value keeps XLA from simplifying this to zero.
    lost = _over(lax.sub(x, lax.sub(lax.abs(whole), 1.0)), whole)
    return lax.add(_log(whole), _where(lax.is_finite(lost), lost, 0))


@jax.jit
def _logistic(x: Array) -> Array:
    return _over(1.0, lax.add(_exp(lax.neg(x)), 1.0))


@jax.jit
def _pow(base: Array, exponent: Array) -> Array:
    size, b = lax.abs(base), _clip(exponent, 1e300)
    log_m, e = _log_parts(size)
    # The product of the exponent's leading bits with e is exact, which saves the digits that
    # exp(b log a) would lose.
    leading = _float(lax.bitwise_and(_bits(b), -(2**16)))
    exact = lax.mul(leading, e)
    whole = _nearest(exact)
    rest = lax.add(lax.sub(exact, whole), lax.mul(lax.sub(b, leading), e))
    m, k = _exp_parts(_clip(lax.add(lax.mul(rest, _LN2), lax.mul(b, log_m)), _MAX_EXPONENT))
    result = _scaled(m, _clip(lax.add(k, whole), _MAX_EXPONENT))
    extreme = _where((size > 1) == (b > 0), np.inf, lax.full_like(b, 0))
    result = _where((size == 0) | (size == np.inf), extreme, result)
    is_odd = lax.abs(b - 2 * _nearest(b * 0.5)) == 1
    result = _where(is_odd & (_bits(base) < 0), -result, result)
    undefined = ((base < 0) & (size < np.inf) & (_nearest(b) != b)) | (base != base) | (b != b)
    return _where((b == 0) | (base == 1), 1, _where(undefined, np.nan, result))


def _logarithm(x: Array) -> Array:
    return _log(x) if x.dtype == np.float64 else _read_once(lax.log(x))


@jax.jit
def _shifted(x: Array) -> tuple[Array, ...]:
    """Where to sum an asymptotic series, and the polynomial that leads back from there.

    For y, the positive one of x and 1 - x, that is P = y (y + 1) ... (y + 7). With it come the sum
    of the reciprocals of its factors, and that of their squares.
    """
    y = _where(x > 0, x, 1 - x)
    near = y < _SHIFT
    # In u = y (y + 7) the factors pair up.
    u, du = y * (y + 7), 2 * y + 7
    p = u * _polynomial(u, (720, 252, 28, 1))
    inverse = _over(1, p)
    first = _polynomial(u, (720, 504, 84, 4)) * inverse
    second = _polynomial(u, (504, 168, 12)) * inverse
    sums = first * du, (first * first - second) * du * du - 2 * first
    return _where(near, y + _SHIFT, y), _where(near, p, 1), *(_where(near, s, 0) for s in sums)


@jax.jit
def _sine_and_cosine(x: Array) -> tuple[Array, Array]:
    """Of pi x, up to a common sign."""
    angle = (x - _nearest(x)) * math.pi
    sine, cosine = (
        _polynomial(angle * angle, [(-1) ** i / math.factorial(2 * i + odd) for i in range(11)])
        for odd in (1, 0)
    )
    return angle * sine, cosine


@jax.jit
def _lgamma(x: Array) -> Array:
    z, product, _, _ = _shifted(x)
    r = _over(1, z)
    terms = [b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI, 1)]
    stirling = (z - 0.5) * (_logarithm(z) - 1) + r * _polynomial(r * r, terms)
    stirling += math.log(2 * math.pi) / 2 - 0.5
    sine = lax.abs(_sine_and_cosine(x)[0])
    back = _logarithm(_over(product, _where(x > 0, 1, sine * (1 / math.pi))))
    return _where(jnp.isinf(x), np.inf, _where(x > 0, stirling - back, back - stirling))


@jax.jit
def _digamma(x: Array) -> Array:
    z, _, reciprocals, _ = _shifted(x)
    r = _over(1, z)
    terms = [b / (2 * k) for k, b in enumerate(_BERNOULLI, 1)]
    value = _logarithm(z) - r * (0.5 + r * _polynomial(r * r, terms)) - reciprocals
    sine, cosine = _sine_and_cosine(x)
    return _where(x > 0, value, _where(sine == 0, np.nan, value - cosine * (math.pi / sine)))


@jax.jit
def _trigamma(x: Array) -> Array:
    z, _, _, squares = _shifted(x)
    r = _over(1, z)
    value = r * (1 + r * (0.5 + r * _polynomial(r * r, _BERNOULLI))) + squares
    return _where(x > 0, value, lax.square(math.pi / _sine_and_cosine(x)[0]) - value)


_FLOAT64 = {"exp": _exp, "log": _log, "log1p": _log1p, "logistic": _logistic, "pow": _pow}
_GAMMAS = {"lgamma": _lgamma, "digamma": _digamma}
