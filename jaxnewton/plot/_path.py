"""Where a solve went, over the contours of its objective."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes

from jaxnewton._inputs.constants import Constants
from jaxnewton._inputs.layout import as_arrays, is_numeric_array
from jaxnewton._problem.constraint_forms import TracedConstraints
from jaxnewton._results.binding import constraints_of
from jaxnewton._results.result import Result
from jaxnewton._results.rows import softened
from jaxnewton._results.uncertainty import own_precision
from jaxnewton._status import Status
from jaxnewton.plot._drawing import BLUE, ORANGE, axes_or_new, mark
from jaxnewton.plot._reading import as_columns, history_of, two_names

_CONTOUR_POINTS = 150
_CONTOUR_BANDS = 14
# Room around the iterates, as a share of their range.
_MARGIN = 0.2


def path(
    fun: Callable[..., Any],
    result: Result,
    args: Any = (),
    ax: Axes | None = None,
    *,
    constraints: Any = None,
) -> Axes:
    """Plot the iterates of a solve over the contours of its two-parameter objective.

    A square marks an iterate reached by a shifted step, and a triangle one reached by a halved (or
    otherwise shortened) step. The contours enclose equal areas, and darker is lower. The view fits
    the iterates, unless `ax` already has limits set. Bounds are drawn as dashed lines. The edges
    of constraints are solid ones, and what an inequality rules out is hatched.

    Args:
        fun: The objective, as passed to `minimize`, or the residuals for `least_squares`.
        result: One result with `history=True`, from any pytree of two numbers.
        args: Further arguments of `fun`. Anything but a tuple counts as one.
        ax: Where to draw. By default, a new figure.
        constraints: By default, those of the result.

    >>> bowl = lambda p: jnp.cosh(p["a"] - 1) + (p["b"] - p["a"]) ** 2
    >>> ax = jn.plot.path(bowl, jn.minimize(bowl, {"a": 3.0, "b": 0.0}, history=True))
    >>> print(ax.get_xlabel(), ax.get_ylabel())
    a b
    """
    if not callable(fun):
        raise TypeError(f"fun must be the objective function, not a {type(fun).__name__}.")
    history = history_of(result, "result")
    if np.ndim(result.fun):
        raise ValueError(
            f"result is a batch of shape {np.shape(result.fun)}, but path draws one solve. Pick "
            "one with jax.tree.map(lambda leaf: leaf[0], result)."
        )
    names = two_names(result, "result")
    rows = int(result.nit) + 1
    points = as_columns(history.x, len(history.fun))[:rows]
    if not np.isfinite(points).all():
        raise ValueError("result has NaN or infinite iterates. Solve from a finite x0.")
    objective = _on_plane(fun, result, args)
    layout = as_arrays(result.x, "result.x", join_lists=False)[1]
    with own_precision(result):
        stated = constraints_of(result, constraints, layout, None, Constants({}))
    ax = axes_or_new(ax)

    xs = _view(points[:, 0], None if ax.get_autoscalex_on() else ax.get_xlim())
    ys = _view(points[:, 1], None if ax.get_autoscaley_on() else ax.get_ylim())
    if result._bounds is None:
        _contours(ax, objective, xs, ys)
    else:
        _within_bounds(ax, objective, xs, ys, np.asarray(result._bounds))
    if stated is not None:
        with own_precision(result):
            _constraints(ax, stated, _grid(xs, ys).astype(layout.dtype))
    ax.plot(*points.T, ".-", color="black", linewidth=1.2, label="iterates")
    # Row 0 is the start, which no step led to.
    reached = points[1:]
    shifts, lengths = np.asarray(history.shift)[1:rows], np.abs(history.step_length)[1:rows]
    short = lengths < 1
    halved = short & (np.frexp(lengths)[0] == 0.5)
    mark(ax, points[:1], "start", "o", 9, "white")
    mark(ax, reached[shifts > 0], "shifted step", "s", 10, ORANGE)
    mark(ax, reached[halved], "halved step", "^", 7, BLUE)
    mark(ax, reached[short & ~halved], "shortened step", "v", 7, BLUE)
    if result.success:
        mark(ax, points[-1:], "minimum", "*", 15, "white")
    else:
        mark(ax, points[-1:], f"end ({Status(int(result.status)).name})", "X", 10, "white")
    ax.set(xlabel=names[0], ylabel=names[1])
    ax.legend(fontsize="small", framealpha=0.9)
    return ax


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
            is_pair = isinstance(value, tuple | list) and result.aux is not None
            return jnp.sum(softened(jnp, value[0] if is_pair else value, result) ** 2) / 2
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


def _constraints(ax: Axes, stated: TracedConstraints, grid: np.ndarray) -> None:
    evaluate = lambda x: stated.constraints.program(stated.params, x)
    found = jax.lax.map(evaluate, jnp.asarray(grid.reshape(-1, 2)))
    values, lower, upper = (np.asarray(a, float).T.reshape(-1, *grid.shape[:2]) for a in found)
    plane = grid[0, :, 0], grid[:, 0, 1]
    excesses, is_inequality = np.concatenate([lower - values, values - upper]), lower < upper
    is_drawn = np.concatenate([np.ones(len(values), bool), is_inequality[:, 0, 0]])
    for excess in map(np.ma.masked_invalid, excesses[is_drawn]):
        if excess.count() and excess.min() < 0 < excess.max():
            ax.contour(*plane, excess, [0], colors=BLUE, linewidths=1.5)
    ruled_out = np.any((excesses > 0) & np.concatenate([is_inequality] * 2), axis=0)
    if ruled_out.any():
        area = ax.contourf(*plane, 1.0 * ruled_out, [0.5, 1.5], colors="none", hatches=["//"])
        area.set(edgecolor=(BLUE, 0.35), linewidth=0)
    ax.plot([], [], color=BLUE, linewidth=1.5, label="constraints")


def _grid(xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
    return np.stack(np.meshgrid(xs, ys), axis=-1)


def _contours(ax: Axes, objective: Callable[[Any], Any], xs: np.ndarray, ys: np.ndarray) -> None:
    grid = _grid(xs, ys)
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
