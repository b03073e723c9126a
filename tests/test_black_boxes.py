"""Functions that only Python can call: SciPy's answers, at about SciPy's cost."""

import math
import os
import signal
import threading
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from compiling import HAS_NATIVE_PATH, nothing_compiles
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der, rosen_hess

import jaxnewton as jn
from benchmarks.black_boxes import Counted
from benchmarks.python_models import MODELS, X, data

pytestmark = pytest.mark.filterwarnings("ignore:.*cannot be (compiled|traced)")
slow = pytest.mark.slow


def assert_as_scipy(found, f, x, y, p0, **options):
    popt, pcov = scipy.optimize.curve_fit(f, x, y, p0, **options)
    errors = np.sqrt(np.diag(pcov))
    assert_allclose((found[0] - popt) / errors, 0, atol=0.02)
    assert_allclose(np.sqrt(np.diag(found[1])), errors, rtol=0.02)


@pytest.mark.parametrize("name", ["density", "template", "listed", "growth", "survival", "bessel"])
def test_a_fit_costs_about_as_many_calls_as_scipys(name):
    model, x, _, p0 = MODELS[name]
    model, ys = Counted(model), data(name, 3)
    jn.curve_fit(model, x, ys[0], p0)
    for y in ys[1:]:
        model.calls = 0
        with nothing_compiles():
            found = jn.curve_fit(model, x, y, p0)
        ours, model.calls = model.calls, 0
        assert_as_scipy(found, model, x, y, p0)
        assert found.fit.nfev == ours <= 2.5 * model.calls


def test_a_step_with_the_users_jacobian_is_one_call_of_each():
    model, x, _, p0 = MODELS["listed"]
    slopes = lambda x, a, k, c: np.column_stack(
        [np.exp(-k * x), -a * x * np.exp(-k * x), 1 + 0 * x]
    )
    model, slopes, y = Counted(model), Counted(slopes), data("listed", 1)[0]
    jn.curve_fit(model, x, y, p0, jac=slopes)
    model.calls = slopes.calls = 0
    found = jn.curve_fit(model, x, y, p0, jac=slopes)
    # The start, the certificate's probes, and the residuals or the second-order term.
    assert model.calls <= found.fit.nit + 7 and slopes.calls <= found.fit.nit + 5 + 2 * 3
    assert_as_scipy(found, model, x, y, p0)


MIXING = {
    "none": lambda y, width: y,
    "a sum": lambda y, width: y / y.sum() * 6,
    "a maximum": lambda y, width: y / y.max() / 3,
    "a branch": lambda y, width: y * (0.9 if np.any(width > 1.25) else 1),
}


@pytest.mark.parametrize("mixing", MIXING)
def test_a_batch_uses_columns_only_if_they_agree(mixing):
    model = Counted(lambda x, a, m, s: a * MIXING[mixing](scipy.stats.norm.pdf(x, m, s), s))
    truths = np.random.default_rng(0).uniform([2, 4.5, 1], [4, 5.5, 1.2], (40, 3))
    truths[::4, 2] += 0.4
    ys = np.array([model(X, *p) for p in truths]) + 0.01 * np.cos(np.arange(60))
    model.calls = 0
    popt, pcov = jn.curve_fit(model, X, ys, truths * 1.01)
    assert (model.calls < 100) == (mixing == "none")
    for i in (0, 1, 17):
        assert_as_scipy((popt[i], pcov[i]), model, X, ys[i], truths[i] * 1.01)


def test_masks_weights_and_own_x_in_a_batch():
    model, x, _, p0 = MODELS["density"]
    ys, xs = data("density", 20), x + np.linspace(0, 0.1, 20)[:, None]
    ys[np.arange(20), np.arange(20, 40)] = np.nan
    errors = np.linspace(0.02, 0.04, 60)
    covariance = 0.5 ** abs(np.arange(60) - np.arange(60)[:, None]) * np.outer(errors, errors)
    for sigma in (errors, covariance):
        popt, pcov = jn.curve_fit(model, xs, ys, p0, sigma, nan_policy="omit")
        assert_as_scipy((popt[7], pcov[7]), model, xs[7], ys[7], p0, sigma=sigma, nan_policy="omit")
    robust = {"loss": "soft_l1", "f_scale": 0.02, "nan_policy": "omit"}
    theirs = scipy.optimize.curve_fit(model, x, ys[0], p0, method="trf", **robust)[0]
    assert_allclose(jn.curve_fit(model, x, ys, p0, **robust)[0][0], theirs, rtol=1e-4)


def test_complex_and_single_precision_models():
    circle = lambda x, a, k: float(a) * np.exp(1j * float(k) * x)
    assert_allclose(jn.curve_fit(circle, X, circle(X, 2, 0.3), (1, 0.28))[0], [2, 0.3])
    model, x, _, p0 = MODELS["listed"]
    y = data("listed", 1)[0]
    found = jn.curve_fit(lambda *a: model(*a).astype("float32"), x, y, p0)
    assert_as_scipy(found, model, x, y, p0)


@pytest.mark.parametrize("start", [0.0, 1.0, 30.0])
def test_a_model_is_called_only_strictly_inside_its_bounds(start):
    seen = []

    def logarithm(x, a, b):
        value = a + math.log(b) * x
        seen.append(b)
        return value

    y = 1 + math.log(0.01) * X + 0.01 * np.cos(np.arange(60))
    popt = jn.curve_fit(logarithm, X, y, (1, start), bounds=([-9, 0], [9, 30]))[0]
    slope, intercept = np.polyfit(X, y, 1)
    assert_allclose(popt, [intercept, math.exp(slope)], rtol=1e-5)
    assert min(seen) > 0 and max(seen) < 30


def test_a_solution_on_a_bound_is_exact_and_an_overflow_beside_one_is_survived():
    fit = jn.minimize(lambda x: math.sqrt(x[0]) + (x[1] - 2) ** 2, [1.0, 1.0], bounds=jn.Bounds(0))
    assert fit.success and fit.x[0] == 0 and abs(fit.x[1] - 2) < 1e-6
    steep = lambda x: 100 * x + math.exp(0.01 / x)
    expected = scipy.optimize.minimize_scalar(steep, bounds=(0.001, 1), options={"xatol": 1e-10}).x
    assert_allclose(jn.minimize(steep, 3.0, bounds=jn.Bounds(0)).x, expected, rtol=1e-5)


def test_an_exception_arrives_as_it_was_raised():
    error = KeyError("mine")

    def fragile(x, a, k):
        if float(k) > 1.1:
            raise error
        return a * np.exp(-k * x)

    y = 3 * np.exp(-1.3 * X)
    calls = [
        lambda: jn.curve_fit(fragile, X, y),
        lambda: jn.curve_fit(fragile, X, np.stack([y] * 20), bounds=(0, 2)),
        lambda: jn.least_squares(lambda p: fragile(X, *p) - y, np.ones(2)),
    ]
    for call in calls:
        with pytest.raises(KeyError) as caught:
            call()
        assert caught.value is error and traceback.extract_tb(caught.tb)[-1].name == "fragile"


def by_eigenvalues(x, c):
    return jnp.sum(jnp.linalg.eigvalsh(jnp.diag(x) + c) ** 2)


@pytest.mark.parametrize("fun", [lambda x, c: math.cosh(x[0] - c) + x[1] ** 2, by_eigenvalues])
def test_ctrl_c_ends_a_batch_that_would_take_hours(fun, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    one = lambda c, most: jn.minimize(fun, np.ones(2), c, method=jn.FixedStep(1e-7), maxiter=most)
    solve = lambda most: jax.vmap(one, (0, None))(np.linspace(0.1, 0.5, 50), most).nit
    assert (solve(1) == 1).all()
    with pytest.raises(KeyboardInterrupt):
        threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
        solve(10**8).block_until_ready()
    assert (solve(1) == 1).all()


def numpy_only(function):
    return lambda x, *args: function(np.asarray(x), *args)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"jac": numpy_only(rosen_der)},
        {"jac": numpy_only(rosen_der), "hess": numpy_only(rosen_hess)},
        {"method": jn.BFGS()},
        pytest.param({"method": jn.SmartSearch()}, marks=slow),
        pytest.param({"method": jn.NewtonCG(), "bounds": jn.Bounds(-2, 2)}, marks=slow),
        pytest.param({"sparsity": np.ones((2, 2), bool)}, marks=slow),
    ],
)
def test_minimize(options):
    fit = jn.minimize(numpy_only(rosen), [-1.2, 1.0], **options)
    assert fit.success
    assert_allclose(fit.x, 1, atol=1e-5)
    if fit.hess_inv is not None and fit.hess is not None:
        assert_allclose(fit.hess, rosen_hess(np.ones(2)), rtol=1e-3)


@pytest.mark.parametrize(
    ("fun", "x0"),
    [
        (lambda x: math.exp(-x[0]) + x[1] ** 2, [0.0, 1.0]),
        (lambda x: float(x[0]) ** 3 + x[1] ** 2, [1.0, 1.0]),
        (lambda x: float(x[0] + x[1] - 1) ** 2, [1.0, 1.0]),
        (lambda x: float(x[0]) ** 2 - x[1] ** 2, [1.0, 0.0]),
        (lambda x: float(x[0] - 1) ** 2, [0.0, 1.0]),
    ],
)
def test_no_false_success(fun, x0):
    assert not jn.minimize(fun, x0, maxiter=200).success


def test_a_saddle_of_a_sum_of_squares_is_left_and_a_redundant_model_is_singular():
    """At (0, 0) J has full rank and the gradient vanishes. Only the second-order term tells."""
    fit = jn.least_squares(numpy_only(lambda x: np.array([*x, 4 * x[0] * x[1] - 1])), np.zeros(2))
    assert fit.success
    assert_allclose(np.abs(fit.x), 3**0.5 / 4, rtol=1e-5)
    y = np.exp(-X) + 0.01 * np.cos(np.arange(60))
    redundant = numpy_only(lambda p: p[0] * np.exp(p[1] * X + p[2]) - y)
    assert jn.least_squares(redundant, [1.5, -0.7, 0.1]).status == jn.Status.SINGULAR


def test_pytrees_aux_watchers_and_vmap():
    def residuals(p, y):
        return {"rows": [p["a"] * math.exp(-p["k"] * t) for t in X] - y}, {"twice": 2 * p["a"]}

    ys, kept, seen = np.outer([1, 2, 3], np.exp(-X / 2)), np.arange(60) != 3, []
    ys[:, 3] = np.nan
    options = {"has_aux": True, "where": kept, "history": True, "maxiter": 30}
    one = lambda y, **more: jn.least_squares(residuals, {"a": 1.5, "k": 1.0}, y, **options, **more)
    fits = jax.vmap(one)(ys)
    assert_allclose(fits.x["a"], [1, 2, 3])
    assert_allclose(fits.aux["twice"], [2, 4, 6])
    assert (fits.history.x["a"][:, 0] == 1.5).all() and fits.residuals["rows"].shape == (3, 60)
    assert one(ys[0], callback=seen.append).nit == len(seen) - 1
    best, _ = jn.multistart(lambda x: math.cos(x) + x * x / 100, [-10.0, 3.0, 9.0])
    assert abs(best.x - 3.08) < 0.01


def test_it_warns_and_under_jit_or_grad_it_raises():
    def into_numpy(x, centre):
        values = np.zeros(1)
        values[0] = x - centre
        return values[0] ** 2

    solve = lambda centre: jn.minimize(into_numpy, 1.0, centre).x
    with pytest.warns(UserWarning, match=r"fun cannot be traced.*jax.numpy") as caught:
        assert_allclose(solve(2.0), 2)
    assert caught[0].filename == __file__
    for transformed in (jax.jit(solve), jax.grad(solve)):
        with pytest.raises(TypeError, match=r"jax.numpy.*pure_callback"):
            transformed(2.0)
    with pytest.raises(TypeError, match="residuals cannot be traced"):
        jax.jit(lambda x0: jn.least_squares(np.exp, x0).x)(1.0)


@slow
def test_curve_fit_of_jax_data_and_without_machine_code(monkeypatch):
    model, x, _, p0 = MODELS["listed"]
    y = data("listed", 1)[0]
    for fit in (
        lambda y: jn.curve_fit(model, x, y, p0),
        jax.jit(lambda y: jn.curve_fit(model, x, y, p0)),
    ):
        found = fit(jnp.asarray(y))
        assert isinstance(found[0], jax.Array)
        assert_as_scipy(found, model, x, y, p0)
    monkeypatch.setenv("JAXNEWTON_PLAIN", "1")
    assert_as_scipy(jn.curve_fit(model, x, y, p0), model, x, y, p0)


def test_the_path_is_explained(monkeypatch, caplog):
    jn.minimize(jnp.cosh, 1.0)
    assert caplog.text == ""
    monkeypatch.setenv("JAXNEWTON_EXPLAIN", "1")
    jn.minimize(math.cosh, 1.0)
    assert "Python evaluates" in caplog.text and "black box" in caplog.text
    jn.minimize(jnp.cosh, 1.0)
    assert ("machine code evaluates" in caplog.text) == HAS_NATIVE_PATH
    jn.minimize(by_eigenvalues, np.ones(2), 0.1)
    assert "XLA evaluates" in caplog.text and ("eigh" in caplog.text) == HAS_NATIVE_PATH
