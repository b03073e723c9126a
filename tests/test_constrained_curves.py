"""`curve_fit(constraints=)` against SciPy's fit of a model with the constraint written in."""

import math
import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.optimize
from compiling import compilations
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, OptimizeWarning

import jaxnewton as jn
from jaxnewton._curve_fit import chunks

pytestmark = [
    pytest.mark.usefixtures("quick_compilation"),
    pytest.mark.filterwarnings("error::UserWarning"),
]
slow = pytest.mark.slow

T, START = np.linspace(0, 4, 14), (0.5, 0.2, 2.0)
WHOLE = jn.Constraint(lambda p: p[0] + p[1], 1, 1)


def mixture(t, a, b, rate):
    return a * np.exp(-rate * t) + b


def in_python(t, a, b, rate):
    return np.array([a * math.exp(-rate * each) + b for each in t])


CUBE = np.random.default_rng(0).normal(mixture(T, 0.7, 0.3, 1.3), 0.02, (2, 3, 14))
Y = CUBE[0, 0]


def substituted(y, total=1, t=T, **options):
    """With b replaced by `total - a`."""
    f = lambda t, a, rate: mixture(t, a, total - a, rate)
    (a, rate), pcov = scipy.optimize.curve_fit(f, t, y, (0.5, 2), ftol=1e-14, xtol=1e-14, **options)
    moves = np.array([[1, 0], [-1, 0], [0, 1]])
    return np.array([a, total - a, rate]), moves @ pcov @ moves.T


def assert_same(found, expected, rtol=1e-6):
    assert_allclose(found[0], expected[0], rtol=rtol)
    assert_allclose(found[1], expected[1], rtol=100 * rtol)


@pytest.mark.parametrize(
    "constraints",
    [
        WHOLE,
        pytest.param([LinearConstraint([1, 1, 0], 1, 1)], marks=slow),
        pytest.param({"type": "eq", "fun": lambda p: np.sum(p[:2]) - 1}, marks=slow),
    ],
)
def test_shares_that_sum_to_one(constraints):
    found = jn.curve_fit(mixture, T, Y, START, constraints=constraints)
    assert_same(found, expected := substituted(Y))
    fit = pickle.loads(pickle.dumps(found)).fit
    assert_allclose(jn.covariance(fit), expected[1], rtol=1e-4)
    assert jn.summary(fit).dof == 12
    plt.switch_backend("Agg")
    band = jn.plot.curve(mixture, fit, T, Y).collections[-1].get_paths()[0].vertices
    plt.close("all")
    fall = np.exp(-expected[0][2] * 4)
    slopes = np.array([fall, 1, -4 * expected[0][0] * fall])
    widths = [np.ptp(band[band[:, 0] == t, 1]) for t in (0, 4)]
    assert_allclose(widths, [0, 2 * 2.178813 * (slopes @ expected[1] @ slopes) ** 0.5], atol=1e-6)


def test_a_loop_notices_what_has_changed_and_compiles_nothing():
    weights, traces = np.ones(2), []

    def fit(total, offset):
        def weighted(p):
            traces.append(isinstance(p, jax.core.Tracer))
            return p[:2] @ weights + offset

        found = jn.curve_fit(
            mixture, T, Y, START, constraints=jn.Constraint(weighted, total, total)
        )
        assert_same(found, substituted(Y, (total - offset) / weights[0]))

    fit(1.0, 0.01)
    traces.clear()
    fit(1.02, 0.01)
    assert not any(traces)
    fit(1.0, 0.02)
    with compilations() as compiled:
        fit(1.0, 0.03)
        weights *= 1.01
        fit(1.0, 0.03)
    assert not compiled


@slow
def test_a_change_that_shows_only_near_the_solution():
    for penalty in (0.01, 0.02):
        total = lambda p, penalty=penalty: p[0] + p[1] + jnp.where(p[2] < 1.9, penalty, 0)
        found = jn.curve_fit(mixture, T, Y, START, constraints=jn.Constraint(total, 1, 1))
        assert_same(found, substituted(Y, 1 - penalty))


@pytest.mark.parametrize("jac", [None, pytest.param("fd", marks=slow)])
def test_a_batch_in_chunks_with_gaps_and_sides_of_its_own(jac, monkeypatch):
    monkeypatch.setattr(chunks, "_CHUNK_MEMBERS", 4)
    cube, totals = CUBE.copy(), np.array([0.98, 1, 1.02])
    cube[1, 2, 3:6] = np.nan
    each = [
        jn.Constraint(lambda p: p[0] + p[1], totals, totals),
        jn.Constraint(lambda p: p, upper=9),
    ]
    found = jn.curve_fit(mixture, T, cube, START, jac=jac, nan_policy="omit", constraints=each)
    for i in np.ndindex(2, 3):
        expected = substituted(cube[i], totals[i[1]], nan_policy="omit")
        assert_same([a[i] for a in found], expected, 1e-5)
    assert found.fit.multipliers[1].shape == (2, 3, 3) and not found.fit.multipliers[1].any()


@slow
def test_a_parameter_on_its_bound():
    """As without constraints, `pcov` lets the bound go."""
    options = {"p0": (0.5, 0.2, 1), "bounds": (0, [9, 9, 1.1])}
    expected = scipy.optimize.curve_fit(mixture, T, Y, **options)
    idle = jn.Constraint(WHOLE.fun, upper=5)
    assert_same(jn.curve_fit(mixture, T, Y, constraints=idle, **options), expected, 1e-5)
    f = lambda t, a, rate: mixture(t, a, 1 - a, rate)
    popt, pcov = scipy.optimize.curve_fit(f, T, Y, (0.5, 1), bounds=(0, [9, 1.1]))
    found = jn.curve_fit(mixture, T, Y, constraints=WHOLE, **options)
    assert_same((found[0][::2], found[1][::2, ::2]), (popt, pcov), 1e-5)
    assert_allclose(found[1][1], -found[1][0])


@slow
def test_counts_and_a_robust_loss():
    """Poisson counts with a known total are multinomial."""
    counts, cells = np.array([12, 30, 8]), lambda _, *shares: 50 * np.stack(shares)
    whole = jn.Constraint(np.sum, 1, 1)
    popt, pcov = jn.curve_fit(
        cells, None, counts, [0.3] * 3, likelihood="poisson", constraints=whole
    )
    assert_same((popt, pcov), (p := counts / 50, (np.diag(p) - np.outer(p, p)) / 50))
    y, loss = Y + (T[5] == T), {"loss": "soft_l1", "f_scale": 0.03}
    found = jn.curve_fit(mixture, T, y, START, constraints=WHOLE, **loss)
    assert_allclose(found[0], substituted(y, method="trf", gtol=1e-14, **loss)[0], rtol=1e-5)


@slow
def test_a_model_and_a_constraint_in_python():
    whole = jn.Constraint(lambda p: math.fsum(p[:2]), 1, 1)
    with pytest.warns(UserWarning, match="cannot be traced by JAX"):
        assert_same(jn.curve_fit(mixture, T, Y, START, constraints=whole), substituted(Y), 1e-5)
    for y in (Y, jnp.asarray(Y, jnp.float32)):
        found = jn.curve_fit(in_python, T, y, START, jac="fd", constraints=WHOLE)
        assert_same(found, substituted(Y), 1e-5)


@slow
def test_under_jit_and_grad():
    def fit(y, total):
        return jn.curve_fit(
            mixture, T, y, START, constraints=jn.Constraint(WHOLE.fun, total, total)
        )

    popt, pcov = jax.jit(fit)(jnp.asarray(CUBE), jnp.array([0.98, 1, 1.02]))
    assert_same((popt[1, 2], pcov[1, 2]), substituted(CUBE[1, 2], 1.02))
    slope = (substituted(Y, 1.001)[0] - substituted(Y, 0.999)[0]) / 0.002
    assert_allclose(jax.jacfwd(lambda total: fit(Y, total)[0])(1.0), slope, rtol=1e-3)
    closing = lambda total: jn.Constraint(lambda p: p[0] + p[1] - total, 0, 0)
    rate = lambda total: jn.curve_fit(mixture, T, Y, START, constraints=closing(total))[0][2]
    assert_allclose(jax.grad(rate)(1.0), slope[2], rtol=1e-3)


@slow
def test_an_equality_stands_in_for_a_point():
    with pytest.warns(OptimizeWarning, match="too few"):
        popt, _ = jn.curve_fit(
            mixture, T[3::9], mixture(T[3::9], 0.7, 0.3, 1.3), START, constraints=WHOLE
        )
    assert_allclose(popt, [0.7, 0.3, 1.3])


def test_failures_and_refusals():
    with pytest.raises(RuntimeError, match=r"not found.*constraints"):
        jn.curve_fit(mixture, T, Y, (0.1, 0.1, 0.1), bounds=(0, 0.4), constraints=WHOLE)
    for options, text in [
        ({"constraints": WHOLE, "shared": "rate"}, "with shared or sigma_x"),
        ({"constraints": WHOLE, "sigma_x": 0.1}, "with shared or sigma_x"),
        ({"constraints": jn.Constraint(WHOLE.fun, np.ones(5))}, "lower side of constraints"),
        ({"constraints": [jn.Constraint(WHOLE.fun, 2, 1)]}, r"constraints\[0\] has the lower"),
    ]:
        with pytest.raises(ValueError, match=text):
            jn.curve_fit(mixture, T, CUBE, START, **options)
