"""The R-style interface."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import GLM_FIT, poisson

import jaxnewton as jn

pytestmark = pytest.mark.usefixtures("quick_compilation")


def rb(theta, k):
    return k * (theta[1] - theta[0] ** 2) ** 2 + (1 - theta[0]) ** 2


def gb(theta, k):
    x, y = theta
    return jnp.array([-2 * (1 - x) - 4 * k * x * (y - x**2), 2 * k * (y - x**2)])


def hb(theta, k):
    x, y = theta
    return jnp.array([[2 - 4 * k * (y - 3 * x**2), -4 * k * x], [-4 * k * x, 2 * k]])


@pytest.mark.slow
@pytest.mark.parametrize("derivatives", [(gb, hb), (gb, None), (None, None)])
def test_rosenbrock(derivatives):
    for result in (jn.newt([3, 5], rb, *derivatives, k=3), jn.newt([3, 5], rb, *derivatives, 3)):
        assert result.status == jn.Status.CONVERGED
        assert_allclose(result.theta, 1, atol=1e-7)
        assert_allclose([result.f, *result.g], 0, atol=1e-8)
        assert_allclose(result.Hi, np.linalg.inv([[26, -12], [-12, 6]]), rtol=1e-4)


def test_poisson_from_a_poor_start():
    result = jn.newt([10, 10], poisson, maxit=200)
    assert result.status == jn.Status.CONVERGED
    assert_allclose(result.theta, GLM_FIT, rtol=2e-7)


def test_one_parameter():
    result = jn.newt(5.0, lambda x: (x - 2) ** 2, lambda x: 2 * (x - 2))
    assert_allclose([result.theta, result.Hi[0, 0]], [2, 0.5], rtol=1e-7)


@pytest.mark.slow
def test_float32_defaults():
    theta = np.array([3, 5], np.float32)
    result = jn.newt(theta, rb, gb, k=3)
    assert (result.status, result.theta.dtype) == (jn.Status.CONVERGED, np.float32)
    assert_allclose(result.theta, 1, atol=1e-5)
    assert_allclose(jn.Hfd(theta, gb, k=3), hb(theta, 3), rtol=2e-3)


def test_hfd_uses_the_given_step():
    cube = lambda x, factor: factor * x**2
    assert_allclose(jn.Hfd(2.0, cube, 0.01, 3), [[12.03]])
    with pytest.warns(RuntimeWarning):
        result = jn.newt(2.0, lambda x, factor: x**3, cube, eps=0.01, maxit=0, factor=3)
    assert_allclose(result.Hi, [[1 / 12.03]])


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("call", "raised", "words", "status"),
    [
        (lambda x: jn.newt(-x, jnp.log), ValueError, "not finite", jn.Status.NONFINITE_START),
        (
            lambda x: jn.newt(x, jnp.cosh, lambda x: -jnp.sinh(x)),
            RuntimeWarning,
            "halving",
            jn.Status.LINE_SEARCH_FAILED,
        ),
        (lambda x: jn.newt(x, jnp.cosh, maxit=1), RuntimeWarning, "maxit ", jn.Status.MAXITER),
        (
            lambda x: jn.newt([x, x], lambda p: p[0] ** 2),
            RuntimeWarning,
            "not positive definite",
            jn.Status.SINGULAR,
        ),
    ],
)
def test_eager_calls_complain_and_traced_ones_report(call, raised, words, status):
    with pytest.raises(raised, match=words):
        call(1.0)
    assert jax.jit(call)(1.0).status == status
