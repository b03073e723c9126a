"""A joint density with its random effects integrated out, for a search over its parameters."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnewton._curvature.dense import Dense
from jaxnewton._front import prepare
from jaxnewton._methods.mode import Mode, certify, find_mode
from jaxnewton._problem.layout import Layout
from jaxnewton._problem.objective import Objective, Params, trace_objective
from jaxnewton._problem.problem import Problem
from jaxnewton._sparse import Pattern
from jaxnewton._sparse.curvature import Sparse
from jaxnewton._sparse.extra import require_all
from jaxnewton._sparse.problem import find_pattern
from jaxnewton._status import Status
from jaxnewton._tracing.fingerprint import stable
from jaxnewton._tracing.walk import largest_array

# With so few effects, and so few numbers in their products, a dense fit is over before a sparse
# one is set up.
_FEW, _LITTLE_WORK = 100, 2**20
# Beyond this many, a dense fit is too slow to fall back on unasked.
_NEVER_DENSE = 2000
# A Hessian with more than this share of its entries gains nothing from being sparse.
_FULL = 0.5


class Evaluation(NamedTuple):
    """The negative log marginal likelihood at `theta`, and the search for the mode there."""

    value: Array
    gradient: Array
    mode: Mode
    # Of the random effects, given `theta`.
    variances: Array


@dataclasses.dataclass(frozen=True)
class Integral:
    """The static half of a model. `theta` is flat, and goes among the objective's arrays."""

    objective: Objective
    theta_at: tuple[int, ...]
    pattern: Pattern | None

    @classmethod
    def trace(
        cls,
        joint: Callable[..., Any],
        theta_layout: Layout,
        u0: Any,
        layout: Layout,
        args: tuple[Any, ...],
        sparsity: Any,
    ) -> tuple["Integral", list[Any]]:
        """The integral, and the arrays that it reads, with `None` in the place of `theta`."""
        found = []

        def of_mode(u: Any, theta: Array, *args: Any) -> Any:
            return joint(u, theta_layout.unflatten(theta), *args)

        # Traced, `theta` cannot be taken for fixed data.
        def trace(theta: Array) -> None:
            objective, params, _ = trace_objective(of_mode, u0, layout, (theta, *args), False)
            arrays = [None if array is theta else array for array in params.fun]
            theta_at = tuple(i for i, array in enumerate(arrays) if array is None)
            pattern = _choose_pattern(sparsity, objective, params)
            found.append((cls(objective, theta_at, pattern), arrays))

        jax.eval_shape(trace, jax.ShapeDtypeStruct((theta_layout.n,), theta_layout.dtype))
        return found[0]

    @property
    def curvature(self) -> Dense | Sparse:
        return Dense() if self.pattern is None else Sparse(self.pattern)

    def problem(self, arrays: list[Any], theta: Array) -> Problem:
        params = Params(tuple(theta if i in self.theta_at else a for i, a in enumerate(arrays)))
        recipe, _ = prepare.make_recipe(self.objective, params, (), None, None, self.pattern)
        return recipe.bind(params)


@functools.partial(jax.jit, static_argnums=0)
@stable
def evaluate(integral: Integral, arrays: list[Any], theta: Array, start: Array) -> Evaluation:
    """As `laplace` and its gradient, with the mode's derivative worked out by hand.

    That compiles faster, and yields the term that corrects the value for an inexact mode.
    """
    problem, curvature = integral.problem(arrays, theta), integral.curvature
    mode = find_mode(problem, curvature, start)
    if isinstance(curvature, Sparse):
        logdet, weights = jax.value_and_grad(curvature.logdet)(mode.hess)
    else:
        logdet, weights = curvature.logdet(mode.hess), curvature.inverse(mode.hess)
    variances = curvature.diagonal(weights)

    def half_logdet(u: Array, theta: Array) -> Array:
        """To first order."""
        problem = integral.problem(arrays, theta)
        return jnp.sum(weights * problem.hessian(u, problem.gradient(u))) / 2

    by_mode, by_theta = jax.grad(half_logdet, (0, 1))(mode.x, theta)
    adjoint = weights @ by_mode if integral.pattern is None else curvature.solve(mode.hess, by_mode)

    def lagrangian(theta: Array) -> Array:
        value, gradient = integral.problem(arrays, theta).value_and_gradient(mode.x)
        return value - jnp.sum(adjoint * gradient)

    drift = -jnp.sum(adjoint * mode.jac)
    mode = certify(problem, mode, jnp.max(variances * curvature.diagonal(mode.hess)), drift)
    value = mode.fun + (logdet - start.size * math.log(2 * math.pi)) / 2 + drift
    value, gradient = (
        jnp.where(mode.status == int(Status.CONVERGED), a, jnp.nan).astype(theta.dtype)
        for a in (value, by_theta + jax.grad(lagrangian)(theta))
    )
    return Evaluation(value, gradient, mode, variances)


@functools.partial(jax.jit, static_argnums=0)
@stable
def sensitivity(
    integral: Integral, arrays: list[Any], theta: Array, mode: Mode
) -> tuple[Array, Array]:
    """The mode's derivative in each entry of `theta`; and whether the pattern misses entries."""
    cross = jax.jacfwd(lambda theta: integral.problem(arrays, theta).gradient(mode.x))(theta)
    slopes = integral.curvature.factor_solve(mode.hess, jnp.zeros_like(mode.x), -cross.T)[0]
    missed = integral.problem(arrays, theta).misses_entries(mode.x, mode.jac, mode.hess)
    return slopes, jnp.asarray(missed)


def _choose_pattern(sparsity: Any, objective: Objective, params: Params) -> Pattern | None:
    n = objective.layout.n
    if not (isinstance(sparsity, str) and sparsity == "auto"):
        return find_pattern(sparsity, objective, params)
    if n <= _FEW and n * largest_array(objective.fun.jaxpr) <= _LITTLE_WORK:
        return None
    try:
        require_all()
        pattern = find_pattern(sparsity, objective, params)
    except (ImportError, TypeError, ValueError) as error:
        if n > _NEVER_DENSE:
            raise
        if n > _FEW:
            warnings.warn(
                f"The {n:,} random effects get a dense Hessian, which may be far slower. {error} "
                "Pass sparsity=None to silence this.",
                stacklevel=2,
            )
        return None
    assert pattern is not None
    return None if n <= _NEVER_DENSE and pattern.size > _FULL * n * (n + 1) / 2 else pattern
