"""Finite differences, for what JAX cannot differentiate. No step leaves the bounds."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnewton._problem.box import Box

Function = Callable[[Array], Array]


def step(noise: Any, scale: Any, order: int) -> Any:
    """Where truncation error meets the function's relative `noise`: order 1 forward, 2 central."""
    return noise ** (1 / (order + 1)) * scale


def exact_steps(x: Array, steps: Array) -> Array:
    """Round the steps so that `x + steps` is a floating-point number."""
    x = lax.stop_gradient(x)
    return lax.optimization_barrier(x + lax.stop_gradient(steps)) - x


def fixed_steps(x: Array, step: float | Array) -> Array:
    """`step` for every parameter, except one so large that the step would be lost in rounding."""
    return exact_steps(x, jnp.maximum(step, float(jnp.finfo(x.dtype).eps) ** 0.75 * jnp.abs(x)))


def _inwards(box: Box, x: Array, steps: Array, xp: Any = jnp) -> Any:
    """Signed steps to the roomier side, where two of them fit. Zero for a fixed parameter."""
    above, below = box.upper - x, x - box.lower
    length = xp.minimum(steps, xp.maximum(above, below) / 4)
    signed = xp.where(above >= xp.minimum(below, 4 * steps), length, -length)
    return exact_steps(x, signed) if xp is jnp else signed


def one_sided(box: Box | None, x: Array, steps: Array) -> Any:
    return steps if box is None else _inwards(box, x, steps)


def two_offsets(box: Box | None, x: Array, steps: Array, xp: Any = jnp) -> tuple[Any, Any]:
    """A step each way; or, beside a bound, one step and two steps away from it."""
    if box is None:
        return steps, -steps
    central = xp.minimum(box.upper - x, x - box.lower) > 2 * steps
    inwards = _inwards(box, x, steps, xp)
    return xp.where(central, steps, inwards), xp.where(central, -steps, 2 * inwards)


def along_each_axis(function: Function, steps: Array) -> Array:
    # A loop, not vmap: black boxes behind `pure_callback` often have no batching rule.
    axes = jnp.arange(steps.size)
    return lax.map(lambda i: function(jnp.where(axes == i, steps, 0)), axes)


def over(rises: Array, runs: Array) -> Array:
    """Divide each row by its run. A parameter that cannot move gets zero."""
    runs = runs.reshape(runs.shape + (1,) * (rises.ndim - runs.ndim))
    return jnp.where(runs == 0, 0, rises / jnp.where(runs == 0, 1, runs))


def central(function: Function, x: Array, steps: Array, box: Box | None = None) -> Array:
    """The derivative in each parameter, along the first axis, to second order in the step."""
    if box is None:
        return over(along_each_axis(lambda h: function(x + h) - function(x - h), steps), 2 * steps)
    centre, (a, b) = function(x), two_offsets(box, x, steps)
    near, far = (along_each_axis(lambda h: function(x + h) - centre, c) for c in (a, b))
    return slope_of_parabola(near, far, a, b)


def with_derivative(function: Function) -> Callable[[Array, Array, Box | None], Array]:
    """A black box that `jax.vmap` can map, with central differences as its derivatives.

    It takes x, the parameters' least sizes, and the bounds that the steps must stay within.
    """

    @jax.custom_jvp
    def call(x: Array, typical: Array, box: Box | None) -> Array:
        return function(x)

    @call.defjvp
    def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        (x, *others), centre = primals, call(*primals)
        size = jnp.maximum(jnp.abs(x), others[0])
        steps = exact_steps(x, step(float(jnp.finfo(x.dtype).eps), size, 2))
        a, b = lax.stop_gradient(two_offsets(others[1], x, steps))
        near, far = (jax.vmap(lambda h: call(x + h, *others) - centre)(jnp.diag(c)) for c in (a, b))
        return centre, jnp.tensordot(tangents[0], slope_of_parabola(near, far, a, b), 1)

    return call


def slope_of_parabola(near: Array, far: Array, a: Array, b: Array) -> Array:
    """At zero, from its rises over the steps `a` and `b`."""
    near, far = over(near, a), over(far, b)
    return near + over(near - far, over(b - a, a))


def forward_hessian(
    gradient: Function, x: Array, at_x: Array, steps: Array, box: Box | None = None
) -> Array:
    """The symmetrised forward-difference Jacobian of `gradient`, which is `at_x` at `x`."""
    steps = one_sided(box, x, steps)
    rows = over(along_each_axis(lambda h: gradient(x + h) - at_x, steps), steps)
    rows = rows if box is None else jnp.where(steps[:, None] == 0, rows.T, rows)
    return (rows + rows.T) / 2


def directional_difference(
    gradient: Function, x: Array, at_x: Array, steps: Array, box: Box | None, v: Array
) -> Array:
    """The Hessian times `v`, moving no parameter by more than its step."""
    signed = one_sided(box, x, steps)
    stretch = lax.stop_gradient(jnp.max(jnp.abs(over(v, signed))))
    stretch = jnp.where(stretch > 0, stretch, 1)
    if box is None:
        return (gradient(x + v / stretch) - at_x) * stretch
    # The part of `v` that could leave the box is differenced backwards.
    parts = jnp.stack([jnp.where(sign * v * jnp.sign(signed) > 0, sign * v, 0) for sign in (1, -1)])
    forwards, backwards = lax.map(lambda part: gradient(x + part / stretch), parts)
    return (forwards - backwards) * stretch
