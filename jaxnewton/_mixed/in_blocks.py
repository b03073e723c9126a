"""`laplace` for a Hessian in blocks, which needs no call of the host. A sampler calls it often.

With u the mode, g the gradient in u, and p the arrays that the density reads,

    du = -H^-1 (dg/dp) dp        d logdet(H) = trace(H^-1 dH)

The rule for these calls the function itself, so JAX derives reverse mode and higher orders from it.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxnewton._mixed.derivatives import InBlocks
from jaxnewton._mixed.joint import Joint
from jaxnewton._mixed.mode import certify, find_mode
from jaxnewton._problem.objective import Objective
from jaxnewton._results.result import Result
from jaxnewton._sparse.blocks import Blocks, find_blocks
from jaxnewton._sparse.hessian import to_bcoo
from jaxnewton._sparse.pattern import Pattern
from jaxnewton._status import Status, is_success
from jaxnewton._tracing.fingerprint import stable
from jaxnewton._tracing.rules import keeping_rules
from jaxnewton._tracing.types import rarely

# The share by which the last Newton step may change a pivot. Towards a degenerate mode, as that of
# u**4, or one at infinity, as that of exp(u), it changes by 1/3 or more.
_STEADY = 0.1
# So many products are written out, and XLA then computes what they share only once.
_UNROLLED = 4
# Up to this many effects, `minimize` takes a dense Hessian. It is then one call of machine code.
MAX_DENSE = 128


@dataclasses.dataclass(frozen=True)
class Integrand:
    objective: Objective
    pattern: Pattern
    # `minimize`, for where the quick search finds no mode: it leaves saddles, and says what is
    # wrong. `None` without the packages that it needs.
    minimize: Callable[..., Result] | None

    @property
    def blocks(self) -> Blocks:
        blocks = find_blocks(self.pattern)
        assert blocks is not None
        return blocks

    def density(self, params: Any) -> InBlocks:
        nothing = jnp.zeros(0, self.objective.layout.dtype)
        return InBlocks(
            Joint(self.objective, (), None), list(params), self.blocks, nothing, _UNROLLED
        )

    def at(self, params: Any, u: Array) -> tuple[Array, Array, Array]:
        density = self.density(params)
        fun, jac = density.value_and_gradient(u)
        return fun, jac, density.hessian(u, jac)


class _Found(NamedTuple):
    value: Array
    x: Array
    fun: Array
    jac: Array
    hess: Array


class _Search(NamedTuple):
    status: Array
    nit: Array
    nfev: Array
    suspects: Array


@functools.partial(jax.jit, static_argnums=0)
@stable
@jax.debug_nans(False)  # NaN is the value where there is no mode.
def integrate(integrand: Integrand, params: tuple[Any, ...], u0: Any) -> tuple[Array, Result]:
    layout, pattern = integrand.objective.layout, integrand.pattern
    run = keeping_rules(_integrate, (0,))
    found, search = run(integrand, params, lax.stop_gradient(layout.flatten(u0)))
    return found.value, Result(
        x=layout.unflatten(found.x),
        fun=found.fun,
        jac=layout.unflatten(found.jac),
        hess=to_bcoo(integrand.blocks.on_pattern(found.hess, pattern), pattern),
        hess_inv=None,
        nit=search.nit,
        nfev=search.nfev,
        njev=search.nfev,
        nhev=search.nit + 1,
        status=search.status,
        success=is_success(search.status),
        aux=None,
        history=None,
        _suspects=search.suspects,
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _integrate(integrand: Integrand, params: Any, start: Array) -> tuple[_Found, _Search]:
    objective, blocks, density = integrand.objective, integrand.blocks, integrand.density(params)

    mode = find_mode(density, start, objective.eps, ahead=True)
    u, is_claimed = mode.x + mode.step, mode.status == int(Status.CONVERGED)
    search = _Search(mode.status, mode.nit + 1, mode.nfev + 1, jnp.zeros(u.size, np.int8))

    def thoroughly(minimize: Callable[..., Result]) -> tuple[Array, _Search]:
        fit = minimize(
            density.value, start, sparsity=None if u.size <= MAX_DENSE else integrand.pattern
        )
        return fit.x, _Search(fit.status, fit.nit, fit.nfev, jnp.asarray(fit._suspects))

    if integrand.minimize is not None:
        u, search = rarely(
            ~is_claimed, functools.partial(thoroughly, integrand.minimize), (u, search)
        )
    fun, jac, hess = integrand.at(params, u)
    logdet, weights, _ = density.invert(hess)
    inflation = jnp.max(blocks.diagonal(weights) * blocks.diagonal(hess))
    change = jnp.max(jnp.abs(blocks.pivots(hess) / blocks.pivots(mode.hess) - 1))
    certified = certify(mode, inflation * density.least_curvature, change <= _STEADY).status
    search = search._replace(status=jnp.where(is_claimed, certified, search.status))
    value = fun + (logdet - u.size * math.log(2 * math.pi)) / 2
    return _Found(jnp.where(is_success(search.status), value, jnp.nan), u, fun, jac, hess), search


def _integrate_jvp(integrand: Integrand, primals: Any, tangents: Any) -> Any:
    """A failure has derivative zero. Selects make it so, since a product would keep its NaN."""
    found, search = _integrate(integrand, *primals)
    params, success = primals[0], is_success(search.status)
    only = lambda tangent: jnp.where(success, tangent, 0)
    is_moving = lambda t: not isinstance(t, SymbolicZero) and t.dtype != jax.dtypes.float0
    dp = {i: only(t) for i, t in enumerate(tangents[0]) if is_moving(t)}
    p = {i: jnp.where(success, params[i], lax.stop_gradient(params[i])) for i in dp}
    at = lambda p, u: integrand.at([p.get(i, a) for i, a in enumerate(params)], u)

    _, weights, solve = integrand.density(params).invert(found.hess)
    du = -solve(jax.jvp(lambda p: at(p, found.x)[1], (p,), (dp,))[1])
    dfun, djac, dhess = jax.jvp(at, (p, found.x), (dp, du))[1]
    moved = _Found(dfun + jnp.sum(weights * dhess) / 2, du, dfun, djac, dhess)
    still = jax.tree.map(lambda a: SymbolicZero(jax.typeof(a).to_tangent_aval()), search)
    return (found, search), (jax.tree.map(only, moved), still)


_integrate.defjvp(_integrate_jvp, symbolic_zeros=True)
