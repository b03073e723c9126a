"""`curve_fit` against SciPy's, from call to answer: `python -m benchmarks.everyday`.

Each timing runs in a new process, with the imports done and nothing compiled. Name some of the rows
(cube, loop, masks, memory, coverage) to run only those.
"""

import json
import resource
import subprocess
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxnewton as jn
from benchmarks.timing import duration, header, row, run_times

T, TRUTH, START = np.linspace(10, 320, 32), (100.0, 80.0, 2.0), (50.0, 50.0, 1.0)


def decay(t, height, time, base):
    return height * np.exp(-t / time) + base


def curves(*batch: int, missing: float = 0.0) -> np.ndarray:
    rng = np.random.default_rng(0)
    y = rng.standard_normal((*batch, T.size))
    y += decay(T, *TRUTH)
    if missing:
        y[rng.random(y.shape) < missing] = np.nan
    return y


def timed(call) -> list[float]:
    """Seconds, and the mean of the fitted times, by which the two sides are compared."""
    start = time.perf_counter()
    estimates = call()
    return [time.perf_counter() - start, float(np.mean(np.asarray(estimates)[..., 1]))]


def cube(side: str) -> list[float]:
    y, options = curves(256, 256, missing=0.05), {"p0": START, "nan_policy": "omit"}
    if side == "ours":
        return timed(lambda: jn.curve_fit(decay, T, y, **options, progress=False)[0])
    pixels = y.reshape(-1, T.size)
    return timed(lambda: [scipy.optimize.curve_fit(decay, T, one, **options)[0] for one in pixels])


def loop(side: str) -> list[float]:
    curve_fit, y = jn.curve_fit if side == "ours" else scipy.optimize.curve_fit, curves(10_000)
    return timed(lambda: [curve_fit(decay, T, one, START)[0] for one in y])


def masks(_: str) -> list[float]:
    """Seconds for a compiled batch with a mask for each member, and without."""
    jax.config.update("jax_enable_x64", True)

    def fit(y, where=None):
        residuals = lambda p: p[0] * jnp.exp(-T / p[1]) + p[2] - y
        return jn.standard_errors(jn.least_squares(residuals, np.array(START), where=where))

    fits = jax.jit(jax.vmap(fit))
    whole, gapped = jnp.asarray(curves(20_000)), jnp.asarray(curves(20_000, missing=0.05))
    kept = jnp.isfinite(gapped)
    calls = [lambda: fits(gapped, kept), lambda: fits(whole)]
    jax.block_until_ready([call() for call in calls])
    return run_times(calls)


def memory(_: str) -> list[float]:
    """MB: the growth of the process's peak during a million fits, and the size of their result."""
    peak = lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    y = curves(1_000_000)
    before = peak()
    found = jn.curve_fit(decay, T, y, START, bounds=(0, np.inf), nan_policy="omit", progress=False)
    unit = 1 if sys.platform == "darwin" else 1024
    return [(peak() - before) * unit / 1e6, sum(a.nbytes for a in jax.tree.leaves(found)) / 1e6]


def coverage(loss: str) -> list[float]:
    """The least and the most of 95% intervals, when a tenth of the rows are 20 times as noisy."""
    rng = np.random.default_rng(0)
    y = rng.normal(decay(T, *TRUTH), np.where(rng.random((4000, T.size)) < 0.1, 20, 1))
    warnings.simplefilter("ignore", scipy.optimize.OptimizeWarning)
    # As the manual advises: the last two losses have local minima, which a far start may end in.
    start = jn.curve_fit(decay, T, y, START, loss="soft_l1", f_scale=2).fit.x
    table = jn.summary(jn.curve_fit(decay, T, y, start, loss=loss, f_scale=2).fit).to_dict()
    shares = [
        np.mean((table[f"{name} lower"] < truth) & (truth < table[f"{name} upper"]))
        for name, truth in zip(("height", "time", "base"), TRUTH, strict=True)
    ]
    return [min(shares), max(shares)]


MEASURES = {f.__name__: f for f in (cube, loop, masks, memory, coverage)}


def in_new_process(name: str, argument: str = "") -> list[float]:
    command = [sys.executable, "-m", "benchmarks.everyday", "--measure", name, argument]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def main(names: list[str]) -> None:
    header("Work", "Ours", "Compared with", "Ratio", "Target")
    against_scipy = {
        "cube": ("A cube of 256 x 256 x 32 with 5% NaN", 0.1),
        "loop": ("A loop of 10,000 single fits", 1),
    }
    for name, (title, target) in against_scipy.items():
        if name in names:
            (ours, found), (theirs, expected) = (in_new_process(name, s) for s in ("ours", "scipy"))
            np.testing.assert_allclose(found, expected, rtol=1e-6)
            peer = f"{duration(theirs)}, a loop over SciPy"
            row(title, duration(ours), peer, f"{ours / theirs:.2f}", target)
    if "masks" in names:
        masked, whole = in_new_process("masks")
        peer = f"{duration(whole)} without"
        row("20,000 fits, each with its mask", duration(masked), peer, f"{masked / whole:.2f}", 1.3)
    if "memory" in names:
        growth, result = in_new_process("memory")
        beyond = f"{growth - result:.0f} MB beyond input and output"
        row("A million fits", beyond, f"{result:.0f} MB of output", "", "500 MB")
    for loss in ("soft_l1", "huber", "cauchy", "arctan") if "coverage" in names else ():
        least, most = in_new_process("coverage", loss)
        row(
            f"95% intervals with outliers, {loss}",
            f"{least:.1%} to {most:.1%}",
            "",
            "",
            "92 to 98%",
        )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(MEASURES[sys.argv[2]](sys.argv[3])))
    else:
        main(sys.argv[1:] or list(MEASURES))
