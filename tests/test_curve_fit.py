"""`curve_fit` against SciPy's: one curve, a batch, NumPy and JAX."""

import math
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from compiling import compilations
from numpy.testing import assert_allclose
from scipy.optimize import OptimizeWarning

import jaxnewton as jn
from jaxnewton._curve_fit import chunks, fitter

pytestmark = [
    pytest.mark.usefixtures("quick_compilation"),
    pytest.mark.filterwarnings("error::UserWarning"),
]
slow = pytest.mark.slow

T, TRUTH, START = np.linspace(0, 4, 12), (3.0, 1.3), (2.0, 1.0)
CUBE = np.random.default_rng(0).normal(3 * np.exp(-1.3 * T), 0.05, (2, 3, 12))
Y = CUBE[0, 0]
ERRORS = np.linspace(0.04, 0.08, 12)
COVARIANCE = 0.6 ** np.abs(np.arange(12) - np.arange(12)[:, None]) * np.outer(ERRORS, ERRORS)


def decay(t, height, rate):
    return height * np.exp(-rate * t)


def assert_as_scipy(found, f, x, y, p0=START, **options):
    popt, pcov = scipy.optimize.curve_fit(f, x, y, p0, ftol=1e-14, xtol=1e-14, **options)
    assert_allclose(found[0], popt, rtol=1e-6, atol=1e-9)
    assert_allclose(found[1], pcov, rtol=1e-4)


def test_numpy_is_fitted_in_float64_whatever_the_setting():
    with jax.enable_x64(False):
        found = jn.curve_fit(decay, T, Y.astype(np.float32), START)
        errors = jn.standard_errors(found.fit)
        half_life = jn.standard_errors(found.fit, of=lambda p: np.log(2) * np.reciprocal(p[1]))
    popt, pcov = found
    assert all(type(a) is np.ndarray and a.dtype == float for a in (popt, pcov, errors))
    assert_as_scipy(found, decay, T, Y.astype(np.float32))
    assert_allclose(errors**2, np.diag(pcov))
    assert_allclose(half_life, np.log(2) / popt[1] ** 2 * errors[1], rtol=1e-12)
    assert "rate: 1.2" in repr(found.fit) or "rate: 1.3" in repr(found.fit)
    assert_allclose(pickle.loads(pickle.dumps(found)).fit.x, popt)


@pytest.mark.parametrize("convert", [list, pd.Series, lambda a: a.astype(">f8"), np.ma.array])
def test_kinds_of_data(convert):
    assert_as_scipy(
        jn.curve_fit(decay, convert(T), convert(Y), convert(np.array(START))), decay, T, Y
    )


@slow
@pytest.mark.parametrize(
    "options",
    [
        {"sigma": ERRORS, "absolute_sigma": True},
        {"sigma": COVARIANCE},
        {"bounds": (0, [2.5, np.inf])},
    ],
)
def test_options(options):
    assert_as_scipy(jn.curve_fit(decay, T, Y, START, **options), decay, T, Y, **options)


def test_a_model_may_use_a_series_as_such():
    f = lambda t, a, k: decay(t.dt.total_seconds().values, a, k)
    assert_as_scipy(jn.curve_fit(f, pd.Series(pd.to_timedelta(T, "s")), Y, START), decay, T, Y)


def test_the_users_arrays_keep_their_precision_in_jax():
    offsets = np.linspace(0, 0.1, 12)
    f = lambda t, a, k: a * offsets - k * t
    with jax.enable_x64(False):
        found = jn.curve_fit(f, T**2, Y)
        assert jax.jit(lambda a: a * offsets)(1.0).dtype == np.float32
    assert_as_scipy(found, f, T**2, Y)


def test_a_loop_follows_a_model_that_changes():
    offsets, state = np.zeros(12), {"power": 1.0}
    for i in range(7):
        shift, state["power"] = 0.1 * (i // 2), 1 + 0.1 * (i > 4)
        offsets[3] = 0.2 * (i == 3)
        f = lambda t, a, k: a * np.exp(-k * t * state["power"]) + shift + offsets  # noqa: B023
        with compilations() as seen:
            found = jn.curve_fit(f, T, Y + 0.01 * i, START)
        assert_as_scipy(found, f, T, Y + 0.01 * i)
        assert i <= 2 or not seen


@slow
def test_a_change_cannot_hide_behind_a_parameter_of_one():
    f = lambda t, a, k: a * np.exp(-k * t if uses_k else -t)
    uses_k = False
    with pytest.warns(OptimizeWarning, match="k can change without"):
        assert np.isinf(jn.curve_fit(f, T, Y)[1]).all()
    uses_k = True
    assert_as_scipy(jn.curve_fit(f, T, Y), f, T, Y)


def test_a_repeated_call_keeps_its_own_answer():
    y, options = Y.copy(), {"sigma": ERRORS, "absolute_sigma": True}
    results = []
    for y[:] in CUBE[0]:
        results.append(jn.curve_fit(decay, T, y, START, **options))
    y[3] = np.nan
    with pytest.raises(ValueError, match="contains nan"):
        jn.curve_fit(decay, T, y, START, **options)
    for found, own in zip(results, CUBE[0], strict=True):
        assert_as_scipy(found, decay, T, own, **options)
        assert_allclose(jn.covariance(found.fit), found[1])
        assert_allclose(found.fit.residuals, (decay(T, *found[0]) - own) / ERRORS, atol=1e-12)


@slow
@pytest.mark.parametrize("mixes", [False, True])
def test_a_loop_of_many_lengths(mixes, monkeypatch):
    f = [lambda t, a, k: decay(t, a, k), lambda t, a, k: decay(t - t.mean(), a, k)][mixes]
    monkeypatch.setattr(fitter, "_OWN_LENGTHS", 0)
    stated, state = [], fitter.CurveProblem
    monkeypatch.setattr(fitter, "CurveProblem", lambda *a: stated.append(a) or state(*a))
    for m, y in zip((7, 9, 12, 9)[mixes:], CUBE.reshape(6, 12), strict=False):
        gapped = np.where(np.arange(12) < m, y, np.nan)
        found = jn.curve_fit(f, T, gapped, START, ERRORS, nan_policy="omit")
        assert_as_scipy(found, f, T[:m], y[:m], sigma=ERRORS[:m])
        assert_allclose(
            jn.summary(found.fit).loglik,
            scipy.stats.norm.logpdf(
                y[:m], f(T[:m], *found[0]), ERRORS[:m] * (2 * found.fit.fun / m) ** 0.5
            ).sum(),
        )
        assert found.fit.residuals.shape == (m,) and jn.summary(found.fit).dof == m - 2
    assert len(stated) == (3 if mixes else 1)


def test_threads_agree_with_scipy():
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda y: jn.curve_fit(decay, T, y, START), CUBE[0]))
    for found, y in zip(results, CUBE[0], strict=True):
        assert_as_scipy(found, decay, T, y)


@slow
def test_a_minimum_on_a_kink_is_returned_with_a_warning():
    hinge = lambda x, corner, slope: np.where(x < corner, 0, slope * (x - corner))
    x, y = np.arange(7.0), np.array([0, 0, 0, -0.3, 1.1, 1.9, 3])
    for _ in range(4):  # A repeated fit takes a shorter way.
        with pytest.warns(OptimizeWarning, match="kink"):
            popt, pcov = jn.curve_fit(hinge, x, y, (2.5, 1))
    assert_allclose(popt, [3, 13.9 / 14], rtol=1e-10)
    squares = np.sum((hinge(x, *popt) - y) ** 2)
    assert_allclose(pcov, [[np.nan, np.nan], [np.nan, squares / 5 / 14]])


def test_one_failure_raises():
    with pytest.raises(RuntimeError, match="Optimal parameters not found: Reached maxfev"):
        jn.curve_fit(decay, T, Y, START, maxfev=1)


@slow
def test_a_model_that_cannot_be_traced():
    f = lambda t, a, k: np.array([a * math.exp(-k * one) for one in t])
    with jax.enable_x64(False), pytest.warns(UserWarning, match="np.exp for math.exp") as caught:
        found = jn.curve_fit(f, T, CUBE[0], START)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert_as_scipy([a[2] for a in found], f, T, CUBE[0, 2])
    fragile = lambda t, a, k: f(t, a, k) if k < 1.1 else 1 / 0
    with pytest.raises(ZeroDivisionError):
        jn.curve_fit(fragile, T, CUBE[0], START, jac="fd")


@slow
def test_a_model_that_traces_to_something_else():
    f = lambda t, a, k: decay(t, a, k) * (1 if isinstance(a, float) else 2)
    with pytest.warns(UserWarning, match="other values"):
        assert_as_scipy(jn.curve_fit(f, T, Y, START), f, T, Y)


@slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "f",
    [
        lambda t, a, k: a / (1 + (t / k) ** (k + 0.5)),
        lambda t, a, k: np.where(t > 0, a * (1 - np.exp(-1 / (k * t))), a),
    ],
)
def test_a_term_whose_exact_derivative_is_nan(f):
    assert_as_scipy(jn.curve_fit(f, T, Y, START), f, T, Y)


def test_a_cube_with_gaps_in_chunks(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(chunks, "_CHUNK_MEMBERS", 4)
    cube = np.memmap(tmp_path / "cube", ">f8", "w+", shape=(7, 1, 12))
    cube[:6, 0], cube[6] = CUBE.reshape(6, 12), 0
    cube[1, 0, [0, 5]] = cube[2, 0, 1:] = np.nan
    with pytest.warns(OptimizeWarning, match="2 of 7 fits .* 1 SINGULAR, 1 TOO_FEW_ROWS") as caught:
        found = jn.curve_fit(decay, T, cube, START, nan_policy="omit", progress=True)
    popt, pcov = found
    assert len(caught) == 1 and caught[0].filename == __file__ and "7/7" in capsys.readouterr().err
    assert popt.shape == (7, 1, 2) and pcov.shape == (7, 1, 2, 2)
    assert np.isnan(popt[[2, 6]]).all() and np.isfinite(found.fit.x).all()
    for i in (0, 1, 3, 4, 5):
        assert_as_scipy((popt[i, 0], pcov[i, 0]), decay, T, cube[i, 0], nan_policy="omit")
    monkeypatch.setattr(chunks, "_MAX_RESIDUALS", 10)
    with pytest.warns(OptimizeWarning):
        lean = jn.curve_fit(decay, T, np.ma.masked_invalid(cube), START)
    assert lean.fit.residuals is None
    assert_allclose(lean[1], pcov)
    assert jn.summary(lean.fit).dof[:2, 0].tolist() == [10, 8]


@slow
def test_everything_broadcasts_against_a_batch():
    x, sigma = T * np.array([1, 1.1, 0.9])[:, None], ERRORS ** np.array([1, 2])[:, None, None]
    upper, cube = np.array([[9, 9], [2.5, 9], [9, 9]]), CUBE.copy()
    cube[1, 2, 0] = np.nan
    with pytest.warns(OptimizeWarning, match='1 NONFINITE_START.*nan_policy="omit"'):
        popt, pcov = jn.curve_fit(decay, x, cube, [CUBE.max(-1), 1], sigma, bounds=(0, upper))
    for i, j in list(np.ndindex(2, 3))[:-1]:
        options = {"sigma": sigma[i, 0], "bounds": (0, upper[j])}
        assert_as_scipy((popt[i, j], pcov[i, j]), decay, x[j], CUBE[i, j], **options)


@slow
def test_a_covariance_matrix_with_gaps_that_differ():
    ys = np.where(np.eye(3, 12, 2) > 0, np.nan, CUBE[0])
    options = {"sigma": COVARIANCE, "absolute_sigma": True, "nan_policy": "omit"}
    found = jn.curve_fit(decay, T, ys, START, **options)
    for y, popt, pcov, loglik in zip(ys, *found, jn.summary(found.fit).loglik, strict=True):
        assert_as_scipy((popt, pcov), decay, T, y, **options)
        kept = y == y
        normal = scipy.stats.multivariate_normal(decay(T, *popt)[kept], COVARIANCE[kept][:, kept])
        assert_allclose(loglik, normal.logpdf(y[kept]))


@slow
def test_the_axes_of_the_models_output_are_no_batch():
    grid = np.array(np.meshgrid(T[:4], T[:3]))
    plane = lambda xy, a, b: a * xy[0] + b * np.sin(xy[1])
    images = CUBE[0].reshape(3, 3, 4)
    one, stack = jn.curve_fit(plane, grid, images[1]), jn.curve_fit(plane, tuple(grid), images)
    for found in (one, [a[1] for a in stack]):
        assert_as_scipy(found, plane, grid.reshape(2, 12), CUBE[0, 1])


@slow
def test_jax_data_under_jit_and_grad():
    rate = lambda y: jn.curve_fit(decay, T, y, START, bounds=(0, 9))[0][1]
    theirs = lambda y: scipy.optimize.curve_fit(decay, T, y, START, ftol=1e-15, xtol=1e-15)[0][1]
    value, gradient = jax.jit(jax.value_and_grad(rate))(Y)
    step = 1e-3 * np.cos(np.arange(12))
    assert_allclose(value, theirs(Y), rtol=1e-7)
    assert_allclose(gradient @ step, (theirs(Y + step) - theirs(Y - step)) / 2, rtol=1e-3)
    found = jax.jit(lambda y: jn.curve_fit(decay, T, y, START))(CUBE.astype(np.float32))
    assert found[0].dtype == np.float32 and found.fit.success.all()
    assert_allclose(found[0][0, 0, 1], value, rtol=1e-4)


@slow
def test_numpy_data_and_a_model_that_closes_over_a_tracer():
    slope = lambda c: jn.curve_fit(lambda t, a: a * c * jnp.exp(-t), T, Y)[0][0]
    basis = np.exp(-T)
    assert_allclose(slope(1.0), basis @ Y / (basis @ basis))
    assert_allclose(jax.grad(slope)(2.0), -basis @ Y / (basis @ basis) / 4)


@slow
@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_intervals_cover_the_truth_despite_outliers(loss, absolute):
    rng, t = np.random.default_rng(1), np.linspace(0, 4, 60)
    spread = np.where(rng.random((2000, 60)) < 0.1, 1.0, 0.05)
    ys = rng.normal(decay(t, *TRUTH), spread)
    with warnings.catch_warnings(action="ignore", category=OptimizeWarning):
        found = jn.curve_fit(decay, t, ys, (2.9, 1.25), 0.05, absolute, loss=loss, f_scale=2)
    table = jn.summary(found.fit).to_dict()
    for name, truth in zip(("height", "rate"), TRUTH, strict=True):
        assert (
            0.92
            < np.mean((table[f"{name} lower"] < truth) & (truth < table[f"{name} upper"]))
            < 0.98
        )
    theirs = scipy.optimize.curve_fit(
        decay, t, ys[0], TRUTH, method="trf", loss=loss, f_scale=0.1, ftol=1e-14
    )
    assert_allclose(found[0][0], theirs[0], rtol=1e-5)


def test_full_output():
    popt, _, details, _, flag = jn.curve_fit(decay, T, Y, START, full_output=True)
    theirs = scipy.optimize.curve_fit(decay, T, Y, START, full_output=True, ftol=1e-14)[2]
    assert flag == 1 and details["ipvt"].tolist() == theirs["ipvt"].tolist()
    assert_allclose(details["fvec"], decay(T, *popt) - Y, atol=1e-14)
    triangle = lambda details: np.abs(np.triu(details["fjac"].T[:2]))
    assert_allclose(triangle(details), triangle(theirs), rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"tol": 1e-3}, "does not take 'tol'"),
        ({"ydata": CUBE.T}, "np.moveaxis"),
        ({"xdata": T[:, None]}, r"f returns shape \(12, 1\)"),
        ({"ydata": ["a"] * 12}, "ydata must be numbers"),
        ({"sigma": ERRORS[:5]}, "`sigma` has incorrect shape"),
        ({"sigma": 0 * ERRORS}, "`sigma` has a zero"),
        ({"sigma": -COVARIANCE}, "positive definite"),
        ({"bounds": (1, 0)}, "No lower one may be above"),
        ({"bounds": ([0, 0, 0], 9)}, "there are 2 parameters"),
        ({"ydata": CUBE, "p0": np.ones((4, 2))}, "p0 has shape"),
        ({"ydata": CUBE * np.nan, "nan_policy": "raise"}, "contains nan"),
        ({"jac": lambda t, a, k: np.ones((2, 12))}, "a column for each parameter"),
        ({"loss": "huber", "f_scale": -1}, "f_scale must be"),
        ({"p0": [1, 2, 3]}, "takes 3 positional arguments"),
        ({"f": lambda t, a, k: None}, "must return numbers"),
    ],
)
def test_wrong_calls(options, text):
    with pytest.raises((TypeError, ValueError), match=text):
        jn.curve_fit(**{"f": decay, "xdata": T, "ydata": Y, "p0": START, **options})
