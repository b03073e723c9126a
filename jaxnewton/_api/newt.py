"""The R-style interface: `newt` and `Hfd`."""

import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnewton._api.minimize import minimize
from jaxnewton._inputs import checks
from jaxnewton._inputs.layout import as_arrays
from jaxnewton._methods.newton import Newton
from jaxnewton._problem import differences
from jaxnewton._problem.objective import flatten_gradient
from jaxnewton._run.prepare import FixedDifferences
from jaxnewton._status import Status

# R's defaults, which suit float64 only.
_TOL = 1e-8
_EPS = 1e-6
_NOT_DEFINITE = "The final Hessian is not positive definite. "


class NewtResult(NamedTuple):
    f: Array
    theta: Any
    iter: Array
    g: Any
    Hi: Array | None
    status: Array


def newt(
    theta: Any,
    func: Callable[..., Any],
    grad: Callable[..., Any] | None = None,
    hess: Callable[..., Any] | None = None,
    *args: Any,
    tol: float = _TOL,
    fscale: float = 1,
    maxit: int = 100,
    max_half: int = 200,
    eps: float = _EPS,
    **kwargs: Any,
) -> NewtResult:
    """Minimise `func(theta, *args, **kwargs)` by Newton's method, with R's names and manners.

    Autodiff supplies `grad` and `hess` if both are missing. With `grad` alone, the Hessian is that
    of `Hfd` with step `eps`. In float32 the default `tol` and `eps` become those of `minimize`.

    Returns `f`, `theta`, `iter`, `g`, `Hi` (the inverse Hessian, NaN unless positive definite) and
    `status`. Called eagerly, it raises `ValueError` if anything is not finite at the start, and
    gives a `RuntimeWarning` for any other failure. When traced, only `status` tells.

    >>> def rosenbrock(theta, k):
    ...     return k * (theta[1] - theta[0] ** 2) ** 2 + (1 - theta[0]) ** 2
    >>> print(jn.newt([3.0, 5.0], rosenbrock, k=3).theta.round(4))
    [1. 1.]
    """
    if not callable(func):
        raise TypeError(f"func must be a function, not {func!r}.")
    checks.optional_callable("grad", grad)
    checks.optional_callable("hess", hess)
    eps = checks.real("eps", eps, positive=True)
    if not checks.is_traced_scalar("maxit", maxit):
        checks.count("maxit", maxit)
    theta, layout = as_arrays(theta, "theta")
    coarse = np.dtype("float32") in layout.dtypes

    def forward(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda theta, args, kwargs: function(theta, *args, **kwargs)

    differenced = "fd" if coarse and eps == _EPS else FixedDifferences(eps)
    result = minimize(
        forward(func),
        theta,
        (args, kwargs),
        method=Newton(max_half),
        jac=None if grad is None else forward(grad),
        hess=forward(hess) if hess is not None else None if grad is None else differenced,
        tol=None if isinstance(tol, float) and tol == _TOL else tol,
        fscale=fscale,
        maxiter=maxit,
    )
    if not isinstance(result.status, jax.core.Tracer):
        _report(Status(int(result.status)), result.message, result.hess_inv)
    return NewtResult(result.fun, result.x, result.nit, result.jac, result.hess_inv, result.status)


def _report(status: Status, message: str, inverse: Any) -> None:
    message = re.sub(r"\bx(?=\[| (can|grows|falls|is)\b)", "theta", message)
    if status is Status.NONFINITE_START:
        advice = message.replace('pass jac="fd", or ', "")
        raise ValueError(advice.replace("x0", "the initial theta"))
    if status is Status.CONVERGED:
        return
    definite = isinstance(inverse, jax.core.Tracer) or np.all(np.isfinite(inverse))
    text = message.replace("maxiter", "maxit").replace("jac", "grad")
    warnings.warn(text if definite else _NOT_DEFINITE + text, RuntimeWarning, stacklevel=3)


def Hfd(
    theta: Any, grad: Callable[..., Any], eps: float = _EPS, *args: Any, **kwargs: Any
) -> Array:
    """The Hessian by forward differences of `grad(theta, *args, **kwargs)`, symmetrised.

    Row i is `(grad(theta + eps * e_i) - grad(theta)) / eps`, over the flattened `theta`. In float32
    the default `eps` gives way to `3.5e-4 * max(|theta_i|, 1)`.

    >>> print(jn.Hfd([1.0, 2.0], lambda theta: 3 * theta).round(2))
    [[3. 0.]
     [0. 3.]]
    """
    if not callable(grad):
        raise TypeError(f"grad must be a function, not {grad!r}.")
    eps = checks.real("eps", eps, positive=True)
    theta, layout = as_arrays(theta, "theta")
    x = layout.flatten(theta)

    def gradient(x: Array) -> Array:
        return flatten_gradient(grad(layout.unflatten(x), *args, **kwargs), layout)

    step: float | Array = eps
    if np.dtype("float32") in layout.dtypes and eps == _EPS:
        step = float(np.finfo(np.float32).eps) ** 0.5 * jnp.maximum(jnp.abs(x), 1)
    return differences.forward_hessian(gradient, x, gradient(x), differences.fixed_steps(x, step))
