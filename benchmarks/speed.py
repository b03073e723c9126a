"""Speed against other solvers, in float64.

python -m benchmarks.speed [peers] [sweep] [scaling] [devices] [--quick]
"""

import argparse
import functools
import os
import resource
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec

import jaxnewton as jn
from benchmarks import peers
from benchmarks.timing import (
    compiled,
    duration,
    header,
    row,
    run_times,
    share_solved,
)
from benchmarks.workloads import (
    Workload,
    logistic_fits,
    rosenbrock,
    rosenbrock_single,
    rosenbrock_starts,
)

QUICK_SWEEP = (10, 11, 16, 32)
SWEEP = (1, 2, 3, 4, 6, 8, 10, 11, 12, 16, 20, 24, 25, 32, 48, 64)


def newton(fun: Callable[..., Any]) -> Callable[..., Any]:
    def solve(x0: jax.Array, *args: Any) -> tuple[Any, ...]:
        result = jn.minimize(fun, x0, args)
        return result.x, result.nit, result.success

    return solve


SOLVERS = {
    "jaxnewton": newton,
    "Optimistix BFGS": peers.optimistix_bfgs,
    "Optax L-BFGS": peers.optax_lbfgs,
    "jax.scipy BFGS": peers.jax_bfgs,
}


def against_peers(quick: bool) -> None:
    header("Work", "Solver", "Run", "Run / ours", "Solved", "Claims success")
    for work in (
        rosenbrock_starts(2),
        rosenbrock_starts(10),
        logistic_fits(200, 8, 2000),
        logistic_fits(5000, 50),
        rosenbrock_single(2),
        rosenbrock_single(10),
    ):
        names = list(SOLVERS)[: 2 if quick else None]
        calls = {name: compiled(SOLVERS[name](work.fun), work) for name in names}
        if not (work.batched or quick):
            exact = peers.scipy_solver("trust-exact", work.fun)
            calls["SciPy trust-exact"] = functools.partial(exact, work.x0, *work.args)
        answers = jax.block_until_ready([call() for call in calls.values()])
        runs = run_times(list(calls.values()))
        for name, run, (x, _, claimed) in zip(calls, runs, answers, strict=True):
            shares = (f"{share:.2%}" for share in (share_solved(work, x), jnp.mean(claimed * 1.0)))
            row(work.name, name, duration(run), f"{run / runs[0]:.1f}", *shares)


def sweep(quick: bool) -> None:
    header("n", *(f"{name}: {cell}" for name in ("Starts", "Fits") for cell in ("run", "gain")))
    for n in QUICK_SWEEP if quick else SWEEP:
        starts = rosenbrock_starts(n, 512)
        if n == 1:  # Rosenbrock needs two parameters.
            starts = starts._replace(fun=lambda x: rosenbrock(jnp.append(x, 1.0)))
        cells = []
        for work in (starts, logistic_fits(200, n, 256)):
            calls = [compiled(make(work.fun), work) for make in (newton, peers.optimistix_bfgs)]
            solved, _ = (share_solved(work, call()[0]) for call in calls)
            assert solved == 1
            ours, theirs = run_times(calls)
            cells += [duration(ours), f"{theirs / ours:.1f}"]
        row(n, *cells)


def _ratio(name: str, call: Callable[[], Any], base: Callable[[], Any]) -> None:
    jax.block_until_ready((call(), base()))
    time, base_time = run_times([call, base])
    row(name, duration(time), duration(base_time), f"{time / base_time:.2f}")


def scaling(quick: bool) -> None:
    header("Comparison", "Time", "Base", "Ratio")
    small = rosenbrock_starts(2)
    base = compiled(newton(rosenbrock), small)
    large = compiled(newton(rosenbrock), rosenbrock_starts(2, 100_000))
    _ratio("100,000 starts against 10,000", large, base)

    # A valley this steep takes more than 1,000 iterations to follow.
    valley = lambda x, steepness: steepness * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    even = Workload("", valley, small.x0.at[-1].set(-2.0), (jnp.full(10_000, 100.0),))
    straggling = compiled(newton(valley), even._replace(args=(even.args[0].at[-1].set(1e10),)))
    assert straggling()[1][-1] == 1000
    _ratio("The last start runs to maxiter", straggling, compiled(newton(valley), even))

    fits = logistic_fits(200, 8, 2000)

    def loss(penalty: jax.Array, *data: jax.Array) -> jax.Array:
        fun = lambda w, *data: fits.fun(w, *data) + penalty * jnp.sum(w**2)
        return jnp.sum(jax.vmap(newton(fun))(fits.x0, *data)[0] ** 2)

    value, gradient = (
        functools.partial(jax.jit(f), 1.0, *fits.args) for f in (loss, jax.grad(loss))
    )
    _ratio("Gradient of 2,000 fits against the fits", gradient, value)
    _in_new_process("_million", {})


def _million(quick: bool) -> None:
    solve = jax.jit(jax.vmap(functools.partial(jn.minimize, rosenbrock)))
    assert solve(rosenbrock_starts(2, 1_000_000).x0).success.all()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"\n1,000,000 starts with whole results: the process peaks at {peak:.2f} GiB.")


def devices(quick: bool) -> None:
    if jax.device_count() < 2:
        return _in_new_process("devices", {"JAX_NUM_CPU_DEVICES": "2"})
    header("Work", "Two devices", "One device", "Ratio")
    mesh = jax.make_mesh((2,), ("batch",), devices=jax.devices()[:2])
    for work in (rosenbrock_starts(2), rosenbrock_starts(10), logistic_fits(200, 8, 2000)):
        x0, args = jax.device_put((work.x0, work.args), NamedSharding(mesh, PartitionSpec("batch")))
        split = work._replace(x0=x0, args=args)
        _ratio(work.name, compiled(newton(work.fun), split), compiled(newton(work.fun), work))


def _in_new_process(part: str, environment: dict[str, str]) -> None:
    command = [sys.executable, "-m", "benchmarks.speed", part]
    subprocess.run(command, env={**os.environ, **environment}, check=True)


PARTS = {"peers": against_peers, "sweep": sweep, "scaling": scaling, "devices": devices}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--quick", action="store_true", help="fewer peers and sizes")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for part in options.parts:
        {**PARTS, "_million": _million}[part](options.quick)


if __name__ == "__main__":
    main()
