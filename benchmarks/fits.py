"""Fits of models to data against Optimistix, in float64.

python -m benchmarks.fits [batches squares singles by_hand scaling straggler] [--only MODEL ...]
"""

import argparse
import functools
import os
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxnewton as jn
from benchmarks import models, peers
from benchmarks.by_hand import ceres_solver
from benchmarks.models import Fits
from benchmarks.timing import duration, header, ready, row, run_times, seconds

MODELS: dict[str, Callable[..., Fits]] = {
    "spots": models.spots,
    "decays": models.decays,
    "weibull": models.weibulls,
    "negative-binomial": models.negative_binomials,
    "bootstrap": models.bootstrap,
    "poisson-spots": functools.partial(models.spots, likelihood=True),
    "growth": models.growth_curves,
    "rosenbrock": models.rosenbrock_starts,
    "drug": models.drug_curves,
    "garch": models.garch_series,
    "peaks": models.spectra,
    "process": models.gaussian_processes,
}
Solver = Callable[..., tuple[Any, ...]]


def judge(fits: Fits) -> Callable[[jax.Array], jax.Array]:
    """The share of members solved: the one test for every solver, by JAX's own derivatives.

    The Hessian is positive definite, a Newton step would gain at most `1e-6 * |f| + 1e-8`, and f is
    no higher than at the parameters that generated the data.
    """

    def is_solved(member: Any) -> jax.Array:
        x, truth, data = member
        value, gradient = jax.value_and_grad(fits.fun)(x, *data)
        factor = jnp.linalg.cholesky(jax.hessian(fits.fun)(x, *data))
        gain = jnp.sum(jax.scipy.linalg.solve_triangular(factor, gradient, lower=True) ** 2) / 2
        slack = 1e-6 * jnp.abs(value) + 1e-8
        return (gain <= slack) & (value <= fits.fun(truth, *data) + slack)

    share = jax.jit(lambda members: jnp.mean(jax.lax.map(is_solved, members) * 1.0))
    return lambda x: share((jnp.reshape(x, fits.truth.shape), fits.truth, fits.data))


def minimize(fits: Fits, **options: Any) -> Solver:
    return lambda x0, *data: _answer(jn.minimize(fits.fun, x0, data, **options))


def least_squares(fits: Fits) -> Solver:
    return lambda x0, *data: _answer(jn.least_squares(fits.residuals, x0, data))


def _answer(result: jn.Result) -> tuple[Any, ...]:
    return result.x, result.nfev, result.success


def _call(solver: Solver, fits: Fits, batched: bool = True) -> Any:
    arrays = [jnp.asarray(array if batched else array[0]) for array in (fits.x0, *fits.data)]
    return functools.partial(jax.jit(jax.vmap(solver) if batched else solver), *arrays)


def _chosen(names: Sequence[str], only: Sequence[str]) -> Iterator[Fits]:
    return (MODELS[name]() for name in names if name in only)


def _compare(fits: Fits, solvers: dict[str, Solver], batched: bool = True) -> None:
    """A row for each solver. The first is the one that the others are divided by."""
    calls = [ready(_call(solver, fits, batched)) for solver in solvers.values()]
    runs, share_solved = run_times(calls), judge(fits)
    work = f"{len(fits.x0):,} {fits.name}" if batched else f"One of the {fits.name}"
    for name, run, call in zip(solvers, runs, calls, strict=True):
        x, _, claimed = call()
        times = duration(run), f"{run / runs[0]:.2f}"
        row(
            work,
            name,
            *times,
            f"{_cores_busy(call):.2f}",
            f"{share_solved(x):.2%}",
            f"{np.mean(claimed):.2%}",
        )


def _cores_busy(call: Callable[[], Any]) -> float:
    start = time.process_time()
    elapsed = seconds(call)
    return (time.process_time() - start) / elapsed


def _header() -> None:
    header("Work", "Solver", "Run", "Ratio", "Cores", "Solved", "Claims success")


def batches(only: Sequence[str]) -> None:
    _header()
    for fits in _chosen(list(MODELS), only):
        bounded = minimize(fits, bounds=jn.Bounds(fits.lower, fits.upper))
        peer = peers.optimistix_bfgs(fits.fun)
        _compare(
            fits, {"minimize": minimize(fits), "with bounds": bounded, "Optimistix BFGS": peer}
        )


def squares(only: Sequence[str]) -> None:
    _header()
    for fits in _chosen(["spots", "decays"], only):
        ours = {"least_squares": least_squares(fits), "minimize": minimize(fits)}
        _compare(fits, {**ours, "Optimistix LM": peers.optimistix_lm(fits.residuals)})


def singles(only: Sequence[str]) -> None:
    _header()
    for fits in _chosen(["spots", "decays", "negative-binomial", "bootstrap"], only):
        solvers = {"minimize": minimize(fits), "Optimistix BFGS": peers.optimistix_bfgs(fits.fun)}
        _compare(fits.first(), solvers, batched=False)


def by_hand(only: Sequence[str]) -> None:
    header("Work", "least_squares, one thread", "Ceres TinySolver", "Ratio", "Solved", "By Ceres")
    for fits in _chosen(["spots", "decays"], only):
        with mock.patch.dict(os.environ, JAXNEWTON_THREADS="1"):
            ours = ready(_call(least_squares(fits), fits))
        calls, share_solved = [lambda ours=ours: ours()[0], ceres_solver(fits)], judge(fits)
        times, shares = run_times(calls), [f"{share_solved(call()):.2%}" for call in calls]
        row(fits.name, *map(duration, times), f"{times[1] / times[0]:.2f}", *shares)


def scaling(only: Sequence[str]) -> None:
    header("Work", "Against", "Time", "Memory")
    for name, small, large in (
        ("decays", (20_000, 32), (200_000, 32)),
        ("decays", (2_000, 100), (2_000, 1_000)),
        ("bootstrap", (100, 2_000), (100, 20_000)),
    ):
        if name not in only:
            continue
        calls, sizes = [], []
        for fits in (MODELS[name](*small), MODELS[name](*large)):
            call = _call(minimize(fits), fits)
            program = call.func.lower(*call.args).compile()
            assert program(*call.args)[2].all()
            calls.append(functools.partial(program, *call.args))
            m = program.memory_analysis()
            sizes.append(m.argument_size_in_bytes + m.temp_size_in_bytes + m.output_size_in_bytes)
        times = run_times(calls)
        labels = (f"{count:,} {fits.name} of {rows:,} rows" for count, rows in (large, small))
        row(*labels, f"{times[1] / times[0]:.1f}", f"{sizes[1] / sizes[0]:.1f}")


@mock.patch.dict(os.environ, JAXNEWTON_PLAIN="1")
def straggler(only: Sequence[str]) -> None:
    """2,000 decays on the plain path. One may also have a term that takes every step allowed."""
    header("Hessian", "Without", "With a straggler", "Ratio", "Its steps")
    fits = models.decays(2_000)
    # A narrow curved valley, which Newton's method follows in short steps.
    valley = lambda x, narrow: narrow * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    fun = lambda x, y, narrow: fits.fun(x[:3], y) + valley(x[3:], narrow)
    x0 = np.column_stack([fits.x0, np.tile([-1.2, 1.0], (2_000, 1))])
    easy, hard = np.full(2_000, 0.1), np.append(np.full(1_999, 0.1), 1e9)
    pattern = np.arange(5)[:, None] // 3 == np.arange(5) // 3
    for name, sparsity in (("Dense", None), ("Sparse", pattern)):
        solve = jax.jit(
            jax.vmap(lambda x0, *data, s=sparsity: jn.minimize(fun, x0, data, sparsity=s).nit)
        )
        calls = [functools.partial(solve, x0, *fits.data, narrow) for narrow in (easy, hard)]
        steps = calls[1]()[-1]
        times = run_times(calls)
        row(name, *map(duration, times), f"{times[1] / times[0]:.2f}", steps)


PARTS = {part.__name__: part for part in (batches, squares, singles, by_hand, scaling, straggler)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(PARTS)}")
    parser.add_argument("--only", nargs="+", default=list(MODELS), choices=list(MODELS))
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part is called {unknown.pop()}")
    jax.config.update("jax_enable_x64", True)
    for part in options.parts or PARTS:
        PARTS[part](options.only)


if __name__ == "__main__":
    main()
