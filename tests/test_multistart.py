"""Many starts, one answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import himmelblau, lennard_jones

import jaxnewton as jn

pytestmark = pytest.mark.usefixtures("quick_compilation")

STARTS = np.random.default_rng(0).uniform(-5, 5, (203, 2))
# Himmelblau, Applied Nonlinear Programming (1972).
MINIMA = [[-3.779310, -3.283186], [-2.805118, 3.131312], [3, 2], [3.584428, -1.848126]]


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_himmelblau_has_exactly_four_minima(dtype):
    best, results = jax.jit(lambda starts: jn.multistart(himmelblau, starts))(STARTS.astype(dtype))
    minima = jn.distinct_minima(results)
    assert best.success
    assert best.fun == results.fun.min()
    assert_allclose(sorted(minima.x.tolist()), MINIMA, atol=1e-5)
    assert minima.counts.sum() == len(STARTS)
    assert_allclose(minima.x[minima.labels], results.x, atol=1e-4)


@pytest.mark.slow
def test_best_prefers_a_success_to_a_lower_failure():
    fun = lambda p, k: p["x"] ** 3 - k * p["x"]
    starts = [{"x": np.nan}, {"x": -5.0}, {"x": 2.0}]
    best, results = jn.multistart(fun, starts, (3.0,))
    assert results.fun[1] < best.fun
    assert_allclose(best.x["x"], 1)
    assert_array_equal(jn.distinct_minima(results).labels, [-1, -1, 0])

    best, results = jn.multistart(fun, starts, (3.0,), maxiter=0)
    assert (best.success, best.x["x"]) == (False, -5)
    assert len(jn.distinct_minima(results)) == 0


def test_small_parameters_are_told_apart():
    _, results = jn.multistart(lambda x: ((x * 1e8) ** 2 - 1) ** 2, [-2e-8, 2e-8, 3e-8])
    assert sorted(jn.distinct_minima(results).counts) == [1, 2]


@pytest.mark.slow
def test_progress(capsys):
    _, results = jn.multistart(himmelblau, STARTS, progress=True)
    assert "203/203" in capsys.readouterr().err
    assert_allclose(results.x, jn.multistart(himmelblau, STARTS)[1].x, atol=1e-7)
    jax.make_jaxpr(lambda: jn.multistart(himmelblau, STARTS, progress=True))()
    assert not capsys.readouterr().err


@pytest.mark.parametrize("starts", [1.0, {"a": np.ones(2), "b": np.ones(3)}, np.zeros((0, 2))])
def test_starts_need_a_common_first_axis(starts):
    with pytest.raises(ValueError, match="starts"):
        jn.multistart(jnp.sum, starts)


def test_residuals():
    t = np.linspace(0, 6, 30)
    residuals = lambda w, y: jnp.sin(w * t) - y
    best, results = jn.multistart(residuals, np.arange(1, 8) / 2, np.sin(2.1 * t), residuals=True)
    assert_allclose(best.x, 2.1)
    assert best.residuals.shape == (30,) and len(jn.distinct_minima(results)) > 1


@pytest.mark.slow
def test_a_cluster_is_grouped_by_value():
    starts = np.random.default_rng(0).uniform(0, 2, (200, 6, 3))
    _, results = jn.multistart(lennard_jones, starts)
    with pytest.warns(RuntimeWarning, match="SINGULAR.*by_value=True"):
        assert len(jn.distinct_minima(results)) == 0
    minima = jn.distinct_minima(results, by_value=True)
    # Six atoms have two minima: the octahedron, and three tetrahedra that share faces.
    assert_allclose(minima.fun, [-12.712062, -12.302928], atol=1e-6)
    assert minima.x.shape == (2, 6, 3) and minima.counts.sum() >= 195


@pytest.mark.slow
def test_a_cluster_in_float32_neither_stops_beside_a_saddle_nor_runs_away():
    starts = np.random.default_rng(1).normal(size=(400, 13, 3)).astype(np.float32)
    _, results = jn.multistart(lennard_jones, starts)
    assert np.linalg.eigvalsh(np.asarray(results.hess, float)).min() > -1e-3
    assert np.sum(results.status != jn.Status.SINGULAR) <= 1


@pytest.mark.parametrize("scale", [1.0, pytest.param(1e-21, marks=pytest.mark.slow)])
def test_equal_values_are_one_group_at_any_scale(scale):
    _, results = jn.multistart(lambda x, c: c * himmelblau(x), STARTS, scale)
    assert jn.distinct_minima(results, by_value=True).counts.tolist() == [len(STARTS)]
    _, results = jn.multistart(lambda x, c: c * ((x**2 - 1) ** 2 + x / 4), [-2.0, 1.0, 2.0], scale)
    assert jn.distinct_minima(results, by_value=True).counts.tolist() == [1, 2]


def test_hundreds_of_minima_on_a_lattice():
    cells = np.random.default_rng(0).integers(-8, 8, (2000, 2))
    starts = cells + np.random.default_rng(1).uniform(-0.1, 0.1, cells.shape)
    _, results = jn.multistart(lambda x: -jnp.sum(jnp.cos(2 * np.pi * x)), starts)
    minima = jn.distinct_minima(results)
    assert len(minima) == len(np.unique(cells, axis=0))
    assert_allclose(minima.x[minima.labels], cells, atol=1e-7)
