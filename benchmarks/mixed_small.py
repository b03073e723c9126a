"""Small mixed models, their profile intervals and a bootstrap, beside lme4.

    python -m benchmarks.mixed small

Each model runs in a new process, from zeros. Times leave out imports and reading the data.
"""

import json
import shutil
import statistics
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm

import jaxnewton as jn
from benchmarks.laplace_tmb import run
from benchmarks.timing import header, row

DATA = Path(__file__).parents[1] / "tests" / "data"
FORMULAS = {
    "Penicillin": "diameter ~ (1 | plate) + (1 | sample)",
    "Pastes": "strength ~ (1 | sample) + (1 | batch)",
    "sleepstudy": "Reaction ~ Days + (Days | Subject)",
}
PROFILED, BOOTSTRAPPED = "Penicillin", "sleepstudy"
REFITS, REPLICATES = 21, 1000


def two_factors(u, theta, data):
    sd = jnp.exp(theta[1:])
    likelihood = norm.logpdf(data["y"], theta[0] + u[0][data["a"]] + u[1][data["b"]], sd[2])
    return -likelihood.sum() - sum(norm.logpdf(u[k], 0, sd[k]).sum() for k in (0, 1))


def random_slopes(u, theta, data):
    sd, rho = jnp.exp(theta[2:4]), jnp.tanh(theta[4])
    intercept, slope = (theta[:2] + u)[data["subject"]].T
    return -(
        norm.logpdf(data["y"], intercept + slope * data["days"], jnp.exp(theta[5])).sum()
        + norm.logpdf(u[:, 0], 0, sd[0]).sum()
        + norm.logpdf(u[:, 1], rho * sd[1] / sd[0] * u[:, 0], sd[1] * jnp.sqrt(1 - rho**2)).sum()
    )


def model(name: str) -> tuple:
    frame = pd.read_csv(DATA / f"{name}.csv")
    codes = lambda column: pd.factorize(frame[column])[0]
    y = frame[FORMULAS[name].split()[0]].to_numpy(float)
    if name == "sleepstudy":
        data = {"y": y, "days": frame.Days.to_numpy(float), "subject": codes("Subject")}
        return random_slopes, np.zeros(6), np.zeros((18, 2)), data
    a, b = map(codes, ("plate", "sample") if name == "Penicillin" else ("sample", "batch"))
    u0 = np.zeros(a.max() + 1), np.zeros(b.max() + 1)
    return two_factors, np.zeros(4), u0, {"y": y, "a": a, "b": b}


def timed(function) -> tuple:
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def time_here(name: str) -> dict:
    joint, theta0, u0, data = model(name)
    first, pair = timed(lambda: jn.minimize_marginal(joint, theta0, u0, data))
    times = {"first": first, "fun": float(pair[0].fun) if pair[0].success else np.nan}
    for key, given in {"arrays": data, "frame": pd.DataFrame(data)}.items():
        refit = lambda given=given: jn.minimize_marginal(joint, theta0, u0, given)
        times[key] = statistics.median(timed(refit)[0] for _ in range(REFITS))
    if name == PROFILED:
        times["profile"] = timed(lambda: jn.profile_intervals(joint, pair, data))[0]
    if name == BOOTSTRAPPED:
        times.update(bootstrap(joint, np.asarray(pair[0].x), u0, data))
    return times


def bootstrap(joint, theta: np.ndarray, u0: np.ndarray, data: dict) -> dict:
    """As `bootMer` does, it simulates from the fit and starts there. Simulating is timed too."""
    sd, rho = np.exp(theta[2:4]), np.tanh(theta[4])
    covariance = np.outer(sd, sd) * [[1, rho], [rho, 1]]

    def simulate() -> np.ndarray:
        rng = np.random.default_rng(0)
        lines = rng.multivariate_normal(theta[:2], covariance, (REPLICATES, len(u0)))
        intercept, slope = np.moveaxis(lines[:, data["subject"]], 2, 0)
        return rng.normal(intercept + slope * data["days"], np.exp(theta[5]))

    refit = lambda y: jn.minimize_marginal(joint, theta, u0, {**data, "y": y})[0]
    (first, _), (again, fits) = (timed(lambda: jax.vmap(refit)(simulate())) for _ in range(2))
    one_by_one = jax.jit(lambda ys: jax.lax.map(refit, ys))(simulate())
    return {
        "batch first": first,
        "batch": again,
        "successes": int(np.sum(fits.success)),
        "same status": int(np.sum(fits.status == one_by_one.status)),
        "gap": float(np.abs(fits.fun - one_by_one.fun).max()),
    }


def time_r() -> dict:
    lines = [
        "suppressMessages({library(lme4); library(glmmTMB)})",
        "seconds <- function(x) { t <- Sys.time(); force(x); as.numeric(Sys.time() - t, 'secs') }",
        "say <- function(name, x) cat(name, sprintf('%.17g', x), '\\n')",
        "say('glmmTMB', seconds(glmmTMB(count ~ spp + mined + (1 | site), zi = ~ spp + mined, "
        "family = nbinom2, data = Salamanders)))",
    ]
    for name, formula in FORMULAS.items():
        call = f"lmer({formula}, {name}, REML = FALSE)"
        lines += [
            f"say('{name}', median(replicate({REFITS}, seconds({call}))))",
            f"fit <- {call}; say('{name}_fun', -logLik(fit))",
        ]
        if name == PROFILED:
            lines.append("say('confint', seconds(confint(fit, quiet = TRUE)))")
        if name == BOOTSTRAPPED:
            lines.append(f"say('bootMer', seconds(bootMer(fit, fixef, {REPLICATES}, seed = 1)))")
    pairs = map(str.split, run(["Rscript", "-e", "; ".join(lines)]).splitlines())
    return {name: float(value) for name, value in pairs}


def main() -> None:
    command = [sys.executable, "-m", "benchmarks.mixed_small"]
    ours = {name: json.loads(run([*command, name])) for name in FORMULAS}
    theirs = time_r() if shutil.which("Rscript") else {}
    in_r = lambda key: f"{theirs[key]:.3f} s" if theirs else "-"
    header("Model", "First call", "Again", "Again, DataFrame", "lme4", "`fun`", "Theirs less ours")
    for name, own in ours.items():
        times = (f"{own[key]:.3f} s" for key in ("first", "arrays", "frame"))
        gap = f"{theirs[f'{name}_fun'] - own['fun']:.0e}" if theirs else "-"
        row(name, *times, in_r(name), f"{own['fun']:.6f}", gap)
    batch = ours[BOOTSTRAPPED]
    header("Task", "jaxnewton", "R")
    row("glmmTMB's zero-inflated Salamanders fit", "-", in_r("glmmTMB"))
    row(f"{PROFILED}'s profile, first call", f"{ours[PROFILED]['profile']:.3f} s", in_r("confint"))
    row(f"{REPLICATES:,} bootstrap refits, first call", f"{batch['batch first']:.3f} s", "-")
    row("The same, compiled", f"{batch['batch']:.3f} s", in_r("bootMer"))
    print(
        f"\n{batch['successes']} refits succeed. Fitted one at a time, {batch['same status']} have "
        f"the same status, and `fun` differs by at most {batch['gap']:.0e}."
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(time_here(sys.argv[1])))
