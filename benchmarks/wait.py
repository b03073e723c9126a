"""The time from the call to the answer, in a new process, imports aside.

    python -m benchmarks.wait [CASE ...]

The cache on disk is empty, or it holds what other models of the same size left there, or what the
same model did. The peers have no cache. A small mixed model has no peer here: see `mixed_small`.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxnewton as jn
from benchmarks import mixed_small, models, peers
from benchmarks.timing import duration, header, row

_REPEATS = 3
TIMES = np.linspace(10, 320, 32)
# Two models with three parameters, each written for `jax.numpy` or for NumPy.
CURVES = [
    lambda p, numpy=jnp: p[0] * numpy.exp(-TIMES / p[1]) + p[2],
    lambda p, numpy=jnp: p[0] / (1 + (TIMES / p[1]) ** 2) + p[2],
]
Calls = list[Callable[[], Any]]


def _signals(curve: Any, count: int) -> np.ndarray:
    return curve([100, 80, 2], np) + np.random.default_rng(0).normal(size=(count, len(TIMES)))


def _one(fun: Any, x0: Any, y: Any, ours: bool, squares: bool = False) -> Callable[[], Any]:
    def call() -> None:
        if ours:
            fit = (jn.least_squares if squares else jn.minimize)(fun, x0, (y,))
            assert fit.success
        else:
            solve = (peers.optimistix_lm if squares else peers.optimistix_bfgs)(fun)
            jax.block_until_ready(jax.jit(solve)(x0, y))

    return call


def minimize(ours: bool) -> Calls:
    half_sum = lambda curve: lambda p, y: jnp.sum((curve(p) - y) ** 2) / 2
    return [_one(half_sum(c), np.array([50.0, 50, 1]), _signals(c, 1)[0], ours) for c in CURVES]


def least_squares(ours: bool) -> Calls:
    residuals = lambda curve: lambda p, y: curve(p) - y
    x0 = np.array([50.0, 50, 1])
    return [_one(residuals(c), x0, _signals(c, 1)[0], ours, squares=True) for c in CURVES]


def pixels(ours: bool) -> Calls:
    """20,000 bounded fits with their errors, by `vmap`. The peer is a loop over SciPy."""

    def by_vmap(curve: Any, signals: np.ndarray) -> None:
        def fit(y: jax.Array) -> jn.Result:
            residuals = lambda p: curve([p["height"], p["T"], p["base"]]) - y
            start = {"height": 50.0, "T": 50.0, "base": 1.0}
            return jn.least_squares(residuals, start, bounds=jn.Bounds(lower=0))

        fits = jax.vmap(fit)(signals)
        assert str((fits.x["T"], jn.standard_errors(fits)["T"], fits.message))
        assert np.all(fits.success)

    def by_loop(curve: Any, signals: np.ndarray) -> None:
        # Without the bounds, which would make SciPy several times as slow.
        for y in signals:
            scipy.optimize.curve_fit(lambda _, *p: curve(p, np), TIMES, y, [50, 50, 1])

    run, data = by_vmap if ours else by_loop, [_signals(curve, 20_000) for curve in CURVES]
    return [lambda k=k: run(CURVES[k], data[k]) for k in range(2)]


def regression(ours: bool) -> Calls:
    rng = np.random.default_rng(0)
    design = rng.normal(size=(2000, 30))
    y = rng.poisson(np.exp(design @ rng.normal(0, 0.1, 30))).astype(float)
    return [
        _one(lambda b, y: jnp.sum(jnp.exp(design @ b) - y * (design @ b)), np.zeros(30), y, ours)
    ]


def process(ours: bool) -> Calls:
    fits = models.gaussian_processes(1)
    return [_one(fits.fun, fits.x0[0], fits.data[0][0], ours)]


def scan(ours: bool) -> Calls:
    fits = models.garch_series(1)
    return [_one(fits.fun, fits.x0[0], fits.data[0][0], ours)]


def mixed(ours: bool) -> Calls:
    def call() -> None:
        assert jn.minimize_marginal(*model)[0].success

    model = mixed_small.model("Penicillin")
    return [call] if ours else []


def other_models() -> None:
    """For each case, a model with as many parameters and nothing else in common."""
    t, line = np.linspace(0, 1, 9), lambda p: p[0] + p[1] * t + p[2] * t * t - np.exp(t)
    sizes = {3, 30, *(len(f(1).x0[0]) for f in (models.gaussian_processes, models.garch_series))}
    for n in sizes:
        assert jn.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), np.zeros(n)).success
    for bounds in (None, jn.Bounds(lower=0)):
        assert jn.least_squares(line, np.ones(3), bounds=bounds).success
    counts, groups = np.random.default_rng(0).poisson(np.exp(t.repeat(8) * 2)), np.arange(72) // 8

    def joint(u: jax.Array, p: jax.Array) -> jax.Array:
        mean = p[0] + p[1] * np.cos(np.arange(72)) + p[2] * np.sin(np.arange(72)) + u[groups]
        return jnp.sum(jnp.exp(mean) - counts * mean) + jnp.sum(u**2 / jnp.exp(p[3]) + p[3]) / 2

    assert jn.minimize_marginal(joint, np.zeros(4), np.zeros(9))[0].success


CASES = {
    case.__name__: case
    for case in (minimize, least_squares, pixels, regression, process, scan, mixed)
}


def _in_new_process(case: str, who: str, cache: str) -> list[float]:
    command = [sys.executable, "-m", "benchmarks.wait", "--run", case, who]
    own = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    own["JAXNEWTON_CACHE_DIR"] = cache
    return json.loads(subprocess.run(command, env=own, check=True, stdout=subprocess.PIPE).stdout)


def _once(case: str, filled: str) -> list[list[float]]:
    """Each model's seconds: ours with each of the three caches, and the peer's."""
    with tempfile.TemporaryDirectory() as empty, tempfile.TemporaryDirectory() as copy:
        shutil.copytree(filled, copy, dirs_exist_ok=True)
        ours = [_in_new_process(case, "ours", cache) for cache in (empty, copy, copy)]
    return [*ours, _in_new_process(case, "peer", "") or [np.nan]]


def _run(case: str, who: str) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.block_until_ready(jnp.ones(1) + 1)  # Both sides get JAX started.
    seconds = []
    for call in CASES[case](who == "ours") if case in CASES else [other_models]:
        start = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - start)
    print(seconds)


def main() -> None:
    if sys.argv[1:2] == ["--run"]:
        return _run(*sys.argv[2:])
    header("Work", "Model", "Empty cache", "Others' cache", "Own cache", "Peer", "Others' / peer")
    with tempfile.TemporaryDirectory() as filled:
        _in_new_process("others", "ours", filled)
        for case in sys.argv[1:] or CASES:
            seconds = np.median([_once(case, filled) for _ in range(_REPEATS)], axis=0)
            for name, (*ours, peer) in zip(("first", "next"), seconds.T, strict=False):
                beside = (duration(peer), f"{ours[1] / peer:.3f}") if peer > 0 else ("-", "-")
                row(case, name, *map(duration, ours), *beside)


if __name__ == "__main__":
    main()
