"""The unconstrained CUTEst problems of sif2jax 0.0.8 with at most 200 variables.

`cutest_best.csv` holds, for each, the lowest value that SciPy's trust-exact and BFGS, Optax L-BFGS,
Optimistix BFGS or a textbook Newton method reached from the standard start.
"""

import csv
import functools
import importlib
import importlib.util
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np


class CutestProblem(NamedTuple):
    name: str
    fun: Callable[[jax.Array], jax.Array]
    x0: np.ndarray
    best: float


def is_solved(value: float, best: float) -> bool:
    return bool(value <= best + 1e-6 * abs(best) + 1e-8)


def is_minimum(x: np.ndarray, gradient: np.ndarray, hessian: np.ndarray) -> bool:
    """An independent check, by eigenvalues: no clear negative curvature or Newton step."""
    if not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
        return False
    diagonal = np.abs(np.diag(hessian))
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    values, vectors = np.linalg.eigh(hessian * scale * scale[:, None])
    # Flat directions get the benefit of the doubt: their curvature is taken as 1e-12.
    step = scale * (vectors @ (vectors.T @ (scale * gradient) / np.maximum(values, 1e-12)))
    return bool(values[0] > -1e-8 and np.all(np.abs(step) <= 1e-4 * (np.abs(x) + 1)))


def import_family(family: str, member: str | None = None) -> Any:
    """Or one module of it. The `__init__` files above, which take minutes, are skipped."""
    spec = importlib.util.find_spec("sif2jax")
    if spec is None or spec.origin is None:
        raise ImportError('The CUTEst problems need sif2jax: pip install ".[bench]"')
    root = Path(spec.origin).parent
    parts = ["sif2jax", "cutest", f"_{family}", *([member] if member else [])]
    for depth in range(1, len(parts)):
        package = types.ModuleType(name := ".".join(parts[:depth]))
        package.__path__ = [str(root.joinpath(*parts[1:depth]))]
        package.__spec__ = spec
        sys.modules.setdefault(name, package)
    return importlib.import_module(".".join(parts))


@functools.cache
def load() -> dict[str, CutestProblem]:
    module = import_family("unconstrained_minimisation")
    problems = {}
    with Path(__file__).with_name("cutest_best.csv").open() as table:
        for row in csv.DictReader(table):
            source = getattr(module, row["name"])()
            problems[row["name"]] = CutestProblem(
                row["name"],
                lambda x, source=source: source.objective(x, source.args),
                np.asarray(source.y0, float),
                float(row["best"]),
            )
    return problems
