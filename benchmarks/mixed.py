"""Whole mixed-model fits, beside lme4 and glmmTMB.

    python -m benchmarks.mixed [small] [large] [MODEL ...]

R needs Debian's r-cran-lme4, r-cran-glmmtmb and libopenblas0-pthread. InstEval is read from lme4.
Every fit is by maximum likelihood and runs in a new process. Ours start from zeros, and include the
standard errors of the random effects. `small` is in mixed_small.py, and takes about a minute.
"""

import argparse
import csv
import json
import shutil
import sys
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jax.scipy.stats import norm

import jaxnewton as jn
from benchmarks import mixed_small
from benchmarks.laplace_tmb import r_blas, run
from benchmarks.timing import header, row

FORMULAS = {
    "InstEval": "y ~ service + (1 | s) + (1 | d) + (1 | dept)",
}
PEERS = ["lme4", "glmmTMB"]
MODELS = [*FORMULAS, "ar1-10000", "ar1-100000"]


def read(file: Path) -> dict[str, np.ndarray]:
    names, *rows = csv.reader(file.read_text().splitlines())
    return dict(zip(names, np.array(rows, float).T, strict=True))


def levels(column: np.ndarray) -> np.ndarray:
    return np.unique(column, return_inverse=True)[1]


def crossed_joint(u, theta, y, service, factors):
    mean = theta[0] + theta[1] * service + sum(a[i] for a, i in zip(u, factors, strict=True))
    priors = sum(norm.logpdf(a, 0, jnp.exp(theta[3 + k])).sum() for k, a in enumerate(u))
    return -norm.logpdf(y, mean, jnp.exp(theta[2])).sum() - priors


def ar1_joint(u, theta, y):
    phi, sd, eta = jnp.tanh(theta[1]), jnp.exp(theta[2]), theta[0] + u
    prior = norm.logpdf(u[0], 0, sd / jnp.sqrt(1 - phi**2))
    prior += norm.logpdf(u[1:], phi * u[:-1], sd).sum()
    return jnp.sum(jnp.exp(eta) - y * eta + gammaln(y + 1)) - prior


def arguments(name: str, folder: Path) -> tuple:
    if name == "InstEval":
        data = read(folder / "InstEval.csv")
        factors = [levels(data[factor]) for factor in ("s", "d", "dept")]
        u0 = [np.zeros(factor.max() + 1) for factor in factors]
        return crossed_joint, np.zeros(6), u0, (data["y"], data["service"], factors)
    rng = np.random.default_rng(0)
    states = 0.3 * rng.normal(size=int(name.removeprefix("ar1-")))
    for t in range(1, states.size):
        states[t] += 0.8 * states[t - 1]
    return ar1_joint, np.zeros(3), 0 * states, (rng.poisson(np.exp(1 + states)).astype(float),)


def time_here(name: str, folder: Path, how: str) -> dict:
    joint, theta0, u0, args = arguments(name, folder)
    seconds = []
    for _ in range(2 if how == "twice" else 1):
        start = time.perf_counter()
        fit, _ = jax.block_until_ready(jn.minimize_marginal(joint, theta0, u0, args))
        seconds.append(time.perf_counter() - start)
    return {"seconds": seconds, "fun": float(fit.fun) if fit.success else np.nan}


def time_jaxnewton(name: str, folder: str, how: str) -> dict:
    command = [sys.executable, "-m", "benchmarks.mixed", name, "--worker", folder, how]
    return json.loads(run(command, NUMBA_CACHE_DIR=str(Path(folder, "numba"))))


def time_r(name: str, package: str) -> tuple[float, float]:
    call = {"lme4": "lmer", "glmmTMB": "glmmTMB"}[package]
    code = (
        f"library({package}); data({name}, package = 'lme4'); "
        f"time <- system.time(fit <- {call}({FORMULAS[name]}, {name}, REML = FALSE)); "
        "cat(time[['elapsed']], sprintf('%.17g', -logLik(fit)))"
    )
    seconds, fun = run(["Rscript", "-e", code]).split()[-2:]
    return float(seconds), float(fun)


def compare(name: str, folder: str, peers: list[str]) -> None:
    if name == "InstEval":
        columns = "lme4::InstEval[c('y', 'service', 's', 'd', 'dept')]"
        run(["Rscript", "-e", f"write.csv({columns}, '{folder}/InstEval.csv', row.names = FALSE)"])
    installed, ours = time_jaxnewton(name, folder, "once"), time_jaxnewton(name, folder, "twice")
    others = [time_r(name, p) if name in FORMULAS and p in peers else None for p in PEERS]
    gaps = [other[1] - ours["fun"] for other in others if other]
    row(
        name,
        *(f"{seconds:.2f} s" for seconds in (*installed["seconds"], *ours["seconds"])),
        *(f"{other[0]:.2f} s" if other else "-" for other in others),
        f"{ours['fun']:.7f}",
        f"{min(gaps):.0e} to {max(gaps):.0e}" if gaps else "-",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help=f"small, large, or any of {', '.join(MODELS)}")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=PEERS)
    parser.add_argument("--worker", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.models) - {"small", "large", *MODELS}:
        parser.error(f"unknown models: {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)
    if options.worker:
        folder, how = options.worker
        print(json.dumps(time_here(options.models[0], Path(folder), how)))
        return

    asked, peers = options.models or ["small", "large"], options.peers
    if "small" in asked:
        mixed_small.main()
    models = [name for name in MODELS if name in asked or "large" in asked]
    if not models:
        return
    if shutil.which("Rscript"):
        print(f"R's BLAS is {r_blas()}")
    else:
        print("R was not found, so its columns and InstEval are skipped.")
        models, peers = [name for name in models if name != "InstEval"], []
    ours = "After installing", "First fit", "Compiled"
    header("Model", *ours, *PEERS, "`fun`", "Theirs less ours")
    for name in models:
        with tempfile.TemporaryDirectory() as folder:
            compare(name, folder, peers)


if __name__ == "__main__":
    main()
