"""`jax.vmap` over a solve, on the native path and on the plain one."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import ALL_METHODS, logistic, logistic_data, member, name, rosenbrock

import jaxnewton as jn


@pytest.fixture(params=["0", "1"], ids=["native", "plain"])
def driver(request, monkeypatch):
    monkeypatch.setenv("JAXNEWTON_PLAIN", request.param)


def assert_members_match(solve, *batched):
    results = jax.vmap(solve)(*batched)
    solve = jax.jit(solve)
    for i in range(len(batched[0])):
        alone, within = solve(*(array[i] for array in batched)), member(results, i)
        assert alone.status == within.status
        assert abs(alone.nit - within.nit) <= 1 + alone.nit // 20
        assert_allclose(within.x, alone.x, atol=1e-7)
        if alone.hess is not None:
            assert_allclose(within.hess, alone.hess, rtol=1e-6, atol=1e-9)
    return results


@pytest.mark.slow
@pytest.mark.parametrize("n", [2, 5, 14, 42])
def test_starts(driver, n):
    starts = np.random.default_rng(n).uniform(-2, 2, (90, n))
    results = assert_members_match(lambda x0: jn.minimize(rosenbrock, x0), starts)
    assert np.all(results.success)


@pytest.mark.slow
@pytest.mark.parametrize("method", ALL_METHODS, ids=name)
def test_data_with_one_bad_member(driver, method):
    features, labels = logistic_data(60, 3, (20,))
    features[7, 0, 0] = np.nan
    fit = lambda *data: jn.minimize(logistic, jnp.zeros(3), data, method=method)
    results = assert_members_match(fit, features, labels)
    assert_array_equal(results.success, np.arange(20) != 7)
    assert results.status[7] == jn.Status.NONFINITE_START


def shifted(x0, centre):
    return jn.minimize(lambda x: jnp.sum(jnp.cosh(x - centre)), x0)


@pytest.mark.slow
@pytest.mark.parametrize("size", [0, 1, 7, 65])
def test_any_size(driver, size):
    centres = np.linspace(0, 1, size)
    results = jax.vmap(shifted, (None, 0))(0.0, centres)
    assert results.hess_inv.shape == (size, 1, 1)
    assert_allclose(results.x, centres, atol=1e-8)
    assert f"{size} of {size}" in repr(results)


@pytest.mark.slow
def test_nested_with_any_axes(driver):
    rng = np.random.default_rng(0)
    starts, centres = rng.normal(size=(2, 4, 5)), rng.normal(size=(3, 2, 5))
    inner = jax.vmap(shifted, (1, None))
    results = jax.vmap(jax.vmap(inner, (None, 0)), (2, 2))(starts, centres)
    assert_allclose(
        results.x, np.broadcast_to(centres.transpose(2, 0, 1)[:, :, None], (5, 3, 4, 2)), atol=1e-8
    )


@pytest.mark.slow
def test_history_and_callback(driver):
    seen = []
    solve = lambda x0: jn.minimize(rosenbrock, x0, history=True, maxiter=60, callback=seen.append)
    results = jax.vmap(solve)(np.random.default_rng(0).uniform(-2, 2, (9, 2)))
    jax.effects_barrier()
    recorded = np.asarray(results.history.fun)
    assert_array_equal(np.isfinite(recorded).sum(1), results.nit + 1)
    assert_allclose(sorted(float(it.fun) for it in seen), np.sort(recorded[np.isfinite(recorded)]))


def test_repr_counts_statuses():
    results = jax.vmap(shifted, (0, None))(np.array([0, np.nan, 1, np.inf, 2]), 1.0)
    assert "CONVERGED: 3" in repr(results)
    assert "NONFINITE_START: 2" in repr(results)
    assert results.message.splitlines()[1].startswith("2 NONFINITE_START")


@pytest.mark.slow
@pytest.mark.parametrize("method", ALL_METHODS, ids=name)
@pytest.mark.parametrize("n", [2, 42])
def test_lowers_for_cuda_without_callbacks(method, n):
    solve = lambda x0: jn.minimize(rosenbrock, x0, method=method).x
    for function, shape in ((solve, (n,)), (jax.vmap(solve), (100, n))):
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(
            jnp.zeros(shape)
        ).mlir_module()
        assert "stablehlo.while" in text
        assert "python" not in " ".join(re.findall(r"custom_call @(\w+)", text))
        assert "lapack_" not in text


@pytest.mark.usefixtures("quick_compilation")
def test_a_product_of_zero_and_nan_is_nan():
    fun = lambda x: jnp.sum((x + 1) ** 2 - jnp.arange(2.0) * jnp.log(x))
    starts = np.random.default_rng(0).uniform(0.5, 2, (64, 2))
    results = jax.vmap(lambda x0: jn.minimize(fun, x0))(starts)
    assert not results.success.any()
    assert np.all(results.x > 0)
    assert_allclose(results.fun, jax.vmap(fun)(results.x))


@pytest.mark.usefixtures("quick_compilation")
def test_empty_and_unused_arguments():
    fun = lambda x, centre, empty, unused: (x - centre) ** 2 + jnp.sum(empty * x)
    solve = jax.vmap(lambda *args: jn.minimize(fun, 0.0, args).x, (0, 0, None))
    centres, empty = np.arange(9.0), np.zeros((9, 0))
    assert_allclose(solve(centres, empty, np.ones(500_000)), centres, atol=1e-12)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.parametrize("route", ["NewtonCG", "sparsity", "when"])
def test_a_switch_with_an_index_for_each_member(driver, route):
    bowls = [lambda x, centre=centre: jnp.sum((x - centre) ** 2) for centre in (1.0, 2.0, 3.0)]
    fun = lambda x, k: jax.lax.switch(k, bowls, x)

    def solve(k):
        if route == "when":
            stop = jn.Stop(when=lambda it: jax.lax.switch(k, bowls, it.x) < 1e-20)
            return jn.minimize(fun, jnp.zeros(2), k, stop=stop).x
        options = {"sparsity": np.eye(2, dtype=bool)}
        options = options if route == "sparsity" else {"method": jn.NewtonCG()}
        return jn.minimize(fun, jnp.zeros(2), k, **options).x

    choices = np.arange(12) % 3
    assert_allclose(jax.vmap(solve)(choices), np.stack([choices + 1] * 2, 1))
