"""The verdict on a point depends neither on where the solve began nor on the data's units."""

import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose, assert_array_equal

import jaxnewton as jn

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_compilation")]

COUNT = 40
FACTORS = 10.0 ** np.arange(-12, 13)
T, YEARS = np.linspace(0.2, 6, 20), np.arange(2000.0, 2020)


class Family(NamedTuple):
    solver: Callable[..., Any]
    fun: Callable[..., Any]
    draw: Callable[[np.random.Generator], np.ndarray]
    start: list[float]
    # When the data are multiplied by c, a parameter is multiplied by c to this power;
    powers: list[int]
    # and then gains this many times log(c).
    shifts: Any = 0
    is_likelihood: bool = True


def curve(model, truth, start, powers, solver=jn.least_squares):
    residuals = lambda p, y: model(*p) - y
    squares = lambda p, y: jnp.sum(residuals(p, y) ** 2)
    draw = lambda rng: model(*truth) + rng.normal(0, 0.05, (COUNT, 20))
    fun = residuals if solver is jn.least_squares else squares
    return Family(solver, fun, draw, start, powers, is_likelihood=False)


def line(a, b):
    return a + b * YEARS


def decay(a, k, c):
    return a * jnp.exp(-k * T) + c


def broken_line(place, level, left, right):
    return level + jnp.where(place > T, left, right) * (T - place)


def normal_trend(p, y):
    return jnp.sum(jnp.log(p[2]) + ((y - line(p[0], p[1])) / p[2]) ** 2 / 2)


def gamma(p, y):
    shape, rate = jnp.exp(p)
    return -jnp.sum(shape * p[1] + (shape - 1) * jnp.log(y) - rate * y - gammaln(shape))


def cauchy(p, y):
    return jnp.sum(p[1] + jnp.log1p(((y - p[0]) * jnp.exp(-p[1])) ** 2))


FAMILIES = {
    "line on years": curve(line, [-590, 0.3], [1, 1], [1, 1]),
    "line on years, by minimize": curve(line, [-590, 0.3], [1, 1], [1, 1], jn.minimize),
    "decay": curve(decay, [3, 0.7, 0.5], [1, 1, 1], [1, 0, 1]),
    "decay, by minimize": curve(decay, [3, 0.7, 0.5], [2, 1, 0], [1, 0, 1], jn.minimize),
    "peak": curve(
        lambda a, m, s: a * jnp.exp(-(((T - m) / s) ** 2)), [2, 3, 1], [1, 2.5, 1.5], [1, 0, 0]
    ),
    "broken line": curve(broken_line, [3, 1, -0.2, 0.2], [2.5, 0, -1, 1], [0, 1, 1, 1]),
    "normal trend": Family(
        jn.minimize,
        normal_trend,
        lambda rng: rng.normal(line(-590, 0.3), 1, (COUNT, 20)),
        [10, 0, 3],
        [1, 1, 1],
    ),
    "gamma": Family(
        jn.minimize, gamma, lambda rng: rng.gamma(3, 2, (COUNT, 20)), [0, 0], [0, 0], [0, -1]
    ),
    "Cauchy": Family(
        jn.minimize,
        cauchy,
        lambda rng: 5 + rng.standard_cauchy((COUNT, 20)),
        [4, 0],
        [1, 0],
        [0, 1],
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_refits_and_other_units(name):
    solver, fun, draw, start, powers, shifts, is_likelihood = FAMILIES[name]
    y = np.asarray(draw(np.random.default_rng(zlib.crc32(name.encode()))))
    c = FACTORS[:, None, None]
    units, offsets = c ** np.array(powers), np.log(c) * np.array(shifts)
    starts = np.broadcast_to(units * start + offsets, (len(c), COUNT, len(start)))
    solve = jax.jit(jax.vmap(jax.vmap(lambda x0, y: solver(fun, x0, (y,)))))
    errors_of = lambda fits: (
        jn.standard_errors(fits, dispersion=None if is_likelihood else fits.fun / 10) / units
    )

    fits = solve(starts, c * y)
    x, errors = (fits.x - offsets) / units, errors_of(fits)
    assert_array_equal(fits.status, jn.Status.CONVERGED)
    usual = list(FACTORS).index(1)
    assert np.all(np.abs(x - x[usual]) <= 1e-5 * np.nan_to_num(errors[usual], nan=1))
    assert_allclose(errors, np.broadcast_to(errors[usual], errors.shape), rtol=1e-5)

    refits = solve(np.asarray(fits.x), c * y)
    assert_array_equal(refits.status, jn.Status.CONVERGED)
    assert_allclose(errors_of(refits), errors, rtol=1e-5)
