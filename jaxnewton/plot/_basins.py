"""Where each start ended."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from jaxnewton._api.minima import distinct_minima
from jaxnewton._inputs.layout import as_arrays
from jaxnewton._results.result import Result
from jaxnewton.plot._drawing import MARKERS, axes_or_new
from jaxnewton.plot._reading import as_columns, check_result, two_names

# About as many steps of lightness as the eye can match to a legend. Higher minima share one.
_MAX_SHADES = 6


def basins(results: Result, starts: Any, ax: Axes | None = None) -> Axes:
    """Shade each start by the minimum that it reached. Failures are black.

    The minima are numbered as in `distinct_minima`, and lower ones are lighter. Beyond six, the
    higher ones share a shade. Starts that fill a grid, in any order, are drawn as cells, and others
    as markers. The legend goes to the right of the axes.

    Args:
        results: A batch of two-parameter solves, from `multistart` or `vmap`. It needs no history.
        starts: The starts of that batch, as they were passed.
        ax: Where to draw. By default, a new figure.

    >>> side = np.linspace(-2, 2, 20)
    >>> starts = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
    >>> _, results = jn.multistart(lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2, starts)
    >>> print(len(jn.plot.basins(results, starts).get_legend().get_texts()))
    2
    """
    check_result(results, "results")
    if not np.ndim(results.fun):
        raise ValueError(
            "results is one solve, but basins draws a batch. Pass the second value that "
            "multistart returns, or the result of jax.vmap."
        )
    names = two_names(results, "results")
    points = _start_points(starts, np.shape(results.fun))
    minima = distinct_minima(results)
    ax = axes_or_new(ax)

    # Each start falls in a group: a minimum with a shade of its own, the rest, or last, a failure.
    shades = min(len(minima), _MAX_SHADES)
    own = shades if len(minima) == shades else shades - 1
    labels = minima.labels.ravel()
    groups = np.where(labels < 0, shades, np.minimum(labels, own))
    texts = [f"{i}: f = {value:.4g}" for i, value in enumerate(_tidy(minima.fun[:own]))]
    texts += [f"{len(minima) - own} higher minima"] * (shades - own) + ["failed"]
    colours = [*map(tuple, plt.colormaps["viridis"](np.linspace(1, 0.3, shades))), "black"]
    markers = [*MARKERS[:shades], "X"]

    on_grid = _cells(ax, points, groups, colours)
    handles: list[Any] = []
    for group, count in zip(*np.unique(groups, return_counts=True), strict=True):
        style: dict[str, Any] = {
            "label": f"{texts[group]} ({count:,} start{'s' if count > 1 else ''})",
            "facecolor": colours[group],
            "edgecolor": "black",
            "linewidth": 0.3,
        }
        if on_grid:
            handles.append(Patch(**style))
        else:
            x, y = points[groups == group].T
            handles.append(ax.scatter(x, y, s=24, marker=markers[group], **style))
    badge = {"boxstyle": "circle,pad=0.25", "facecolor": "white", "edgecolor": "black"}
    for i, (x, y) in enumerate(as_columns(minima.x, len(minima))[:own] if own else []):
        ax.annotate(str(i), (x, y), ha="center", va="center", color="black", bbox=badge)
    ax.set(xlabel=f"start of {names[0]}", ylabel=f"start of {names[1]}")
    ax.legend(
        handles=handles,
        title="minimum reached",
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        borderaxespad=0,
        fontsize="small",
    )
    return ax


def _start_points(starts: Any, batch: tuple[int, ...]) -> np.ndarray:
    """One row of two numbers for each solve."""
    size = int(np.prod(batch))
    if type(starts) is list and batch == (len(starts),):  # A list of starts, as multistart takes.
        rows = [as_columns(as_arrays(start, "starts")[0], 1) for start in starts]
        if all(row.size == 2 for row in rows):
            starts = np.concatenate(rows)
    starts, layout = as_arrays(starts, "starts")
    if layout.n != 2 * size or any(shape[: len(batch)] != batch for shape in layout.shapes):
        raise ValueError(
            f"starts must hold two numbers for each solve in a batch of shape {batch}, but has "
            f"shapes {layout.shapes}. Pass the starts that gave these results."
        )
    return as_columns(starts, size)


def _tidy(values: np.ndarray) -> np.ndarray:
    """Rounded, so that a minimum of zero does not read as 3.155e-30."""
    return np.round(values, np.finfo(values.dtype).precision) + 0.0


def _cells(ax: Axes, points: np.ndarray, groups: np.ndarray, colours: list[Any]) -> bool:
    """Draw a cell for each point if the points fill a grid, and say whether they do."""
    (xs, column), (ys, row) = (np.unique(values, return_inverse=True) for values in points.T)
    cells = len(np.unique(row * len(xs) + column))
    if min(len(xs), len(ys)) < 2 or cells != len(xs) * len(ys) or not np.isfinite(points).all():
        return False
    image = np.empty((len(ys), len(xs)), int)
    image[row, column] = groups
    palette = ListedColormap(colours)
    ax.pcolormesh(xs, ys, image, cmap=palette, vmin=-0.5, vmax=len(colours) - 0.5, rasterized=True)
    return True
