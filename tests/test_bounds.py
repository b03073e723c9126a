"""Bounds: exact landings, the optimality conditions, derivatives, and wrong calls."""

from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from problems import alone_and_in_a_batch, member, name, rosenbrock, status

import jaxnewton as jn
from jaxnewton import Bounds, Status

DATA = Path(__file__).with_name("data")
slow = pytest.mark.slow
METHODS = [
    pytest.param(jn.Newton(), id="Newton"),
    *(pytest.param(m, id=name(m), marks=slow) for m in (jn.NewtonCG(), jn.BFGS())),
]


@pytest.mark.parametrize("method", [*METHODS, pytest.param(jn.DFP(), id="DFP", marks=slow)])
def test_non_negative_least_squares(method):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(300, 30, 8)), rng.normal(size=(300, 30))
    fun = lambda x, a, b: jnp.sum((a @ x - b) ** 2)
    solve = lambda a, b: jn.minimize(fun, np.ones(8), (a, b), bounds=Bounds(0), method=method)
    fits = jax.vmap(solve)(a, b)
    expected = np.array([scipy.optimize.nnls(*pair)[0] for pair in zip(a, b, strict=True)])
    assert fits.success.all()
    assert_allclose(fits.x, expected, atol=1e-7)
    assert_array_equal(fits.x == 0, expected == 0)
    assert_array_equal(fits.active_mask, -1 * (expected == 0))


def test_every_way_to_write_bounds():
    for bounds in (
        Bounds(upper=[0.5, None]),
        Bounds([-np.inf, -5], np.array([0.5, np.inf])),
        [(None, 0.5), (None, None)],
        np.array([[-2, 0.5], [-2, 2]]),
        scipy.optimize.Bounds(-3, [0.5, 9]),
    ):
        result = jn.minimize(rosenbrock, [3.0, 1.0], bounds=bounds)
        assert result.success
        assert result.x[0] == 0.5
        assert_allclose(result.x[1], 0.25)
        assert_array_equal(result.active_mask, [1, 0])
        assert_allclose(result.hess_inv, [[0, 0], [0, 1 / 200]])
    assert "[0] at upper bound" in repr(result)


class Pair(NamedTuple):
    left: float
    right: float


@slow
def test_bounds_on_a_pytree():
    x0 = {"a": np.zeros(2), "b": Pair(0.0, 0.0)}
    fun = lambda x: sum(jnp.sum((leaf - 5) ** 2) for leaf in jax.tree.leaves(x))
    for bounds, expected in [
        (Bounds(upper=1), [1, 1, 1, 1]),
        (Bounds(upper={"b": 2}), [5, 5, 2, 2]),
        (Bounds({"a": [6, None]}, {"b": Pair(None, 3)}), [6, 5, 5, 3]),
        (Bounds({"b": {"left": 7}}, {"b": {"left": 7}}), [5, 5, 7, 5]),
        ([(0, 1), (0, 2), (0, 3), (0, None)], [1, 2, 3, 5]),
    ]:
        result = jn.minimize(fun, x0, bounds=bounds)
        assert result.success
        assert_allclose(np.hstack(jax.tree.leaves(result.x)), expected)


@slow
@pytest.mark.parametrize("method", METHODS)
def test_vertices_and_edges_of_the_domain(method):
    for result in alone_and_in_a_batch(
        lambda x: x @ np.array([1, -2, 3.0]), np.zeros(3), bounds=Bounds(-1, 2), method=method
    ):
        assert result.success
        assert_array_equal(result.x, [-1, 2, -1])
    result = jn.minimize(lambda x: x * jnp.log(x), 30.0, bounds=Bounds(0), method=method)
    assert result.success
    assert_allclose(result.x, 1 / np.e, rtol=1e-7)
    result = jn.minimize(lambda x: -x @ x, np.zeros(5), bounds=Bounds(0, 1), method=method)
    if isinstance(method, jn.BFGS):
        assert status(result) is Status.INDEFINITE
    else:
        assert result.success
        assert_array_equal(result.x, 1)


@slow
def test_an_infinite_push_holds_a_parameter():
    result = jn.minimize(lambda x: jnp.sqrt(x[0]) + (x[1] - 1) ** 2, [2.0, 0.0], bounds=Bounds(0))
    assert result.success
    assert_allclose(result.x, [0, 1], atol=0, rtol=1e-8)


@slow
def test_a_bound_with_no_push_counts_as_free():
    fun = lambda x, bend: (x[0] - 1) ** 2 + bend * x[1] ** 2
    solve = lambda bend: jn.minimize(fun, [0.0, 0.0], (bend,), bounds=Bounds(0, 3))
    result = solve(1.0)
    assert result.success
    assert_allclose(result.hess_inv, np.eye(2) / 2)
    assert status(solve(0.0)) is Status.SINGULAR
    assert solve(-1.0).x[1] == 3


@slow
@pytest.mark.parametrize("method", METHODS)
def test_differences_and_probes_stay_inside(method):
    lower, upper, seen = np.array([0, 0.3, 1, -1]), np.array([1, 0.3, 1 + 1e-7, 9]), []

    def on_host(x):
        seen.append(np.array(x))
        return np.sum(np.cosh(np.asarray(x) - [-1, 2, 3, 0.5]))

    fun = lambda x: jax.pure_callback(on_host, jax.ShapeDtypeStruct((), float), x)
    result = jn.minimize(
        fun, [5.0, 5, -5, -5], bounds=Bounds(lower, upper), jac="fd", method=method
    )
    assert result.success
    assert_array_equal(result.x[:3], [0, 0.3, 1 + 1e-7])
    assert_allclose(result.x[3], 0.5, atol=1e-7)
    assert np.all((lower <= seen) & (seen <= upper))


@slow
def test_a_sparse_obstacle_problem():
    n = 2000
    fun = lambda u: jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2) * (n + 1) / 2 + jnp.sum(u) / (n + 1)
    # A string under its own weight meets a floor at depth d after a length of sqrt(2 d).
    result = jn.minimize(fun, np.zeros(n), bounds=Bounds(-1 / 32), sparsity="auto")
    held, gradient = np.asarray(result.x == -1 / 32), jax.grad(fun)(result.x)
    assert result.success
    assert abs(held.sum() - n / 2) <= 3
    assert gradient[held].min() > 0
    assert_allclose(gradient[~held], 0, atol=1e-10)


@slow
@pytest.mark.parametrize("method", METHODS)
def test_derivatives_in_args_and_bounds(method):
    def solution(a, top):
        fun = lambda x: jnp.exp(x[0]) - a * x[0] + (x[1] - 3 * x[0]) ** 2
        return jn.minimize(fun, [0.0, 0.0], bounds=Bounds(upper=[top, None]), method=method).x

    for mode in (jax.jacrev, jax.jacfwd)[: 2 if isinstance(method, jn.NewtonCG) else 1]:
        slopes = jax.jit(mode(solution, (0, 1)))
        assert_allclose(slopes(2.0, 5.0), [[0.5, 1.5], [0, 0]], atol=1e-7)
        assert_allclose(slopes(2.0, 0.5), [[0, 0], [1, 3]], atol=1e-7)


@slow
def test_a_variance_ends_at_exactly_zero():
    y = np.loadtxt(DATA / "Dyestuff2.csv", delimiter=",", skiprows=1, usecols=-1)
    same_batch = np.kron(np.eye(6), np.ones((5, 5)))

    def fun(p):
        covariance = p["batch"] * same_batch + p["error"] * np.eye(30)
        return -jax.scipy.stats.multivariate_normal.logpdf(y, p["mean"] * np.ones(30), covariance)

    start = {"mean": 0.0, "batch": 1.0, "error": 1.0}
    result = jn.minimize(fun, start, bounds=Bounds({"batch": 0, "error": 0}))
    assert result.success
    assert result.x["batch"] == 0
    assert_allclose(result.fun, 81.436518, rtol=1e-8)
    errors = jn.standard_errors(result)
    assert_allclose([errors["mean"], errors["batch"]], [0.6669857, np.nan], rtol=1e-6)


@slow
def test_batched_bounds_compile_once_and_fail_alone():
    solve = jax.jit(jax.vmap(lambda bounds: jn.minimize(rosenbrock, [0.0, 0.0], bounds=bounds)))
    upper = np.array([[0.5, 9], [2, 9], [-3, 9], [2, np.nan]])
    results = solve(Bounds(np.full(4, -2.0), upper))
    assert_array_equal(results.status, [0, 0, Status.INVALID_BOUNDS, Status.INVALID_BOUNDS])
    assert_allclose(results.x[:2], [[0.5, 0.25], [1, 1]], rtol=1e-7)
    assert "x[1]" in member(results, 3).message


@slow
def test_multistart_and_stopping_rules():
    starts = np.random.default_rng(0).uniform(-2, 2, (16, 2))
    best, results = jn.multistart(
        rosenbrock, starts, bounds=[(None, 0.5), (None, None)], stop=jn.Stop(gtol=1e-6)
    )
    assert_array_equal(results.status, Status.GTOL)
    assert_allclose(best.x, [0.5, 0.25])


@pytest.mark.parametrize(
    ("bounds", "text"),
    [
        (Bounds({"b": [0, 2]}, 1), r"x\['b'\]\[1\] are 2.0 to 1.0"),
        (Bounds({"a": np.nan}), r"x\['a'\] are nan"),
        (Bounds({"b": np.zeros(3)}), r"x\['b'\] have shape \(3,\)"),
        (Bounds({"c": 0}), r"x\['c'\]"),
        (Bounds({"a": "low"}), r"x\['a'\] must be a number"),
        (Bounds(np.zeros(3)), "has the parts"),
        ([(0, 1)], "each of the 3 numbers"),
        ({"a": (0, 1)}, "must be a jaxnewton.Bounds"),
    ],
)
def test_wrong_bounds_name_the_parameter(bounds, text):
    solve = lambda x0: jn.minimize(lambda p: p["a"], x0, bounds=bounds)
    for call in (solve, jax.jit(solve)):
        with pytest.raises((TypeError, ValueError), match=text):
            call({"a": 0.0, "b": np.zeros(2)})


@pytest.mark.parametrize("method", [jn.SmartSearch(), jn.FixedStep(), jn.BFGS(step=1)], ids=name)
def test_methods_without_bounds_refuse_them(method):
    with pytest.raises(ValueError, match="does not take bounds"):
        jn.minimize(rosenbrock, [0.0, 0.0], bounds=Bounds(0), method=method)
