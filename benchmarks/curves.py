"""How often each solver reaches the best fit of a common curve, from a start of ones.

python -m benchmarks.curves [--count N]
"""

import argparse
import warnings
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.numpy import exp

import jaxnewton as jn

POINTS = 24
# The noise, as a share of the curve's range.
NOISE = 0.02
# The units of x and of y are drawn from these many decades on either side of 1.
X_DECADES, Y_DECADES = 2, 3


class Curve(NamedTuple):
    """In the plain units, x runs over `grid` and the parameters lie from `low` to `high`."""

    model: Callable[..., Any]
    low: list[float]
    high: list[float]
    # The parameters in other units, given them and the factors on x and on y.
    convert: Callable[..., tuple[Any, ...]]
    grid: np.ndarray = np.linspace(0.1, 5, POINTS)


DOSES = np.geomspace(0.03, 30, POINTS)
CURVES = {
    "decay": Curve(
        lambda x, a, k: a * exp(-k * x), [1, 0.3], [3, 2], lambda a, k, u, v: (a * v, k / u)
    ),
    "decay to a baseline": Curve(
        lambda x, a, tau, c: a * exp(-x / tau) + c,
        [1, 0.5, 0.1],
        [3, 2, 1],
        lambda a, tau, c, u, v: (a * v, tau * u, c * v),
    ),
    "stretched decay": Curve(
        lambda x, a, tau, b: a * exp(-((x / tau) ** b)),
        [1, 0.5, 0.5],
        [3, 2, 1.5],
        lambda a, tau, b, u, v: (a * v, tau * u, b),
    ),
    "Gaussian peak": Curve(
        lambda x, a, m, s: a * exp(-(((x - m) / s) ** 2) / 2),
        [1, 1.5, 0.4],
        [3, 3.5, 1],
        lambda a, m, s, u, v: (a * v, m * u, s * u),
    ),
    "Lorentzian peak": Curve(
        lambda x, a, m, w, c: a / (1 + ((x - m) / w) ** 2) + c,
        [1, 1.5, 0.3, 0],
        [3, 3.5, 0.8, 0.5],
        lambda a, m, w, c, u, v: (a * v, m * u, w * u, c * v),
    ),
    "power law": Curve(
        lambda x, a, b: a * x**b, [1, -1.5], [3, 2.5], lambda a, b, u, v: (a * v / u**b, b)
    ),
    "power law and offset": Curve(
        lambda x, a, b, c: a * x**b + c,
        [1, 0.4, 0.5],
        [3, 2.5, 3],
        lambda a, b, c, u, v: (a * v / u**b, b, c * v),
    ),
    "Michaelis-Menten": Curve(
        lambda x, top, k: top * x / (k + x), [1, 0.2], [3, 2], lambda a, k, u, v: (a * v, k * u)
    ),
    "rise to a plateau": Curve(
        lambda x, a, k: a * (1 - exp(-k * x)), [1, 0.4], [3, 2], lambda a, k, u, v: (a * v, k / u)
    ),
    "logistic growth": Curve(
        lambda x, a, k, m: a / (1 + exp(-k * (x - m))),
        [1, 1.5, 1.5],
        [3, 4, 3.5],
        lambda a, k, m, u, v: (a * v, k / u, m * u),
    ),
    "Hill": Curve(
        lambda x, a, k, h: a * x**h / (k**h + x**h),
        [1, 0.3, 0.7],
        [3, 3, 2.5],
        lambda a, k, h, u, v: (a * v, k * u, h),
        DOSES,
    ),
    "four-parameter dose-response": Curve(
        lambda x, top, bottom, k, h: bottom + (top - bottom) / (1 + (x / k) ** h),
        [2, 0.1, 0.3, 0.7],
        [3, 0.6, 3, 2.5],
        lambda a, b, k, h, u, v: (a * v, b * v, k * u, h),
        DOSES,
    ),
}


def simulate(curve: Curve, count: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """x, y and the true parameters of each data set."""
    rng = np.random.default_rng(seed)
    u, v = (10 ** rng.uniform(-decades, decades, count) for decades in (X_DECADES, Y_DECADES))
    plain = rng.uniform(curve.low, curve.high, (count, len(curve.low)))
    truth, x = np.column_stack(curve.convert(*plain.T, u, v)), u[:, None] * curve.grid
    y = np.asarray(curve.model(x, *truth.T[..., None]))
    return x, y + NOISE * np.ptp(y, axis=1, keepdims=True) * rng.normal(size=y.shape), truth


def values_by_jaxnewton(curve: Curve, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    residuals, ones = lambda p, x, y: curve.model(x, *p) - y, np.ones(len(curve.low))
    return np.asarray(jax.vmap(lambda *data: jn.least_squares(residuals, ones, data))(x, y).fun)


def values_by_scipy(
    curve: Curve, x: np.ndarray, y: np.ndarray, starts: np.ndarray, **options: Any
) -> np.ndarray:
    residuals = lambda p, x, y: curve.model(x, *p) - y
    values, jacobian = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))

    def solve(start: np.ndarray, *data: np.ndarray) -> float:
        data = tuple(map(jnp.asarray, data))
        try:
            return scipy.optimize.least_squares(
                lambda p: np.array(values(p, *data)),
                start,
                lambda p: np.array(jacobian(p, *data)),
                **options,
            ).cost
        except ValueError:  # It raises on values that are not finite.
            return np.inf

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return np.array(list(map(solve, starts, x, y)))


def best_values(curve: Curve, x: np.ndarray, y: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """What MINPACK reaches from the parameters that generated the data."""
    tight = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}
    return values_by_scipy(curve, x, y, truth, method="lm", x_scale="jac", **tight)


def count_solved(name: str, count: int) -> list[int]:
    """By jaxnewton, `lm` and `trf`."""
    curve = CURVES[name]
    x, y, truth = simulate(curve, count, zlib.crc32(name.encode()))
    found = [
        values_by_jaxnewton(curve, x, y),
        values_by_scipy(curve, x, y, np.ones_like(truth), method="lm", x_scale="jac"),
        values_by_scipy(curve, x, y, np.ones_like(truth), method="trf"),
    ]
    best = best_values(curve, x, y, truth)
    return [int(np.sum(values <= best * (1 + 1e-4))) for values in found]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100, help="data sets for each curve")
    count = parser.parse_args().count
    jax.config.update("jax_enable_x64", True)
    print(f"| Curve, of {count} | `least_squares` | SciPy `lm` | SciPy `trf` |")
    print("| --- " * 4 + "|")
    total = np.zeros(3, int)
    for name in CURVES:
        counts = count_solved(name, count)
        total += counts
        print(f"| {name} | " + " | ".join(map(str, counts)) + " |", flush=True)
    print("| All | " + " | ".join(map(str, total)) + " |")


if __name__ == "__main__":
    main()
