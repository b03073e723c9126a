"""Batches of constrained fits, beside a loop over SLSQP with derivatives by hand, and qpax.

python -m benchmarks.constrained [--count N]

Each peer has the loosest tolerance, of the powers of ten, at which 99% of its estimates are within
1e-6 of ours. For the shares, ours are checked against NNLS.
"""

import argparse
import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxnewton as jn
from benchmarks.timing import duration, header, row, run_times, seconds

ACCURACY, SHARE = 1e-6, 0.99
TOLERANCES = 10.0 ** -np.arange(4, 17)
# The loops are timed on this many members.
SAMPLE = 200
BANDS, SHARES = 40, 6
TIMES, AREA = np.linspace(0, 10, 60), 1.6


def spectra(count: int, noise: float, seed: int = 2) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pure spectra; shares that sum to 1, half of them 0; and their noisy mixtures."""
    rng = np.random.default_rng(seed)
    pure = rng.uniform(size=(BANDS, SHARES))
    shares = rng.dirichlet(np.ones(SHARES), count) * (rng.uniform(size=(count, SHARES)) < 0.5)
    shares[shares.sum(1) == 0, 0] = 1
    shares /= shares.sum(1, keepdims=True)
    return pure, shares, shares @ pure.T + noise * rng.normal(size=(count, BANDS))


def by_nnls(pure: np.ndarray, mixed: np.ndarray) -> np.ndarray:
    """With `sum(p) = 1`, `pure p - y` is `(pure - y) p`, whose least norm scales with the sum."""
    tall = lambda y: np.vstack([pure - y[:, None], np.ones(SHARES)])
    found = np.array([scipy.optimize.nnls(tall(y), np.eye(BANDS + 1)[-1])[0] for y in mixed])
    return found / found.sum(1, keepdims=True)


def slsqp(fun: Any, start: Any, data: Any, tol: float, **limits: Any) -> np.ndarray:
    solve = lambda y: scipy.optimize.minimize(fun, start, (y,), "SLSQP", True, tol=tol, **limits).x
    return np.array(list(map(solve, data[:SAMPLE])))


def unmixing(count: int) -> tuple[Any, np.ndarray, dict[str, Any]]:
    import qpax

    pure, _, mixed = spectra(count, 0.01)
    start, gram, ones = np.full(SHARES, 1 / SHARES), pure.T @ pure, np.ones((1, SHARES))
    total = jn.Constraint(jnp.sum, 1, 1)
    fit = lambda y: jn.least_squares(
        lambda p: pure @ p - y, start, bounds=jn.Bounds(0), constraints=total
    )

    def fun(p: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
        r = pure @ p - y
        return r @ r / 2, r @ pure

    @jax.jit
    def by_qpax(mixed: Any, tol: float) -> jax.Array:
        limits = ones, np.ones(1), -np.eye(SHARES), np.zeros(SHARES)
        # At this accuracy its implicit backend takes half the time of the default.
        solve = lambda q: qpax.solve_qp(gram, q, *limits, solver_tol=tol, backend="i")[0]
        return jax.vmap(solve)(-mixed @ pure)

    limit = {"type": "eq", "fun": lambda p: p.sum() - 1, "jac": lambda p: ones}
    limits = {"bounds": scipy.optimize.Bounds(0, np.inf), "constraints": limit}
    peers = {
        "SLSQP": functools.partial(slsqp, fun, start, mixed, **limits),
        "qpax": functools.partial(by_qpax, jnp.asarray(mixed)),
    }
    return fit, mixed, peers


def peaks(count: int) -> tuple[Any, np.ndarray, dict[str, Any]]:
    rng, start = np.random.default_rng(0), np.array([1.5, 5, 1])
    peak = lambda xp, height, centre, width: height * xp.exp(-(((TIMES - centre) / width) ** 2) / 2)
    widths, centres = rng.uniform([[0.6], [4.5]], [[1.2], [5.5]], (2, count))[..., None]
    data = rng.normal(peak(np, AREA / widths, centres, widths), 0.05)
    area = jn.Constraint(lambda p: p[0] * p[2], AREA, AREA)
    fit = lambda y: jn.least_squares(lambda p: peak(jnp, *p) - y, start, constraints=area)

    def fun(p: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
        z = (TIMES - p[1]) / p[2]
        shape = np.exp(-z * z / 2)
        r = p[0] * shape - y
        pull = r * shape
        return r @ r / 2, np.array([pull.sum(), pull @ z * p[0] / p[2], pull @ z**2 * p[0] / p[2]])

    limit = {"type": "eq", "fun": lambda p: p[0] * p[2] - AREA, "jac": lambda p: [p[2], 0, p[0]]}
    return fit, data, {"SLSQP": functools.partial(slsqp, fun, start, data, constraints=limit)}


def at_equal_accuracy(solve: Callable[[float], Any], x: np.ndarray) -> tuple[float, float, int]:
    """The tolerance, or else the best one; the share of estimates that agree; and their count."""
    shares = {}
    for tol in TOLERANCES:
        found = np.asarray(solve(tol))
        shares[tol] = np.mean(np.abs(found - x[: len(found)]).max(1) <= ACCURACY)
        if shares[tol] >= SHARE:
            break
    best = max(shares, key=shares.__getitem__)
    return best, shares[best], len(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=2000)
    count = parser.parse_args().count
    jax.config.update("jax_enable_x64", True)
    os.environ["JAXNEWTON_CACHE_DIR"] = ""
    header("Batch", "First call", "Successes", "Ours, a fit", "Peer", "Tolerance", "A fit", "Ratio")
    for title, make in (("Unmixing", unmixing), ("Peaks of a known area", peaks)):
        fit, data, peers = make(count)
        first = seconds(functools.partial(jax.vmap(fit), data))
        ours = functools.partial(jax.jit(jax.vmap(fit)), jnp.asarray(data))
        x, successes = np.asarray(ours().x), f"{int(ours().success.sum()):,}"
        if make is unmixing:
            exact = by_nnls(spectra(count, 0.01)[0], data)
            assert np.abs(x - exact).max() < ACCURACY and np.array_equal(x == 0, exact == 0)
        for name, solve in peers.items():
            tol, share, members = at_equal_accuracy(solve, x)
            own, theirs = run_times([ours, functools.partial(solve, tol)]) / np.array(
                [count, members]
            )
            setting = f"{tol:.0e}" + ("" if share >= SHARE else f" ({share:.0%} agree)")
            cells = duration(own), name, setting, duration(theirs), f"{theirs / own:.3g}"
            row(title, duration(first), successes, *cells)


if __name__ == "__main__":
    main()
