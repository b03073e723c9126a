"""Derivatives of a mixed fit, by the implicit function theorem at both of its levels.

With p the arrays that the joint reads, g its gradient in u and G the marginal's gradient in theta,

    du = -H^-1 (dg/dtheta dtheta + dg/dp dp)        dtheta = -hess_inv (dG/dp) dp

As in `_run/implicit.py`, a held parameter moves with its bound, a failure has derivative zero, and
each rule calls its own function, so that JAX derives reverse mode and higher orders.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxnewton._inputs.layout import Layout
from jaxnewton._mixed.derivatives import density_at
from jaxnewton._mixed.integral import Data
from jaxnewton._mixed.joint import Joint
from jaxnewton._mixed.mode import find_mode
from jaxnewton._problem import differences
from jaxnewton._results.result import Result
from jaxnewton._status import Status


class _Moving(NamedTuple):
    """What has a derivative. `x` and `jac` are shaped like theta."""

    x: Any
    fun: Array
    jac: Any
    hess: Array
    hess_inv: Any
    mode: Array
    variances: Array
    slopes: Array


class _Fixed(NamedTuple):
    status: Array
    success: Array
    active_mask: Any
    offset: Array


def with_derivatives(joint: Joint, layout: Layout, data: Data, fit: Result) -> Result:
    """`fit` was found from `data` with its derivatives stopped."""
    gradient, mode, status, variances, slopes, offset = fit.aux
    moving = _Moving(fit.x, fit.fun, fit.jac, fit.hess, fit.hess_inv, mode, variances, slopes)
    fixed = _Fixed(fit.status, fit.success, fit.active_mask, offset)
    found = _attach(joint, layout, data, moving, fixed)
    aux = [gradient, found.mode, status, found.variances, found.slopes, offset]
    changes = {name: getattr(found, name) for name in ("x", "fun", "jac", "hess", "hess_inv")}
    return dataclasses.replace(fit, **changes, aux=aux)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _attach(joint: Joint, layout: Layout, data: Data, found: _Moving, fixed: _Fixed) -> _Moving:
    return found


def _attach_jvp(joint: Joint, layout: Layout, primals: Any, tangents: Any) -> Any:
    (data, _, fixed), found = primals, _attach(joint, layout, *primals)
    dp = {i: t for i, t in enumerate(tangents[0].arrays) if _is_moving(t)}
    dbox = [t if _is_moving(t) else jnp.zeros(layout.n, layout.dtype) for t in tangents[0].box]
    return found, _tangent(joint, layout, data, found, fixed, dp, dbox)


_attach.defjvp(_attach_jvp, symbolic_zeros=True)


@functools.partial(jax.jit, static_argnums=(0, 1))
@jax.debug_nans(False)
def _tangent(
    joint: Joint, layout: Layout, data: Data, fit: _Moving, fixed: _Fixed, dp: Any, dbox: Any
) -> _Moving:
    # Where the minimum is not unique, its value still has a derivative.
    has_value = fixed.success | (fixed.status == int(Status.SINGULAR))
    only = lambda tangent, wanted=fixed.success: jnp.where(wanted, tangent, 0)
    p = {i: jnp.where(has_value, data.arrays[i], lax.stop_gradient(data.arrays[i])) for i in dp}
    dp = {i: only(tangent, has_value) for i, tangent in dp.items()}
    theta, start = layout.flatten(fit.x) + fixed.offset, lax.stop_gradient(fit.mode)
    given = lambda p: data._replace(arrays=[p.get(i, a) for i, a in enumerate(data.arrays)])

    def value(theta: Array, p: Any) -> Array:
        u = _mode(joint, given(p)._replace(start=start), theta)
        density = density_at(joint, given(p).arrays, data.blocks, theta)
        fun, jac = density.value_and_gradient(u)
        logdet = density.storage.logdet(density.hessian(u, jac))
        return (fun + (logdet - u.size * math.log(2 * math.pi)) / 2).astype(theta.dtype)

    def effects(theta: Array, p: Any) -> tuple[Array, Array, Array]:
        mode = lambda theta: _mode(joint, given(p)._replace(start=start), theta)
        u, density = mode(theta), density_at(joint, given(p).arrays, data.blocks, theta)
        hess = density.hessian(u, density.value_and_gradient(u)[1])
        hess = hess if joint.pattern is None else lax.stop_gradient(hess)
        return u, density.storage.diagonal(density.invert(hess)[1]), jax.jacfwd(mode)(theta).T

    def by_differences(function: Callable[[Array, Any], Array]) -> Callable[[Array, Any], Array]:
        """The host's log-determinant has only one derivative, and that is needed for p."""
        errors = lax.rsqrt(jnp.abs(jnp.diagonal(fit.hess)))
        noise = joint.objective.eps * (jnp.abs(fit.fun) + 1)
        steps = differences.step(noise, jnp.where(jnp.isfinite(errors), errors, 1), 3)
        steps, each = differences.exact_steps(theta, steps), jax.checkpoint(function)
        box = lax.stop_gradient(data.box)
        return lambda theta, p: differences.central(lambda t: each(t, p), theta, steps, box)

    gradient = jax.grad(value) if joint.pattern is None else by_differences(value)
    hessian = jax.jacfwd(gradient) if joint.pattern is None else by_differences(gradient)
    # With a checkpoint, reverse mode computes only what is used.
    along = lambda function, dtheta: jax.jvp(jax.checkpoint(function), (theta, p), (dtheta, dp))[1]
    times = functools.partial(jnp.matmul, precision="highest")

    sides, slopes = layout.flatten(fixed.active_mask), layout.flatten(fit.jac)
    carried = only(jnp.where((sides > 0) | (slopes < 0), dbox[1], dbox[0]), sides != 0)
    inverse = only(fit.hess_inv)
    pull = only(along(gradient, carried), fixed.success & (sides == 0))
    dtheta = only(carried, has_value) - times(inverse, pull)
    dhess = along(hessian, dtheta)
    dhess = only((dhess + dhess.T) / 2)
    free = (sides == 0)[:, None] & (sides == 0)
    return _Moving(
        layout.unflatten(only(dtheta)),
        only(along(value, dtheta), has_value),
        layout.unflatten(only(along(gradient, dtheta))),
        dhess,
        -times(inverse, times(only(dhess, free), inverse)),
        *map(only, along(effects, dtheta)),
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _mode(joint: Joint, data: Data, theta: Array) -> Array:
    density = density_at(joint, data.arrays, data.blocks, theta)
    mode = find_mode(density, data.start, joint.objective.eps)
    return mode.x + mode.step


def _mode_jvp(joint: Joint, primals: tuple[Data, Array], tangents: Any) -> tuple[Array, Array]:
    (data, theta), u = primals, _mode(joint, *primals)
    inputs, changes = [*data.arrays, theta], [*tangents[0].arrays, tangents[1]]
    moving = {i: t for i, t in enumerate(changes) if _is_moving(t)}

    def gradient(moved: dict[int, Array]) -> Array:
        *arrays, theta = (moved.get(i, a) for i, a in enumerate(inputs))
        return density_at(joint, arrays, data.blocks, theta).value_and_gradient(u)[1]

    jac, pull = jax.jvp(gradient, ({i: inputs[i] for i in moving},), (moving,))
    density = density_at(joint, data.arrays, data.blocks, theta)
    return u, -density.solve(density.hessian(u, jac), pull)


_mode.defjvp(_mode_jvp, symbolic_zeros=True)


def _is_moving(tangent: Any) -> bool:
    is_zero = tangent is None or isinstance(tangent, SymbolicZero)
    return not is_zero and tangent.dtype != jax.dtypes.float0
