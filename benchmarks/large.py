"""Extended Rosenbrock (independent pairs) with up to a million variables.

    python -m benchmarks.large [N ...]

Each solver and size runs in a new process, so that its peak memory is its own.
"""

import argparse
import json
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxnewton as jn

SIZES = [100_000, 1_000_000]
REPEATS = 7
Solver = Callable[[np.ndarray], Any]


def extended_rosenbrock(x: jax.Array) -> jax.Array:
    first, second = x.reshape(-1, 2).T
    return jnp.sum(100 * (second - first**2) ** 2 + (1 - first) ** 2)


def ours(**options: Any) -> Solver:
    solve = jax.jit(lambda x0: jn.minimize(extended_rosenbrock, x0, **options))
    return lambda x0: jax.block_until_ready(solve(x0))


def scipy_newton_cg() -> Solver:
    value_and_grad = jax.jit(jax.value_and_grad(extended_rosenbrock))
    hvp = jax.jit(lambda x, v: jax.jvp(jax.grad(extended_rosenbrock), (x,), (v,))[1])
    return lambda x0: scipy.optimize.minimize(
        lambda x: jax.device_get(value_and_grad(x)),
        x0,
        method="Newton-CG",
        jac=True,
        hessp=lambda x, v: np.asarray(hvp(x, v)),
    )


SOLVERS: dict[str, Callable[[], Solver]] = {
    "Sparse Newton": lambda: ours(sparsity="auto"),
    "NewtonCG": lambda: ours(method=jn.NewtonCG()),
    "SciPy Newton-CG": scipy_newton_cg,
}


def measure(solver: str, n: int) -> dict[str, float]:
    solve, x0 = SOLVERS[solver](), np.tile([-1.2, 1.0], n // 2)
    seconds = []
    for _ in range(1 + REPEATS):
        start = time.perf_counter()
        result = solve(x0)
        seconds.append(time.perf_counter() - start)
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return {
        "first": seconds[0],
        "again": statistics.median(seconds[1:]),
        "nit": int(result.nit),
        "success": bool(result.success),
        "error": float(np.abs(np.asarray(result.x) - 1).max()),
        "peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit / 1e9,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=SIZES, help="even numbers")
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.worker:
        print(json.dumps(measure(options.worker, *options.sizes)))
        return

    print(
        "| Solver | n | First call | Later calls | Times the first size | Iterations | Success "
        "| Largest error in x | Peak memory |"
    )
    print("| --- " * 9 + "|")
    for solver in SOLVERS:
        baseline = None
        for n in options.sizes:
            command = [sys.executable, "-m", "benchmarks.large", "--worker", solver, str(n)]
            m = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
            baseline = baseline or m["again"]
            print(
                f"| {solver} | {n:,} | {m['first']:.2f} s | {m['again']:.3f} s "
                f"| {m['again'] / baseline:.1f} | {m['nit']} | {m['success']} "
                f"| {m['error']:.0e} | {m['peak']:.2f} GB |",
                flush=True,
            )


if __name__ == "__main__":
    main()
