"""Given the same derivatives, machine code, XLA and Python make the same iterates and verdicts."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import skip_without_native_path
from numpy.testing import assert_allclose, assert_array_equal

import jaxnewton as jn

skip_without_native_path()
STEPS, MEMBERS = 6, 12


def random_residuals(x, a, b):
    return jnp.tanh(a @ x) + 0.1 * (a @ x) - b


def random_objective(x, a, b):
    return jnp.sum(jnp.cos(a @ x + b)) + jnp.sum((a @ x) ** 2) / 4


def in_numpy(function):
    compiled = jax.jit(function)
    return lambda x, *args: np.asarray(compiled(np.asarray(x), *args))


def problems(seed):
    """In the last, a parameter has no effect, so that there is a failure to agree on."""
    rng = np.random.default_rng(seed)
    x0, a, b = (rng.normal(size=(MEMBERS, *shape)) for shape in ((3,), (7, 3), (7,)))
    a[-1, :, 2] = 0
    return x0, a, b / 2


def by_each_evaluator(solver, functions, monkeypatch, caplog, **options):
    """For each: x after 1, 2, ... steps; and the result at the end."""
    monkeypatch.setenv("JAXNEWTON_EXPLAIN", "1")
    python = {name: in_numpy(function) for name, function in functions.items()}
    for name, own, watch in (
        ("machine code", functions, {}),
        ("XLA", functions, {"callback": id}),
        ("Python", python, {}),
    ):
        fun, *_ = own.values()
        derivatives = dict(list(own.items())[1:])

        def run(most, fun=fun, given={**derivatives, **watch, **options}):  # noqa: B006
            return jax.vmap(lambda x0, *args: solver(fun, x0, args, maxiter=most, **given))(
                *problems(0)
            )

        caplog.clear()
        yield np.array([run(most).x for most in range(1, STEPS)]), run(200)
        assert f"{name} evaluates" in caplog.text


def assert_alike(results):
    (path, end), *others = results
    assert end.success[:-1].all() and not end.success[-1]
    for other_path, other in others:
        # A black box may end one step sooner.
        moving = np.arange(1, STEPS)[:, None] < np.minimum(end.nit, other.nit)
        assert_allclose(other_path[moving], path[moving], rtol=1e-6, atol=1e-7)
        assert moving.sum() > 3 * MEMBERS
        assert_array_equal(other.status, end.status)
        assert_allclose(other.x[:-1], end.x[:-1], atol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"bounds": jn.Bounds(-0.7, 9)}, marks=pytest.mark.slow),
        pytest.param({"method": jn.BFGS()}, marks=pytest.mark.slow),
    ],
)
def test_minimize(monkeypatch, caplog, options):
    fun = random_objective
    functions = {"fun": fun, "jac": jax.grad(fun), "hess": jax.hessian(fun)}
    assert_alike(list(by_each_evaluator(jn.minimize, functions, monkeypatch, caplog, **options)))


@pytest.mark.slow
def test_least_squares(monkeypatch, caplog):
    """The black box too is asked for the second-order term at every iterate, as the others are."""
    from jaxnewton._api import least_squares

    spec = least_squares.black_box_spec
    eager = lambda *arguments: dataclasses.replace(spec(*arguments), defers_second_order=False)
    monkeypatch.setattr(least_squares, "black_box_spec", eager)
    functions = {"residuals": random_residuals, "jac": jax.jacfwd(random_residuals)}
    assert_alike(list(by_each_evaluator(jn.least_squares, functions, monkeypatch, caplog)))
