"""`curve_fit` beside SciPy's, on models that only Python can call.

python -m benchmarks.black_boxes [singles] [batches] [--only NAME ...]
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize

import jaxnewton as jn
from benchmarks.python_models import MODELS, data
from benchmarks.timing import duration, header, row

SINGLES, MEMBERS = 40, 2000
BATCHES = ("density", "template", "listed", "growth")


class Counted:
    def __init__(self, model: Callable[..., Any]) -> None:
        self.model, self.calls = model, 0

    def __call__(self, *arguments: Any) -> Any:
        self.calls += 1
        return self.model(*arguments)


def measured(fit: Callable[..., Any], model: Counted, *arguments: Any) -> tuple[Any, ...]:
    """The calls, the seconds, the estimates and the errors."""
    model.calls, start = 0, time.perf_counter()
    popt, pcov = fit(model, *arguments)
    seconds = time.perf_counter() - start
    return model.calls, seconds, popt, np.sqrt(np.diagonal(pcov, axis1=-2, axis2=-1))


def disagreement(ours: Any, theirs: Any) -> list[str]:
    gaps = np.abs(ours[2] - theirs[2]) / theirs[3], np.abs(ours[3] / theirs[3] - 1)
    return [f"{gaps[0].max():.4f}", f"{gaps[1].max():.2%}"]


def singles(name: str) -> None:
    model, x, _, p0 = MODELS[name]
    model, ys = Counted(model), data(name, SINGLES)
    jn.curve_fit(model, x, ys[0], p0)
    fits = jn.curve_fit, scipy.optimize.curve_fit
    pairs = [[measured(fit, model, x, y, p0) for fit in fits] for y in ys]
    ours, theirs = (
        [np.array(a) for a in zip(*side, strict=True)] for side in zip(*pairs, strict=True)
    )
    calls = [f"{np.median(side[0]):g}" for side in (ours, theirs)]
    times = [duration(np.median(side[1])) for side in (ours, theirs)]
    row(
        name,
        len(p0),
        *calls,
        f"{np.max(ours[0] / theirs[0]):.2f}",
        *times,
        *disagreement(ours, theirs),
    )


def batches(name: str) -> None:
    model, x, _, p0 = MODELS[name]
    model, ys = Counted(model), data(name, MEMBERS)
    jn.curve_fit(model, x, ys[0], p0)
    ours = measured(jn.curve_fit, model, x, ys, p0)
    each = [measured(scipy.optimize.curve_fit, model, x, y, p0) for y in ys]
    theirs = [np.array(a) for a in zip(*each, strict=True)]
    times = ours[1], theirs[1].sum()
    row(name, *map(duration, times), f"{times[0] / times[1]:.2f}", *disagreement(ours, theirs))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["singles", "batches"])
    parser.add_argument("--only", nargs="+", choices=list(MODELS))
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "The model cannot be compiled")
    gaps = "Estimates: largest gap, in errors", "Errors: largest gap"
    if "singles" in options.parts:
        header("Model", "n", "Our calls", "SciPy's", "Largest ratio", "Our time", "SciPy's", *gaps)
        for name in options.only or MODELS:
            singles(name)
    if "batches" in options.parts:
        header(f"{MEMBERS:,} curves", "Ours", "A loop over SciPy", "Ratio", *gaps)
        for name in options.only or BATCHES:
            batches(name)


if __name__ == "__main__":
    main()
