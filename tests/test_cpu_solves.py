"""Whole solves on the tuned path give the plain path's answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import random_objectives as random
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import jaxnewton as jn

pytest.importorskip("jaxnewton._cpu.driver")

from jaxnewton._cpu import versions


def both_ways(monkeypatch, run):
    results = []
    for plain in "01":
        monkeypatch.setenv("JAXNEWTON_PLAIN", plain)
        results.append(jax.device_get(run()))
    return results


def assert_agree(tuned, plain):
    assert_array_equal(tuned.success, plain.success)
    failed = lambda result: result.status == jn.Status.NONFINITE_START
    assert_array_equal(failed(tuned), failed(plain))
    for name in ("x", "fun", "hess", "hess_inv"):
        a, b = (np.asarray(getattr(result, name))[plain.success] for result in (tuned, plain))
        assert_allclose(a, b, rtol=1e-6, atol=1e-7)


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.slow
@pytest.mark.parametrize("seed", [4])
def test_random_objectives(monkeypatch, seed):
    rough, (x0, data) = random.objective(seed), random.samples(seed, 45)
    fun = lambda x, data: jnp.tanh(rough(x, data) / 10) + 20 * jnp.sum((x - 0.4) ** 2)
    solve = lambda x0, data: jn.minimize(fun, x0, data)
    tuned, plain = both_ways(monkeypatch, lambda: jax.vmap(solve)(x0, data))
    assert plain.success.sum() > 10
    assert_agree(tuned, plain)
    monkeypatch.setenv("JAXNEWTON_PLAIN", "0")
    alone = [solve(*own) for own in zip(x0, data, strict=True)]
    assert_agree(jax.tree.map(lambda *leaves: np.array(leaves), *alone), plain)


def test_the_plain_path_when_asked_and_when_debugging(monkeypatch):
    def is_tuned():
        program = jax.make_jaxpr(lambda x0: jn.minimize(jnp.cosh, x0).x)(1.0)
        return "jaxnewton_solve" in str(program)

    monkeypatch.setenv("JAXNEWTON_PLAIN", "0")
    assert is_tuned()
    for tool in (jax.debug_nans, jax.debug_infs, jax.disable_jit):
        with tool():
            assert not is_tuned()
    monkeypatch.setenv("JAXNEWTON_PLAIN", "1")
    assert not is_tuned()


def test_the_vectorised_sums_of_a_regression():
    """Fully optimised, with rows that fill no whole number of vectors."""
    rng = np.random.default_rng(0)
    design, y = rng.normal(size=(53, 2)), rng.normal(size=(70, 53))
    fit = lambda y: jn.minimize(lambda b: jnp.sum((design @ b - y) ** 2) / 2, jnp.zeros(2))
    results = jax.vmap(fit)(y)
    assert results.success.all()
    assert_allclose(results.x, np.linalg.lstsq(design, y.T)[0].T, atol=1e-12)
    assert_allclose(results.hess, np.broadcast_to(design.T @ design, (70, 2, 2)), rtol=1e-13)


def test_one_jitted_regression_whose_design_is_a_constant():
    """Fully optimised: XLA sees that the intercept's column is one number."""
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(100), rng.normal(size=(100, 2))])
    y, weights = rng.poisson(3, 100).astype(float), rng.uniform(1, 2, 100)
    fun = lambda b, y, weights: jnp.sum(weights * (jnp.exp(design @ b) - y * (design @ b)))
    result = jax.jit(lambda b, *data: jn.minimize(fun, b, data))(np.zeros(3), y, weights)
    assert result.success
    expected = sm.GLM(y, design, sm.families.Poisson(), var_weights=weights).fit().params
    assert_allclose(result.x, expected, atol=1e-8)


@pytest.mark.slow
def test_an_untested_jax_gets_nothing_undocumented(monkeypatch):
    monkeypatch.setattr(versions, "_TESTED", frozenset())
    y = np.arange(300.0)
    solve = jax.jit(lambda x0: jn.minimize(lambda x: jnp.sum((y - 3 * x) ** 2), x0).x)
    assert "xla_cpu" not in solve.lower(0.0).as_text()
    assert_allclose(solve(0.0), y.mean() / 3)
    assert_allclose(jax.vmap(solve)(np.arange(16.0)), y.mean() / 3)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
def test_a_banded_hessian_with_bounds(monkeypatch):
    """Too large to dissolve, and sparse enough to be stored compactly."""
    fun = lambda x, c: jnp.sum(jnp.cosh(x - c)) + jnp.sum((x[2:] - x[:-2]) ** 2) + x[0] * x[-1] / 4
    centres = np.random.default_rng(0).normal(size=(9, 12))
    solve = jax.vmap(lambda c: jn.minimize(fun, jnp.zeros(12), c, bounds=jn.Bounds(-0.3)))
    tuned, plain = both_ways(monkeypatch, lambda: solve(centres))
    assert plain.success.all()
    assert plain.active_mask.any()
    assert_agree(tuned, plain)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
def test_least_squares_with_some_members_ill_conditioned(monkeypatch):
    rng = np.random.default_rng(0)
    t = np.linspace(0, 1, 20) + np.where(np.arange(24) % 5, 0, 300)[:, None]
    y = np.exp(t - t[:, :1]) + 0.1 * rng.normal(size=t.shape)
    residuals = lambda p, t, y: p[0] + p[1] * t + p[2] * t * t - y
    solve = jax.vmap(lambda *data: jn.least_squares(residuals, jnp.zeros(3), data))
    tuned, plain = both_ways(monkeypatch, lambda: solve(t, y))
    assert tuned.success.all()
    assert_allclose(
        tuned.fun, [np.polyfit(*a, 2, full=True)[1][0] / 2 for a in zip(t, y, strict=True)]
    )
    assert_allclose(tuned.hess, plain.hess, rtol=1e-5)
