"""How many CUTEst problems each solver solves, from the standard starts and from perturbed ones.

python -m benchmarks.cutest [--perturbed N] [--solvers NAME ...] [--profile FILE]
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

import jaxnewton as jn
from benchmarks import peers
from benchmarks.cutest_problems import CutestProblem, is_minimum, is_solved, load

METHODS = {
    "Newton": jn.Newton(),
    "SmartSearch": jn.SmartSearch(),
    "BFGS": jn.BFGS(),
    "DFP": jn.DFP(),
}


class Run(NamedTuple):
    solved: bool
    iterations: int
    success: bool
    false_success: bool
    status: str


def ours(method: Any, fun: Callable[..., Any]) -> Callable[..., Any]:
    def solve(x0: jax.Array) -> tuple[jax.Array, ...]:
        result = jn.minimize(fun, x0, method=method)
        return result.x, result.nit, result.success, result.status

    return jax.jit(solve)


SOLVERS = {
    **{name: functools.partial(ours, method) for name, method in METHODS.items()},
    "SciPy trust-exact": functools.partial(peers.scipy_solver, "trust-exact"),
    "SciPy BFGS": functools.partial(peers.scipy_solver, "BFGS"),
    "Optax L-BFGS": lambda fun: jax.jit(peers.optax_lbfgs(fun)),
    "Optimistix BFGS": lambda fun: jax.jit(peers.optimistix_bfgs(fun)),
}


def starts(problem: CutestProblem, perturbed: int) -> list[np.ndarray]:
    """The standard start, then others with each entry off by about 10% (by 0.01 if it is zero)."""
    rng, x0 = np.random.default_rng(zlib.crc32(problem.name.encode())), problem.x0
    spread = np.where(x0 == 0, 0.01, 0.1 * np.abs(x0))
    return [x0, *(x0 + spread * rng.normal(size=x0.shape) for _ in range(perturbed))]


def run_all(solvers: list[str], perturbed: int, title: str) -> dict[str, list[Run]]:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)
    problem = load()[title]
    derivatives = jax.jit(
        lambda x: (*jax.value_and_grad(problem.fun)(x), jax.hessian(problem.fun)(x))
    )
    runs: dict[str, list[Run]] = {name: [] for name in solvers}
    for name in solvers:
        solve = SOLVERS[name](problem.fun)
        for x0 in starts(problem, perturbed):
            x, iterations, success, *status = solve(x0)
            value, gradient, hessian = map(np.asarray, derivatives(x))
            false_success = bool(success) and not is_minimum(np.asarray(x), gradient, hessian)
            label = jn.Status(int(status[0])).name if status else ""
            runs[name].append(
                Run(
                    is_solved(value, problem.best),
                    int(iterations),
                    bool(success),
                    false_success,
                    label,
                )
            )
    jax.clear_caches()
    return runs


def report(runs: dict[str, dict[str, list[Run]]], solvers: list[str]) -> None:
    total = sum(len(by_solver[solvers[0]]) - 1 for by_solver in runs.values())
    print(
        f"| Solver | Solved of {len(runs)} | Median iterations | False successes | "
        f"Perturbed: solved of {total} | False successes |"
    )
    print("| --- " * 6 + "|")
    for name in solvers:
        standard = [by_solver[name][0] for by_solver in runs.values()]
        others = [run for by_solver in runs.values() for run in by_solver[name][1:]]
        cells = [
            sum(run.solved for run in standard),
            f"{np.median([run.iterations for run in standard]):g}",
            sum(run.false_success for run in standard),
            sum(run.solved for run in others),
            sum(run.false_success for run in others),
        ]
        print(f"| {name} | " + " | ".join(map(str, cells)) + " |")
    for name in filter(METHODS.__contains__, solvers):
        for title, chosen in (
            ("unsolved", lambda r: not r[0].solved),
            ("solved without success", lambda r: r[0].solved and not r[0].success),
            ("false successes from any start", lambda r: any(run.false_success for run in r)),
        ):
            listed = [f"{p} ({r[name][0].status})" for p, r in runs.items() if chosen(r[name])]
            print(f"\n{name}, {title}: {', '.join(listed) or 'none'}")


def compare(description: str, run_all: Callable[..., Any], solvers: Any, problems: Any) -> None:
    """The command line of a family of problems, which `run_all` solves one at a time."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--perturbed", type=int, default=3, help="further starts for each problem")
    parser.add_argument("--solvers", nargs="+", default=list(solvers), choices=list(solvers))
    parser.add_argument("--problems", nargs="+", default=list(problems), choices=list(problems))
    options = parser.parse_args()
    run = functools.partial(run_all, options.solvers, options.perturbed)
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as workers:
        runs = dict(zip(options.problems, workers.map(run, options.problems), strict=True))
    report(runs, options.solvers)


def draw_profile(runs: dict[str, dict[str, list[Run]]], solvers: list[str], path: str) -> None:
    """Dolan and More's performance profile, in iterations."""
    from matplotlib.figure import Figure

    cost = np.array(
        [
            [max(r[s][0].iterations, 1) if r[s][0].solved else np.inf for s in solvers]
            for r in runs.values()
        ]
    )
    cost = cost[np.isfinite(cost).any(axis=1)]
    ratios, factors = cost / cost.min(axis=1, keepdims=True), np.geomspace(1, 256, 400)
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    colours = {True: "#0072B2", False: "#D55E00"}
    for i, name in enumerate(solvers):
        solved = (ratios[:, i, None] <= factors).sum(axis=0)
        style = {"color": colours[name in METHODS], "linestyle": ["-", "--", "-.", ":"][i % 4]}
        axes.plot(
            factors,
            solved,
            label=f"jaxnewton {name}" if name in METHODS else name,
            linewidth=2.6 if i == 0 else 1.4,
            **style,
        )
    axes.set_xscale("log", base=2)
    axes.set(
        xlabel="iterations, as a multiple of the best solver's",
        ylabel=f"problems solved, of {len(runs)}",
        ylim=(0, len(runs)),
    )
    axes.legend(ncols=2, loc="lower right")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--perturbed", type=int, default=1, help="further starts for each problem")
    parser.add_argument("--solvers", nargs="+", default=list(SOLVERS), choices=list(SOLVERS))
    parser.add_argument("--profile", help="draw the performance profile to this file")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    titles, run = list(load()), functools.partial(run_all, options.solvers, options.perturbed)
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as workers:
        runs = dict(zip(titles, workers.map(run, titles), strict=True))
    report(runs, options.solvers)
    if options.profile:
        draw_profile(runs, options.solvers, options.profile)


if __name__ == "__main__":
    main()
