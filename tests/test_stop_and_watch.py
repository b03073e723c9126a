"""Stopping rules, history, verbose output and callbacks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import ALL_METHODS, name, rosenbrock, status

import jaxnewton as jn
from jaxnewton import Status

pytestmark = pytest.mark.usefixtures("quick_compilation")

START = [-1.2, 1.0]


def halving(stop, fun=lambda x: x**2, **options):
    """On x^2 from 1, iterate k is 2^-k."""
    return jn.minimize(fun, 1.0, method=jn.FixedStep(0.5), stop=stop, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stop", "expected", "nit", "success"),
    [
        (jn.Stop(gtol=0.01), Status.GTOL, 8, True),
        (jn.Stop(xtol=0.01), Status.XTOL, 7, True),
        (jn.Stop(ftol=0.01), Status.FTOL, 5, True),
        (jn.Stop(gtol=0.01, ftol=0.01), Status.FTOL, 5, True),
        (jn.Stop(gtol=1e-12), Status.GTOL, 41, True),
        (jn.Stop(tol10=0.01), Status.TOL10, 14, True),
        (jn.Stop(max_grad=1.5), Status.MAX_GRAD, 0, False),
        (jn.Stop(when=lambda it: it.x < 0.1), Status.STOPPED, 4, False),
    ],
)
def test_each_rule(stop, expected, nit, success):
    result = halving(stop)
    assert (status(result), result.nit, result.success) == (expected, nit, success)


def test_tol10_gives_up_without_a_positive_definite_hessian():
    result = halving(jn.Stop(tol10=0.01), lambda x: -(x**2))
    assert (status(result), result.nit) == (Status.NO_PROGRESS, 15)


def test_a_rule_met_on_a_saddle_is_no_success():
    result = jn.minimize(jnp.cos, 0.0, stop=jn.Stop(gtol=1e-3))
    assert (status(result), result.success) == (Status.INDEFINITE, False)


@pytest.mark.slow
@pytest.mark.parametrize("method", ALL_METHODS, ids=name)
def test_rules_on_a_solve_that_lands_exactly(method):
    result = jn.minimize(lambda x: (x - 3) ** 2, 0.0, method=method, stop=jn.Stop(xtol=1e-9))
    assert (status(result), result.x) == (Status.XTOL, pytest.approx(3))


def test_an_unreachable_gtol_ends_promptly():
    result = jn.minimize(lambda x: jnp.exp(x) - 0.3 * x, 1.0, stop=jn.Stop(gtol=0))
    assert status(result) is Status.PRECISION_LIMIT
    assert result.nit < 15
    assert_allclose(result.x, np.log(0.3), rtol=1e-14)


def test_when_may_close_over_a_batched_value():
    limits = 0.9 * 2.0 ** -np.arange(8)
    results = jax.vmap(lambda limit: halving(jn.Stop(when=lambda it: it.x < limit)))(limits)
    assert_array_equal(results.nit, np.arange(1, 9))


@pytest.mark.slow
@pytest.mark.parametrize("method", ALL_METHODS, ids=name)
def test_history(method):
    fun = lambda p: rosenbrock(p["x"])
    result = jax.jit(
        lambda: jn.minimize(fun, {"x": START}, method=method, history=True, maxiter=200)
    )()
    history, rows = result.history, int(result.nit) + 1
    path = history.x["x"][:rows]
    assert_array_equal(path[0], START)
    assert_array_equal(path[-1], result.x["x"])
    assert_allclose(history.fun[:rows], jax.vmap(rosenbrock)(path), atol=1e-12)
    assert_allclose(
        history.grad_norm[:rows],
        np.linalg.norm(jax.vmap(jax.grad(rosenbrock))(path), axis=1),
        atol=1e-9,
    )
    assert history.fun.shape == (201,)
    assert np.isnan(history.fun[rows:]).all()


def test_history_shows_shifts_and_halvings():
    # Newton's step takes x to -x^3, so from 2 it must be halved twice.
    convex = jn.minimize(lambda x: jnp.sqrt(1 + x**2), 2.0, history=True).history
    assert (convex.shift[1], convex.step_length[1], convex.step_length[2]) == (0, 0.25, 1)
    assert jn.minimize(jnp.cos, 0.5, history=True).history.shift[1] > 0


def test_verbose_and_callback(capsys):
    seen = []
    result = jn.minimize(rosenbrock, START, verbose=True, callback=seen.append)
    jax.effects_barrier()
    assert [int(iterate.nit) for iterate in seen] == list(range(result.nit + 1))
    assert_array_equal(seen[-1].x, result.x)
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == result.nit + 1
    assert "2.4200000000e+01" in lines[0]


def test_nothing_reaches_the_host_unless_asked():
    lowered = lambda **options: (
        jax.jit(lambda: jn.minimize(rosenbrock, START, **options)).lower().as_text()
    )
    assert "callback" not in lowered(history=True)
    assert "callback" in lowered(verbose=True)


def test_display_escapes_parameter_names():
    result = jn.minimize(lambda p: p["<b>"] ** 2, {"<b>": 1.0})
    assert "x['<b>']" in repr(result)
    assert "&lt;b&gt;" in result._repr_html_()
    assert "<b>" not in result._repr_html_()
    assert repr(jax.tree.map(np.shape, result)).startswith("Result(")
