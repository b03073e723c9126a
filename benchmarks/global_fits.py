"""Fits with shared parameters, with errors in x and of counts, beside their peers.

python -m benchmarks.global_fits [shared] [sparsity] [scaling] [errors_in_x] [counts]

A first call includes its compilation, with no cache on disk. Later ones take turns with the peer.
SciPy is given one BLAS thread, with which it is fastest here.
"""

import argparse
import functools
import os
import tracemalloc
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
import threadpoolctl

import jaxnewton as jn
from benchmarks.timing import duration, run_times, seconds

CURVES, T = 2000, np.linspace(0, 8, 32)
# Amplitude, lifetime and background.
START = [80.0, 1.0, 1.0]


def decay(t: Any, a: Any, tau: Any, b: Any) -> Any:
    return a * np.exp(-t / tau) + b


def means(count: int, t: Any = T) -> np.ndarray:
    rng = np.random.default_rng(0)
    return np.asarray(decay(t, rng.uniform(50, 150, (count, 1)), 2, rng.uniform(2, 8, (count, 1))))


def noisy(values: np.ndarray, sigma: float = 1, seed: int = 1) -> np.ndarray:
    return values + np.random.default_rng(seed).normal(0, sigma, values.shape)


def by_scipy(y: np.ndarray) -> Callable[[], Any]:
    """The lifetime comes last. The pattern is built beforehand."""
    count = len(y)
    own = scipy.sparse.kron(scipy.sparse.eye(count), np.ones((T.size, 1)))
    pattern = scipy.sparse.hstack([own, own, np.ones((y.size, 1))], "csr")
    residuals = lambda x: (decay(T, x[:count, None], x[-1], x[count:-1, None]) - y).ravel()
    x0 = np.append(np.repeat([START[0], START[2]], count), START[1])
    return lambda: scipy.optimize.least_squares(residuals, x0, jac_sparsity=pattern, x_scale="jac")


def compare(title: str, ours: Callable[[], Any], peer: Callable[[], Any], name: str) -> None:
    first = seconds(ours)
    own, other = run_times([ours, peer])
    print(f"{title}: first call {duration(first)}, then {duration(own)}")
    print(f"  {name}: {duration(other)}, which is {other / own:.3g} times as long")


def shared() -> None:
    y = noisy(means(CURVES))
    ours, peer = lambda: jn.curve_fit(decay, T, y, START, shared=["tau"]), by_scipy(y)
    compare(f"{CURVES:,} decays, shared=, with covariances", ours, peer, "SciPy, without")
    fit, found = ours().fit, peer()
    print(f"  lifetimes {fit.x[0, 1]:.8f} and {found.x[-1]:.8f}", end="; ")
    print(f"half sums of squares {fit.fun.sum():.6f} and {found.cost:.6f}")


def sparsity() -> None:
    y = noisy(means(CURVES))
    start = {"a": np.full((CURVES, 1), START[0]), "b": np.full((CURVES, 1), START[2])}
    residuals = lambda p: p["a"] * jnp.exp(-T / p["tau"]) + p["b"] - y

    def ours() -> tuple[Any, Any]:
        fit = jn.least_squares(residuals, {**start, "tau": START[1]}, sparsity="auto")
        return fit.x["tau"], jn.standard_errors(fit)["tau"]

    compare('The same by sparsity="auto", with errors', ours, by_scipy(y), "SciPy, without")
    popt, pcov = jn.curve_fit(decay, T, y, START, shared=["tau"])
    print("  lifetime {:.8f} +- {:.8f}".format(*ours()), end="; ")
    print(f"by shared= {popt[0, 1]:.8f} +- {pcov[0, 1, 1] ** 0.5:.8f}")


def peak_bytes(call: Callable[[], Any]) -> int:
    """NumPy reports its arrays to `tracemalloc`, and the machine code works in one of them."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def scaling() -> None:
    cubes = [noisy(means(count)) for count in (CURVES, 10 * CURVES)]
    calls = [lambda y=y: jn.curve_fit(decay, T, y, START, shared=["tau"]) for y in cubes]
    assert all(call().fit.success.all() for call in calls)
    (short, long), (small, large) = run_times(calls), map(peak_bytes, calls)
    print(f"{10 * CURVES:,} decays: {duration(long)} and {large / 1e6:.0f} MB")
    print(f"  over {CURVES:,}: {long / short:.3g} times the time, {large / small:.3g} the memory")


def errors_in_x() -> None:
    import odrpack

    sigma_x = 0.05
    x, y = noisy(np.tile(T, (CURVES, 1)), sigma_x, 2), noisy(means(CURVES))
    ours = lambda: jn.curve_fit(decay, x, y, START, sigma=1.0, sigma_x=sigma_x)
    model = lambda x, p: decay(x, *p)
    one = lambda x, y: odrpack.odr_fit(model, x, y, START, weight_x=sigma_x**-2, weight_y=1.0)
    peer = lambda: [found.beta for found in map(one, x, y)]
    compare(f"{CURVES:,} decays with sigma_x=", ours, peer, "a loop over ODRPACK")
    popt, pcov = found = ours()
    gaps = np.abs(popt - peer()) / np.sqrt(np.diagonal(pcov, 0, 1, 2))
    print(f"  {found.fit.success.mean():.1%} succeed, within {gaps.max():.1g} errors of ODRPACK")


def counts() -> None:
    """Many counts; and so few that the background needs its bound."""
    for scale, bounds in ((1, (-np.inf, np.inf)), (0.1, (0, np.inf))):
        y = np.random.default_rng(1).poisson(scale * means(10 * CURVES))
        start = [scale * START[0], *START[1:]]
        plain = functools.partial(jn.curve_fit, decay, T, y, start, bounds=bounds)
        ours = functools.partial(plain, likelihood="poisson")
        first, _ = seconds(ours), plain()
        own, other = run_times([ours, plain])
        print(f"{len(y):,} Poisson fits, {np.mean(y == 0):.0%} zeros: ", end="")
        print(f"first call {duration(first)}, then {duration(own)}")
        print(f"  {own / other:.3g} times least squares; {ours().fit.success.mean():.1%} succeed")


def main() -> None:
    parts = {f.__name__: f for f in (shared, sparsity, scaling, errors_in_x, counts)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=parts)
    os.environ["JAXNEWTON_CACHE_DIR"] = ""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", scipy.optimize.OptimizeWarning)  # Failures are counted instead.
    threadpoolctl.threadpool_limits(1, "blas")
    for name in parser.parse_args().parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
