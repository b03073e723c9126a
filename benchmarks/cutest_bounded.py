"""How many bound-constrained CUTEst problems each solver solves.

python -m benchmarks.cutest_bounded [--perturbed N] [--solvers NAME ...] [--problems NAME ...]

`cutest_bounded.csv` holds, for 65 problems of sif2jax 0.0.8, the lowest value that Fides or SciPy's
L-BFGS-B, TNC or trust-constr reached from the standard start.
"""

import csv
import functools
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.optimize

import jaxnewton as jn
from benchmarks.cutest import Run, compare
from benchmarks.cutest_problems import import_family, is_minimum, is_solved

with Path(__file__).with_suffix(".csv").open() as table:
    BEST = {row["name"]: float(row["best"]) for row in csv.DictReader(table)}


def ours(method: Any, fun: Callable[..., Any], bounds: Any) -> Callable[..., Any]:
    def solve(x0: np.ndarray) -> tuple[Any, ...]:
        result = jn.minimize(fun, x0, bounds=bounds, method=method)
        return result.x, result.nit, result.success, result.status

    return jax.jit(solve)


def by_scipy(
    method: str, options: dict, fun: Callable[..., Any], bounds: Any
) -> Callable[..., Any]:
    value_and_grad = jax.jit(jax.value_and_grad(fun))

    def solve(x0: np.ndarray) -> tuple[Any, ...]:
        evaluate = lambda x: jax.device_get(value_and_grad(x))
        result = scipy.optimize.minimize(
            evaluate, x0, method=method, jac=True, bounds=bounds, options=options
        )
        return result.x, result.get("nit", 0), result.success

    return solve


SOLVERS = {
    "Newton": functools.partial(ours, jn.Newton()),
    "BFGS": functools.partial(ours, jn.BFGS()),
    "L-BFGS-B, tight": functools.partial(
        by_scipy, "L-BFGS-B", {"ftol": 1e-15, "gtol": 1e-10, "maxiter": 15_000}
    ),
    "L-BFGS-B": functools.partial(by_scipy, "L-BFGS-B", {}),
    "TNC": functools.partial(by_scipy, "TNC", {"maxfun": 15_000}),
}


def is_bounded_minimum(x: Any, gradient: Any, hessian: Any, bounds: Any) -> bool:
    """Inside the box, and a minimum in the parameters that are not pushed against it."""
    held = ((x <= bounds.lb) & (gradient > 0)) | ((x >= bounds.ub) & (gradient < 0))
    free = ~held & (bounds.lb < bounds.ub)
    inside = np.all((bounds.lb <= x) & (x <= bounds.ub))
    return inside and (
        not free.any() or is_minimum(x[free], gradient[free], hessian[free][:, free])
    )


def run_all(solvers: list[str], perturbed: int, title: str) -> dict[str, list[Run]]:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)
    source = getattr(import_family("bounded_minimisation"), title)()
    fun, x0 = lambda x: source.objective(x, source.args), np.asarray(source.y0, float)
    bounds = scipy.optimize.Bounds(*(np.asarray(side, float) for side in source.bounds))
    # Each entry moves by up to 20%, or by up to 0.02 if it is zero.
    moves = np.random.default_rng(zlib.crc32(title.encode())).uniform(
        -0.2, 0.2, (perturbed, x0.size)
    )
    starts = np.clip([x0, *(x0 + moves * np.where(x0 == 0, 0.1, x0))], bounds.lb, bounds.ub)
    derivatives = jax.jit(lambda x: (*jax.value_and_grad(fun)(x), jax.hessian(fun)(x)))
    runs: dict[str, list[Run]] = {name: [] for name in solvers}
    for name in solvers:
        solve = SOLVERS[name](fun, bounds)
        for start in starts:
            x, iterations, success, *status = solve(start)
            value, gradient, hessian = map(np.asarray, derivatives(x))
            false = bool(success) and not is_bounded_minimum(
                np.asarray(x), gradient, hessian, bounds
            )
            label = jn.Status(int(status[0])).name if status else ""
            runs[name].append(
                Run(is_solved(value, BEST[title]), int(iterations), bool(success), false, label)
            )
    jax.clear_caches()
    return runs


if __name__ == "__main__":
    compare(__doc__, run_all, SOLVERS, BEST)
