"""The methods other than the default, against published examples."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax.scipy.stats import gamma
from numpy.testing import assert_allclose
from problems import ALL_METHODS, SAFEGUARDED, name, rosenbrock, status

import jaxnewton as jn
from jaxnewton import Status

LOOSE = jn.Stop(gtol=1e-5, xtol=1e-5, ftol=1e-5)


def cubic(p):
    return (4 - p[1]) ** 3 + (p[0] + 4 * p[1]) ** 2


def saddle(x):
    return x[0] ** 2 + x[1] ** 4 - x[1] ** 2


@pytest.mark.parametrize("jac", [None, "fd"])
def test_damped_fixed_step(jac):
    fun = lambda p: 2 * p[0] ** 2 + p[0] + 2 * p[1] ** 2
    result = jn.minimize(fun, [1, 1], method=jn.FixedStep(0.01), stop=jn.Stop(gtol=1e-3), jac=jac)
    assert (result.nit, status(result)) == (873, Status.GTOL)
    assert_allclose(result.x, [-0.249807, 0.000155], atol=5e-7)


def test_fixed_step_stops_at_an_indefinite_point():
    fun = lambda p: (p[0] - p[1]) ** 3 + (p[0] + 3 * p[1]) ** 2
    result = jn.minimize(fun, [1, 2], method=jn.FixedStep(), stop=LOOSE)
    assert (result.nit, status(result), result.success) == (7, Status.INDEFINITE, False)
    assert_allclose(result.x, [-0.00585938, 0.00195313], atol=1e-8)


@pytest.mark.parametrize(
    ("method", "expected", "steps"),
    [
        (jn.FixedStep(), [-15.9765625, 3.99414062], 9),
        (jn.DFP(step=1.0), [-15.9630806, 3.9907569], 15),
    ],
)
def test_textbook_methods(method, expected, steps):
    result = jn.minimize(cubic, [2, 1], method=method, stop=LOOSE)
    assert result.nit == steps
    assert_allclose(result.x, expected, atol=1e-7)


@pytest.mark.parametrize(
    ("fun", "x0", "expected"),
    [
        (lambda x: (x[0] + x[1] - 1) ** 2, [3.0, 1.0], Status.SINGULAR_STEP),
        (lambda x: x - jnp.log(x), 10.0, Status.NONFINITE_STEP),
    ],
)
def test_fixed_step_keeps_the_last_good_point(fun, x0, expected):
    result = jn.minimize(fun, x0, method=jn.FixedStep())
    assert status(result) is expected
    assert_allclose(result.x, x0)


@pytest.mark.slow
@pytest.mark.parametrize("method", SAFEGUARDED, ids=name)
def test_gamma_fit_on_a_pytree(method):
    data = np.random.default_rng(0).gamma(2.5, 3.0, 500)
    fun = lambda p: -jnp.sum(gamma.logpdf(data, p["shape"], scale=p["scale"]))
    result = jn.minimize(fun, {"shape": 1.0, "scale": 1.0}, method=method)
    shape, _, scale = scipy.stats.gamma.fit(data, floc=0)
    assert result.success
    assert_allclose([result.x["shape"], result.x["scale"]], [shape, scale], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", SAFEGUARDED, ids=name)
def test_offsets_scales_and_float32(method):
    fun = lambda x, factor, offset: factor * rosenbrock(x) + offset
    factors = [1.0, 1e12] if isinstance(method, jn.SmartSearch) else [1.0, 1e12, 1e-12]
    for args in [(1.0, 1e9), *((factor, 0.0) for factor in factors)]:
        result = jn.minimize(fun, [-1.2, 1.0], args, method=method)
        assert result.success, args
        assert_allclose(result.x, 1, atol=1e-6)
    result = jn.minimize(rosenbrock, np.array([-1.2, 1], np.float32), method=method)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ALL_METHODS, ids=name)
def test_no_method_calls_a_non_minimum_a_success(method):
    def fun(x, weights):
        y = x[1]
        return x[0] ** 2 + weights @ jnp.stack([-(y**2), (y - 1) ** 3, jnp.exp(-y), y])

    for weights, x0 in [
        (0, [0, 0]),
        (0, [1, 0]),
        (1, [1, 2]),
        (2, [1, 0]),
        (3, [1, 0]),
        (4, [1, 1]),
    ]:
        result = jn.minimize(fun, x0, (np.eye(5, 4)[weights],), method=method)
        assert not result.success, (weights, x0)


@pytest.mark.slow
def test_newton_cg_leaves_a_saddle_that_the_gradient_cannot_see():
    result = jn.minimize(saddle, [1.0, 0.0], method=jn.NewtonCG())
    assert result.success
    assert_allclose(result.fun, -0.25)
    assert result.hess is result.hess_inv is None


@pytest.mark.slow
def test_smart_search_follows_its_schedule():
    method = jn.SmartSearch(ustep=0.1, power=0.5, u0=0.01)
    result = jn.minimize(lambda x: x**2, 1.0, method=method, history=True)
    u, x = 0.1, 1.0
    for k in (1, 2, 3):
        u = 0.01 + 0.99 * u**0.5
        x -= 2 * x / (2 + 1 / u - 1)
        assert_allclose([result.history.shift[k], result.history.x[k]], [1 / u - 1, x])
    assert result.success


def test_smart_search_lowers_u_by_the_mirror_map():
    result = jn.minimize(lambda x: x - jnp.log(x), 10.0, method=jn.SmartSearch(), history=True)
    u = 1.0
    while 10 - 0.9 / (0.01 + 1 / u - 1) <= 0:
        u = 1 - (1e-4 + (1 - 1e-4) * (1 - u) ** 0.5)
    assert_allclose(result.history.shift[1], 1 / u - 1)
