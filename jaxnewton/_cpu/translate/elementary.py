"""Transcendental functions in plain arithmetic, which vectorises.

Each is good to a few units in the last place. An argument that a formula does not cover goes to the
C library, lane by lane. The series are in Abramowitz and Stegun, chapters 4, 6, 7 and 9.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxnewton._cpu.graph import FLOAT64, Node

_LN2 = math.log(2)
# Leading parts end in zeros, so that their products with whole numbers are exact (Cody and Waite).
_LN2_PARTS = {8: (0.6931471803691238, 1.9082149292705877e-10), 4: (0.693359375, -2.12194440e-4)}
_HALF_PI_PARTS = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
# B2, B4, ...: enough for the asymptotic series of the gamma functions from `_FAR` on.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510, 43867 / 798)
_FAR = 8
# Interpolants at Chebyshev points, lowest power first: of lgamma(2 + z) / z for |z| <= 1/2, and of
# (1 + 2x) exp(x^2) erfc(x) in t = (x - 4) / (x + 4) for x from 0 to 27.3.
_LGAMMA = """
0.42278433509846713 0.3224670334241132 -0.06735230105319563 0.02058080842778338
-0.007385551028935545 0.002890510330865901 -0.0011927539009983087 0.0005096695196526673
-0.00022315497746292723 9.945761692157133e-05 -4.4923727564247656e-05 2.050601970174762e-05
-9.45628851510172e-06 4.3828545383846665e-06 -1.9743106888421067e-06 9.242852225162277e-07
-5.811277768921246e-07 2.7475390051909663e-07
"""
_ERFC = """
1.2329951186255526 -0.13962111684056286 0.015379652102621091 0.0680970542547336 -0.10103906603637362
0.09373283499690535 -0.0663303658110103 0.03716751556105671 -0.016197734065502876
0.005031969765051122 -0.0007577732963739462 -0.00019925553476007838 0.0001506220523230599
-2.4403160497192634e-05 -1.1224293594679385e-05 5.718067004785881e-06 3.006053020270926e-07
-8.356886054802244e-07 6.326381936013846e-08 1.1597564919712835e-07 -7.796210935750394e-09
-1.3952812123042382e-08 -1.907388627007971e-09
"""


def polynomial(x: Node, coefficients: Sequence[Any]) -> Node:
    """The constant comes first. By Estrin's scheme, whose short chains of operations overlap."""
    terms: list[Any] = list(coefficients)
    while len(terms) > 1:
        pairs = (terms[i : i + 2] for i in range(0, len(terms), 2))
        terms, x = [x * pair[1] + pair[0] if pair[1:] else pair[0] for pair in pairs], x * x
    return x.graph.alike(terms[0], x)[0]


def library(name: str, *args: Node) -> Node:
    x = args[0]
    return x.graph.node("call", x.dtype, (x.graph.const(True, np.dtype(bool)), x, *args), name)


def _unless(rare: Node, usual: Node, name: str, *args: Node) -> Node:
    return rare.graph.node("call", usual.dtype, (rare, usual, *args), name, cost=usual.cost + 2)


def in_float64(function: Callable[..., Node]) -> Callable[..., Node]:
    return lambda *args: function(*(arg.to(FLOAT64) for arg in args)).to(args[0].dtype)


def _nearest(x: Node) -> Node:
    return x.graph.apply("roundeven", x)


def _clip(x: Node, low: float, high: float) -> Node:
    x = (x < low).where(low, x)
    return (x > high).where(high, x)


def _format(x: Node) -> tuple[np.dtype, int, int]:
    """The integers of the same width, the bits of the mantissa and the exponent's bias."""
    info = np.finfo(x.dtype)
    return np.dtype(f"i{x.dtype.itemsize}"), int(info.nmant), int(info.maxexp) - 1


def _power_of_two(k: Node) -> Node:
    integers, bits, bias = _format(k)
    return ((k + (2.0**bits + bias)).view(integers) << bits).view(k.dtype)


def _exp_parts(x: Node) -> tuple[Node, Node]:
    """`exp(x)` as `(1 + m) * 2**k`."""
    k, (high, low) = _nearest(x * (1 / _LN2)), _LN2_PARTS[x.dtype.itemsize]
    r, last = x - k * high - k * low, 13 if x.dtype == FLOAT64 else 7
    return r * r * polynomial(r, [1 / math.factorial(i) for i in range(2, last + 1)]) + r, k


def exp(x: Node) -> Node:
    m, k = _exp_parts(x)
    usual = ~(abs(x) > (_format(x)[2] - 2) * _LN2)
    underflows = x < -(_format(x)[2] + 1) * _LN2
    scale = _power_of_two(k)
    return _unless(~(usual | underflows), usual.where(m * scale + scale, 0), "exp", x)


def expm1(x: Node) -> Node:
    m, k = _exp_parts(_clip(x, -50, 50))
    scale = _power_of_two(k)
    return _unless(x > 50, x.eq(0).where(x, m * scale + (scale - 1)), "expm1", x)


def _log_parts(x: Node) -> tuple[Node, Node]:
    """`log(m)` and `k`, where `x = m * 2**k` is positive and `m` is within `sqrt(2)` of 1."""
    integers, bits, bias = _format(x)
    one, lowest, shifter = (int(x.dtype.type(v).view(integers)) for v in (1, 0.5**0.5, 2.0**bits))
    moved = x.view(integers) + (one - lowest)
    m = ((moved & (2**bits - 1)) + lowest).view(x.dtype)
    f, last = m - 1, 21 if x.dtype == FLOAT64 else 9
    s = f / (m + 1)
    # log(m) = 2 atanh(s), and 2s = f - s f.
    tail = s * s * polynomial(s * s, [2 / i for i in range(3, last + 1, 2)])
    return f - s * (f - tail), ((moved >> bits) | shifter).view(x.dtype) - (2.0**bits + bias)


def log(x: Node) -> Node:
    (log_m, k), (high, low) = _log_parts(x), _LN2_PARTS[x.dtype.itemsize]
    outside = x.eq(0).where(-np.inf, x.graph.const(np.nan, x.dtype))
    return (x > 0).where((x < np.inf).where(k * low + log_m + k * high, x), outside)


def log1p(x: Node) -> Node:
    whole = x + 1
    lost = (x - (whole - 1)) / whole
    return whole.eq(1).where(x, log(whole) + (abs(lost) < 1).where(lost, 0))


def tanh(x: Node) -> Node:
    grown = expm1(_clip(x, -20, 20) * 2)
    return grown / (grown + 2)


@in_float64
def power(base: Node, exponent: Node) -> Node:
    log_m, e = _log_parts(base)
    # The exponent's leading bits times e is exact, which saves the digits that exp(b log a) loses.
    leading = (exponent.view(np.int64) & -(2**16)).view(FLOAT64)
    whole, small = _nearest(leading * e), exponent * log_m
    m, k = _exp_parts((leading * e - whole + (exponent - leading) * e) * _LN2 + small)
    usual = (base > 0) & (base < np.inf) & (abs(small) < 4) & (abs(whole) < 1000)
    # The library's 10**2 is exactly 100, which matters to whoever rounds it down.
    usual &= base.ne(_nearest(base)) | exponent.ne(_nearest(exponent)) | base.eq(1)
    scale = _power_of_two(k + whole)
    return _unless(~usual, m * scale + scale, "pow", base, exponent)


def _quarter_turns(k: Node, r: Node) -> tuple[Node, Node, Node]:
    """For the angle `k pi / 2 + r`: the last bits of k, and the sine and the cosine of r."""
    sine, cosine = (
        polynomial(r * r, [(-1) ** i / math.factorial(2 * i + odd) for i in range(1, 9)])
        for odd in (1, 0)
    )
    turns = (k + 1.5 * 2.0**52).view(np.int64)
    return turns, r.eq(0).where(r, r * r * r * sine + r), r * r * cosine + 1


def _in_quadrant(name: str, k: Node, r: Node) -> Node:
    turns, sine, cosine = _quarter_turns(k, r)
    turns += name == "cos"
    is_odd = (turns & 1).ne(0)
    value = is_odd.where(cosine, sine)
    return (
        value / is_odd.where(-sine, cosine)
        if name == "tan"
        else (turns & 2).ne(0).where(-value, value)
    )


def _wave(name: str, x: Node) -> Node:
    k, r = _nearest(x * (2 / math.pi)), x
    for part in _HALF_PI_PARTS:
        r = r - k * part
    return _unless(abs(x) > 1e6, _in_quadrant(name, k, x.eq(0).where(x, r)), name, x)


def _wave_of_pi_times(name: str, x: Node) -> Node:
    within = x - _nearest(x * 0.5) * 2
    k = _nearest(within * 2)
    value = _in_quadrant(name, k, (within - k * 0.5) * math.pi)
    return value.eq(0).where(x * 0 if name == "sin" else 0, value)


sinpi, cospi = (in_float64(functools.partial(_wave_of_pi_times, name)) for name in ("sin", "cos"))
sin, cos, tan = (in_float64(functools.partial(_wave, name)) for name in ("sin", "cos", "tan"))


@in_float64
def erfc(x: Node) -> Node:
    size = _clip(abs(x), 0, 27.3)
    scaled = polynomial((size - 4) / (size + 4), list(map(float, _ERFC.split()))) / (size * 2 + 1)
    # The square of the leading bits is exact, and the rest is too small to need a series.
    leading = (size.view(np.int64) & -(2**27)).view(FLOAT64)
    rest = (leading - size) * (leading + size)
    tail = exp(-(leading * leading)) * (scaled * polynomial(rest, [1, 1, 1 / 2, 1 / 6]))
    return (x < 0).where(2 - tail, tail)


@in_float64
def erf(x: Node) -> Node:
    terms = [2 / math.pi**0.5 * (-1) ** i / (math.factorial(i) * (2 * i + 1)) for i in range(18)]
    far = 1 - erfc(abs(x))
    return (abs(x) < 1).where(x * polynomial(x * x, terms), (x < 0).where(-far, far))


@in_float64
def lgamma(x: Node) -> Node:
    """Below `_FAR`, by the recurrence from within 1/2 of 2; which keeps the zeros at 1 and 2."""
    is_far, whole = x >= _FAR - 0.5, _nearest(x)
    product = whole.eq(0).where(x * (x + 1), whole.eq(1).where(x, 1))
    for k in range(1, _FAR - 2):
        product *= (whole >= k + 2).where(x - k, 1)
    logarithm, z, r = log(is_far.where(x, product)), x - whole, 1 / x
    near = z * polynomial(z, list(map(float, _LGAMMA.split())))
    terms = [b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI, 1)]
    far = (x - 0.5) * (logarithm - 1) + (
        r * polynomial(r * r, terms) + math.log(2 * math.pi) / 2 - 0.5
    )
    value = is_far.where(far, near + (whole < 2).where(-logarithm, logarithm))
    return _unless(x <= 0, value, "lgamma", x)


def _scaled_bessel(order: int, x: Node) -> Node:
    """`exp(-|x|) I(x)`. From 20 on, the asymptotic series reaches full precision."""
    size = abs(x)
    series = [1 / (4**k * math.factorial(k) * math.factorial(k + order)) for k in range(36)]
    ratios = [((2 * k - 1) ** 2 - 4 * order) / (8 * k) for k in range(1, 28)]
    near = polynomial(x * x, series) * exp(-size)
    far = polynomial(1 / size, np.cumprod([(2 * math.pi) ** -0.5, *ratios]).tolist())
    far = far / x.graph.apply("sqrt", size)
    return (size < 20).where(
        *((near * x * 0.5, (x < 0).where(-far, far)) if order else (near, far))
    )


bessel_i0e, bessel_i1e = (in_float64(functools.partial(_scaled_bessel, k)) for k in (0, 1))


def _shifted(x: Node) -> tuple[Node, Node, Node]:
    """Where to sum an asymptotic series for y, the positive one of x and 1 - x.

    With it come the sums of the reciprocals of y, y + 1, ..., y + 7 and of their squares.
    """
    y = (x > 0).where(x, 1 - x)
    # The factors pair up, as (y + k) (y + 7 - k) = u + k (7 - k), and one division serves them all.
    near, u, pair_sum = y < _FAR, y * (y + 7), y * 2 + 7
    a, b, c, d = u, u + 6, u + 10, u + 12
    inverse = 1 / (a * b * (c * d))
    left, right = inverse * (c * d), inverse * (a * b)
    a, b, c, d = left * b, left * a, right * d, right * c
    first = a + b + (c + d)
    squares = (a * a + b * b + (c * c + d * d)) * (pair_sum * pair_sum) - first * 2
    return near.where(y + _FAR, y), near.where(first * pair_sum, 0), near.where(squares, 0)


def _cotangent(x: Node) -> Node:
    """pi cot(pi x), where x is not positive: for the reflection formulas."""
    angle = x.eq(0).where(x, x - _nearest(x)) * math.pi
    return math.pi / _unless(x <= 0, angle, "tan", angle)


@in_float64
def digamma(x: Node) -> Node:
    z, reciprocals, _ = _shifted(x)
    r, terms = 1 / z, [b / (2 * k) for k, b in enumerate(_BERNOULLI, 1)]
    value = log(z) - r * (r * polynomial(r * r, terms) + 0.5) - reciprocals
    return (x > 0).where(value, ((x < 0) & x.eq(_nearest(x))).where(np.nan, value - _cotangent(x)))


@in_float64
def trigamma(x: Node) -> Node:
    z, _, squares = _shifted(x)
    r, cotangent = 1 / z, _cotangent(x)
    value = r * (r * (r * polynomial(r * r, _BERNOULLI) + 0.5) + 1) + squares
    return (x > 0).where(value, cotangent * cotangent + math.pi**2 - value)
