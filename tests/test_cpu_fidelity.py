"""Machine code gives the values that the program states, or it steps aside and says why."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal
from test_cpu_primitives import LAYOUTS, ROLLED, translated

import jaxnewton as jn
from jaxnewton._cpu.graph import Unsupported
from jaxnewton._cpu.translate.table import RULES, rule_for

X = np.linspace(0, 10, 40)


def test_a_function_applied_at_an_index(monkeypatch, caplog):
    monkeypatch.setenv("JAXNEWTON_EXPLAIN", "1")
    fun = lambda p, y: jnp.sum((y.at[2].apply(jnp.sqrt) - p) ** 2)
    assert_allclose(jn.minimize(fun, 0.0, (np.array([1.0, 4, 9]),)).x, 8 / 3)
    assert "scatter has no translation with update_jaxpr" in caplog.text


def test_a_quotient_that_picks_a_bin():
    day = np.arange(98.0)
    fun = lambda p, day, width, y: jnp.sum((p[(day / width).astype(int)] - y) ** 2)
    fit = jn.minimize(fun, np.ones(2), (day, 49.0, np.where(day < 49, 0.0, 100)))
    assert_allclose(fit.x, [0, 100], atol=1e-9)


def test_the_largest_x_over_itself_is_one():
    x, curve = np.arange(50.0), lambda x, a, b: a * np.sqrt(1 - x / x.max()) + b
    assert_allclose(jn.curve_fit(curve, x, curve(x, 2, 1))[0], [2, 1])


@pytest.mark.parametrize("style", LAYOUTS)
def test_quotients_and_whole_powers_are_exact(style):
    a = np.arange(1.0, 200)[:, None] * np.arange(9)
    assert_array_equal(translated(lambda a: a / a[1], style, a)[0], a / a[:, 1:2])
    powers = translated(lambda a: a[1] ** (a / a[1] // 2), style, a)[0]
    assert_array_equal(powers, a[:, 1:2].astype(int) ** (np.arange(9) // 2))


def test_a_root_on_its_branch_cut():
    curve = lambda p: p[0] * jnp.exp(jnp.sqrt((p[1] + 0j) ** 2 - 16) * X / 10).imag
    y = 2 * np.sin(15**0.5 * X / 10)
    assert_allclose(jn.least_squares(lambda p: curve(p) - y, np.array([1.5, -1.2])).x, [2, -1])


def test_a_circuit_at_zero_hertz():
    """A capacitor's impedance is infinite there, and the admittance of its branch is 0."""
    admittance = lambda w: 1 / (1 / (0.5j * w) / 2 + 3)
    w = X[None].copy()
    expected = 1j * w / (1 + 3j * w)
    assert_allclose(translated(admittance, ROLLED, w)[0], expected)
    fit = jn.least_squares(
        lambda p, w: p[0] * admittance(w) + p[1] - 2 * expected[0] - 1, np.ones(2), (X,)
    )
    assert_allclose(fit.x, [2, 1])


@pytest.mark.parametrize(
    "function, reason",
    [
        (lambda a: a.at[1].apply(jnp.exp), "update_jaxpr"),
        (lambda a: jnp.dot(a, a, precision="BF16_BF16_F32"), "precision"),
        (lambda a: lax.exp(a, accuracy=lax.Tolerance(atol=0.1)), "accuracy"),
        (lambda a: lax.exp(a + 1j, accuracy=lax.Tolerance(atol=0.1)), "accuracy"),
        (lambda a: lax.linalg.qr(a[None], pivoting=True)[1], "pivoting"),
        (lambda a: jnp.dot(a, a, preferred_element_type="f2").astype("f4"), "float16"),
    ],
)
def test_a_parameter_that_changes_the_value_is_refused(function, reason):
    with pytest.raises(Unsupported, match=reason):
        translated(function, ROLLED, np.ones((1, 3), np.float32))


def test_every_rule_refuses_a_parameter_that_a_later_jax_may_add():
    (equation,) = jax.make_jaxpr(lax.neg)(1.0).eqns
    for name in RULES:
        later = equation.replace(primitive=jax.extend.core.Primitive(name), params={"new": None})
        with pytest.raises(Unsupported, match=f"{name} has no translation with new=None"):
            rule_for(later)
