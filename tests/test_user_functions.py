"""The solve is that of the function as written now, and what has not changed compiles once."""

import dataclasses
import os
import pickle
import signal
import threading
import time
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from compiling import nothing_compiles
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose, assert_array_equal

import jaxnewton as jn

pytestmark = pytest.mark.usefixtures("quick_compilation")
slow = pytest.mark.slow


def squares_with_a_rule(data):
    @jax.custom_vjp
    def fun(x):
        return jnp.sum((x - data) ** 2)

    fun.defvjp(lambda x: (fun(x), x), lambda x, g: (2 * g * (x - data),))
    return fun


@pytest.mark.parametrize(
    ("array", "wrap"), [(np.array, lambda f: f), pytest.param(jnp.array, jax.jit, marks=slow)]
)
def test_rules_that_close_over_data(array, wrap):
    for data in ([1.0, 2.0], [5.0, 7.0]):
        assert_allclose(jn.minimize(wrap(squares_with_a_rule(array(data))), np.zeros(2)).x, data)


def with_derivatives(function, *derivatives):
    if not derivatives:
        return function
    ruled, slope = jax.custom_jvp(function), with_derivatives(*derivatives)
    ruled.defjvp(lambda x, dx: (ruled(*x), slope(*x) * dx[0]))
    return ruled


@slow
def test_a_number_in_a_rule_inside_a_rule():
    for bend in (2.0, 3.0):
        fun = with_derivatives(lambda x: x**2, lambda x: 2 * x, lambda x, c=bend: c + 0 * x)
        assert jn.minimize(fun, 1.0, maxiter=0).hess == bend


@slow
def test_a_third_derivative_that_only_the_gradient_of_the_solve_reads():
    for third in (1.0, 5.0):
        square = with_derivatives(
            lambda x: x**2, lambda x: 2 * x, lambda x: 2 + 0 * x, lambda x, c=third: c + 0 * x
        )
        hess = lambda a, f=square: jn.minimize(lambda x: f(x) - 2 * a * x, 0.0).hess[0, 0]
        assert_allclose(jax.grad(hess)(1.0), third)


SETTINGS = types.SimpleNamespace(bend=None)


def test_a_rule_that_is_known_by_its_closure_still_follows_the_globals():
    def square(x, *unused):
        return x**2

    def rule(primals, tangents):
        return primals[0] ** 2, SETTINGS.bend * primals[0] * tangents[0]

    # It is told of zero tangents, and has too many operands to be traced for each choice of those.
    ruled = jax.custom_jvp(square)
    ruled.defjvp(rule, symbolic_zeros=True)
    solve = lambda: jn.minimize(lambda x: ruled(x, *jnp.ones(6)), 1.0, maxiter=0)
    for SETTINGS.bend in (2.0, 3.0):
        assert solve().hess == SETTINGS.bend
    with nothing_compiles():
        solve()


def test_a_callback_that_closes_over_a_loop_variable():
    def solve_each(centres):
        solutions = []
        for centre in centres:
            box = lambda x: np.float64((x - centre) ** 2)  # noqa: B023
            fit = jn.minimize(lambda x, box=box: jax.pure_callback(box, x, x), 0.0, jac="fd")
            solutions.append(fit.x)
        return solutions

    for centres in ([1.0, 2.0], [3.0]):
        assert_allclose(solve_each(centres), centres, rtol=1e-6)


@slow
def test_each_counting_callback_counts_its_own_calls():
    def counted():
        calls = 0

        def box(x):
            nonlocal calls
            calls += 1
            return np.float64(x**2)

        def calls_in_a_solve():
            nonlocal calls
            jn.minimize(lambda x: jax.pure_callback(box, x, x), 1.0, jac="fd")
            made, calls = calls, 0
            return made

        return calls_in_a_solve()

    assert counted() == counted() > 0


@slow
def test_a_closure_with_a_variable_that_is_not_yet_bound():
    def report(x):
        return later if x > 10 else None

    def fun(x):
        jax.debug.callback(report, x)
        return (x - 1) ** 2

    assert jn.minimize(fun, 0.0).x == 1
    later = None


def test_integers_and_booleans_keep_their_meaning():
    fun = lambda x, k, flag: (x - 1) ** 2 + 10**-k * x**2 * (flag + flag) / 2
    assert_allclose(jn.minimize(fun, 0.0, (1, True)).x, 1 / 1.1)
    assert_allclose(jn.minimize(lambda x, k: (x - 2**k / 2.0**69) ** 2, 0.0, (70,)).x, 2)


def with_debug_callback(x, a):
    jax.debug.callback(lambda x, label: None, x, label="x")
    return (x - a) ** 2


def with_fresh_jit(x, a):
    return jax.jit(lambda x: (jax.nn.relu(x) - a) ** 2)(x)


def with_odeint(x, a):
    end = odeint(lambda y, t, x: x + 0 * y, 0.0, jnp.arange(2.0), x)[1]
    return (end - a) ** 2


@pytest.mark.filterwarnings("ignore:The objective has no second derivative")
@pytest.mark.parametrize(
    "fun", [with_debug_callback, with_fresh_jit, pytest.param(with_odeint, marks=slow)]
)
def test_a_repeated_call_compiles_nothing(fun):
    jn.minimize(fun, 1.0, 2.0)
    with nothing_compiles():
        fit = jn.minimize(fun, 1.0, 3.0)
    assert_allclose(fit.x, 3, rtol=1e-6)


def test_a_new_callback_compiles_nothing():
    first, second = [], []
    fit = jn.minimize(jnp.cosh, 1.0, callback=first.append)
    with nothing_compiles():
        jn.minimize(jnp.cosh, 1.0, callback=second.append)
    assert len(first) == len(second) == fit.nit + 1


@pytest.mark.parametrize(("name", "expected"), [("newton", 3), ("scale_by_newton", -3)])
def test_an_eager_optax_update_compiles_once(name, expected):
    solver, x = getattr(jn.optax, name)(), jnp.zeros(1)
    state, slopes = solver.init(x), (jnp.array([-2.0]), jnp.array([-6.0]))
    fun = lambda x, centre: jnp.sum((x - centre) ** 2)
    solver.update(slopes[0], state, x, value_fn=fun, centre=1.0)
    with nothing_compiles():
        updates, _ = solver.update(slopes[1], state, x, value_fn=fun, centre=3.0)
    assert_allclose(updates, expected)


def test_data_frames():
    frame = pd.DataFrame({"one": True, "t": pd.array([0, 1, 2, 4], "Int64"), "y": [1.0, 2, 4, 5]})
    expected = np.polyfit([0, 1, 2, 4], frame.y, 1)[::-1]
    squares = lambda b, design, y: jnp.sum((y - design @ b) ** 2)
    assert_allclose(jn.minimize(squares, np.zeros(2), (frame[["one", "t"]], frame.y)).x, expected)

    frame["site"] = list("abab")
    with pytest.raises(TypeError, match="column 'site'"):
        jn.minimize(squares, np.zeros(2), (frame[["t", "site"]], frame.y))
    by_name = lambda mean, frame: jnp.sum((frame["y"].to_numpy() - mean) ** 2)
    assert_allclose(jn.minimize(by_name, 0.0, frame).x, 3)


def test_host_calls_keep_float64_inside_a_context():
    centre, seen = 1 + 1e-12 * np.arange(20_000), []
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            fun = lambda x: jnp.sum((x - centre) ** 2)
            fit = jn.minimize(fun, 0 * centre, sparsity="auto", callback=seen.append)
    finally:
        jax.config.update("jax_enable_x64", True)
    assert fit.success
    assert_allclose(fit.x, centre, rtol=1e-15)
    assert_array_equal(seen[-1].x, fit.x)


def bowl_with_a_host_call(x):
    pause = lambda x: time.sleep(1e-3) or np.float32(0)
    return jnp.sum(jnp.cosh(x)) + jax.pure_callback(pause, np.float32(0), jax.lax.stop_gradient(x))


# XLA runs a small program on the main thread, and a large one on its own threads.
@pytest.mark.parametrize(
    ("n", "options"),
    [
        (2, {"callback": lambda _: time.sleep(1e-3)}),
        pytest.param(200, {"fun": bowl_with_a_host_call}, marks=slow),
        pytest.param(30_000, {"sparsity": "auto"}, marks=slow),
    ],
)
def test_ctrl_c_ends_a_solve_that_would_take_hours(n, options):
    options = {"fun": lambda x: jnp.sum(jnp.cosh(x)), "method": jn.FixedStep(1e-7), **options}
    jn.minimize(x0=np.ones(n), maxiter=1, **options)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
            jn.minimize(x0=np.ones(n), maxiter=10**8, **options)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert jn.minimize(x0=np.ones(n), maxiter=1, **options).nit == 1


def test_a_result_pickled_by_the_first_release_loads():
    # The minimum of (a - 1)**2 + 2 * sum((b - 3)**2), from zeros, with maxiter=4.
    fit = pickle.loads((Path(__file__).parent / "data" / "result_0.1.0.pickle").read_bytes())
    assert all(hasattr(fit, field.name) for field in dataclasses.fields(jn.Result))
    assert_allclose(fit.x["b"], 3)
    assert_allclose(fit.hess_inv, np.diag([1 / 2, 1 / 4, 1 / 4]))
    assert_allclose(fit.aux["twice"], 2)
    assert fit.history.fun[0] == 37 and fit.history.x["b"].shape == (5, 2)
    assert fit.message.startswith("Converged") and "Converged" in repr(fit)
    assert jax.tree.map(np.asarray, fit).success


@pytest.mark.parametrize("batched", [False, pytest.param(True, marks=slow)])
def test_a_solve_goes_through_export(batched):
    log = lambda a: jn.minimize(lambda x: jnp.exp(x) - a * x, 0.0).x
    a = np.linspace(1, 3, 64) if batched else 2.0
    exported = jax.export.export(jax.jit(jax.vmap(log) if batched else log))(a)
    assert_allclose(exported.call(a), np.log(a), atol=1e-9)
