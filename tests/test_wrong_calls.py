"""A wrong call raises an error that names the argument and the fix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import ALL_METHODS, name

import jaxnewton as jn

pytestmark = pytest.mark.usefixtures("quick_compilation")


def square(x):
    return jnp.sum(x**2)


def opaque(x):
    return jax.pure_callback(np.sum, x[0], x)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        ({"fun": 3}, "fun must be a function"),
        ({"fun": lambda x: x}, r"fun must return a scalar.*\(2,\).*Sum"),
        ({"fun": lambda x: None}, "fun must return a real scalar"),
        ({"fun": lambda x: (square(x), 1)}, "has_aux=True"),
        ({"has_aux": True}, "fun must return a pair"),
        ({"fun": lambda x: square(x) * 1j}, "fun must return a real"),
        ({"fun": lambda x: square(x) > 0}, "fun must return a real"),
        ({"fun": lambda x: square(x).astype(jnp.bfloat16)}, "fun returns bfloat16.*float32"),
        ({"fun": opaque}, 'cannot differentiate fun.*jac="fd"'),
        ({"x0": [1j, 1]}, "x0 is complex"),
        ({"x0": np.array([True])}, "x0 has dtype bool"),
        ({"x0": []}, "x0 is empty"),
        ({"x0": np.zeros(0)}, "x0 is empty"),
        ({"x0": "start"}, "x0 must hold only real numbers"),
        ({"x0": np.ones(2, np.float16)}, "x0 is float16.*float32"),
        ({"x0": jnp.ones(2, jnp.bfloat16)}, "x0 is bfloat16.*float32"),
        ({"x0": np.zeros(16_385)}, "16,384.*sparsity.*NewtonCG"),
        ({"jac": lambda x: x[:1]}, r"jac must return.*\(2,\)"),
        ({"jac": True}, "jac must be None"),
        ({"hess": lambda x: x}, r"hess must return.*\(2, 2\)"),
        ({"hess": "2-point"}, 'hess must be.*"fd"'),
        ({"tol": -1}, "tol must be.*at least 0"),
        ({"tol": np.nan}, "tol must be a finite"),
        ({"fscale": -1.0}, "fscale must be"),
        ({"maxiter": -1}, "maxiter must be"),
        ({"maxiter": 2.5}, "maxiter must be a whole"),
        ({"method": "BFGS"}, r"method must be.*BFGS\(\)"),
        ({"method": jn.Newton}, r"method must be.*Newton\(\)"),
        ({"method": jn.BFGS(), "sparsity": "auto"}, "sparsity.*Newton"),
        ({"stop": 1e-3}, "stop must be a jaxnewton.Stop"),
        ({"stop": jn.Stop(when=lambda it: it.x > 0)}, "when must return one boolean"),
        ({"callback": 3}, "callback must be a function"),
        ({"history": True, "maxiter": 10**9}, "history=True.*Lower maxiter"),
    ],
)
def test_minimize(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jn.minimize(**{"fun": square, "x0": np.ones(2), **call})


@pytest.mark.parametrize(
    ("kind", "option", "value"),
    [
        (jn.Newton, "max_half", -1),
        (jn.NewtonCG, "max_half", np.nan),
        (jn.FixedStep, "step", 0),
        (jn.BFGS, "step", -1.0),
        (jn.DFP, "step", "long"),
        (jn.SmartSearch, "ustep", 1.5),
        (jn.SmartSearch, "power", np.nan),
        (jn.SmartSearch, "u0", 1),
        (jn.Stop, "gtol", -1),
        (jn.Stop, "when", True),
    ],
)
def test_options(kind, option, value):
    with pytest.raises((TypeError, ValueError), match=f"{option} must"):
        kind(**{option: value})


@pytest.mark.parametrize("method", ALL_METHODS, ids=name)
def test_runs_under_the_strictest_settings(method, no_leaks):
    def solve(centre):
        fun = lambda x: jnp.sum(jnp.cosh(x - centre))
        stop = jn.Stop(tol10=1e-12, max_grad=1e9, when=lambda it: it.fun < centre - 9)
        return jn.minimize(fun, jnp.zeros(2, jnp.float32), method=method, stop=stop).x[0]

    centres = np.linspace(0.5, 1, 8, dtype=np.float32)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(solve)))(centres)
    assert_allclose(values, centres, rtol=1e-5)
    assert_allclose(slopes, 1, rtol=1e-4)


def test_a_jacobian_beyond_the_memory_is_refused_at_once(monkeypatch):
    monkeypatch.setattr("jaxnewton._run.prepare._memory", lambda: 32e9)
    group = np.arange(1_000_000) % 5000
    with pytest.raises(ValueError, match=r"1,000,000 rows .* 80 GB.*sparsity.*NewtonCG"):
        jn.least_squares(lambda p: p[group] - 1, np.zeros(5000))
