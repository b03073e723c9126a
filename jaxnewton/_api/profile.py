"""`profile_intervals`: confidence intervals from the likelihood itself, not from its curvature."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnewton._api.joint_fit import as_one_fit, check_takes_x, is_joint
from jaxnewton._api.least_squares import least_squares
from jaxnewton._api.minimize import minimize
from jaxnewton._api.profile_penalty import of_function, of_joint_fit
from jaxnewton._api.profile_trials import (
    every_end,
    goal_of,
    limits_of,
    options_for,
    rise_of,
    run_search,
)
from jaxnewton._inputs import checks
from jaxnewton._inputs.constants import Constants, split_constants
from jaxnewton._inputs.layout import Layout, as_arrays
from jaxnewton._mixed.model import Model
from jaxnewton._problem.bounds import Bounds, as_box
from jaxnewton._problem.box import Box
from jaxnewton._results.binding import constraints_of
from jaxnewton._results.dispersion import check_level, rise_at_end
from jaxnewton._results.effects import Effects
from jaxnewton._results.formulas import is_on_host
from jaxnewton._results.profile_search import Visit, Way, distance_to_end
from jaxnewton._results.result import Result
from jaxnewton._results.rows import as_plain_squares
from jaxnewton._results.uncertainty import own_precision
from jaxnewton._run.progress_bar import progress_bar
from jaxnewton._tracing.host import interruptible, is_staging
from jaxnewton._tracing.numpy_calls import call_with_stand_ins


def profile_intervals(
    fun: Callable[..., Any],
    fit: Result | tuple[Result, Effects],
    args: Any = (),
    *,
    of: Callable[[Any], Any] | None = None,
    level: float = 0.95,
    bounds: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> tuple[Any, Any]:
    """The profile-likelihood interval of every parameter. Works under `jit` and `vmap`.

    An end is where the negative log-likelihood `fun`, minimised over the other parameters, has
    risen by half the chi-square quantile. For a fit by `least_squares`, `fun` gives the residuals,
    and their sum of squares rises by `fit.dispersion` times the F quantile, as in R's `nls`.

    Args:
        fun: The function that was fitted. For a mixed model, its `joint`. After `sigma_x`, it takes
            the true `xdata` as its second argument.
        fit: Its result, for one fit or a whole batch with `shared`; or the pair that
            `minimize_marginal` returns.
        args: Further arguments of `fun`, as in the fit.
        of: A function of `fit.x`. The intervals are then those of its result, and have its shape.
            With `shared`, it is a function of one member's parameters.
        level: The confidence level, between 0 and 1.
        bounds: By default, those of the fit.
        progress: Whether a mixed model shows a bar. By default it does after two seconds.
        **options: Other options of `minimize` or `least_squares`, such as `hess="fd"`. By
            default `where`, `loss`, `loss_scale` and `constraints` are those of the fit. A mixed
            model takes `sparsity`, `tol` and `maxiter`, and `shared` or `sigma_x` the last two.

    Returns:
        The lower and the upper ends, each shaped like `fit.x`. An end is the bound if the profile
        gets there first, infinite if the profile levels off, and NaN if the fit or the search
        failed or the search found a lower value than `fit.fun`.

    >>> poisson = lambda log_rate: jnp.exp(log_rate) - 3 * log_rate
    >>> lower, upper = jn.profile_intervals(poisson, jn.minimize(poisson, 0.0))
    >>> print(f"{jnp.exp(lower):.3f} to {jnp.exp(upper):.3f}")
    0.746 to 7.779
    """
    effects = None
    if isinstance(fit, tuple) and len(fit) == 2 and isinstance(fit[1], Effects):
        fit, effects = fit
    if not isinstance(fit, Result):
        raise TypeError(f"fit must be a jaxnewton.Result, not a {type(fit).__name__}.")
    fit = as_one_fit(fit, "profile_intervals")
    if fit._sandwich is not None:
        raise ValueError(
            "fit has a sandwich covariance, which a profile of the likelihood would ignore. For "
            "robust intervals use summary(fit). For a profile, pass the original fit."
        )
    checks.optional_callable("of", of)
    level = check_level(level)
    fit, constants = split_constants(fit)
    fun, of = constants.given_to(fun), constants.given_to(of)
    args = args if isinstance(args, tuple) else (args,)
    is_numpy = fit._caller == "curve_fit" and not isinstance(fit.fun, jax.Array)
    if is_numpy:
        # JAX would remember the precision in which it first read the user's arrays.
        args = jax.tree.map(lambda a: a.copy() if isinstance(a, np.ndarray) else a, args)
        fun = _with_numpy_calls(fun)
    if fit.fitted_x is not None:
        check_takes_x(fun, args)
    with own_precision(fit):
        ends = _find(fun, fit, effects, args, of, level, bounds, progress, constants, options)
    is_concrete = all(map(is_on_host, jax.tree.leaves(ends)))
    return jax.device_get(ends) if is_numpy and is_concrete else ends


def _find(
    fun: Callable[..., Any],
    fit: Result,
    effects: Effects | None,
    args: tuple[Any, ...],
    of: Callable[[Any], Any] | None,
    level: float,
    bounds: Any,
    progress: bool | None,
    constants: Constants,
    options: dict[str, Any],
) -> tuple[Any, Any]:
    if fit._rows is not None and fit._rows.counts is not None:
        fun, fit = as_plain_squares(fun, fit, options.get("has_aux", False))
    x, layout = as_arrays(fit.x, "fit.x", join_lists=False)
    box = _box(bounds, fit, x, layout)
    if is_joint(fit):
        return of_joint_fit(of or _itself, fun, fit, args, box, level, options)
    if effects is None:
        options = _with_own_options(fit, layout, box, constants, options)
    if of is not None or options.get("constraints"):
        return of_function(of or _itself, fun, fit, effects, args, layout, box, level, options)
    if effects is None:
        return _of_parameters(fun, fit, args, layout, box, level, options)
    model = Model.trace(fun, layout, effects.x, args, options.pop("sparsity", "auto"))
    return _of_mixed_model(model, fit, box, level, progress, options)


def _itself(x: Any) -> Any:
    return x


def _with_numpy_calls(fun: Callable[..., Any]) -> Callable[..., Any]:
    """A curve's model is often written with NumPy."""

    @functools.wraps(fun)
    def either(*args: Any) -> Any:
        try:
            return call_with_stand_ins(fun, *args)
        except Exception:  # If it is the user's own, the plain call raises it again.
            return fun(*args)

    return either


def _box(bounds: Any, fit: Result, x: Any, layout: Layout) -> Box:
    """Its sides are flat; or if parameters are shared, shaped like x."""
    if bounds is not None and fit._joint is not None:
        raise TypeError("The profile of a fit with shared= keeps the fit's bounds. Leave them out.")
    open_ends: Any = np.full(x.shape if fit._joint else layout.n, np.inf, layout.dtype)
    if fit._bounds is None:
        return as_box(bounds, x, layout) or Box(-open_ends, open_ends)
    return as_box(bounds, x, layout) or Box(fit._bounds[..., 0, :], fit._bounds[..., 1, :])


def _with_own_options(
    fit: Result, layout: Layout, box: Box, constants: Constants, given: dict[str, Any]
) -> dict[str, Any]:
    """By default, the trials are as sparse and as constrained as the fit."""
    stated = constraints_of(fit, given.get("constraints"), layout, box, constants)
    is_sparse = fit.dispersion is not None and fit.hess_inv is None
    return {**({"sparsity": "auto"} if is_sparse else {}), **given, "constraints": stated}


def _of_parameters(
    fun: Callable[..., Any],
    fit: Result,
    args: Any,
    layout: Layout,
    box: Box,
    level: float,
    options: dict[str, Any],
) -> tuple[Any, Any]:
    """Each trial is a solve with one parameter fixed."""
    solver = minimize if fit.dispersion is None else least_squares
    if fit._rows is not None:
        options = {**fit._rows.options(), **options}

    def refit(start: Array, box: Box) -> Result:
        within = Bounds(*map(layout.unflatten, box))
        return solver(fun, layout.unflatten(start), args, bounds=within, **options)

    def search(box: Box) -> Array:
        cut = jnp.asarray(rise_at_end(fit, level), layout.dtype)
        end = _end_finder(refit, fit, layout, box, cut)
        return jax.vmap(end)(*every_end(layout.n, layout.dtype))

    lower, upper = run_search(search, box)
    return layout.unflatten(lower), layout.unflatten(upper)


def _of_mixed_model(
    model: Model, fit: Result, box: Box, level: float, progress: bool | None, given: dict[str, Any]
) -> tuple[Any, Any]:
    """One end at a time, which runs the machine code that the fit has compiled."""
    layout, ends = model.layout, every_end(model.layout.n, model.layout.dtype)
    cut, limits = rise_at_end(fit, level), limits_of(given, "a mixed model", "sparsity")
    find = functools.partial(_end_of_mixed_model, model, fit, box, cut, limits)
    if is_staging() or not all(map(is_on_host, jax.tree.leaves((model, fit, box)))):
        found = jax.lax.map(lambda end: find(*end), ends)
        return layout.unflatten(found[: layout.n]), layout.unflatten(found[layout.n :])
    found = np.empty(2 * layout.n, layout.dtype)
    with interruptible(), progress_bar(progress, found.size, "end") as advance:
        for k, end in enumerate(zip(*ends, strict=True)):
            found[k] = find(*end)
            advance(k + 1)
    lower, upper = jax.device_put([layout.unflatten(side) for side in found.reshape(2, -1)])
    return lower, upper


@jax.jit
@jax.debug_nans(False)
def _end_of_mixed_model(
    model: Model, fit: Result, box: Box, cut: Array, limits: Any, index: Array, side: Array
) -> Array:
    layout, options = model.layout, options_for(*limits)
    refit = lambda start, box: model.fit(layout.unflatten(start), box, options)
    return _end_finder(refit, fit, layout, box, cut)(index, side)


def _end_finder(
    refit: Callable[[Array, Box], Result], fit: Result, layout: Layout, box: Box, cut: Array
) -> Callable[[Array, Array], Array]:
    """A function from a parameter's number and a side, -1 or 1, to that end."""
    x, axes = layout.flatten(fit.x), jnp.arange(layout.n)
    goal = goal_of(fit, layout, box, cut)

    def end(index: Array, side: Array) -> Array:
        own = axes == index
        bound = jnp.where(side > 0, box.upper[index], box.lower[index])
        column = jnp.zeros_like(x) if fit.hess_inv is None else jnp.asarray(fit.hess_inv)[index]
        room = side * (bound - x[index])
        way = Way.by_quadratic(x, side * column, column[index], jnp.abs(x[index]), room, cut)
        place = lambda distance: jnp.where(distance >= way.room, bound, x[index] + side * distance)

        def visit(distance: Array, start: Array) -> Visit:
            fixed = Box(*(jnp.where(own, place(distance), side) for side in box))
            found = refit(start, fixed)
            rise, is_least = rise_of(found, fit, layout, fixed, cut, 0)
            slope = jnp.where(is_least, side * layout.flatten(found.jac)[index], jnp.nan)
            return Visit(distance, layout.flatten(found.x), rise, slope)

        return place(distance_to_end(visit, way, *goal)[0])

    return end
