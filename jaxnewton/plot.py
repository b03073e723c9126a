"""Pictures of a solve: how fast it converged, where it went, and where each start ended.

Each function draws on the `Axes` it is given, or on a new figure, and returns that `Axes`. Nothing
is told apart by hue alone.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxnewton._front.fit.multistart import distinct_minima
from jaxnewton._front.result import Result
from jaxnewton._methods.watch import History
from jaxnewton._problem.layout import as_arrays
from jaxnewton._status import Status
from jaxnewton._tracing.lift import is_numeric_array

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError(
        'jaxnewton.plot needs Matplotlib. In a clone of jaxnewton, run: pip install ".[plot]"'
    ) from error

__all__ = ["basins", "convergence", "path"]

_BLUE, _ORANGE = "#0072b2", "#e69f00"
# The lengths share no factor, so a long comparison repeats no combination.
_COLOURS = (_BLUE, _ORANGE, "black", "#56b4e9", "#cc79a7")
_DASHES = ("-", "--", "-.", ":")
_MARKERS = ("o", "s", "^", "D", "P", "*", "h")
# More markers than this would hide a curve's dashes.
_MARKERS_PER_CURVE = 25

_CONTOUR_POINTS = 150
_CONTOUR_BANDS = 14
# Room around the iterates, as a share of their range.
_MARGIN = 0.2

# About as many steps of lightness as the eye can match to a legend. Higher minima share one.
_MAX_SHADES = 6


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
    ax = _axes(ax)
    drawn = np.concatenate([curve.ravel() for curve in curves])
    floor = np.min(drawn[drawn > 0], initial=1.0) / 10
    styles = zip(*map(itertools.cycle, (_COLOURS, _DASHES, _MARKERS)), strict=False)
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
        _mark(ax, np.array([(step, floor) for step in zeros]), "exactly zero", "v", 8, "white")
    ax.set(xlabel="iteration", ylabel="gradient norm", yscale="log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.grid(alpha=0.3)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", handlelength=3.5)
    return ax


def path(fun: Callable[..., Any], result: Result, args: Any = (), ax: Axes | None = None) -> Axes:
    """Plot the iterates of a solve over the contours of its two-parameter objective.

    A square marks an iterate reached by a shifted step, and a triangle one reached by a halved (or
    otherwise shortened) step. The contours enclose equal areas, and darker is lower. The view fits
    the iterates, unless `ax` already has limits set. Bounds are drawn as dashed lines.

    Args:
        fun: The objective, as passed to `minimize`, or the residuals for `least_squares`.
        result: One result with `history=True`, from any pytree of two numbers.
        args: Further arguments of `fun`. Anything but a tuple counts as one.
        ax: Where to draw. By default, a new figure.

    >>> bowl = lambda p: jnp.cosh(p["a"] - 1) + (p["b"] - p["a"]) ** 2
    >>> ax = jn.plot.path(bowl, jn.minimize(bowl, {"a": 3.0, "b": 0.0}, history=True))
    >>> print(ax.get_xlabel(), ax.get_ylabel())
    a b
    """
    if not callable(fun):
        raise TypeError(f"fun must be the objective function, not a {type(fun).__name__}.")
    history = _history(result, "result")
    if np.ndim(result.fun):
        raise ValueError(
            f"result is a batch of shape {np.shape(result.fun)}, but path draws one solve. Pick "
            "one with jax.tree.map(lambda leaf: leaf[0], result)."
        )
    names = _two_names(result, "result")
    rows = int(result.nit) + 1
    points = _columns(history.x, len(history.fun))[:rows]
    if not np.isfinite(points).all():
        raise ValueError("result has NaN or infinite iterates. Solve from a finite x0.")
    objective = _on_plane(fun, result, args)
    ax = _axes(ax)

    xs = _view(points[:, 0], None if ax.get_autoscalex_on() else ax.get_xlim())
    ys = _view(points[:, 1], None if ax.get_autoscaley_on() else ax.get_ylim())
    if result._bounds is None:
        _contours(ax, objective, xs, ys)
    else:
        _within_bounds(ax, objective, xs, ys, np.asarray(result._bounds))
    ax.plot(*points.T, ".-", color="black", linewidth=1.2, label="iterates")
    # Row 0 is the start, which no step led to.
    reached = points[1:]
    shifts, lengths = np.asarray(history.shift)[1:rows], np.abs(history.step_length)[1:rows]
    short = lengths < 1
    halved = short & (np.frexp(lengths)[0] == 0.5)
    _mark(ax, points[:1], "start", "o", 9, "white")
    _mark(ax, reached[shifts > 0], "shifted step", "s", 10, _ORANGE)
    _mark(ax, reached[halved], "halved step", "^", 7, _BLUE)
    _mark(ax, reached[short & ~halved], "shortened step", "v", 7, _BLUE)
    if result.success:
        _mark(ax, points[-1:], "minimum", "*", 15, "white")
    else:
        _mark(ax, points[-1:], f"end ({Status(int(result.status)).name})", "X", 10, "white")
    ax.set(xlabel=names[0], ylabel=names[1])
    ax.legend(fontsize="small", framealpha=0.9)
    return ax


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
    _check_result(results, "results")
    if not np.ndim(results.fun):
        raise ValueError(
            "results is one solve, but basins draws a batch. Pass the second value that "
            "multistart returns, or the result of jax.vmap."
        )
    names = _two_names(results, "results")
    points = _start_points(starts, np.shape(results.fun))
    minima = distinct_minima(results)
    ax = _axes(ax)

    # Each start falls in a group: a minimum with a shade of its own, the rest, or last, a failure.
    shades = min(len(minima), _MAX_SHADES)
    own = shades if len(minima) == shades else shades - 1
    labels = minima.labels.ravel()
    groups = np.where(labels < 0, shades, np.minimum(labels, own))
    texts = [f"{i}: f = {value:.4g}" for i, value in enumerate(_tidy(minima.fun[:own]))]
    texts += [f"{len(minima) - own} higher minima"] * (shades - own) + ["failed"]
    colours = [*map(tuple, plt.colormaps["viridis"](np.linspace(1, 0.3, shades))), "black"]
    markers = [*_MARKERS[:shades], "X"]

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
    for i, (x, y) in enumerate(_columns(minima.x, len(minima))[:own] if own else []):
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


def _axes(ax: Any) -> Axes:
    if ax is None:
        return plt.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(
            f"ax must be one Matplotlib Axes or None, not a {type(ax).__name__}. "
            "Get one from `fig, ax = plt.subplots()`."
        )
    return ax


def _mark(ax: Axes, points: np.ndarray, label: str, marker: str, size: int, fill: str) -> None:
    if len(points):
        ax.plot(*points.T, ls="", marker=marker, ms=size, mfc=fill, mec="black", label=label)


def _check_result(result: Any, name: str) -> None:
    if not isinstance(result, Result):
        raise TypeError(
            f"{name} must be a Result, not a {type(result).__name__}. Pass what minimize returns, "
            "or one of the two values that multistart returns."
        )
    if isinstance(result.fun, jax.core.Tracer):
        raise TypeError(f"{name} is traced. Plot it outside jit, vmap and grad.")
    if not np.size(result.fun):
        raise ValueError(f"{name} is an empty batch. Solve from at least one start.")


def _history(result: Any, name: str) -> History:
    _check_result(result, name)
    if result.history is None:
        raise ValueError(f"{name} has no history. Pass history=True to minimize.")
    return result.history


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
    norms = np.asarray(_history(result, name).grad_norm)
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


def _two_names(result: Result, name: str) -> list[str]:
    """Axis labels, from where the two parameters sit in the user's pytree."""
    leaves = [
        (keys, leaf.shape[np.ndim(result.fun) :])
        for keys, leaf in jax.tree.leaves_with_path(result.x)
    ]
    count = sum(np.prod(shape, dtype=int) for _, shape in leaves)
    if count != 2:
        raise ValueError(
            f"{name} must have two parameters to be drawn in a plane, but has {count}. "
            "Move the others to args, or use convergence."
        )
    names = []
    for keys, shape in leaves:
        stem = jax.tree_util.keystr(keys, simple=True, separator=".")
        if not stem or stem[0].isdigit():
            stem = f"x{jax.tree_util.keystr(keys)}"
        names += [f"{stem}{list(index) or ''}" for index in np.ndindex(shape)]
    return names


def _columns(tree: Any, rows: int) -> np.ndarray:
    leaves = [np.asarray(leaf, float) for leaf in jax.tree.leaves(tree)]
    return np.concatenate([leaf.reshape(rows, leaf.size // rows) for leaf in leaves], axis=1)


def _on_plane(fun: Callable[..., Any], result: Result, args: Any) -> Callable[[Any], Any]:
    """`fun` as a scalar function of a vector of two numbers."""
    like = result.x
    _, layout = as_arrays(like, "result.x", join_lists=False)
    args = args if isinstance(args, tuple) else (args,)
    # In a solve the objective sees JAX arrays, and may index them with traced values.
    args = jax.tree.map(lambda leaf: jnp.asarray(leaf) if is_numeric_array(leaf) else leaf, args)

    def objective(point: Any) -> Any:
        value = fun(layout.unflatten(point), *args)
        if result.residuals is not None:
            count = sum(np.size(leaf) for leaf in jax.tree.leaves(result.residuals))
            is_pair = isinstance(value, tuple | list) and result.aux is not None
            leaves = jax.tree.leaves(value[0] if is_pair else value)
            return jnp.sum(jnp.hstack([jnp.ravel(leaf) for leaf in leaves]).reshape(count) ** 2) / 2
        return jnp.reshape(value[0] if isinstance(value, tuple | list) else value, ())

    try:
        jax.eval_shape(objective, layout.flatten(like))
    except TypeError as error:
        raise TypeError(
            f"fun(result.x, *args) gave no scalar: {error}. "
            "Pass the same fun and args as to minimize."
        ) from error
    return objective


def _view(values: np.ndarray, limits: tuple[float, float] | None) -> np.ndarray:
    if limits is None:
        # A parameter that never moved has no range to go by.
        margin = _MARGIN * (np.ptp(values) or abs(values[0]) or 1)
        limits = (values.min() - margin, values.max() + margin)
    return np.linspace(*limits, _CONTOUR_POINTS)


def _within_bounds(
    ax: Axes, objective: Callable[[Any], Any], xs: np.ndarray, ys: np.ndarray, bounds: np.ndarray
) -> None:
    """The contours of the part of the view that the bounds allow, and the sides of their box."""
    view = np.array([[xs[0], ys[0]], [xs[-1], ys[-1]]])
    low, high = np.clip(bounds, view.min(axis=0), view.max(axis=0))
    if np.all(low < high):
        _contours(ax, objective, *np.linspace(low, high, _CONTOUR_POINTS).T)
    label = "bounds"
    for (side, axis), bound in np.ndenumerate(bounds):
        ends = np.array([low, high])
        if ends[side, axis] == bound:
            ends[:, axis] = bound
            ax.plot(*ends.T, "--", color="black", linewidth=1, label=label)
            label = "_"
    ax.set(xlim=view[:, 0], ylim=view[:, 1])


def _contours(ax: Axes, objective: Callable[[Any], Any], xs: np.ndarray, ys: np.ndarray) -> None:
    grid = np.stack(np.meshgrid(xs, ys), axis=-1)
    # One point at a time: vmap would hold a copy of the objective's work for every point.
    values = np.asarray(jax.lax.map(objective, jnp.asarray(grid.reshape(-1, 2))), float)
    heights = np.ma.masked_invalid(values.reshape(grid.shape[:2]))
    if not heights.count():
        return
    # Quantiles show a narrow valley as well as its walls, whatever the scale or sign of f.
    levels = np.unique(np.quantile(heights.compressed(), np.linspace(0, 1, _CONTOUR_BANDS + 1)))
    if len(levels) > 1:
        greys = [str(grey) for grey in np.linspace(0.72, 0.98, len(levels) - 1)]
        ax.contourf(xs, ys, heights, levels, colors=greys)
        ax.contour(xs, ys, heights, levels, colors="0.55", linewidths=0.4, linestyles="solid")


def _start_points(starts: Any, batch: tuple[int, ...]) -> np.ndarray:
    """One row of two numbers for each solve."""
    size = int(np.prod(batch))
    if type(starts) is list and batch == (len(starts),):  # A list of starts, as multistart takes.
        rows = [_columns(as_arrays(start, "starts")[0], 1) for start in starts]
        if all(row.size == 2 for row in rows):
            starts = np.concatenate(rows)
    starts, layout = as_arrays(starts, "starts")
    if layout.n != 2 * size or any(shape[: len(batch)] != batch for shape in layout.shapes):
        raise ValueError(
            f"starts must hold two numbers for each solve in a batch of shape {batch}, but has "
            f"shapes {layout.shapes}. Pass the starts that gave these results."
        )
    return _columns(starts, size)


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
