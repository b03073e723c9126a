"""Profiles whose every trial is a solve with a penalty: see `_results/profile_of.py`.

They serve for functions of the parameters, under constraints, and in joint fits.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnewton._api.joint_fit import Unknowns
from jaxnewton._api.least_squares import least_squares
from jaxnewton._api.minimize import minimize
from jaxnewton._api.profile_trials import (
    every_end,
    goal_of,
    limits_of,
    options_for,
    rise_of,
    run_search,
)
from jaxnewton._inputs.layout import Layout
from jaxnewton._methods.levenberg import Levenberg
from jaxnewton._mixed.model import Model
from jaxnewton._problem.arrow import as_arrow
from jaxnewton._problem.bounds import Bounds
from jaxnewton._problem.box import Box
from jaxnewton._problem.residuals import trace_residuals
from jaxnewton._results.dispersion import rise_at_end
from jaxnewton._results.effects import Effects
from jaxnewton._results.formulas import is_on_host, namespace
from jaxnewton._results.profile_of import end_of_function, inverse_times
from jaxnewton._results.result import Result
from jaxnewton._results.rows import softened
from jaxnewton._results.uncertainty import flat_function
from jaxnewton._run.solve import solve

# The residuals that `fun` gives must add up to the fit's value, within this share of the cut-off.
_SAME_VALUE = 1e-2

# From a flat start, the penalty's root as a function of it, the quantity's number and a box.
Solve = Callable[[Array, Callable[[Array], Array], Any, Box], Result]


def of_function(
    of: Callable[[Any], Any],
    fun: Callable[..., Any],
    fit: Result,
    effects: Effects | None,
    args: Any,
    layout: Layout,
    box: Box,
    level: float,
    options: dict[str, Any],
) -> tuple[Any, Any]:
    if wrong := [name for name in ("jac", "hess") if callable(options.get(name))]:
        raise TypeError(
            f'With of= or constraints, {wrong[0]} cannot be a function. Leave it out, or pass "fd".'
        )
    (flat_of, shape), has_aux = flat_function(of, layout), options.pop("has_aux", False)
    value = (lambda *a: fun(*a)[0]) if has_aux else fun

    def refit(flat: Array, miss: Callable[[Array], Array], _: Any, box: Box) -> Result:
        start, within = layout.unflatten(flat), Bounds(*map(layout.unflatten, box))
        extra = lambda x: miss(layout.flatten(x))
        if effects is not None:
            joint = lambda u, x, *args: fun(u, x, *args) + extra(x) ** 2 / 2
            model = Model.trace(joint, layout, effects.x, args, options.get("sparsity", "auto"))
            return model.fit(
                start, box, options_for(*limits_of(options, "a mixed model", "sparsity"))
            )
        if fit.dispersion is None:
            objective = lambda x, *args: value(x, *args) + extra(x) ** 2 / 2
            return minimize(objective, start, args, bounds=within, **options)
        residuals = lambda x, *args: jnp.append(softened(jnp, value(x, *args), fit), extra(x))
        # Any mask selects forward mode, which keeps NaN in the data out of the derivatives.
        where = None if fit._rows is None or fit._rows.where is None else np.True_
        return least_squares(residuals, start, args, where=where, bounds=within, **options)

    if effects is None and options.get("sparsity") is not None:
        options["sparsity"] = "auto"  # A pattern would lack the penalty.
    # Unlike an index, a select lets the pattern be found.
    g = lambda k, x: jnp.sum(jnp.where(np.arange(shape.n) == k, flat_of(x), 0))
    search = lambda box: _ends(refit, g, shape.n, fit, layout, box, rise_at_end(fit, level))
    lower, upper = run_search(search, box)
    return shape.unflatten(lower), shape.unflatten(upper)


def of_joint_fit(
    of: Callable[[Any], Any],
    fun: Callable[..., Any],
    fit: Result,
    args: tuple[Any, ...],
    box: Box,
    level: float,
    options: dict[str, Any],
) -> tuple[Any, Any]:
    """`of` reads one curve's parameters, and the sides of `box` are shaped like `fit.x`."""
    unknowns, limits = Unknowns.of(fit), limits_of(options, "a fit with shared= or sigma_x=")
    arrow, z, xp = unknowns.arrow, unknowns.solution(), namespace(fit.x)
    layout, cut = Layout.of(z), _checked_cut(unknowns, fun, args, level)
    flat_of, shape = flat_function(of, Layout.of(unknowns.parameters(z)[0]))
    curves, entries, places = _distinct(unknowns, flat_of, shape.n)

    def g(k: Array, z: Array) -> Array:
        return flat_of(unknowns.parameters(z)[jnp.asarray(curves)[k]])[jnp.asarray(entries)[k]]

    def refit(start: Array, miss: Callable[[Array], Array], k: Any, box: Box) -> Result:
        # The penalty is a row of the member whose parameters it reads.
        is_own = np.arange(arrow.members) == jnp.asarray(curves)[k]
        rows = lambda z: [*unknowns.residuals(fun, z, args), jnp.where(is_own, miss(z), 0)]
        traced = trace_residuals(rows, start, layout, (), None, False, np.True_, "linear", None)
        traced = as_arrow(traced, arrow) if arrow.width else traced
        return solve(traced.spec, Levenberg(), start, traced.params, box, options_for(*limits))

    def search(box: Box) -> Array:
        again = refit(jnp.asarray(z), lambda z: jnp.zeros((), z.dtype), 0, box)
        return _ends(refit, g, len(curves), again, layout, box, cut)

    is_fixed = unknowns.pack(unknowns.is_left_out, False)
    sides = (unknowns.pack(side, end) for side, end in zip(box, (-np.inf, np.inf), strict=True))
    found = run_search(search, Box(*(xp.where(is_fixed, z, side) for side in sides)))
    has_no_rows = (fit._rows.count == 0)[..., None]
    ends = (side[places].reshape(*fit.x.shape[:-1], shape.n) for side in found)
    lower, upper = (shape.unflatten(jnp.where(has_no_rows, jnp.nan, side)) for side in ends)
    return lower, upper


def _checked_cut(unknowns: Unknowns, fun: Callable[..., Any], args: Any, level: float) -> Any:
    """The rise at an end. NaN, or an error, if the fit failed or `fun` is not what was fitted."""
    fit, z = unknowns.fit, unknowns.solution()
    cut, eps = rise_at_end(fit, level), float(np.finfo(z.dtype).eps)
    value = sum((rows * rows).sum() for rows in unknowns.residuals(fun, z, args)) / 2
    is_same = abs(value - fit.fun) <= _SAME_VALUE * cut + eps**0.5 * fit.fun
    if is_on_host(is_same) and fit.success and cut > 0 and not is_same:
        raise ValueError(
            f"At fit.x, fun gives a value of {value:.6g}, but the fit had {fit.fun:.6g}. It must "
            "return the model less ydata, divided by sigma if there was one."
        )
    return namespace(is_same).where(is_same & fit.success, cut, np.nan)


def _distinct(unknowns: Unknowns, of: Callable[[Array], Array], count: int) -> tuple[Any, Any, Any]:
    """The curve and the entry of `of` for each search; and the search for each curve and entry.

    An entry that reads only shared parameters is searched once.
    """
    rows = unknowns.parameters(unknowns.solution())
    numbers, is_common = np.arange(len(rows) * count).reshape(-1, count), np.zeros(count, bool)
    if len(rows) > 1:
        with jax.ensure_compile_time_eval():
            values, slopes = jax.vmap(of)(rows), jax.vmap(jax.jacfwd(of))(rows)
        if is_on_host(slopes):
            own = np.delete(np.asarray(slopes), unknowns.fit._joint.shared, -1)
            is_common = (own == 0).all((0, 2)) & (np.ptp(np.asarray(values), 0) == 0)
    searched, places = np.unique(np.where(is_common, numbers[0], numbers), return_inverse=True)
    return *np.divmod(searched, count), places


def _ends(
    solve: Solve,
    g: Callable[[Array, Array], Array],
    count: int,
    fit: Result,
    layout: Layout,
    box: Box,
    cut: Any,
) -> Array:
    """Of the quantities `g(k, x)`, for each k below `count`."""
    goal = goal_of(fit, layout, box, jnp.asarray(cut, layout.dtype))

    def refit(k: Array, start: Array, miss: Callable[[Array], Array]) -> tuple[Array, Array, Any]:
        found = solve(start, miss, k, box)
        x = layout.flatten(found.x)
        rise, is_least = rise_of(found, fit, layout, box, goal[0], miss(x) ** 2 / 2)
        return x, rise, lambda v: jnp.where(is_least, inverse_times(found, v), jnp.nan)

    def end(which: tuple[Array, Array]) -> Array:
        (k, side), inverse = which, functools.partial(inverse_times, fit)
        trial, quantity = functools.partial(refit, k), functools.partial(g, k)
        return end_of_function(trial, quantity, layout.flatten(fit.x), inverse, side, *goal)

    ends: Array = jax.lax.map(end, every_end(count, layout.dtype))
    return ends
