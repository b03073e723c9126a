"""Solves under JAX's debugging tools."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from numpy.testing import assert_allclose, assert_array_equal

import jaxnewton as jn

pytestmark = pytest.mark.usefixtures("quick_compilation")


def bowl(x, centre):
    return jnp.cosh(x - centre)


def solve(centre, **options):
    return jn.minimize(bowl, 0.0, centre, **options)


@pytest.mark.slow
def test_without_jit():
    with jax.disable_jit():
        assert_allclose(solve(0.1).x, 0.1)
        assert_allclose(jax.vmap(solve)(np.array([0.1, 0.2])).x, [0.1, 0.2])


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_debug_nans_accepts_a_history(wrap):
    with jax.debug_nans():
        res = wrap(lambda centre: solve(centre, history=True, maxiter=20))(1.0)
    assert_allclose(res.history.fun[0], np.cosh(1))
    assert_array_equal(res.history.x[res.nit :], res.x)


@pytest.mark.slow
def test_debug_nans_finds_the_objectives_own():
    with jax.debug_nans():
        # The first trial from 10 is negative, and is rejected.
        assert_allclose(jn.minimize(lambda x: x - jnp.log(x), 10.0).x, 1)
        with pytest.raises(FloatingPointError):
            jn.minimize(lambda x: x - jnp.log(x), -1.0)
        with jax.disable_jit():
            assert_allclose(jn.minimize(lambda x: x - jnp.log(x), 10.0).x, 1)
            with pytest.raises(FloatingPointError, match="log"):
                jn.minimize(lambda x: x - jnp.log(x), -1.0)


def checked(centre):
    def fun(x):
        checkify.check(centre > 0, "centre {} is negative", centre)
        return bowl(x, centre)

    return jn.minimize(fun, 0.0).x


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, jax.vmap], ids=["alone", "batched"])
def test_checkify_reports_the_objectives_checks(wrap):
    run = checkify.checkify(wrap(checked))
    good = jnp.array([1.0, 2.0] if wrap is jax.vmap else 2.0)
    error, x = run(good)
    assert error.get() is None
    assert_allclose(x, good)
    assert "centre -1.0 is negative" in run(3 - 2 * good)[0].get()


def test_checkify_finds_no_fault_in_a_healthy_solve():
    error, res = checkify.checkify(jax.vmap(solve), checkify.all_checks)(np.ones(9))
    assert error.get() is None
    assert_allclose(res.x, 1)
