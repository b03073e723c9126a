"""The Laplace approximation of a marginal likelihood."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxnewton._curvature.dense import Dense
from jaxnewton._front.minimize import minimize
from jaxnewton._front.result import Result


def laplace(
    fun: Callable[..., Any], u0: Any, args: Any = (), **options: Any
) -> tuple[Array, Result]:
    """Integrate `u` out of the joint negative log density `fun(u, *args)`."""
    result = minimize(fun, u0, args, **options)
    n = result.hess.shape[0]
    value = result.fun + Dense().logdet(result.hess) / 2 - n * math.log(2 * math.pi) / 2
    return jnp.where(result.success, value, jnp.nan), result
