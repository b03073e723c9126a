"""Seeded random problems: rugged, badly scaled, sometimes singular or unbounded."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import SAFEGUARDED, member, name

import jaxnewton as jn
from benchmarks import cutest_problems
from benchmarks.cutest_problems import is_minimum, is_solved

COUNT, N = 400, 3


def rugged(x, mix, quadratic, weights, units, factor, offset):
    z = mix @ (x / units)
    terms = jnp.stack([z**4, z**3, jnp.sin(2 * z), jnp.exp(-z)]).sum(1)
    return factor * (z @ quadratic @ z + weights @ terms + offset)


def problems():
    rng = np.random.default_rng(0)
    sometimes = lambda share, *shape: rng.random((COUNT, *shape)) < share
    mix = rng.normal(size=(COUNT, N, N))
    mix[:, :, 0] = np.where(sometimes(0.1, 1), 2 * mix[:, :, 1], mix[:, :, 0])
    units = 10.0 ** (rng.uniform(-4, 4, (COUNT, N)) * sometimes(0.5, 1))
    return units * rng.normal(size=(COUNT, N)) * sometimes(0.9, 1), (
        mix,
        rng.normal(size=(COUNT, N, N)) * sometimes(0.7, 1, 1),
        rng.random((COUNT, 4)) * sometimes(0.7, 4),
        units,
        10.0 ** (rng.uniform(-10, 10, COUNT) * sometimes(0.5)),
        1e6 * sometimes(0.2),
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", SAFEGUARDED, ids=name)
def test_f_never_rises_and_success_means_a_minimum(method):
    x0, args = problems()
    results = jax.vmap(lambda x0, *args: jn.minimize(rugged, x0, args, method=method))(x0, *args)
    start = jax.vmap(rugged)(x0, *args)
    assert np.all(results.fun <= start + 1e-13 * np.abs(start))
    assert np.mean(results.success) > 0.4
    derivatives = jax.jit(jax.vmap(lambda *a: (jax.grad(rugged)(*a), jax.hessian(rugged)(*a))))
    gradients, hessians = map(np.asarray, derivatives(results.x, *args))
    for i in np.flatnonzero(results.success):
        units = args[3][i]
        assert is_minimum(
            np.asarray(results.x)[i] / units,
            gradients[i] * units,
            hessians[i] * np.outer(units, units),
        )


@pytest.mark.slow
def test_batch_equals_single():
    x0, args = problems()
    solve = jax.jit(lambda x0, *args: jn.minimize(rugged, x0, args))
    results = jax.vmap(solve)(x0, *args)
    for i in range(COUNT):
        alone, within = solve(x0[i], *member(args, i)), member(results, i)
        assert alone.success == within.success
        if alone.success:
            assert_allclose(within.x / args[3][i], alone.x / args[3][i], rtol=1e-6, atol=1e-6)


@pytest.fixture(scope="module")
def cutest():
    return cutest_problems.load()


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        "BEALE",
        "BOXBODLS",
        "BROWNBS",
        "CLIFF",
        "HAIRY",
        "HELIX",
        "MARATOSB",
        "MEXHAT",
        "MISRA1ALS",
        "RAT42LS",
    ],
)
def test_cutest_subset(cutest, problem):
    _, fun, x0, best = cutest[problem]
    result = jn.minimize(fun, x0)
    assert result.success
    assert is_solved(result.fun, best)
