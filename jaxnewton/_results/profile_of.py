"""The profile of a function g of the parameters: the least f among the x with g(x) = c.

The minimum of `f(x) + (g(x) - t)**2 / (2 * w**2)` is exactly such a point, for c = g(x), whatever
the width w. So the search moves the target t, and needs no solver for constraints.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxnewton._results.profile_search import Visit, Way, distance_to_end

# w, in standard errors of g. Then c covers 99% of the way to t, and the Hessian loses two digits.
_WIDTH = 0.1

# From a start and a function of x whose half square is added to f, to that minimum: its x, the rise
# of f alone (NaN if not found), and the inverse Hessian of the sum (NaN if not known).
Refit = Callable[[Array, Callable[[Array], Array]], tuple[Array, Array, Array]]


def end_of_function(
    refit: Refit, g: Callable[[Array], Array], x: Array, inverse: Array, side: Array, *goal: Any
) -> Array:
    """`inverse` is the fit's inverse Hessian. `goal` ends the arguments of `distance_to_end`."""
    (value, gradient), cut = jax.value_and_grad(g)(x), goal[0]
    column = jnp.sum(inverse * jnp.where(jnp.isfinite(gradient), gradient, 0), -1)
    variance, size = jnp.sum(jnp.where(column == 0, 0, gradient * column)), jnp.abs(value)
    way = Way.by_quadratic(x, side * column, variance, size, jnp.full_like(size, jnp.inf), cut)
    width = _WIDTH * way.first_distance / jnp.sqrt(2 * cut)

    def visit(distance: Array, start: Array) -> Visit:
        miss = lambda x: (g(x) - value - side * distance) / width
        found, rise, inverse = refit(start, miss)
        missed, pull = jax.value_and_grad(miss)(found)
        # The profile's slope is (t - c) / w**2, and dc/dt is g' H^-1 g' / w**2.
        follows = jnp.sum(jnp.where(inverse == 0, 0, pull[:, None] * inverse * pull))
        return Visit(distance, found, rise, -side * missed / width * follows)

    distance, last = distance_to_end(visit, way, *goal)
    reached = g(last.x)
    # Where the profile levels off, g has either followed t, or met the end of its own range.
    is_open = jnp.isinf(distance) & (side * (reached - value) > last.distance / 2)
    return jnp.where(jnp.isnan(distance), jnp.nan, jnp.where(is_open, side * jnp.inf, reached))
