"""One spectrum with many peaks, against SciPy's `curve_fit`: the wait, a refit, and memory.

python -m benchmarks.peaks [waits refits]

Each figure comes from a new process, with a cache on disk that is empty or that Lorentzians filled.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
from typing import Any

import jax
import numpy as np
import scipy.optimize

import jaxnewton as jn
from benchmarks.timing import duration, header, row, seconds

_REPEATS = 3


def gaussians(x: Any, *p: Any) -> Any:
    terms = (p[i] * np.exp(-0.5 * ((x - p[i + 1]) / p[i + 2]) ** 2) for i in range(0, len(p), 3))
    return sum(terms)


def lorentzians(x: Any, *p: Any) -> Any:
    return sum(p[i] / (1 + ((x - p[i + 1]) / p[i + 2]) ** 2) for i in range(0, len(p), 3))


def _run(who: str, name: str, n: int, points: int, calls: int) -> None:
    """Fit new noise in each call. Print the times, the peak memory and the last answer."""
    if who == "ours":
        jax.block_until_ready(jax.numpy.ones(1) + 1)  # Imports and JAX's start are not timed.
    curve_fit = jn.curve_fit if who == "ours" else scipy.optimize.curve_fit
    rng, count = np.random.default_rng(0), n // 3
    model = {"gaussians": gaussians, "lorentzians": lorentzians}[name]
    x = np.linspace(0, count, points)
    sizes = rng.uniform(1, 3, count), np.arange(count) + 0.5, rng.uniform(0.15, 0.25, count)
    truth, fits = np.column_stack(sizes), []
    start, times = (truth * [1.2, 1, 1.2] + [0, 0.05, 0]).ravel(), []
    for _ in range(calls):
        y = model(x, *truth.ravel()) + rng.normal(0, 0.05, points)
        times.append(seconds(lambda y=y: fits.append(curve_fit(model, x, y, start))))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    errors = np.sqrt(np.diag(fits[-1][1]))
    print(json.dumps([times, megabytes, fits[-1][0].tolist(), errors.tolist()]))


def _in_new_process(cache: str, *arguments: Any) -> Any:
    command = [sys.executable, "-m", "benchmarks.peaks", "--run", json.dumps(arguments)]
    own = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    own["JAXNEWTON_CACHE_DIR"] = cache
    return json.loads(subprocess.run(command, env=own, check=True, stdout=subprocess.PIPE).stdout)


def _wait(n: int, is_filled: bool) -> float:
    with tempfile.TemporaryDirectory() as cache:
        if is_filled:
            _in_new_process(cache, "ours", "lorentzians", n, 1000, 1)
        return float(_in_new_process(cache, "ours", "gaussians", n, 1000, 1)[0][0])


def waits() -> None:
    header("Parameters", "Cache", "First call", "Over that with 3 and an empty cache")
    cases = [(3, False), (24, False), (45, False), (24, True), (45, True)]
    times = np.median([[_wait(*case) for case in cases] for _ in range(_REPEATS)], axis=0)
    for (n, is_filled), time in zip(cases, times, strict=True):
        row(n, "filled" if is_filled else "empty", duration(time), f"{time / times[0]:.2f}")


def refits() -> None:
    header(
        "Parameters x points",
        "Ours",
        "SciPy",
        "Ratio",
        "Our memory",
        "SciPy's, with JAX loaded",
        "Errors apart",
    )
    for n, points in ((24, 1000), (45, 1000), (21, 100_000), (60, 100_000)):
        calls = 1 + (_REPEATS if points > 1000 else 20)
        runs = [
            _in_new_process("", who, "gaussians", n, points, calls) for who in ("ours", "scipy")
        ]
        ours, peer = (float(np.median(run[0][1:])) for run in runs)
        apart = np.max(np.abs(np.subtract(runs[0][2], runs[1][2])) / runs[1][3])
        times = duration(ours), duration(peer), f"{peer / ours:.1f}"
        row(f"{n} x {points:,}", *times, *(f"{run[1]:.0f} MB" for run in runs), f"{apart:.1g}")


def main() -> None:
    if sys.argv[1:2] == ["--run"]:
        return _run(*json.loads(sys.argv[2]))
    for part in sys.argv[1:] or ("waits", "refits"):
        {"waits": waits, "refits": refits}[part]()


if __name__ == "__main__":
    main()
