"""How many of Hock and Schittkowski's constrained problems each solver solves.

python -m benchmarks.cutest_constrained [--perturbed N] [--solvers NAME ...] [--problems NAME ...]

`cutest_constrained.csv` holds, for 87 problems of sif2jax 0.0.8, the lowest value that IPOPT or
SciPy's SLSQP reached from the standard start, at a point that is feasible to 1e-6.
"""

import csv
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize

import jaxnewton as jn
from benchmarks.cutest import Run, compare
from benchmarks.cutest_problems import import_family, is_solved

FEASIBLE = 1e-6
with Path(__file__).with_suffix(".csv").open() as table:
    BEST = {row["name"]: float(row["best"]) for row in csv.DictReader(table)}


class Problem(NamedTuple):
    fun: Callable[..., Any]
    x0: np.ndarray
    bounds: scipy.optimize.Bounds
    limit: jn.Constraint


def load(name: str) -> Problem:
    source = getattr(import_family("constrained_minimisation", name.lower()), name)()
    x0 = np.asarray(source.y0, float)
    values = lambda x: jnp.concatenate([a.ravel() for a in jax.tree.leaves(source.constraint(x))])
    equalities, inequalities = (
        sum(a.size for a in jax.tree.leaves(part)) for part in jax.eval_shape(source.constraint, x0)
    )
    limit = jn.Constraint(values, 0, np.repeat([0, np.inf], [equalities, inequalities]))
    sides = (np.broadcast_to(side, x0.shape) for side in source.bounds or (-np.inf, np.inf))
    return Problem(
        lambda x: source.objective(x, source.args), x0, scipy.optimize.Bounds(*sides), limit
    )


def ours(problem: Problem) -> Callable[..., Any]:
    def solve(x0: np.ndarray) -> tuple[Any, ...]:
        result = jn.minimize(problem.fun, x0, bounds=problem.bounds, constraints=problem.limit)
        return result.x, result.nit, result.success, result.status

    return solve


def on_host(function: Callable[..., Any]) -> Callable[..., Any]:
    jitted = jax.jit(function)
    return lambda x: jax.device_get(jitted(x))


def by_slsqp(problem: Problem) -> Callable[..., Any]:
    limit = problem.limit
    limits = scipy.optimize.NonlinearConstraint(
        on_host(limit.fun), limit.lower, limit.upper, on_host(jax.jacfwd(limit.fun))
    )
    fun, options = on_host(jax.value_and_grad(problem.fun)), {"ftol": 1e-12, "maxiter": 1000}

    def solve(x0: np.ndarray) -> tuple[Any, ...]:
        result = scipy.optimize.minimize(
            fun,
            x0,
            method="SLSQP",
            jac=True,
            bounds=problem.bounds,
            constraints=limits,
            options=options,
        )
        return result.x, result.nit, result.success

    return solve


SOLVERS = {"Newton": ours, "SLSQP, tight": by_slsqp}


def is_constrained_minimum(problem: Problem, x: np.ndarray, derivatives: Any) -> bool:
    """An independent check: multipliers by bounded least squares, and then eigenvalues."""
    values, gradient, jacobian, hess, curvatures = derivatives
    scale, (lower, upper) = 1 + np.abs(x), (problem.bounds.lb, problem.bounds.ub)
    normals = np.vstack([jacobian, np.eye(x.size), -np.eye(x.size)]) * scale
    gaps, lengths = np.concatenate([values, x - lower, upper - x]), np.linalg.norm(normals, axis=1)
    is_free = np.concatenate([problem.limit.upper == 0, np.zeros(2 * x.size, bool)])
    is_active = (is_free | (gaps <= 1e-6 * lengths)) & (lengths > 0)
    multipliers, columns = np.zeros(len(gaps)), (normals[is_active] / lengths[is_active, None]).T
    if is_active.any():
        signs = np.where(is_free[is_active], -np.inf, 0), np.inf
        found = scipy.optimize.lsq_linear(
            columns, gradient * scale, signs, method="bvls", tol=1e-14
        )
        multipliers[is_active] = found.x / lengths[is_active]
    hess = (hess - np.tensordot(multipliers[: len(values)], curvatures, 1)) * scale * scale[:, None]
    null, slopes = scipy.linalg.null_space(columns.T), gradient * scale - multipliers @ normals
    size = np.abs(gradient * scale).max() + np.abs(hess).max()
    least = np.linalg.eigvalsh(null.T @ hess @ null).min(initial=0)
    return bool(np.abs(slopes).max() <= 1e-4 * size and least >= -1e-6 * size)


def run_all(solvers: list[str], perturbed: int, title: str) -> dict[str, list[Run]]:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    problem = load(title)
    (fun, x0), limit = problem[:2], problem.limit
    # Each entry moves by up to 20%, or by up to 0.1 if it is zero.
    rng = np.random.default_rng(zlib.crc32(title.encode()))
    moves = rng.uniform(-0.2, 0.2, (perturbed, x0.size)) * np.where(x0 == 0, 0.5, x0)
    starts = np.clip([x0, *(x0 + moves)], problem.bounds.lb, problem.bounds.ub)
    functions = (
        fun,
        limit.fun,
        jax.grad(fun),
        jax.jacfwd(limit.fun),
        *map(jax.hessian, (fun, limit.fun)),
    )
    # One objective is 8,000 operations long, and XLA takes many minutes over its Hessian.
    evaluate = lambda x: [function(x) for function in functions]
    runs: dict[str, list[Run]] = {name: [] for name in solvers}
    for name in solvers:
        solve = SOLVERS[name](problem)
        for start in starts:
            x, iterations, success, *status = jax.device_get(solve(start))
            value, *derivatives = jax.device_get(evaluate(x))
            values = derivatives[0]
            is_feasible = np.abs(values.clip(limit.lower, limit.upper) - values).max() <= FEASIBLE
            false = success and not (
                is_feasible and is_constrained_minimum(problem, x, derivatives)
            )
            label = jn.Status(int(status[0])).name if status else ""
            solved = bool(is_feasible) and is_solved(value, BEST[title])
            runs[name].append(Run(solved, int(iterations), bool(success), bool(false), label))
    jax.clear_caches()
    return runs


if __name__ == "__main__":
    compare(__doc__, run_all, SOLVERS, BEST)
