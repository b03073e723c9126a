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
from jaxnewton._inputs.constants import split_constants
from jaxnewton._inputs.layout import Layout, as_arrays
from jaxnewton._mixed.model import Model
from jaxnewton._problem.bounds import Bounds, as_box
from jaxnewton._problem.box import Box, projected
from jaxnewton._problem.problem import ROUNDINGS
from jaxnewton._results.dispersion import check_level, rise_at_end
from jaxnewton._results.effects import Effects
from jaxnewton._results.formulas import is_on_host
from jaxnewton._results.profile_search import Visit, Way, distance_to_end
from jaxnewton._results.result import Result
from jaxnewton._run.progress_bar import progress_bar
from jaxnewton._run.solve import Options
from jaxnewton._status import Status, is_one_of
from jaxnewton._tracing.host import interruptible, is_staging
from jaxnewton._tracing.lift import Program, lift

# A solve that ends on a flat direction has the least value all the same, if changing a parameter by
# its own size would gain under this share of the cut-off.
_SETTLED = 1e-4
_APPROACHING = (Status.SINGULAR, Status.NO_MINIMUM, Status.MAXITER)
# The first step for a parameter with no standard error, relative to its size.
_BLIND_STEP = 0.1


def profile_intervals(
    fun: Callable[..., Any],
    fit: Result | tuple[Result, Effects],
    args: Any = (),
    *,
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
    level = check_level(level)
    fit, constants = split_constants(fit)
    fun = constants.given_to(fun)
    x, layout = as_arrays(fit.x, "fit.x", join_lists=False)
    open_ends: Any = np.full(layout.n, np.inf, layout.dtype)
    own = Box(-open_ends, open_ends) if fit._bounds is None else Box(*fit._bounds)
    box = as_box(bounds, x, layout) or own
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
    limits = given.pop("tol", None), given.pop("maxiter", 1000)
    if given:
        raise TypeError(
            f"The profile of a mixed model takes sparsity, tol and maxiter, not {', '.join(given)}."
        )
    cut = rise_at_end(fit, level)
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
    layout, options = model.layout, Options(limits[0], 1.0, limits[1], None, False, False, None)
    refit = lambda start, box: model.fit(layout.unflatten(start), box, options)
    return _end_finder(refit, fit, layout, box, cut)(index, side)


def _end_finder(
    refit: Callable[[Array, Box], Result], fit: Result, layout: Layout, box: Box, cut: Array
) -> Callable[[Array, Array], Array]:
    """A function from a parameter's number and a side, -1 or 1, to that end."""
    x, axes = layout.flatten(fit.x), jnp.arange(layout.n)
    eps = max(float(jnp.finfo(dtype).eps) for dtype in layout.dtypes)
    tolerance = eps**0.4 + ROUNDINGS * eps * jnp.abs(fit.fun) / cut
    wanted = _has_least_value(fit, layout, box, cut) & (cut >= 0)

    def end(index: Array, side: Array) -> Array:
        own = axes == index
        bound = jnp.where(side > 0, box.upper[index], box.lower[index])
        way = _way(fit, x, index, side, side * (bound - x[index]), cut)
        place = lambda distance: jnp.where(distance >= way.room, bound, x[index] + side * distance)

        def visit(distance: Array, start: Array) -> Visit:
            fixed = Box(*(jnp.where(own, place(distance), side) for side in box))
            found = refit(start, fixed)
            is_least = _has_least_value(found, layout, fixed, cut)
            rise = found.fun - fit.fun
            # Where two rates merge, for one, the least value is only approached.
            is_usable = is_least | (rise < cut) | is_one_of(found.status, _APPROACHING)
            rise = jnp.where(is_usable, rise, jnp.nan)
            slope = jnp.where(is_least, side * layout.flatten(found.jac)[index], jnp.nan)
            return Visit(distance, layout.flatten(found.x), rise.astype(x.dtype), slope)

        return place(distance_to_end(visit, way, cut, tolerance, wanted))

    return end


def _way(fit: Result, x: Array, index: Array, side: Array, room: Array, cut: Array) -> Way:
    """Start where the quadratic model puts the end."""
    column = jnp.zeros_like(x) if fit.hess_inv is None else jnp.asarray(fit.hess_inv)[index]
    variance, size = column[index], jnp.abs(x[index])
    known = variance > 0
    blind = jnp.where(size > 0, size, 1)
    return Way(
        origin=x,
        tangent=jnp.where(known, side * column / variance, 0),
        first_distance=jnp.where(known, jnp.sqrt(2 * cut * variance), _BLIND_STEP * blind),
        room=room,
        plateau=jnp.where(known, size, 2 * size + 1),
    )


def _has_least_value(result: Result, layout: Layout, box: Box, cut: Array) -> Array:
    x, slopes = layout.flatten(result.x), layout.flatten(result.jac)
    settled = jnp.max(jnp.abs(projected(box, x, slopes) * x)) <= _SETTLED * cut
    flat = is_one_of(result.status, (Status.SINGULAR, Status.NO_MINIMUM))
    return result.success | (flat & settled)
