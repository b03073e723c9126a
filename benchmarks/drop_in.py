"""Is there a case that SciPy's `curve_fit` fits, and ours does not?

python -m benchmarks.drop_in [--cases N] [--seed S] [--only NAME ...]

Each case moves the start by up to 40%. Every second one also changes the units of x, y and each
parameter by up to six decades, and moves a position by up to a thousand times its size.
"""

import argparse
import contextlib
import inspect
import warnings
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

import jaxnewton as jn
from benchmarks.lab_models import MODELS

NOISE = 0.02


class Case(NamedTuple):
    model: Callable[..., Any]
    x: np.ndarray
    y: np.ndarray
    start: np.ndarray
    # What SciPy reaches in the plain units, from the truth, with tight tolerances.
    estimates: np.ndarray
    errors: np.ndarray


def cases(name: str, count: int, seed: int) -> Iterator[Case]:
    model, truth, x = MODELS[name]
    rng, n = np.random.default_rng([seed, zlib.crc32(name.encode())]), len(truth)
    is_position = np.array(list(inspect.signature(model).parameters)[1:]) == "x0"
    curve = np.asarray(model(x, *truth))
    for k in range(count):
        y = rng.normal(curve, NOISE * np.ptp(curve))
        try:
            best, covariance = scipy.optimize.curve_fit(model, x, y, truth, ftol=1e-14, xtol=1e-14)
        except RuntimeError:
            continue
        start = truth * rng.uniform(0.6, 1.4, n)
        u, v, *units = 10 ** (k % 2 * rng.uniform(-6, 6, n + 2))
        offset = k % 2 * is_position.any() * 10 ** rng.uniform(0, 3)
        convert = lambda p, units=units, offset=offset: (p + offset * is_position) * units

        def in_units(x: Any, *p: Any, u: Any = u, v: Any = v, units: Any = units) -> Any:
            values = model(x / u, *(a / unit for a, unit in zip(p, units, strict=True)))
            return v * (np.array(values) if isinstance(values, list) else values)

        errors = np.sqrt(np.diag(covariance)) * units
        yield Case(
            in_units if k % 2 else model,
            (x + offset) * u,
            y * v,
            convert(start),
            convert(best),
            errors,
        )


def is_right(fit: Callable[..., Any], case: Case) -> bool:
    """The estimates are within 0.02 errors, and the errors within 2%; or the fit is better."""
    squares = lambda p: np.sum((case.model(case.x, *p) - case.y) ** 2)
    with contextlib.suppress(RuntimeError, ArithmeticError):
        popt, pcov = fit(*case[:4])
        errors = np.sqrt(np.diag(pcov))
        is_close = (np.abs(popt - case.estimates) <= 0.02 * case.errors).all()
        if is_close and not (np.abs(errors / case.errors - 1) > 0.02).any():
            return True
        return bool(
            squares(popt) < (1 - 1e-9) * squares(case.estimates) and not np.isinf(errors).any()
        )
    return False


def compare(name: str, count: int, seed: int) -> np.ndarray:
    """For each case, whether we are right and whether SciPy is."""
    fits = jn.curve_fit, scipy.optimize.curve_fit
    with warnings.catch_warnings(action="ignore"):
        return np.array(
            [[is_right(fit, case) for fit in fits] for case in cases(name, count, seed)]
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", choices=list(MODELS))
    options, results = parser.parse_args(), []
    for name in options.only or MODELS:
        results.append(compare(name, options.cases, options.seed))
        if (lost := np.flatnonzero(results[-1][:, 1] > results[-1][:, 0])).size:
            print(f"{name}: only SciPy fits cases {lost.tolist()}", flush=True)
    ours, theirs = np.concatenate(results).T
    print(f"{len(results)} models, {len(ours)} cases. We fit {ours.sum()}, SciPy {theirs.sum()}.")
    print(f"Only we fit {(ours > theirs).sum()}, and only SciPy {(theirs > ours).sum()}.")


if __name__ == "__main__":
    main()
