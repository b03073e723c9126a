"""The time from the call to the answer, in a new process with no cache on disk, imports aside.

python -m benchmarks.wait [CASE ...]
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxnewton as jn
from benchmarks import models, peers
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


CASES = {
    case.__name__: case for case in (minimize, least_squares, pixels, regression, process, scan)
}


def _in_new_process(case: str, who: str) -> list[float]:
    command = [sys.executable, "-m", "benchmarks.wait", "--run", case, who]
    own = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    return json.loads(subprocess.run(command, env=own, check=True, stdout=subprocess.PIPE).stdout)


def _run(case: str, who: str) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.block_until_ready(jnp.ones(1) + 1)  # Both sides get JAX started.
    seconds = []
    for call in CASES[case](who == "ours"):
        start = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - start)
    print(seconds)


def main() -> None:
    if sys.argv[1:2] == ["--run"]:
        return _run(*sys.argv[2:])
    header("Work", "Model", "Ours", "Peer", "Ratio")
    for case in sys.argv[1:] or CASES:
        runs = [[_in_new_process(case, who) for who in ("ours", "peer")] for _ in range(_REPEATS)]
        for name, ours, peer in zip(("first", "second"), *np.median(runs, axis=0), strict=False):
            row(case, name, duration(ours), duration(peer), f"{ours / peer:.2f}")


if __name__ == "__main__":
    main()
