"""Conjugate gradients that watch the curvature of their own search directions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnewton._tracing.types import like, update

Operator = Callable[[Array], Array]

# Enough for a condition number of about 1e7.
_MAX_SEARCH = 20_000


class Conjugate(NamedTuple):
    solution: Array
    residual: Array
    # The last search direction. If `min_eigenvalue` is not positive, this is where that was found.
    direction: Array
    # The residual's squared norm.
    error: Array
    # Extreme curvatures met.
    min_eigenvalue: Array
    max_eigenvalue: Array
    direction_norm: Array
    products: Array
    blocked: Array


def conjugate_gradients(
    product: Operator,
    rhs: Array,
    rtol: Any,
    max_products: Any,
    flat: float = 0.0,
) -> Conjugate:
    """Solve `H x = rhs`, but stop at a direction with under `flat` times the highest curvature."""
    # Working on a unit right-hand side keeps the squares from overflowing or vanishing.
    scale = jnp.max(jnp.abs(rhs))
    rhs = rhs / jnp.where(scale > 0, scale, 1)
    error = jnp.sum(rhs * rhs)

    def unfinished(cg: Conjugate) -> Array:
        return (cg.error > rtol**2 * error) & (cg.products < max_products) & ~cg.blocked

    def iterate(cg: Conjugate) -> Conjugate:
        image = product(cg.direction)
        bend = jnp.sum(cg.direction * image)
        curvature = bend / cg.direction_norm
        max_eigenvalue = jnp.maximum(cg.max_eigenvalue, jnp.abs(curvature))
        blocked = ~(curvature > flat * max_eigenvalue)
        length = jnp.where(blocked, 0, cg.error / bend)
        residual = cg.residual - length * image
        error = jnp.sum(residual * residual)
        ratio = error / cg.error
        return update(
            cg,
            solution=cg.solution + length * cg.direction,
            residual=residual,
            direction=jnp.where(blocked, cg.direction, residual + ratio * cg.direction),
            error=error,
            min_eigenvalue=jnp.minimum(cg.min_eigenvalue, curvature),
            max_eigenvalue=max_eigenvalue,
            direction_norm=error + ratio**2 * cg.direction_norm,
            products=cg.products + 1,
            blocked=blocked,
        )

    start = Conjugate(
        solution=jnp.zeros_like(rhs),
        residual=rhs,
        direction=rhs,
        error=error,
        min_eigenvalue=like(error, jnp.inf),
        max_eigenvalue=like(error, 0),
        direction_norm=error,
        products=jnp.zeros_like(error, jnp.int32),
        blocked=jnp.zeros_like(error, bool),
    )
    end: Conjugate = lax.while_loop(unfinished, iterate, start)
    return end._replace(solution=end.solution * scale)


def min_scaled_eigenvalue(cg: Conjugate) -> Array:
    """The least curvature met, over the greatest. One if no direction was tried."""
    return jnp.where(
        cg.products == 0,
        1,
        cg.min_eigenvalue / jnp.where(cg.max_eigenvalue > 0, cg.max_eigenvalue, 1),
    )


def product_budget(n: int) -> int:
    """Exact arithmetic needs n products, and an ill-conditioned solve several times that."""
    return 10 * n + 20


def search_budget(n: int) -> int:
    """Products to spend on a search for flat or negative curvature."""
    return min(product_budget(n), _MAX_SEARCH)
