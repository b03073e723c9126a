"""`profile_intervals`: confidence intervals from the likelihood itself, not from its curvature."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnewton._api.least_squares import least_squares
from jaxnewton._api.minimize import minimize
from jaxnewton._inputs import checks
from jaxnewton._inputs.constants import split_constants
from jaxnewton._inputs.layout import Layout, as_arrays
from jaxnewton._mixed.model import Model
from jaxnewton._problem.bounds import Bounds, as_box
from jaxnewton._problem.box import Box, projected
from jaxnewton._problem.problem import ROUNDINGS
from jaxnewton._results.dispersion import check_level, rise_at_end
from jaxnewton._results.effects import Effects
from jaxnewton._results.formulas import is_on_host
from jaxnewton._results.profile_of import end_of_function
from jaxnewton._results.profile_search import Visit, Way, distance_to_end
from jaxnewton._results.result import Result
from jaxnewton._results.rows import as_plain_squares, softened
from jaxnewton._results.uncertainty import flat_function
from jaxnewton._run.progress_bar import progress_bar
from jaxnewton._run.solve import Options
from jaxnewton._status import Status, is_one_of
from jaxnewton._tracing.host import interruptible, is_staging
from jaxnewton._tracing.lift import Program, lift

# A solve that ends on a flat direction has the least value all the same, if changing a parameter by
# its own size would gain under this share of the cut-off.
_SETTLED = 1e-4
_APPROACHING = (Status.SINGULAR, Status.NO_MINIMUM, Status.MAXITER)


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
        fun: The function that was fitted. For a mixed model, its `joint`.
        fit: Its result, for one fit; or the pair that `minimize_marginal` returns.
        args: Further arguments of `fun`, as in the fit.
        of: A function of `fit.x`. The intervals are then those of its result, and have its shape.
        level: The confidence level, between 0 and 1.
        bounds: By default, those of the fit.
        progress: Whether a mixed model shows a bar. By default it does after two seconds.
        **options: Other options of `minimize` or `least_squares`, such as `hess="fd"`. By
            default `where`, `loss` and `loss_scale` are those of the fit. A mixed model takes
            `sparsity`, `tol` and `maxiter`.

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
    if np.ndim(fit.status):
        raise ValueError("fit is a batch of fits. Apply jax.vmap to profile_intervals.")
    if fit._sandwich is not None:
        raise ValueError(
            "fit has a sandwich covariance, which a profile of the likelihood would ignore. For "
            "robust intervals use summary(fit). For a profile, pass the original fit."
        )
    checks.optional_callable("of", of)
    level = check_level(level)
    fit, constants = split_constants(fit)
    fun, of = constants.given_to(fun), constants.given_to(of)
    if fit._rows is not None and fit._rows.counts is not None:
        fun, fit = as_plain_squares(fun, fit, options.get("has_aux", False))
    x, layout = as_arrays(fit.x, "fit.x", join_lists=False)
    open_ends: Any = np.full(layout.n, np.inf, layout.dtype)
    own = Box(-open_ends, open_ends) if fit._bounds is None else Box(*fit._bounds)
    box = as_box(bounds, x, layout) or own
    if of is not None:
        return _of_function(of, fun, fit, effects, args, layout, box, level, options)
    if effects is not None:
        model = Model.trace(fun, layout, effects.x, args, options.pop("sparsity", "auto"))
        return _of_mixed_model(model, fit, box, level, progress, options)
    solver = minimize if fit.dispersion is None else least_squares
    if fit._rows is not None:
        options = {**fit._rows.options(), **options}

    def refit(start: Array, box: Box) -> Result:
        within = Bounds(*map(layout.unflatten, box))
        return solver(fun, layout.unflatten(start), args, bounds=within, **options)

    def search(box: Box, _: Any) -> list[Array]:
        cut = jnp.asarray(rise_at_end(fit, level), layout.dtype)
        end = _end_finder(refit, fit, layout, box, cut)
        return list(jax.vmap(end)(*_every_end(layout)).reshape(2, layout.n))

    program, params = lift(search, box, ())
    with interruptible():
        lower, upper = _run(program, params, box)
    return layout.unflatten(lower), layout.unflatten(upper)


@functools.partial(jax.jit, static_argnums=0)
@jax.debug_nans(False)  # NaN is the end of a failed search.
def _run(program: Program, params: tuple[Any, ...], box: Box) -> list[Array]:
    return program(params, *box)


def _every_end(layout: Layout) -> tuple[Any, Any]:
    """The parameter and the side of each: the lower ends, and then the upper."""
    sides = np.array([-1, 1], layout.dtype)
    return np.tile(np.arange(layout.n), 2), np.repeat(sides, layout.n)


def _of_mixed_model(
    model: Model, fit: Result, box: Box, level: float, progress: bool | None, given: dict[str, Any]
) -> tuple[Any, Any]:
    """One end at a time, which runs the machine code that the fit has compiled."""
    layout, ends = model.layout, _every_end(model.layout)
    cut = rise_at_end(fit, level)
    find = functools.partial(_end_of_mixed_model, model, fit, box, cut, _limits(given))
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


def _limits(given: dict[str, Any]) -> tuple[Any, Any]:
    if unknown := ", ".join(name for name in given if name not in ("sparsity", "tol", "maxiter")):
        raise TypeError(
            f"The profile of a mixed model takes sparsity, tol and maxiter, not {unknown}."
        )
    return given.get("tol"), given.get("maxiter", 1000)


def _of_function(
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
    """Each trial is a solve with a penalty: see `profile_of.py`."""
    if wrong := [name for name in ("jac", "hess") if callable(options.get(name))]:
        raise TypeError(f'With of=, {wrong[0]} cannot be a function. Leave it out, or pass "fd".')
    (flat_of, shape), has_aux = flat_function(of, layout), options.pop("has_aux", False)
    value = (lambda *a: fun(*a)[0]) if has_aux else fun

    def solve(start: Any, miss: Callable[[Any], Array], box: Box) -> Result:
        within, extra = Bounds(*map(layout.unflatten, box)), lambda x: miss(layout.flatten(x))
        if effects is not None:
            joint = lambda u, x, *args: fun(u, x, *args) + extra(x) ** 2 / 2
            model = Model.trace(joint, layout, effects.x, args, options.get("sparsity", "auto"))
            return model.fit(start, box, _options(*_limits(options)))
        if fit.dispersion is None:
            objective = lambda x, *args: value(x, *args) + extra(x) ** 2 / 2
            return minimize(objective, start, args, bounds=within, **options)
        residuals = lambda x, *args: jnp.append(softened(jnp, value(x, *args), fit), extra(x))
        # Any mask selects forward mode, which keeps NaN in the data out of the derivatives.
        where = None if fit._rows is None or fit._rows.where is None else np.True_
        return least_squares(residuals, start, args, where=where, bounds=within, **options)

    def inverse(found: Result) -> Array:
        unknown = jnp.full((layout.n, layout.n), jnp.nan, layout.dtype)
        return unknown if found.hess_inv is None else jnp.asarray(found.hess_inv)

    def search(box: Box, _: Any) -> list[Array]:
        goal = _goal(fit, layout, box, jnp.asarray(rise_at_end(fit, level), layout.dtype))

        def refit(start: Array, miss: Callable[[Array], Array]) -> tuple[Array, Array, Array]:
            found = solve(layout.unflatten(start), miss, box)
            x = layout.flatten(found.x)
            rise, is_least = _rise(found, fit, layout, box, goal[0], miss(x) ** 2 / 2)
            return x, rise, jnp.where(is_least, inverse(found), jnp.nan)

        def end(which: tuple[Array, Array]) -> Array:
            g, x = lambda x: flat_of(x)[which[0]], layout.flatten(fit.x)
            return end_of_function(refit, g, x, inverse(fit), which[1].astype(x.dtype), *goal)

        return list(jax.lax.map(end, _every_end(shape)).reshape(2, shape.n))

    program, params = lift(search, box, ())
    with interruptible():
        lower, upper = _run(program, params, box)
    return shape.unflatten(lower), shape.unflatten(upper)


def _options(tol: Any, maxiter: Any) -> Options:
    return Options(tol, 1.0, maxiter, None, False, False, None)


@jax.jit
@jax.debug_nans(False)
def _end_of_mixed_model(
    model: Model, fit: Result, box: Box, cut: Array, limits: Any, index: Array, side: Array
) -> Array:
    layout, options = model.layout, _options(*limits)
    refit = lambda start, box: model.fit(layout.unflatten(start), box, options)
    return _end_finder(refit, fit, layout, box, cut)(index, side)


def _end_finder(
    refit: Callable[[Array, Box], Result], fit: Result, layout: Layout, box: Box, cut: Array
) -> Callable[[Array, Array], Array]:
    """A function from a parameter's number and a side, -1 or 1, to that end."""
    x, axes = layout.flatten(fit.x), jnp.arange(layout.n)
    goal = _goal(fit, layout, box, cut)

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
            rise, is_least = _rise(found, fit, layout, fixed, cut, 0)
            slope = jnp.where(is_least, side * layout.flatten(found.jac)[index], jnp.nan)
            return Visit(distance, layout.flatten(found.x), rise, slope)

        return place(distance_to_end(visit, way, *goal)[0])

    return end


def _goal(fit: Result, layout: Layout, box: Box, cut: Array) -> tuple[Array, Array, Array]:
    """The rise at an end, its relative tolerance, and whether the fit allows a search at all."""
    eps = max(float(jnp.finfo(dtype).eps) for dtype in layout.dtypes)
    tolerance = eps**0.4 + ROUNDINGS * eps * jnp.abs(fit.fun) / cut
    return cut, tolerance, _has_least_value(fit, layout, box, cut) & (cut >= 0)


def _rise(
    found: Result, fit: Result, layout: Layout, box: Box, cut: Array, penalty: Any
) -> tuple[Array, Array]:
    """That of a trial above the fit, NaN if it says nothing; and whether the trial is a minimum."""
    is_least = _has_least_value(found, layout, box, cut)
    rise = (found.fun - fit.fun - penalty).astype(layout.dtype)
    # Where two rates merge, for one, the least value is only approached.
    is_usable = is_least | (rise < cut) | is_one_of(found.status, _APPROACHING)
    return jnp.where(is_usable, rise, jnp.nan), is_least


def _has_least_value(result: Result, layout: Layout, box: Box, cut: Array) -> Array:
    x, slopes = layout.flatten(result.x), layout.flatten(result.jac)
    settled = jnp.max(jnp.abs(projected(box, x, slopes) * x)) <= _SETTLED * cut
    flat = is_one_of(result.status, (Status.SINGULAR, Status.NO_MINIMUM))
    return result.success | (flat & settled)
