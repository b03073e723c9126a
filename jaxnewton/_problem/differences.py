"""Finite differences, for what JAX cannot differentiate."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax


def typical_size(value: Callable[[Array], Array], x0: Array, eps: float) -> Array:
    """For each parameter, the size under which its step stops shrinking with it.

    That is the distance over which the parameter alone changes the objective by the objective's own
    size, read from a second difference at the start. It is at most 1 and at least `|x0|`.
    """
    # Where these steps are too short to resolve anything, the estimate comes out near 1.
    steps = eps**0.25 * jnp.maximum(jnp.abs(x0), eps**0.25)
    centre = value(x0)
    bends = _along_each_axis(lambda h: value(x0 + h) + value(x0 - h) - 2 * centre, steps)
    curvature = jnp.abs(bends) / steps**2
    size = jnp.sqrt((1 + jnp.abs(centre) + jnp.sum(curvature * x0**2)) / curvature)
    return jnp.where(size > 0, jnp.minimum(jnp.maximum(size, jnp.abs(x0)), 1), 1)


def exact_steps(x: Array, steps: Array) -> Array:
    """Round the steps so that `x + steps` is a floating-point number."""
    x = lax.stop_gradient(x)
    return lax.optimization_barrier(x + lax.stop_gradient(steps)) - x


def fixed_steps(x: Array, step: float | Array) -> Array:
    """`step` for every parameter, except one so large that the step would be lost in rounding."""
    return exact_steps(x, jnp.maximum(step, float(jnp.finfo(x.dtype).eps) ** 0.75 * jnp.abs(x)))


def _along_each_axis(function: Callable[[Array], Array], steps: Array) -> Array:
    # A loop, not vmap: black boxes behind `pure_callback` often have no batching rule.
    axes = jnp.arange(steps.size)
    return lax.map(lambda i: function(jnp.where(axes == i, steps, 0)), axes)


def central_gradient(value: Callable[[Array], Array], x: Array, steps: Array) -> Array:
    return _along_each_axis(lambda h: value(x + h) - value(x - h), steps) / (2 * steps)


def forward_hessian(
    gradient: Callable[[Array], Array], x: Array, at_x: Array, steps: Array
) -> Array:
    """The symmetrised forward-difference Jacobian of `gradient`, which is `at_x` at `x`."""
    rows = _along_each_axis(lambda h: gradient(x + h) - at_x, steps) / steps[:, None]
    return (rows + rows.T) / 2


def directional_difference(
    gradient: Callable[[Array], Array], x: Array, at_x: Array, steps: Array, v: Array
) -> Array:
    """The Hessian times `v`, moving no parameter by more than its step."""
    stretch = lax.stop_gradient(jnp.max(jnp.abs(v) / steps))
    stretch = jnp.where(stretch > 0, stretch, 1)
    return (gradient(x + v / stretch) - at_x) * stretch
