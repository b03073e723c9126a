"""How fast a solve converged."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxnewton._results.result import Result
from jaxnewton._status import Status
from jaxnewton.plot._drawing import BLUE, MARKERS, ORANGE, axes_or_new, mark
from jaxnewton.plot._reading import history_of

# These and the markers share no factor in length, so a long comparison repeats no combination.
_COLOURS = (BLUE, ORANGE, "black", "#56b4e9", "#cc79a7")
_DASHES = ("-", "--", "-.", ":")
# More markers than this would hide a curve's dashes.
_MARKERS_PER_CURVE = 25


def convergence(
    results: Result | Sequence[Result] | Mapping[Any, Result], ax: Axes | None = None
) -> Axes:
    """Plot the norm of the gradient at each iteration, on a log scale.

    A batch is drawn as its median, in a band from the 10th to the 90th percentile; a member that
    has ended keeps its last value. The legend names failures. A log scale has no place for zero, so
    a gradient that vanishes exactly is drawn below all the others, as a hollow triangle.

    Args:
        results: A result of `minimize(..., history=True)`, or a list of them, or a dict from labels
            to them.
        ax: Where to draw. By default, a new figure.

    >>> methods = {"Newton": jn.Newton(), "BFGS": jn.BFGS()}
    >>> solve = lambda method: jn.minimize(jnp.cosh, 2.0, method=method, history=True)
    >>> ax = jn.plot.convergence({name: solve(method) for name, method in methods.items()})
    >>> print(ax.get_ylabel(), ax.get_yscale())
    gradient norm log
    """
    labelled = _labelled(results)
    curves = [_gradient_norms(result, name) for name, _, result in labelled]
    ax = axes_or_new(ax)
    drawn = np.concatenate([curve.ravel() for curve in curves])
    floor = np.min(drawn[drawn > 0], initial=1.0) / 10
    styles = zip(*map(itertools.cycle, (_COLOURS, _DASHES, MARKERS)), strict=False)
    zeros = []
    for (_, label, result), curve in zip(labelled, curves, strict=True):
        colour, dashes, marker = next(styles)
        low, middle, high = np.maximum(curve, floor)
        steps = np.arange(len(middle))
        ax.plot(
            steps,
            middle,
            color=colour,
            linestyle=dashes,
            marker=marker,
            markersize=4,
            markevery=-(-len(steps) // _MARKERS_PER_CURVE),
            label=_with_outcome(label, result),
        )
        if np.ndim(result.fun):
            ax.fill_between(steps, low, high, color=colour, alpha=0.2, linewidth=0)
        zeros += list(steps[curve[1] == 0][:1])
    if zeros:
        mark(ax, np.array([(step, floor) for step in zeros]), "exactly zero", "v", 8, "white")
    ax.set(xlabel="iteration", ylabel="gradient norm", yscale="log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.grid(alpha=0.3)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", handlelength=3.5)
    return ax


def _labelled(results: Any) -> list[tuple[str, str, Any]]:
    """For each result: its name in an error, its label in the legend, and itself."""
    if isinstance(results, Mapping):
        items = [(f"results[{key!r}]", str(key), result) for key, result in results.items()]
    elif isinstance(results, list | tuple):
        items = [(f"results[{i}]", f"result {i}", result) for i, result in enumerate(results)]
    else:
        items = [("results", "", results)]
    if not items:
        raise ValueError("results is empty. Pass at least one Result.")
    return items


def _gradient_norms(result: Any, name: str) -> np.ndarray:
    """Three rows: the 10th, 50th and 90th percentile over the batch at each iteration."""
    norms = np.asarray(history_of(result, name).grad_norm)
    nit = np.reshape(np.asarray(result.nit), (-1, 1))
    held = np.minimum(np.arange(nit.max() + 1), nit)
    norms = np.take_along_axis(norms.reshape(len(nit), -1), held, axis=1).astype(float)
    norms = norms[np.isfinite(norms).all(axis=1)] if len(nit) > 1 else norms
    if not np.isfinite(norms).any():
        return np.full((3, 1), np.nan)
    return np.percentile(norms, [10, 50, 90], axis=0, method="nearest")


def _with_outcome(label: str, result: Result) -> str:
    size = np.size(result.fun)
    failed = size - np.count_nonzero(result.success)
    if np.ndim(result.fun):
        outcome = f"median of {size:,}" + (f", {failed:,} failed" if failed else "")
    else:
        outcome = Status(int(result.status)).name if failed else ""
    return f"{label} ({outcome})" if label and outcome else label or outcome
