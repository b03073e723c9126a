"""Correct digits on NIST's nonlinear regressions, and how often moved starts find the minimum.

python -m benchmarks.nist [--perturbed N]
"""

import argparse
import functools
import multiprocessing
import warnings
import zlib
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
import optimistix
import scipy.optimize

import jaxnewton as jn
from benchmarks import nist_problems
from benchmarks.nist_problems import digits


def ours(residuals: Callable[..., Any]) -> Callable[..., Any]:
    def solve(x0: np.ndarray) -> tuple[Any, ...]:
        fit = jn.least_squares(residuals, x0)
        return fit.x, fit.success, jn.standard_errors(fit)

    return jax.jit(solve)


def by_scipy(options: dict[str, Any], residuals: Callable[..., Any]) -> Callable[..., Any]:
    values, jacobian = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))

    def solve(x0: np.ndarray) -> tuple[Any, ...]:
        try:
            fit = scipy.optimize.least_squares(
                lambda x: np.array(values(x)), x0, lambda x: np.array(jacobian(x)), **options
            )
        except ValueError:  # It raises on values that are not finite.
            return x0, False, None
        return fit.x, fit.success, None

    return solve


def by_optimistix(residuals: Callable[..., Any]) -> Callable[..., Any]:
    def solve(x0: np.ndarray) -> tuple[Any, ...]:
        solver = optimistix.LevenbergMarquardt(1e-12, 1e-12)
        fit = optimistix.least_squares(
            lambda x, _: residuals(x), solver, x0, max_steps=2000, throw=False
        )
        return fit.value, fit.result == optimistix.RESULTS.successful, None

    return jax.jit(solve)


TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 10_000}
SOLVERS = {
    "jaxnewton": ours,
    "SciPy `trf`": functools.partial(by_scipy, {}),
    "SciPy `trf`, tight": functools.partial(by_scipy, TIGHT),
    "SciPy `lm`, tight": functools.partial(by_scipy, {**TIGHT, "method": "lm"}),
    "Optimistix LM, 1e-12": by_optimistix,
}


class Score(NamedTuple):
    # From NIST's two starts. A failure has no digits.
    digits: list[float]
    error_digits: list[float]
    # From the moved starts, whether the certified sum of squares was reached.
    reached: list[bool]


def score(perturbed: int, name: str) -> dict[str, Score]:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)
    problem, rng = nist_problems.load(name), np.random.default_rng(zlib.crc32(name.encode()))
    moved = [
        x0 * (1 + rng.uniform(-0.3, 0.3, x0.shape))
        for x0 in problem.starts
        for _ in range(perturbed)
    ]
    squares = jax.jit(lambda x: (problem.residuals(x) ** 2).sum())
    scores = {}
    for title, solver in SOLVERS.items():
        solve = solver(problem.residuals)
        fits = [solve(x0) for x0 in problem.starts]
        scores[title] = Score(
            [digits(x, problem.estimates) if success else 0 for x, success, _ in fits],
            [digits(errors, problem.errors) for *_, errors in fits if errors is not None],
            [squares(solve(x0)[0]) <= problem.sum_of_squares * (1 + 1e-6) + 1e-18 for x0 in moved],
        )
    jax.clear_caches()
    return scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--perturbed", type=int, default=20, help="moved copies of each start")
    run = functools.partial(score, parser.parse_args().perturbed)
    names = sorted(nist_problems.MODELS)
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as workers:
        scores = dict(zip(names, workers.map(run, names), strict=True))
    print(f"| Solver | Six digits, of {2 * len(names)} | Fewest digits | Moved starts solved |")
    print("| --- " * 4 + "|")
    for title in SOLVERS:
        found, _, reached = (
            np.hstack(column) for column in zip(*(s[title] for s in scores.values()), strict=True)
        )
        print(f"| {title} | {np.sum(found >= 6)} | {found.min():.1f} | {reached.mean():.1%} |")
    worst = sorted((min(s["jaxnewton"].error_digits), name) for name, s in scores.items())
    print("\nFewest digits in our standard errors:", *(f"{name} {d:.1f}" for d, name in worst[:3]))


if __name__ == "__main__":
    main()
