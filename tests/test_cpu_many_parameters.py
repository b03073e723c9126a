"""A fit with many parameters is one native call, whose derivatives come in blocks of rows."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from compiling import skip_without_native_path
from numpy.testing import assert_allclose, assert_array_equal

import jaxnewton as jn

skip_without_native_path()

from jaxnewton._cpu import many, objective
from jaxnewton._cpu.codegen import machine

NATIVE, WHOLE = "machine code evaluates", "not taken in blocks of rows"


def peaks(x, *p):
    return sum(p[i] * jnp.exp(-(((x - p[i + 1]) / p[i + 2]) ** 2) / 2) for i in range(0, len(p), 3))


def spectrum(count, points, model=peaks, noise=0.05):
    """The points, the data and a start."""
    rng, x = np.random.default_rng(0), np.linspace(0, count, points)
    sizes = rng.uniform(1, 3, count), np.arange(count) + 0.5, rng.uniform(0.15, 0.25, count)
    truth = np.column_stack(sizes)
    y = np.asarray(model(x, *truth.ravel())) + noise * rng.normal(size=points)
    return x, y, (truth * [1.2, 1, 1.2] + [0, 0.05, 0]).ravel()


def assert_as_scipy(log, model, x, y, start, **options):
    found, covariance = jn.curve_fit(model, x, y, start, **options)
    assert NATIVE in log.text
    tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
    expected, reference = scipy.optimize.curve_fit(jax.jit(model), x, y, start, **options, **tight)
    errors = np.sqrt(np.diag(reference))
    assert_allclose(found / errors, expected / errors, rtol=0, atol=1e-3)
    if "loss" not in options:
        assert_allclose(np.sqrt(np.diag(covariance)), errors, rtol=1e-4)


def in_one_array(x, *p):
    height, centre, width = jnp.stack(p).reshape(-1, 3, 1).transpose(1, 0, 2)
    return jnp.sum(height / (1 + ((x - centre) / width) ** 2), 0)


def blurred(x, *p):
    return jnp.convolve(peaks(x, *p), np.hanning(31) / 15, "same")


def normalised(x, *p):
    return peaks(x, *p) / (1 + jnp.mean(peaks(x, *p)))


@pytest.fixture
def log(monkeypatch, caplog):
    monkeypatch.setenv("JAXNEWTON_EXPLAIN", "1")
    return caplog


@pytest.mark.parametrize(
    "model, count, points, by_rows",
    [
        (peaks, 8, 1001, True),
        (peaks, 4, 37, True),
        pytest.param(in_one_array, 42, 2000, True, marks=pytest.mark.slow),
        pytest.param(blurred, 7, 500, False, marks=pytest.mark.slow),
        (normalised, 7, 251, False),
        pytest.param(normalised, 4, 251, False, marks=pytest.mark.slow),
    ],
)
def test_spectra_agree_with_scipy(model, count, points, by_rows, log):
    assert_as_scipy(log, model, *spectrum(count, points, model))
    assert (WHOLE not in log.text) == by_rows


@pytest.mark.slow
def test_weights_bounds_and_a_robust_loss(log):
    x, y, start = spectrum(4, 500)
    assert_as_scipy(log, peaks, x, y, start, sigma=1 + x, bounds=(0, 10), loss="soft_l1")


def test_a_jacobian_of_the_users(log):
    def jac(x, *p):
        height, centre, width = jnp.stack(p).reshape(-1, 3, 1).transpose(1, 0, 2)
        z = (x - centre) / width
        bell = jnp.exp(-z * z / 2)
        slope = height * bell * z / width
        return jnp.stack([bell, slope, slope * z], 1).reshape(len(p), -1).T

    assert_as_scipy(log, peaks, *spectrum(7, 300), jac=jac)
    assert WHOLE not in log.text


def test_points_that_are_left_out():
    x, y, start = spectrum(4, 500)
    kept = np.arange(500) % 7 > 0
    fit = jn.least_squares(
        lambda p, y: peaks(x, *p) - y, start, (np.where(kept, y, np.nan),), where=kept
    )
    assert_allclose(fit.x, scipy.optimize.curve_fit(peaks, x[kept], y[kept], start)[0], rtol=1e-5)


def test_a_table_that_each_row_looks_into(log):
    group = np.arange(600) % 24
    y = np.random.default_rng(0).uniform(1, 2, 600)
    fit = jn.least_squares(lambda p, group: jnp.exp(p)[group] - y, np.zeros(24), (group,))
    assert_allclose(fit.x, np.log(y.reshape(-1, 24).mean(0)))
    assert WHOLE not in log.text


@pytest.mark.parametrize("points", [500, 30_001])
def test_an_ill_conditioned_jacobian_keeps_its_digits(points):
    """J'J has a condition number of 1e16 here, so only the factor R can give the errors."""
    x = np.linspace(0, 1, points)
    design, y = np.vander(x, 12), np.cos(5 * x) + 0.01 * np.cos(np.arange(points))
    found, covariance = jn.curve_fit(lambda x, *p: jnp.polyval(jnp.stack(p), x), x, y, np.ones(12))
    inverse = np.linalg.pinv(design)
    errors = np.linalg.norm(inverse, axis=1) * np.linalg.norm(design @ (inverse @ y) - y)
    errors /= np.sqrt(points - 12)
    assert_allclose(np.sqrt(np.diag(covariance)), errors, rtol=1e-5)
    assert_allclose(found / errors, inverse @ y / errors, rtol=0, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("model", [peaks, blurred])
def test_each_answer_is_that_of_jax(model, monkeypatch):
    """With a shared width and large residuals, so that the second-order term has a dense row."""
    x, y, start = spectrum(7, 700)
    residuals = lambda p: model(x, *(p[:-1] * jnp.tile(jnp.array([1, 1, p[-1]]), 7))) - y
    start, answers = np.append(start, 1.3), {}
    add = objective.NativeObjective._add_answers_by

    def as_aux(self, sweeps):
        """No result shows them, so they take the place of the residuals."""
        add(self, sweeps)

        def flat(problem, p):
            found = sweeps.all_derivatives(problem, p, jnp.int32(2))
            rest = sweeps.value_and_gradient(problem, p), sweeps.pullback(problem, 1.1 * p, p)
            return jnp.concatenate([a.ravel() for a in jax.tree.leaves((found, rest))])

        answers["flat"] = flat

    monkeypatch.setattr(objective.NativeObjective, "_add_answers_by", as_aux)
    monkeypatch.setattr(
        many.SquaresProblem, "aux", lambda s, p: [s.residuals(p), answers["flat"](s, p)]
    )
    room = np.zeros(3 * 22**2 + 3 * 22 + 2)
    fit = jn.least_squares(lambda p: (residuals(p), room * p[0]), start, has_aux=True, maxiter=1)
    p, value = jnp.asarray(fit.x), lambda p: jnp.sum(residuals(p) ** 2) / 2
    jac, gradient = jax.jit(jax.jacfwd(residuals))(p), jax.jit(jax.grad(value))(p)
    rest = jax.jit(jax.hessian(value))(p) - jac.T @ jac
    expected = (
        value(p),
        gradient,
        jac.T @ jac,
        rest,
        None,
        value(p),
        gradient,
        residuals(1.1 * p) @ jac,
    )
    parts = np.split(np.asarray(fit.aux), np.cumsum([1, 22, 484, 484, 484, 1, 22]))
    for found, right in zip(parts, expected, strict=True):
        if right is not None:
            assert_allclose(found, np.ravel(right), rtol=1e-9, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("count, points", [(5, 40_000), (1, 100_000)])
def test_the_answer_is_the_same_on_any_number_of_threads(count, points, monkeypatch):
    x, y, start = spectrum(count, points)
    fits, texts, load = [], [], machine.load
    monkeypatch.setattr(
        machine, "load", lambda text, *a, **k: texts.append(text) or load(text, *a, **k)
    )
    for threads in ("1", "3"):
        monkeypatch.setenv("JAXNEWTON_THREADS", threads)
        fits.append(jn.curve_fit(peaks, x, y, start))
    assert len({text for text in texts if "jacobian_GRAM_worker" in text}) == 2
    for one, three in zip(*fits, strict=True):
        assert_array_equal(one, three)


@pytest.mark.slow
def test_code_grows_with_the_model_and_memory_with_neither_size(monkeypatch):
    lines, load = [], machine.load

    def count(text, *others, **options):
        lines.extend([text.count("\n")] * bool(re.search("define.*@jacobian", text)))
        return load(text, *others, **options)

    monkeypatch.setattr(machine, "load", count)
    for peak_count in (7, 14):
        x, y, start = spectrum(peak_count, 50_000)
        fit = lambda x, y, start: jn.least_squares(lambda p: peaks(x, *p) - y, start).x
        memory = jax.jit(fit).lower(x, y, start).compile().memory_analysis()
        assert memory.temp_size_in_bytes < x.nbytes * len(start) / 2
    assert lines[1] < 2 * lines[0]


@pytest.mark.slow
def test_a_batch_with_more_parameters_than_lanes_take():
    x, y, start = spectrum(14, 300)
    with pytest.warns(Warning, match="1 of 5"):
        found = jn.curve_fit(peaks, x, np.outer([1, 1.1, 1.2, 1.3, np.nan], y), start)[0]
    expected = scipy.optimize.curve_fit(jax.jit(peaks), x, y, start)[0].reshape(-1, 3)
    for k, factor in enumerate([1, 1.1, 1.2, 1.3]):
        assert_allclose(found[k], (expected * [factor, 1, 1]).ravel(), rtol=1e-4)
    assert np.isnan(found[4]).all()


@pytest.mark.slow
def test_single_precision():
    x, y, start = spectrum(4, 5000)
    with jax.enable_x64(False):
        fit = jn.least_squares(lambda p, x, y: peaks(x, *p) - y, start, (x, y))
    assert fit.success
    assert_allclose(fit.x, scipy.optimize.curve_fit(peaks, x, y, start)[0], rtol=1e-4)


def test_a_regression_is_one_native_call(log):
    rng = np.random.default_rng(0)
    design, y = rng.normal(size=(301, 30)), rng.normal(size=301)
    fit = jn.minimize(lambda b: jnp.sum((design @ b - y) ** 2) + b @ b, np.zeros(30))
    assert NATIVE in log.text
    assert_allclose(fit.x, np.linalg.solve(design.T @ design + np.eye(30), design.T @ y))


@pytest.mark.parametrize("seed", range(20))
def test_a_symmetric_matrix_is_recovered_from_its_products(seed):
    rng = np.random.default_rng(seed)
    half = rng.normal(size=(15, 15)) * (rng.random((15, 15)) < seed / 30)
    half[seed % 15] = seed % 2
    directions, places = many.compress(half + half.T != 0)
    found = (directions @ (half + half.T)).ravel()[places]
    assert_allclose(np.where(half + half.T != 0, found, 0), half + half.T)


def test_a_shared_parameter_costs_one_direction():
    pattern = np.kron(np.eye(10), np.ones((3, 3))) > 0
    assert len(many.compress(pattern)[0]) == 3
    assert len(many.compress(np.pad(pattern, (0, 1), constant_values=True))[0]) == 4
