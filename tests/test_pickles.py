"""What earlier releases pickled opens whole, and works with today's functions."""

import dataclasses
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxnewton as jn

DATA = Path(__file__).parent / "data"


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((DATA / "second_release.pickle").read_bytes())


@pytest.fixture(scope="module")
def third():
    return pickle.loads((DATA / "third_release.pickle").read_bytes())


@pytest.mark.parametrize(
    "name", ["result_0.1.0", "second_release", "third_release", "fourth_release"]
)
def test_unpickling_may_be_the_first_import(name):
    script = f"import pickle; print(pickle.load(open({str(DATA / name)!r} + '.pickle', 'rb')))"
    shown = subprocess.check_output([sys.executable, "-c", script], cwd=DATA.parents[1], text=True)
    assert "Result: CONVERGED" in shown


def test_curves_and_their_summary(third):
    """Lines through (0, 1), (1, 3) and (2, 4): with errors of 2, without, and in a batch."""
    inverse = np.array([[5, -3], [-3, 3]]) / 6
    for name, dispersion in (("curve", 4), ("repeated", 1 / 6)):
        popt, pcov = third[name]
        assert_allclose(popt, [7 / 6, 3 / 2])
        assert_allclose([pcov, jn.covariance(third[name].fit)], [dispersion * inverse] * 2)
    assert_allclose(jn.summary(third["curve"]).loglik, -1.5 * np.log(8 * np.pi) - 1 / 48)
    assert_allclose(third["batch"].fit.x[1], [7 / 3, 3])
    assert third["summary"].to_dict()["name"] == ["a", "b"] and "0.2887" in repr(third["summary"])


def test_masked_robust_and_mixed_fits(third):
    assert jn.summary(third["masked"]).dof == 1
    assert_allclose(jn.standard_errors(third["masked"])[1], 12**-0.5)
    assert_allclose(third["robust"].x, 1 / 4)  # Huber's centre of 0, 0, 0, 0 and 100.
    assert "huber" in repr(jn.summary(third["robust"]))
    assert repr(third["mixed_summary"]) == repr(jn.summary(third["mixed"]))
    assert third["mixed"][0].message.startswith("Converged")
    assert third["minima"].counts.sum() == 3 and third["newt"].f == 1
    assert third["bounds"] == jn.Bounds(0, 9)
    assert jax.tree.structure(third["optax"]) == jax.tree.structure(jn.optax.newton().init(1.0))


def test_constrained_and_global_fits():
    stored = pickle.loads((DATA / "fourth_release.pickle").read_bytes())
    p = np.array([0.2, 0.5, 0.3])  # Of 100 counts.
    assert_allclose(jn.covariance(stored["shares"]), (np.diag(p) - np.outer(p, p)) / 100, rtol=1e-6)
    assert_allclose(stored["shares"].multipliers, -100)
    assert "Active constraints" in repr(stored["summary"])
    assert stored["constraint"] == jn.Constraint(np.sum, 1, 1)
    # Parallel lines through (0, 1), (1, 3) and (2, 4), and 1 higher; and the mean of 1, 3 and 4.
    assert_allclose(stored["shared"][0], [[7 / 6, 3 / 2], [13 / 6, 3 / 2]])
    assert jn.summary(stored["shared"].fit).dof == 3
    assert_allclose(jn.covariance(stored["counts"].fit), 8 / 9)
    assert "Poisson" in repr(jn.summary(stored["counts"].fit))
    # Three points on y = 1 + x, with errors of 1 in both.
    assert_allclose(stored["errors_in_x"].fitted_x, [0, 1, 2], atol=1e-9)
    assert_allclose(jn.standard_errors(stored["errors_in_x"].fit)[1], 1)


def test_a_least_squares_fit(stored):
    fit = stored["line"]  # Through (0, 1), (1, 3) and (2, 4), with a bound and history.
    assert type(fit) is jn.Result
    assert all(hasattr(fit, field.name) for field in dataclasses.fields(jn.Result))
    assert_allclose(fit.residuals, [1 / 6, -1 / 3, 1 / 6])
    assert fit.history.fun.shape == (21,) and fit.active_mask["slope"] == 0
    assert_allclose(jn.standard_errors(fit)["slope"], 12**-0.5)
    assert_allclose(jax.jit(jn.covariance)(fit), np.array([[5, -3], [-3, 3]]) / 36)
    assert "+- 0.2887" in repr(fit) and "0.2887" in repr(jn.summary(fit))
    assert_allclose(jn.summary(fit).loglik, -1.5 * (np.log(2 * np.pi / 18) + 1))


def test_a_likelihood(stored):
    fit = stored["rate"]  # The minimum of 4 exp(x) - 16 x.
    assert_allclose([fit.x, jn.standard_errors(fit)], [np.log(4), 0.25])
    assert "CONVERGED" in repr(fit)
    assert_allclose(jn.summary(fit).loglik, 16 * np.log(4) - 16)


def test_a_mixed_model(stored):
    fit, effects = stored["mixed"]  # Three pairs with means 2, 5 and 11, and known noise 2.
    assert_allclose(effects.x, 6 + 12 / 14 * np.array([-4, -1, 5]), rtol=1e-6)
    assert effects.message == "The mode was found." and (effects.standard_errors > 0).all()
    assert_allclose(jn.standard_errors(fit)["mean"], (14 / 3) ** 0.5, rtol=1e-4)
    assert "CONVERGED" in repr(fit) and "Effects" in repr(effects)
    assert "Random effects" in repr(jn.summary((fit, effects)))


def test_options(stored):
    assert stored["bounds"] == jn.Bounds({"slope": 0}, 5)
    assert stored["stop"] == jn.Stop(gtol=1e-3, tol10=0.5)
    newtons = [jn.Newton(max_half=7), jn.SmartSearch(power=0.25), jn.FixedStep(0.5)]
    assert stored["methods"] == [*newtons, jn.NewtonCG(max_half=9), jn.BFGS(), jn.DFP(step=1.0)]
    assert jn.minimize(jnp.cosh, 1.0, method=stored["methods"][0], stop=stored["stop"]).success
