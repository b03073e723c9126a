"""What SciPy's `curve_fit` fits or accepts, ours does too; and no answer is silently wrong."""

import functools
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from compiling import HAS_NATIVE_PATH
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from scipy.optimize import OptimizeWarning
from test_black_boxes import assert_as_scipy

import jaxnewton as jn
from benchmarks import drop_in
from benchmarks.black_boxes import Counted

pytestmark = [
    pytest.mark.usefixtures("quick_compilation"),
    pytest.mark.filterwarnings("ignore:The model cannot be compiled", "ignore::RuntimeWarning"),
]
slow = pytest.mark.slow
X = np.linspace(0, 10, 40)


def wiggle(m):
    return np.cos(np.arange(m))


def decay(x, a, k):
    return a * np.exp(-k * x)


def stretched(x, a, T, b):
    return a * np.exp(-((x / T) ** b))


def planck(nu, T):
    with np.errstate(over="ignore"):  # The overflow is the point of this model.
        return 1.4725e-50 * nu**3 / (np.exp(4.8e-11 * nu / T) - 1)


def peak(x, a, mid, width):
    return a * np.exp(-((x - mid) ** 2) / (2 * width**2))


Y = decay(X, 3, 0.5) + 0.02 * wiggle(40)


def test_a_mended_helper_of_jac_is_noticed():
    column = lambda x, a, k: 0 * x
    jac = lambda x, a, k: np.stack([np.exp(-k * x), column(x, a, k)], 1)
    with warnings.catch_warnings(action="ignore"):
        jn.curve_fit(decay, X, Y, (3, 0.5), jac=jac)
    column = lambda x, a, k: -x * decay(x, a, k)
    assert_as_scipy(jn.curve_fit(decay, X, Y, (3, 0.5), jac=jac), decay, X, Y, (3, 0.5))
    factor = 2.0
    scaled = lambda x, a, k: jac(x, a, k) * factor
    with warnings.catch_warnings(action="ignore"), pytest.raises((RuntimeError, AssertionError)):
        assert_as_scipy(jn.curve_fit(decay, X, Y, (3, 0.5), jac=scaled), decay, X, Y, (3, 0.5))
    factor = 1.0
    assert_as_scipy(jn.curve_fit(decay, X, Y, (3, 0.5), jac=scaled), decay, X, Y, (3, 0.5))


def test_two_models_through_one_decorator():
    decorate = lambda f: functools.wraps(f)(lambda *args: f(*args))
    for degree, f in enumerate(
        [lambda x, a, b: a + b * x, lambda x, a, b, c=0.0: a + b * x + c * x * x], 1
    ):
        assert_allclose(jn.curve_fit(decorate(f), X, Y)[0], np.polyfit(X, Y, degree)[::-1])


def test_a_start_that_could_be_read_two_ways():
    sine = lambda t, a, w: a * np.sin(w * t)
    a, w = np.array([1.0, 2.0]), np.array([3.0, 5.0])
    y = sine(X, a[:, None], w[:, None])
    with pytest.raises(ValueError, match="p0 has 2 arrays"):
        jn.curve_fit(sine, X, y, (a, w))
    assert_allclose(jn.curve_fit(sine, X, y, [[1.1, 3], [2.2, 5]])[0], [[1, 3], [2, 5]])
    cube = np.stack([y] * 3)
    assert_allclose(
        jn.curve_fit(sine, X, cube, (a + 0 * cube[..., 0], w + 0 * cube[..., 0]))[0][2],
        [[1, 3], [2, 5]],
    )


def test_a_batch_warns_if_leaving_points_out_would_change_the_model():
    ys = np.stack([Y, np.where(X > 0, Y, np.nan)])
    with pytest.warns(UserWarning, match=r"x\[0\]") as caught:
        jn.curve_fit(lambda t, a, k: decay(t - t[0], a, k), X, ys, nan_policy="omit")
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        jn.curve_fit(decay, X, ys, nan_policy="omit")


@pytest.mark.parametrize("transform", [lambda f: f, pytest.param(jax.jit, marks=slow)])
def test_a_multiplier_is_checked_against_values(transform):
    data = np.array([3.1, 3.4, 3.6, 3.9, 4, 4.3, 4.8, 5.2, 6.1, 7.5, 9.8, 16])

    def fun(p, data):
        z, shape = (data - p[0]) / p[1], jnp.where(p[2] == 0, 1, p[2])
        log_t = jnp.where(p[2] == 0, -z, -jnp.log1p(shape * z) / shape)
        return -jnp.sum((p[2] + 1) * log_t - jnp.exp(log_t) - jnp.log(p[1]))

    solve = transform(
        lambda data: jn.minimize(fun, [4.0, 1, 0], data, bounds=jn.Bounds([None, 0.01, 0]))
    )
    fit = solve(data)
    assert fit.success
    assert_allclose(fit.x, [4.0433, 1.1243, 0.7180], atol=1e-4)
    light = np.linspace(3, 5, 12)  # Its shape is truly held at 0, where the fit is Gumbel's.
    held = jn.minimize(
        lambda p: fun(p, light) + 20 * p[2], [4.0, 1, 0.1], bounds=jn.Bounds([None, 0.01, 0])
    )
    assert held.success
    assert_allclose(held.x, [*stats.gumbel_r.fit(light), 0], rtol=1e-6)


NU = np.logspace(10, 14, 9)
DOSES = np.append(0, np.logspace(-2, 2, 11))
NEAR = np.linspace(1, 2, 100)
LINE = [0.01, 0.03, 0.55, 2.40, 4.01, 2.43, 0.52, 0.06, -0.01]
TEXTBOOK = {
    "a far tail": (
        lambda x, mid, rate: 1 / (1 + np.exp(-rate * (x - mid))),
        np.array([0.0, 998, 999, 1000, 1001, 1002]),
        [0, 0.1, 0.27, 0.5, 0.73, 0.9],
        (1000, 0.5),
    ),
    "Planck": (planck, NU, planck(NU, 2.725) * (1 + 0.01 * wiggle(9)), (10,)),
    "stretched": (stretched, X, stretched(X, 2, 3, 0.7) + 0.01 * wiggle(40), (1.5, 2, 2)),
    "a dose of zero": (
        lambda t, a, d, c, b: d + (a - d) / (1 + (t / c) ** b),
        DOSES,
        1 / (1 + DOSES**0.8) + 0.01 * wiggle(12),
        (1, 0.1, 2, 2.5),
    ),
    "a tiny peak": (
        peak,
        NEAR,
        1.2e-15 * (peak(NEAR, 1, 1.4, 0.11) + 0.08 * wiggle(100)),
        (1, 1.5, 0.1),
    ),
}


@pytest.mark.parametrize("name", TEXTBOOK)
def test_textbook_curves(name):
    assert_as_scipy(jn.curve_fit(*TEXTBOOK[name]), *TEXTBOOK[name])


def test_members_whose_derivative_is_nan_are_fitted_beside_the_others():
    ys = np.random.default_rng(0).normal(
        stretched(X, 2, 3, np.tile([[0.7], [2.6]], (100, 1))), 0.01
    )
    popt, pcov = found = jn.curve_fit(stretched, X, ys, (1.5, 2, 2.5))
    assert found.fit.success.all()
    for i in (0, 1):
        assert_as_scipy((popt[i], pcov[i]), stretched, X, ys[i], (1.5, 2, 2.5))
    assert_allclose(found.fit.residuals[4], stretched(X, *popt[4]) - ys[4], atol=1e-12)


@slow
def test_minimize_takes_differences_where_autodiff_is_nan():
    model = lambda p: p[0] * jnp.exp(-((X / p[1]) ** p[2]))
    truths = np.array([[2, 3, 0.7], [2, 3, 2.6], [1, 2, 1.2]])
    solve = lambda y: jn.minimize(lambda p: jnp.sum((model(p) - y) ** 2), [1.5, 2, 2.5])
    ys = jax.vmap(model)(truths)
    for fits, expected in ((jax.vmap(solve)(ys), truths), (solve(ys[0]), truths[0])):
        assert fits.success.all()
        assert_allclose(fits.x, expected, rtol=1e-5)
    jitted = jax.jit(solve)(ys[0])
    assert not jitted.success and 'jac="fd"' in jitted.message and "limit" not in jitted.message


@pytest.mark.parametrize("centre", [656.3, 1.7e9])
def test_a_narrow_peak_far_from_zero(centre):
    density, x = lambda x, *p: p[0] * stats.norm.pdf(x, *p[1:]), np.linspace(-0.4, 0.4, 9)
    popt, pcov = jn.curve_fit(density, centre + x, LINE, (0.8, centre + 0.03, 0.12))
    assert_as_scipy((popt - [0, centre, 0], pcov), density, x, LINE, (0.8, 0.03, 0.12))


@slow
@pytest.mark.parametrize("method", ["LSODA", "RK23"])
def test_a_noisy_ode_solver(method):
    def model(t, a, b, method=method, **tolerances):
        flow = lambda t, u: [u[1], a * u[0] + b * u[1]]
        return integrate.solve_ivp(flow, (0, 10), [5e-4, 0.2], method, t, **tolerances).y[0]

    t = np.linspace(0, 10, 100)
    exact = functools.partial(model, method="DOP853", rtol=1e-11, atol=1e-13)
    for y in np.random.default_rng(0).normal(exact(t, -2, -0.3), 0.01, (4, 100)):
        popt, pcov = jn.curve_fit(counted := Counted(model), t, y, (-1.5, -0.2))
        best, covariance = scipy.optimize.curve_fit(exact, t, y, (-2, -0.3))
        errors = np.sqrt(np.diag(covariance))
        assert (np.abs(popt - best) < errors / 2).all() and counted.calls <= 250
        assert_allclose(np.sqrt(np.diag(pcov)), errors, rtol=0.15)


def test_a_corner_on_a_data_point_is_found():
    """With the corner fixed at x = 4 the fit is linear."""
    x, y = np.arange(9.0), np.array([1.6, 0.8, 2.3, 2.8, 2.4, 6.8, 8.8, 12.2, 15.2])
    with pytest.warns(OptimizeWarning, match="kink"):
        found = jn.curve_fit(
            lambda x, a, b, c, d: np.maximum(a * x + b, c * x + d), x, y, (1, 0, 2, -5)
        )
    design = np.column_stack([np.ones(9), np.minimum(x - 4, 0), np.maximum(x - 4, 0)])
    assert_allclose(2 * found.fit.fun, np.linalg.lstsq(design, y)[1][0], rtol=1e-9)
    assert not found.fit.success and np.isfinite(found[1]).all()


def test_members_on_a_curved_kink_are_no_worse_than_scipys():
    recovery = lambda x, a, b, T: abs(a - b * np.exp(-x / T))
    ys = np.random.default_rng(0).normal(recovery(X, 2, 4, 3), 0.2, (1000, 40))
    with pytest.warns(OptimizeWarning, match="on a kink"):
        popt, _ = found = jn.curve_fit(recovery, X, ys, (2, 4, 3))
    assert np.isfinite(popt).all(1).sum() >= 995
    for i in np.flatnonzero(~found.fit.success):
        theirs = scipy.optimize.curve_fit(recovery, X, ys[i], (2, 4, 3))[0]
        assert 2 * found.fit.fun[i] <= np.sum((recovery(X, *theirs) - ys[i]) ** 2) * (1 + 1e-9)


def test_scipys_options(capsys):
    options = dict(ftol=1e-12, xtol=1e-3, gtol=0, epsfcn=1e-10, factor=10, diag=[1, 1])
    assert_as_scipy(jn.curve_fit(decay, X, Y, **options), decay, X, Y, None, **options)
    options = dict(method="trf", x_scale="jac", diff_step=1e-5, tr_solver="exact", verbose=1)
    found = jn.curve_fit(decay, X, Y, jac="fd", **options)
    assert "CONVERGED" in capsys.readouterr().out
    assert_as_scipy(found, decay, X, Y, None, **options)
    rows = {"jac": lambda x, a, k: [np.exp(-k * x), -x * decay(x, a, k)], "col_deriv": True}
    assert_as_scipy(jn.curve_fit(decay, X, Y, **rows), decay, X, Y, None)
    soft = lambda z: np.array([2 * (np.sqrt(1 + z) - 1), (1 + z) ** -0.5, -0.5 * (1 + z) ** -1.5])
    own, named = (
        jn.curve_fit(decay, X, Y + (X == 10), loss=a, f_scale=0.1) for a in (soft, "soft_l1")
    )
    assert_allclose(own[0], named[0], rtol=1e-5)
    assert_allclose(own[1], named[1], rtol=1e-3)


def test_dates_spans_and_numeric_strings():
    days, y = np.arange(40), Y
    expected = np.polyfit(days, y, 1)
    for x in (days.astype("M8[D]"), days.astype("m8[s]"), list(map(str, days))):
        assert_allclose(jn.curve_fit(lambda x, a, b: a * x + b, x, y)[0], expected)


def test_messages_say_what_the_iterates_show():
    logistic = lambda x, top, rate, mid: top / (1 + np.exp(-rate * (x - mid)))
    with pytest.warns(OptimizeWarning, match="rate and mid .* no slope"):
        jn.curve_fit(logistic, np.arange(400, 1700, 200), [0.1, 0.2, 0.4, 0.6, 0.8, 0.9, 0.95])
    with pytest.warns(OptimizeWarning, match=r"estimated\. when .* no slope"):
        jn.curve_fit(lambda t, when, low, high: np.where(t < when, low, high), X, Y, (5, 0, 1))
    fun = lambda p: -jax.scipy.stats.norm.logpdf(1 + 2 * X, p["a"] + p["b"] * X, p["sd"]).sum()
    for bounds in (None, jn.Bounds({"sd": 0})):
        message = jn.minimize(fun, {"a": 0.0, "b": 1.0, "sd": 1.0}, bounds=bounds).message
        assert message.startswith("x['sd'] falls to 0.") and "maxiter" not in message


def test_a_function_that_jax_lacks_is_named():
    with pytest.warns(UserWarning, match=r"JAX has no scipy\.special\.j0") as caught:
        jn.curve_fit(lambda x, a: special.j0(a * x), X, special.j0(X))
    assert "jax.numpy" not in str(caught[0].message)


def test_the_first_row_that_is_nan_at_the_start_is_named():
    root = lambda x, a: np.sqrt(a - x)
    with pytest.raises(ValueError, match=r"not finite in the initial point.* row 4 "):
        jn.curve_fit(root, X, Y, 1, bounds=(0, 20))
    with pytest.raises(RuntimeError, match="row 4 "):
        jn.curve_fit(root, X, Y, 1)


FORKED = """
import math, multiprocessing, warnings, numpy as np, jax.numpy as jnp, jaxnewton as jn
warnings.simplefilter("ignore")
x = np.linspace(0, 10, 200)
models = [
    (lambda x, a: [math.exp(-a * t) for t in x], [1.0]),
    (lambda x, *p: sum(a * np.cos(k * x) for k, a in enumerate(p)), np.ones(21)),
    (lambda x, a: np.linalg.eigvalsh(np.diag([1.0, 2.0]) * a)[0] * x, [1.0]),
]
def fit(k):
    if k == len(models):
        try:
            jn.minimize(jnp.cosh, 1.0, method=jn.NewtonCG())
        except RuntimeError as error:
            return "spawn" in str(error)
    f, truth = models[k]
    return np.allclose(jn.curve_fit(f, x, f(x, *truth), np.multiply(truth, 1.1))[0], truth)
jn.curve_fit(lambda x, a: a * x, x, x + 1)
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert all(pool.map_async(fit, range(len(models) + 1)).get(100))
"""


@slow
@pytest.mark.skipif(not HAS_NATIVE_PATH, reason="needs llvmlite")
def test_a_forked_pool():
    subprocess.run([sys.executable, "-c", FORKED], cwd=Path(jn.__file__).parents[1], check=True)


@pytest.mark.parametrize("name", list(drop_in.MODELS)[::6])
def test_everyday_models(name):
    ours, theirs = drop_in.compare(name, 4, 0).T
    assert theirs.any() and (ours >= theirs).all()
