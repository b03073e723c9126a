"""Whole solves in machine code give the plain path's answers, on any number of threads."""

import concurrent.futures
import gc
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import random_objectives as random
import statsmodels.api as sm
from compiling import skip_without_native_path
from numpy.testing import assert_allclose, assert_array_equal
from problems import logistic, logistic_data, rosenbrock

import jaxnewton as jn

skip_without_native_path()

from jaxnewton._cpu import call, objective, solver
from jaxnewton._cpu.codegen import machine, runtime
from jaxnewton._cpu.frame import Module
from jaxnewton._run.solver import solver_for

TIMES = np.linspace(0, 5, 20)


@pytest.fixture(autouse=True)
def natively(monkeypatch):
    monkeypatch.setenv("JAXNEWTON_PLAIN", "0")


def both_ways(monkeypatch, run):
    results = []
    for plain in "10":
        monkeypatch.setenv("JAXNEWTON_PLAIN", plain)
        results.append(jax.device_get(run()))
    return results[::-1]


def assert_agree(native, plain):
    assert_array_equal(native.success, plain.success)
    failed = lambda result: result.status == jn.Status.NONFINITE_START
    assert_array_equal(failed(native), failed(plain))
    for name in ("x", "fun", "hess", "hess_inv"):
        a, b = (np.asarray(getattr(result, name))[plain.success] for result in (native, plain))
        # A member whose derivative was NaN has been solved again, by differences.
        is_rough = np.asarray(plain.nfev > plain.njev)[plain.success] & (name == "hess")
        assert_allclose(a[~is_rough], b[~is_rough], rtol=1e-6, atol=1e-7)
        assert_allclose(a[is_rough], b[is_rough], rtol=1e-6, atol=1e-6 * abs(b).max(initial=0))


def path_of(function, *arguments):
    text = jax.jit(function).lower(*arguments).as_text()
    calls = text.count("custom_call @jaxnewton_")
    return "plain" if not calls else "one call" if calls == 1 else "around XLA"


def decay(y, **options):
    return jn.least_squares(lambda p: p[0] * jnp.exp(-p[1] * TIMES) - y, jnp.ones(2), **options)


def decays(count):
    return np.random.default_rng(0).normal(3 * np.exp(-TIMES / 2), 0.1, (count, len(TIMES)))


def bounded_below(seed):
    rough = random.objective(seed)
    return lambda x, data: jnp.tanh(rough(x, data) / 10) + 20 * jnp.sum((x - 0.4) ** 2)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.parametrize("seed", [4, 13, 17, 38])
def test_random_objectives(monkeypatch, seed):
    fun, (x0, data) = bounded_below(seed), random.samples(seed, 24)
    solve = lambda x0, data: jn.minimize(fun, x0, data)
    native, plain = both_ways(monkeypatch, lambda: jax.vmap(solve)(x0, data))
    assert plain.success.sum() > 5
    assert_agree(native, plain)
    alone = [solve(*own) for own in zip(x0, data, strict=True)]
    assert_agree(jax.tree.map(lambda *leaves: np.array(leaves), *alone), plain)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.parametrize("seed", range(len(random.UNARY)))
def test_the_derivatives_are_those_of_jax(seed):
    fun, (x, data) = random.objective(seed), random.samples(seed, 12)
    found = jax.vmap(lambda x, data: jn.minimize(fun, x, data, maxiter=0))(x, data)
    exact = lambda x, data: (*jax.value_and_grad(fun)(x, data), jax.hessian(fun)(x, data))
    expected = jax.jit(jax.vmap(exact))(x, data)
    is_finite = lambda *arrays: np.isfinite(sum(np.reshape(a, (12, -1)).sum(1) for a in arrays))
    finite = is_finite(*expected)
    assert_array_equal(is_finite(found.fun, found.jac), is_finite(*expected[:2]))
    for ours, theirs in zip((found.fun, found.jac), expected, strict=False):
        assert_allclose(ours[finite], theirs[finite], rtol=1e-6, atol=1e-9)
    symmetric = (expected[2] + expected[2].mT) / 2
    assert_allclose(found.hess[finite], symmetric[finite], rtol=1e-5, atol=1e-6)


def test_which_path_a_solve_takes(monkeypatch):
    solve = lambda x0: jn.minimize(jnp.cosh, x0).x
    by_eigenvalues = lambda x: jnp.sum(jnp.linalg.eigvalsh(jnp.diag(x) + 1) ** 2)
    assert path_of(solve, 1.0) == path_of(jax.vmap(solve), np.ones(9)) == "one call"
    assert (
        path_of(jax.grad(lambda c: jn.minimize(lambda x: jnp.cosh(x - c), 0.0).x), 1.0)
        == "one call"
    )
    assert path_of(lambda x0: jn.minimize(by_eigenvalues, x0).x, np.ones(3)) == "around XLA"
    assert path_of(lambda x0: jn.minimize(rosenbrock, x0).x, np.ones(50)) == "around XLA"
    for tool in (jax.debug_nans, jax.debug_infs):
        with tool():
            assert path_of(lambda x0: solve(x0), 1.0) == "plain"
    monkeypatch.setenv("JAXNEWTON_PLAIN", "1")
    assert path_of(lambda x0: solve(x0), 1.0) == "plain"


def test_loops_branches_and_linear_algebra_are_one_call():
    def fun(p, y, groups):
        level = jax.lax.scan(lambda c, r: (p[0] * c / 2 + r, c), 0.0, y)[1]
        root = jax.lax.while_loop(
            lambda r: abs(r * r - y[0] ** 2) > 1e-9, lambda r: (r + y[0] ** 2 / r) / 2, 1.0
        )
        cost = jax.lax.cond(y[1] > 2.6, jnp.cosh, jnp.square, p[1] - root)
        matrix = jnp.outer(p, p) + jnp.eye(3)
        solved = p @ jnp.linalg.solve(matrix, y[:3]) + jnp.linalg.slogdet(matrix)[1]
        return jnp.sum((p[groups] + level / 10 - y) ** 2) + cost + solved

    data = decays(9), np.random.default_rng(0).integers(0, 3, (9, len(TIMES)))
    solve = jax.vmap(lambda *data: jn.minimize(fun, jnp.zeros(3), data))
    fits = solve(*data)
    assert path_of(solve, *data) == "one call"
    assert fits.success.all()
    exact = jax.jit(jax.vmap(lambda *a: (jax.grad(fun)(*a), jax.hessian(fun)(*a))))(fits.x, *data)
    assert_allclose(exact[0], 0, atol=1e-6)
    assert_allclose(fits.hess, exact[1], atol=1e-10)


@pytest.mark.parametrize("members", [1, 9])
def test_an_impedance_fit_is_one_call(members):
    omega, truth = np.geomspace(0.01, 100, 30), np.array([1.0, 5.0, 0.7, 0.8])
    model = lambda p: p[0] + p[1] / (1 + (1j * omega * p[2]) ** p[3])
    z = np.outer(np.arange(1, members + 1), model(truth))
    solve = jax.vmap(lambda z: jn.least_squares(lambda p: model(p) - z, jnp.ones(4)))
    assert path_of(solve, z) == "one call"
    for fits in (solve(z), jax.jit(solve)(z)):
        assert fits.success.all()
        assert_allclose(fits.x, [truth * [k, k, 1, 1] for k in range(1, members + 1)], rtol=1e-8)
        assert_allclose(fits.residuals, 0, atol=1e-8)


def test_an_idle_lane_does_not_keep_a_loop_going():
    """With data of zero, which an empty lane has, this loop would never end."""
    halvings = lambda y: jax.lax.while_loop(
        lambda c: c[0] < 1, lambda c: (2 * c[0], c[1] + 1), (y, 0.0)
    )[1]
    fits = jax.vmap(lambda y: jn.minimize(lambda x: (x - halvings(y)) ** 2, 0.0))(
        0.5 ** np.arange(5)
    )
    assert_allclose(fits.x, np.arange(5), atol=1e-12)


def test_a_new_model_compiles_only_itself(monkeypatch):
    monkeypatch.setenv("JAXNEWTON_CACHE_DIR", "")
    y = decays(8)
    jax.vmap(decay)(y)
    compiled, compile_object = [], machine.compile_object
    monkeypatch.setattr(
        machine, "compile_object", lambda *a: compiled.append(a[0]) or compile_object(*a)
    )
    other = lambda y: jn.least_squares(lambda p: p[0] / (1 + p[1] * TIMES**2) - y, jnp.ones(2))
    assert jax.vmap(other)(y).success.all() and jax.vmap(other)(2 * y).success.all()
    assert len(compiled) == 1
    assert "@hessian_" in compiled[0] and "@iterate_" not in compiled[0]


@pytest.mark.parametrize("rows", [53, 300, 1031])
@pytest.mark.parametrize("members", [1, 70])
def test_the_sums_of_a_regression(rows, members):
    """With rows that fill no whole number of vectors or of blocks."""
    rng = np.random.default_rng(0)
    design, y = rng.normal(size=(rows, 2)), rng.normal(size=(members, rows))
    fit = lambda y: jn.minimize(lambda b: jnp.sum((design @ b - y) ** 2) / 2, jnp.zeros(2))
    results = jax.vmap(fit)(y)
    assert results.success.all()
    assert_allclose(results.x, np.linalg.lstsq(design, y.T)[0].T, atol=1e-12)
    assert_allclose(results.hess, np.broadcast_to(design.T @ design, (members, 2, 2)), rtol=1e-12)


def test_one_jitted_regression_whose_design_is_a_constant():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(100), rng.normal(size=(100, 2))])
    y, weights = rng.poisson(3, 100).astype(float), rng.uniform(1, 2, 100)
    fun = lambda b, y, weights: jnp.sum(weights * (jnp.exp(design @ b) - y * (design @ b)))
    result = jax.jit(lambda b, *data: jn.minimize(fun, b, data))(np.zeros(3), y, weights)
    assert result.success
    expected = sm.GLM(y, design, sm.families.Poisson(), var_weights=weights).fit().params
    assert_allclose(result.x, expected, atol=1e-8)


@pytest.mark.parametrize("rows", [100, 700])
def test_nothing_is_written_outside_the_buffers(monkeypatch, rows):
    margin, blocks = 2**16, []

    class Guarded:
        def __getattr__(self, name):
            return getattr(np, name)

        def empty(self, shape, dtype):
            size = np.prod(shape, dtype=int) * np.dtype(dtype).itemsize
            blocks.append(np.full(size + 2 * margin, 0xA5, np.uint8))
            return blocks[-1][margin : margin + size].view(dtype).reshape(shape)

    monkeypatch.setattr(call, "np", Guarded())
    centred = lambda w, *data: logistic(w, *data) + jnp.var(jnp.tanh(data[0] @ w))
    for members in (1, 13):
        fit = lambda *data: jn.minimize(centred, jnp.zeros(8), data)
        assert jax.vmap(fit)(*logistic_data(rows, 8, (members,))).success.all()
    assert blocks
    assert all(
        (block[:margin] == 0xA5).all() and (block[-margin:] == 0xA5).all() for block in blocks
    )


def test_answers_do_not_depend_on_the_threads(monkeypatch):
    y, results = decays(3001), []
    y[::7] *= 1e-156  # Their squares are subnormal.
    for threads in "125":
        monkeypatch.setenv("JAXNEWTON_THREADS", threads)
        results += [jax.vmap(decay)(y), jax.jit(jax.vmap(decay))(y)]
    for other in results[1:]:
        for name in ("x", "fun", "hess_inv", "status", "nfev"):
            assert_array_equal(getattr(other, name), getattr(results[0], name))


def test_solves_from_several_python_threads():
    y = decays(400)

    def fit(power):
        residuals = lambda p, y: p[0] * jnp.exp(-p[1] * TIMES) + (p[1] / 9) ** power - y
        solve = jax.vmap(lambda y: jn.least_squares(residuals, jnp.ones(2), y).x)
        return np.asarray((jax.jit(solve) if power % 2 else solve)(y))

    powers = [2, 3, 4, 5] * 2
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        together = list(pool.map(fit, powers))
    assert_array_equal(together, list(map(fit, powers)))


def test_ctrl_c_stops_a_long_batch(request):
    """Left alone it would take most of an hour."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    slow = lambda x, c: jax.lax.fori_loop(0, 20_000, lambda _, y: jnp.sin(y) + x / 100, c) + x * x
    solve = jax.vmap(lambda c: jn.minimize(slow, 0.0, c))
    assert solve(np.ones(4)).success.all()
    threads = threading.active_count()
    timer = threading.Timer(2, os.kill, (os.getpid(), signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        solve(np.ones(2_000_000))
    for thread in threading.enumerate()[threads:]:
        thread.join(30)
    assert threading.active_count() <= threads


def in_new_process(script):
    root = str(Path(jn.__file__).parents[1])
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=root, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


BATCH = """
import os, jax, jax.numpy as jnp, numpy as np, jaxnewton as jn
centres = np.linspace(0, 1, 5000, dtype="float32")
solve = jax.vmap(lambda c: jn.minimize(lambda x: jnp.cosh(x - c), 0.0).x)
is_right = lambda: np.allclose(solve(centres), centres, atol=1e-4)
"""


@pytest.mark.slow
def test_a_batch_after_a_fork():
    script = """
assert is_right()
if (child := os.fork()) == 0:
    os._exit(int(not is_right()))
assert os.waitpid(child, 0)[1] == 0
"""
    in_new_process(BATCH + script)


@pytest.mark.slow
def test_without_llvmlite():
    in_new_process('import sys; sys.modules["llvmlite"] = None' + BATCH + "assert is_right()")


@pytest.mark.slow
def test_the_persistent_cache_serves_another_process(tmp_path):
    script = f"""
jax.config.update("jax_compilation_cache_dir", {str(tmp_path)!r})
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
solve = jax.jit(solve)
assert is_right()
print(sorted(os.listdir({str(tmp_path)!r})))
"""
    first, second = (in_new_process(BATCH + script) for _ in range(2))
    assert "cache" in first and first == second


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="reads Linux's count of pages")
def test_many_objectives_hold_little_memory():
    def resident():
        gc.collect()
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")

    sizes = []
    for k in range(300):
        solve = lambda x0, k=k: jn.minimize(lambda x: jnp.cosh(x - k / 100), x0).x
        assert_allclose((jax.jit(solve) if k % 2 else solve)(0.0), k / 100, atol=1e-6)
        if k in (149, 299):
            sizes.append(resident())
    assert (sizes[1] - sizes[0]) / 150 < 0.3e6


@pytest.mark.parametrize(
    "triple, cpu, machine_code",
    [("aarch64-unknown-linux-gnu", "generic", 183), ("x86_64-unknown-linux-gnu", "x86-64", 62)],
)
def test_code_is_generated_for_other_processors(monkeypatch, triple, cpu, machine_code):
    """ARM, and x86 without AVX. An object file names its processor in its header."""
    monkeypatch.setenv("JAXNEWTON_CACHE_DIR", "")
    texts, text = [runtime.source(triple)], Module.text
    monkeypatch.setattr(Module, "text", lambda *a: texts.append(text(*a)) or texts[-1])
    for cached in (solver._cached, objective.objective_for, solver_for):
        cached.cache_clear()
    assert jax.vmap(decay)(decays(5)).success.all()
    assert len(texts) >= 3  # The runtime, the solver and the objective.
    for own in texts:
        assert machine.compile_object(own, machine.target(triple, cpu))[18] == machine_code


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.parametrize("n", [12, 45])
def test_a_banded_hessian_with_bounds(monkeypatch, n):
    """With rolled matrices; and with so many parameters that XLA evaluates."""
    fun = lambda x, c: jnp.sum(jnp.cosh(x - c)) + jnp.sum((x[2:] - x[:-2]) ** 2) + x[0] * x[-1] / 4
    centres = np.random.default_rng(0).normal(size=(9, n))
    solve = jax.vmap(lambda c: jn.minimize(fun, jnp.zeros(n), c, bounds=jn.Bounds(-0.3)))
    native, plain = both_ways(monkeypatch, lambda: solve(centres))
    assert plain.success.all()
    assert plain.active_mask.any()
    assert_agree(native, plain)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
def test_least_squares_with_some_members_ill_conditioned(monkeypatch):
    rng = np.random.default_rng(0)
    t = np.linspace(0, 1, 20) + np.where(np.arange(24) % 5, 0, 300)[:, None]
    y = np.exp(t - t[:, :1]) + 0.1 * rng.normal(size=t.shape)
    residuals = lambda p, t, y: p[0] + p[1] * t + p[2] * t * t - y
    solve = jax.vmap(lambda *data: jn.least_squares(residuals, jnp.zeros(3), data))
    native, plain = both_ways(monkeypatch, lambda: solve(t, y))
    assert native.success.all()
    assert_allclose(
        native.fun, [np.polyfit(*a, 2, full=True)[1][0] / 2 for a in zip(t, y, strict=True)]
    )
    assert_allclose(native.hess, plain.hess, rtol=1e-5)
