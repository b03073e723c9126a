"""The Laplace approximation and its gradient, beside TMB.

    python -m benchmarks.laplace_tmb [--framework TMBad] [MODEL ...]

TMB needs Debian's r-cran-tmb, r-cran-rcppeigen, r-base-dev and libopenblas0-pthread. Each side
runs in a new process with nothing cached, and every evaluation starts its inner solve from u = 0.
"""

import argparse
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax.scipy.special import gammaln

import jaxnewton as jn

TMB_SOURCES = Path(__file__).parent / "tmb"
REPEATS = 5
Timings = dict[str, list[float]]


class Model(NamedTuple):
    """`joint(u, theta, **data)` is the same negative log density as the C++ file `template`."""

    template: str
    joint: Callable[..., jax.Array]
    n: int
    theta: np.ndarray
    data: dict[str, np.ndarray]


def poisson(y, eta):
    return jnp.sum(jnp.exp(eta) - y * eta + gammaln(y + 1))


def field_density(u, theta, y, left, right, spectrum):
    tau, kappa = jnp.exp(theta[1:])
    energy = kappa * jnp.sum(u**2) + jnp.sum((u[left] - u[right]) ** 2)
    logdet = u.size * theta[1] + jnp.sum(jnp.log(spectrum + kappa))
    return (tau * energy - logdet + u.size * np.log(2 * np.pi)) / 2 + poisson(y, theta[0] + u)


def intercepts_density(u, theta, y, covariate, group):
    prior = jnp.sum(u**2) * jnp.exp(-2 * theta[2]) / 2 + u.size * (theta[2] + np.log(2 * np.pi) / 2)
    return prior + poisson(y, theta[0] + theta[1] * covariate + u[group])


def field(side: int) -> Model:
    rng = np.random.default_rng(0)
    mean, tau, kappa = 1.0, 1.0, 0.1
    line = 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    spectrum = line[:, None] + line[None, :]
    # The cosine transform diagonalises the grid's Laplacian, so this is an exact draw.
    noise = rng.normal(size=(side, side))
    u = scipy.fft.idctn(noise / np.sqrt(tau * (kappa + spectrum)), norm="ortho").ravel()
    cell = np.arange(side**2).reshape(side, side)
    data = {
        "y": rng.poisson(np.exp(mean + u)).astype(float),
        "left": np.append(cell[:-1], cell[:, :-1]),
        "right": np.append(cell[1:], cell[:, 1:]),
        "spectrum": spectrum.ravel(),
    }
    return Model("field", field_density, u.size, np.array([mean, *np.log([tau, kappa])]), data)


def intercepts(groups: int, per_group: int = 5) -> Model:
    rng = np.random.default_rng(0)
    mean, slope, scale = 0.5, 0.3, 0.7
    group = np.repeat(np.arange(groups), per_group)
    covariate = rng.normal(size=group.size)
    eta = mean + slope * covariate + scale * rng.normal(size=groups)[group]
    data = {"y": rng.poisson(np.exp(eta)).astype(float), "covariate": covariate, "group": group}
    theta = np.array([mean, slope, np.log(scale)])
    return Model("intercepts", intercepts_density, groups, theta, data)


MODELS = {
    "field-100": partial(field, 100),
    "field-316": partial(field, 316),
    "intercepts-100000": partial(intercepts, 100_000),
}


def time_here(model: Model) -> Timings:
    @jax.jit
    @jax.value_and_grad
    def marginal(theta):
        joint = partial(model.joint, **model.data)
        return jn.laplace(joint, np.zeros(model.n), (theta,), sparsity="auto")[0]

    seconds = []
    for _ in range(1 + REPEATS):
        start = time.perf_counter()
        value, gradient = jax.block_until_ready(marginal(model.theta))
        seconds.append(time.perf_counter() - start)
    answer = [float(value), *gradient.tolist()]
    return {"first": seconds[:1], "again": [statistics.median(seconds[1:])], "answer": answer}


def run(command: list[str], **environment: str) -> str:
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    if done.returncode:
        sys.exit(f"{' '.join(command)} failed:\n{done.stderr}")
    return done.stdout


def time_jaxnewton(name: str) -> Timings:
    with tempfile.TemporaryDirectory() as empty:
        command = [sys.executable, "-m", "benchmarks.laplace_tmb", "--worker", name]
        return json.loads(run(command, NUMBA_CACHE_DIR=empty))


def time_tmb(model: Model, framework: str) -> Timings:
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(TMB_SOURCES / f"{model.template}.cpp", folder)
        for name, array in {**model.data, "theta": model.theta, "u": np.zeros(model.n)}.items():
            array.astype(float).tofile(Path(folder, f"{name}.f64"))
        script = str(TMB_SOURCES / "run.R")
        output = run(["Rscript", script, folder, model.template, str(REPEATS), framework])
    lines = [line.split() for line in output.splitlines() if line.startswith("RESULT")]
    return {name: [float(number) for number in numbers] for _, name, *numbers in lines}


def r_blas() -> str:
    return run(["Rscript", "-e", "cat(extSoftVersion()[['BLAS']])"])


def has_tmb() -> bool:
    probe = ["Rscript", "-e", "library(TMB); library(RcppEigen)"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(probe, capture_output=True).returncode
    )


def row(name: str, ours: Timings, tmb: Timings | None) -> str:
    cells = [name, f"{ours['again'][0]:.3f} s", "-", f"{ours['first'][0]:.1f} s", "-", "-", "-"]
    if tmb:
        (value, *gradient), (tmb_value, *tmb_gradient) = ours["answer"], tmb["answer"]
        gap = np.linalg.norm(np.subtract(gradient, tmb_gradient)) / np.linalg.norm(tmb_gradient)
        cells[2] = f"{tmb['again'][0]:.3f} s"
        cells[4] = f"{tmb['compile'][0] + tmb['first'][0]:.1f} s ({tmb['compile'][0]:.1f} s C++)"
        cells[5:] = f"{abs(value / tmb_value - 1):.0e}", f"{gap:.0e}"
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help=f"any of {', '.join(MODELS)}; all by default")
    parser.add_argument(
        "--framework", choices=["CppAD", "TMBad"], default="CppAD", help="TMB's AD library"
    )
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.models) - set(MODELS):
        parser.error(f"unknown models: {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)
    if options.worker:
        print(json.dumps(time_here(MODELS[options.worker]())))
        return

    compare = has_tmb()
    if compare:
        print(f"R's BLAS is {r_blas()}\n")
    else:
        print("R with TMB was not found, so its columns are skipped.\n")
    print(
        "| Model | Value and gradient | TMB | Source to first gradient | TMB "
        "| Relative gap in value | In gradient |"
    )
    print("| --- " * 7 + "|")
    for name in options.models or MODELS:
        tmb = time_tmb(MODELS[name](), options.framework) if compare else None
        print(row(name, time_jaxnewton(name), tmb), flush=True)


if __name__ == "__main__":
    main()
