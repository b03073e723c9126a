"""The profile of a function g of the parameters: the least f among the x with g(x) = c.

The minimum of `f(x) + (g(x) - t)**2 / (2 * w**2)` is exactly such a point, for c = g(x), whatever
the width w. So the search moves the target t, and needs no solver for constraints.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxnewton._curvature.arrow import ArrowCurvature, ArrowMatrix
from jaxnewton._curvature.small import MAX_SMALL
from jaxnewton._problem.problem import ROUNDINGS
from jaxnewton._results.formulas import bound_sides
from jaxnewton._results.profile_search import Visit, Way, distance_to_end
from jaxnewton._results.variances import sparse_solve

# w, in standard errors of g. Then c covers 99% of the way to t, and the Hessian loses two digits.
_WIDTH = 0.1

# The product of an inverse Hessian with a vector. NaN if it is not known.
Inverse = Callable[[Array], Array]
# From a start and a function of x whose half square is added to f, to that minimum: its x, the rise
# of f alone (NaN if not found), and the inverse Hessian of the sum.
Refit = Callable[[Array, Callable[[Array], Array]], tuple[Array, Array, Inverse]]


def end_of_function(
    refit: Refit, g: Callable[[Array], Array], x: Array, inverse: Inverse, side: Array, *goal: Any
) -> Array:
    """`inverse` is the fit's inverse Hessian. `goal` ends the arguments of `distance_to_end`."""
    (value, gradient), cut = jax.value_and_grad(g)(x), goal[0]
    column = inverse(jnp.where(jnp.isfinite(gradient), gradient, 0))
    variance, size = _inner(gradient, column), jnp.abs(value)
    way = Way.by_quadratic(x, side * column, variance, size, jnp.full_like(size, jnp.inf), cut)
    width = _WIDTH * way.first_distance / jnp.sqrt(2 * cut)

    def visit(distance: Array, start: Array) -> Visit:
        miss = lambda x: (g(x) - value - side * distance) / width
        found, rise, inverse = refit(start, miss)
        missed, pull = jax.value_and_grad(miss)(found)
        # The profile's slope is (t - c) / w**2, and dc/dt is g' H^-1 g' / w**2.
        follows = _inner(pull, inverse(pull))
        return Visit(distance, found, rise, -side * missed / width * follows)

    distance, last = distance_to_end(visit, way, *goal)
    reached = g(last.x)
    # Where the profile levels off, g has either followed t, or met the end of its own range.
    is_open = jnp.isinf(distance) & (side * (reached - value) > last.distance / 2)
    return jnp.where(jnp.isnan(distance), jnp.nan, jnp.where(is_open, side * jnp.inf, reached))


def inverse_times(fit: Any, v: Array) -> Array:
    """The inverse of a result's `hess`, however that is stored, in what is free to move."""
    free, hess = bound_sides(jnp, vars(fit))[0] == 0, fit.hess
    v, no_shift = jnp.where(free, v, 0), jnp.zeros_like(v)
    if isinstance(hess, ArrowMatrix):
        arrow = ArrowCurvature(hess.arrow, MAX_SMALL)
        return arrow.factor_solve(arrow.restrict(hess.values, free), no_shift, v[None])[0][0]
    if fit.hess_inv is not None:
        terms = jnp.asarray(fit.hess_inv) * v[None]
        column = jnp.sum(terms, -1)
        # Of a quantity that constraints determine, rounding leaves a variance.
        noise = ROUNDINGS * float(jnp.finfo(v.dtype).eps) * jnp.sum(jnp.abs(v[:, None] * terms))
        is_fixed = fit._binding is not None and jnp.sum(v * column) <= noise
        return jnp.where(is_fixed, 0, column)
    if hess is None:
        return jnp.full_like(v, jnp.nan)
    rows, cols = jnp.minimum(hess.indices.T, v.size - 1)
    data = jnp.where(free[rows] & free[cols], hess.data, (rows == cols).astype(v.dtype))
    return jnp.asarray(sparse_solve(jnp, data, hess.indices, v[None])[0])


def _inner(gradient: Array, column: Array) -> Array:
    """A held parameter's slope may be infinite."""
    return jnp.sum(jnp.where(column == 0, 0, gradient * column))
