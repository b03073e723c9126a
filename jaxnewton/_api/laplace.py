"""The Laplace approximation of a marginal likelihood."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxnewton._api.minimize import minimize
from jaxnewton._curvature.dense import Dense
from jaxnewton._inputs.layout import as_arrays
from jaxnewton._methods.base import Method
from jaxnewton._mixed.in_blocks import MAX_DENSE, Integrand, integrate
from jaxnewton._mixed.joint import are_cheap, has_products
from jaxnewton._problem.constraint_forms import is_given
from jaxnewton._problem.objective import Objective, Params, trace_objective
from jaxnewton._results.result import Result
from jaxnewton._run.indices import check_indices
from jaxnewton._sparse.blocks import find_blocks
from jaxnewton._sparse.curvature import Sparse
from jaxnewton._sparse.extra import require_all
from jaxnewton._sparse.hessian import from_bcoo
from jaxnewton._sparse.pattern import Pattern
from jaxnewton._sparse.problem import detected_pattern, find_pattern
from jaxnewton._tracing.fingerprint import stable
from jaxnewton._tracing.mode import Mode


def laplace(
    fun: Callable[..., Any], u0: Any, args: Any = (), *, sparsity: Any = None, **options: Any
) -> tuple[Array, Result]:
    """Integrate `u` out of the joint negative log density `fun(u, *args)`.

    With `u*` the mode and `H` the Hessian there, the negative log marginal likelihood is about
    `fun(u*, *args) + logdet(H) / 2 - n * log(2 * pi) / 2`, and exactly that if `fun` is quadratic
    in `u`. Its gradient in `args`, and in what `fun` closes over, is exact. Higher derivatives
    need a dense Hessian or one in blocks; with any other, an outer `minimize` takes differences.

    Args:
        fun: The joint negative log density, with its normalising constants.
        u0: Where the search for the mode starts: any pytree of numbers.
        args: Further arguments of `fun`. Anything but a tuple counts as one.
        sparsity: As in `minimize`. `"auto"` with no other option has a fast path for a Hessian in
            blocks, as that of random intercepts or slopes is.
        **options: Any other option of `minimize` but `bounds` and `constraints`. The method must
            form the Hessian.

    Returns:
        The value, and the `Result` of the search for the mode. If that failed, the value is NaN,
        its gradient is zero, and the result says why.

    >>> value, res = jn.laplace(lambda u, scale: (u / scale) ** 2 / 2, 1.0, (3.0,))
    >>> print(f"{jnp.exp(-value):.3f}", f"{3 * (2 * jnp.pi) ** 0.5:.3f}")
    7.520 7.520
    """
    for name in ("bounds", "constraints"):
        if is_given(options.pop(name, None)):
            raise ValueError(
                f"laplace takes no {name}: the approximation needs a mode at which the gradient "
                f"vanishes. Transform u so that it is free (a logarithm, say), or put the {name} "
                "on the outer fit."
            )
    method = options.get("method")
    if isinstance(method, Method) and not method.forms_hessian:
        raise ValueError(
            f"laplace needs the Hessian, which {type(method).__name__} does not form. "
            "Use Newton, SmartSearch or FixedStep."
        )
    if not callable(fun):
        raise TypeError(f"fun must be a function, not {fun!r}.")
    args = args if isinstance(args, tuple) else (args,)
    u0, layout = as_arrays(u0, "u0")
    objective, params, _ = trace_objective(fun, u0, layout, args, options.get("has_aux", False))
    check_indices(objective.fun, params.fun, "fun")
    if not options and (integrand := _in_blocks(sparsity, objective, params)):
        found: tuple[Array, Result] = integrate(integrand, params.fun, u0)
        return found
    # Found ahead of the solve, since under `jit` the indices of the result's BCOO are traced.
    pattern = find_pattern(sparsity, objective, params)
    result = minimize(fun, u0, args, sparsity=pattern, **options)
    return _marginal(pattern, result.fun, result.hess, result.success), result


def _in_blocks(sparsity: Any, objective: Objective, params: Params) -> Integrand | None:
    is_auto = isinstance(sparsity, str) and sparsity == "auto"
    if not is_auto or Mode.current().plain or objective.varying_axes or not has_products(objective):
        return None
    pattern = detected_pattern(objective, params)
    blocks = find_blocks(pattern)
    if blocks is None or not are_cheap(blocks, objective):
        return None
    try:
        if pattern.n > MAX_DENSE:
            require_all()
    except ImportError:
        return Integrand(objective, pattern, None)
    return Integrand(objective, pattern, minimize)


@functools.partial(jax.jit, static_argnums=0)
@stable
def _marginal(pattern: Pattern | None, joint: Array, hess: Any, success: Array) -> Array:
    if pattern is None:
        logdet = Dense().logdet(hess)
    else:
        logdet = Sparse(pattern).logdet(from_bcoo(hess, pattern))
    value = joint + logdet / 2 - hess.shape[0] * math.log(2 * math.pi) / 2
    return jnp.where(success, value, jnp.nan)
