"""`minimize` with a sparse Hessian, end to end."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose, assert_array_equal

import jaxnewton as jn
from jaxnewton._sparse.colouring import colour
from jaxnewton._sparse.detection import detect
from jaxnewton._sparse.factor import factoriser_for

pytestmark = pytest.mark.usefixtures("quick_compilation")

N = 30
CHAIN = np.eye(N, k=1, dtype=bool)
DIFFERENCE = np.diff(np.eye(N), axis=0)
ROUGHNESS = DIFFERENCE.T @ DIFFERENCE
COUNTS = np.random.default_rng(0).poisson(4.0, N).astype(float)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def smooth_rate(u, counts=COUNTS):
    return jnp.sum(jnp.exp(u) - counts * u) + jnp.sum(jnp.diff(u) ** 2) / 2


def smooth_rate_hessian(u):
    return np.diag(np.exp(u)) + ROUGHNESS


def smooth_rate_mode(counts=COUNTS):
    return scipy.optimize.fsolve(
        lambda u: np.exp(u) - counts + ROUGHNESS @ u, np.ones(N), xtol=1e-12
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", [jn.Newton(), jn.SmartSearch(), jn.FixedStep()], ids=repr)
def test_each_method_finds_the_mode_and_its_hessian(method):
    res = jn.minimize(smooth_rate, np.ones(N), method=method, sparsity="auto")
    assert res.success
    assert_allclose(res.x, smooth_rate_mode(), atol=1e-7)
    assert isinstance(res.hess, BCOO)
    assert res.hess.nse == 3 * N - 2
    assert_allclose(res.hess.todense(), smooth_rate_hessian(res.x))
    assert res.hess_inv is None


def test_every_form_of_sparsity_reuses_one_analysis(monkeypatch):
    first = jn.minimize(smooth_rate, np.ones(N), sparsity="auto")
    analyses = colour.cache_info().misses, factoriser_for.cache_info().misses
    monkeypatch.setattr(detect, "follow_gradient", lambda *_: pytest.fail("Detected again."))
    for sparsity in ("auto", CHAIN, scipy.sparse.csr_array(ROUGHNESS), BCOO.fromdense(ROUGHNESS)):
        assert_array_equal(jn.minimize(smooth_rate, np.ones(N), sparsity=sparsity).x, first.x)
    assert (colour.cache_info().misses, factoriser_for.cache_info().misses) == analyses


@pytest.mark.slow
@pytest.mark.parametrize("method", [jn.Newton(), jn.SmartSearch()], ids=repr)
def test_an_indefinite_hessian_is_shifted(method):
    x0 = np.linspace(0.2, 0.6, N)
    assert np.linalg.eigvalsh(scipy.optimize.rosen_hess(x0))[0] < 0
    res = jn.minimize(rosenbrock, x0, method=method, sparsity="auto")
    assert res.success
    assert_allclose(res.x, 1, atol=1e-6)


@pytest.mark.slow
def test_plain_newton_goes_to_a_saddle_and_says_so():
    def saddle(x):
        return jnp.sum(x[::2] * x[1::2] - x[::2])

    res = jn.minimize(saddle, np.ones(N), method=jn.FixedStep(), sparsity="auto")
    assert res.status == jn.Status.INDEFINITE
    assert_allclose(res.x, np.tile([0, 1], N // 2), atol=1e-12)


@pytest.mark.slow
def test_a_pattern_that_misses_an_entry_is_reported():
    pattern = CHAIN.copy()
    pattern[10, 11] = False
    res = jn.minimize(smooth_rate, np.ones(N), sparsity=pattern)
    assert res.status == jn.Status.WRONG_SPARSITY
    assert not res.success
    assert "misses entries" in res.message


def bcoo_hessian(u):
    diagonal = np.tile(np.arange(N, dtype=np.int32)[:, None], 2)
    entries = np.argwhere(ROUGHNESS).astype(np.int32)
    data = jnp.concatenate([jnp.exp(u), ROUGHNESS[tuple(entries.T)]])
    return BCOO((data, jnp.concatenate([diagonal, entries])), shape=(N, N))


@pytest.mark.slow
@pytest.mark.parametrize("sparsity", ["auto", CHAIN, None], ids=["auto", "pattern", "dense"])
def test_hess_may_return_a_bcoo(sparsity):
    res = jn.minimize(smooth_rate, np.ones(N), hess=bcoo_hessian, sparsity=sparsity)
    assert res.success
    assert_allclose(res.hess @ np.eye(N), smooth_rate_hessian(smooth_rate_mode()), rtol=1e-7)


@pytest.mark.slow
def test_a_given_hessian_outside_the_pattern_is_reported():
    res = jn.minimize(smooth_rate, np.ones(N), hess=bcoo_hessian, sparsity=np.eye(N, dtype=bool))
    assert res.status == jn.Status.WRONG_SPARSITY


@pytest.mark.slow
@pytest.mark.parametrize(("differenced", "rtol"), [("hess", 1e-5), ("jac", 1e-2)])
def test_differenced_products_raise_no_false_alarm(differenced, rtol):
    res = jn.minimize(smooth_rate, np.ones(N), sparsity=CHAIN, **{differenced: "fd"})
    assert res.success
    assert_allclose(res.hess.todense(), smooth_rate_hessian(res.x), rtol=rtol)


def test_float32():
    counts = COUNTS.astype(np.float32)
    res = jn.minimize(smooth_rate, np.ones(N, np.float32), (counts,), sparsity="auto")
    assert res.success
    assert res.hess.dtype == np.float32
    assert_allclose(res.x, smooth_rate_mode(), atol=1e-5)


@pytest.mark.slow
def test_a_batch_with_one_bad_member():
    counts = np.stack([COUNTS, COUNTS * np.nan, COUNTS[::-1] + 1])
    solve = jax.vmap(lambda c: jn.minimize(smooth_rate, np.ones(N), (c,), sparsity="auto"))
    res = jax.jit(solve)(counts)
    assert_array_equal(res.success, [True, False, True])
    for member in (0, 2):
        mode = smooth_rate_mode(counts[member])
        assert_allclose(res.x[member], mode, atol=1e-7)
        assert_allclose(res.hess.todense()[member], smooth_rate_hessian(mode), rtol=1e-7)


@pytest.mark.slow
def test_derivatives_of_the_solution():
    def total(counts):
        return jn.minimize(smooth_rate, np.ones(N), (counts,), sparsity="auto").x.sum()

    mode = smooth_rate_mode()
    inverse = np.linalg.inv(smooth_rate_hessian(mode))
    slope = inverse.sum(axis=0)
    gradient, curvature = jax.jit(lambda c: (jax.grad(total)(c), jax.hessian(total)(c)))(COUNTS)
    assert_allclose(gradient, slope, rtol=1e-7)
    assert_allclose(curvature, -inverse @ np.diag(slope * np.exp(mode)) @ inverse, atol=1e-8)


def test_a_shared_intercept_at_a_size_that_could_not_be_dense():
    groups = 100_000
    group = np.repeat(np.arange(groups), 2)
    y = np.random.default_rng(0).normal(3, 1, group.size)

    def penalised(x, group, y):
        return jnp.sum((y - x["mean"] - x["effects"][group]) ** 2) + jnp.sum(x["effects"] ** 2)

    x0 = {"mean": 0.0, "effects": np.zeros(groups)}
    res = jn.minimize(penalised, x0, (group, y), sparsity="auto")
    assert res.success
    assert res.hess.nse == 3 * groups + 1
    assert_allclose(res.x["mean"], y.mean())
    assert_allclose(res.x["effects"], (y - y.mean()).reshape(-1, 2).sum(axis=1) / 3, atol=1e-8)


def test_wrong_calls():
    with pytest.raises(ValueError, match='sparsity must be None, a pattern or "auto"'):
        jn.minimize(smooth_rate, np.ones(N), sparsity="yes")
    with pytest.raises(ValueError, match="sparsity must have shape"):
        jn.minimize(rosenbrock, np.ones(3), sparsity=CHAIN)
    with pytest.raises(ValueError, match="hess must return a matrix of shape"):
        jn.minimize(smooth_rate, np.ones(N), hess=lambda u: bcoo_hessian(u)[:2], sparsity=CHAIN)

    def traced_indices(index):
        return jn.minimize(lambda x: rosenbrock(x[index]), np.ones(3), sparsity="auto").x

    with pytest.raises(ValueError, match="Close over it"):
        jax.jit(traced_indices)(np.arange(3))


@pytest.mark.slow
def test_without_the_extra_only_the_sparse_path_fails():
    program = """
import sys
sys.modules["cvxopt"] = sys.modules["numba"] = None
import jaxnewton as jn
assert jn.minimize(lambda x: (x - 1) ** 2, 0.0).success
try:
    jn.minimize(lambda x: (x - 1) ** 2, 0.0, sparsity="auto")
except ImportError as error:
    print(error)
"""
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    assert 'pip install ".[sparse]"' in done.stdout
