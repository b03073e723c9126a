"""Equinox modules as parameters: what is not floating-point in them is a constant."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxnewton as jn

pytestmark = pytest.mark.usefixtures("quick_compilation")

T = np.linspace(1, 2, 12)
GROUP = np.arange(12) % 2
Y = (2 + GROUP) * T**2.3
DESIGN = np.eye(2)[GROUP] * T[:, None] ** 2
HEIGHTS, SQUARES = np.linalg.lstsq(DESIGN, Y)[:2]
ERRORS = np.sqrt(np.diag(np.linalg.inv(DESIGN.T @ DESIGN)) * SQUARES / 10)


class Power(eqx.Module):
    power: int
    group: jax.Array
    heights: jax.Array
    link: object = jnp.positive

    def __call__(self, t):
        return self.link(self.heights[self.group]) * t**self.power


def start(height=1.0, power=2):
    return Power(power, jnp.asarray(GROUP), jnp.full(2, height))


def residuals(model):
    return model(T) - Y


def squares(model):
    return jnp.sum(residuals(model) ** 2)


def test_integers_indices_and_functions_stay_as_they_are():
    for fit in (jn.minimize(squares, start()), jn.least_squares(residuals, start())):
        assert type(fit.x.power) is int and fit.x.power == 2
        assert_array_equal(fit.x.group, GROUP)
        assert_allclose(fit.x(T), DESIGN @ HEIGHTS)
        assert fit.hess.shape == (2, 2) and fit.jac.power is None


def test_errors_and_reports_cover_the_parameters_alone():
    fit = jn.least_squares(residuals, start())
    assert_allclose(jn.standard_errors(fit).heights, ERRORS)
    assert_allclose(jn.standard_errors(fit, of=lambda model: model(1.0)[:2]), ERRORS)
    for text in (repr(fit), str(jn.summary(fit)), fit._repr_html_()):
        assert "heights[1]" in text and "power" not in text
    unused = jn.least_squares(lambda model: model.heights[0] - Y, start())
    assert "x.heights[1]" in unused.message


@pytest.mark.slow
def test_profiles():
    lower, upper = jn.profile_intervals(residuals, jn.least_squares(residuals, start()))
    # Student's t with 10 degrees of freedom.
    assert_allclose(upper.heights - lower.heights, 2 * 2.228139 * ERRORS, rtol=1e-4)


@pytest.mark.slow
def test_under_transformations():
    @eqx.filter_jit
    @eqx.filter_grad
    def slope(scale, model):
        return jn.minimize(lambda m: jnp.sum((m(T) - scale * Y) ** 2), model).x.heights[0]

    assert_allclose(slope(jnp.ones(()), start()), HEIGHTS[0])


def test_many_starts():
    starts = [start(1.0), start(5.0), start(-3.0)]
    for given in (starts, eqx.filter_vmap(start)(jnp.array([1.0, 5.0, -3.0]))):
        best, results = jn.multistart(squares, given)
        assert_allclose(best.x(T), DESIGN @ HEIGHTS)
        minima = jn.distinct_minima(results)
        assert minima.counts.tolist() == [3] and minima.x.power == 2
    with pytest.raises(ValueError, match="starts has modules that differ"):
        jn.multistart(squares, [start(power=2), start(power=3)])


def test_integers_elsewhere_are_still_parameters():
    fun = lambda p: (p["a"] - 0.5) ** 2 + jnp.sum((p["b"] - 0.5) ** 2) + squares(p["model"])
    fit = jn.minimize(fun, {"a": 1, "b": [1, 2], "model": start()})
    assert_allclose([fit.x["a"], *fit.x["b"]], 0.5)
    assert fit.x["model"].power == 2


def test_where_constants_are_not_handled_they_are_refused():
    with pytest.raises(TypeError, match=r"params\.power .* eqx\.partition"):
        jn.optax.newton().init(start())
