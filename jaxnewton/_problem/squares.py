"""Half a sum of squares: its residuals, their Jacobian J, and the two parts of its Hessian."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnewton._curvature.squares import Squares
from jaxnewton._problem import differences
from jaxnewton._problem.box import Box
from jaxnewton._problem.objective import Params
from jaxnewton._problem.problem import ROUNDINGS, Problem, ProblemSpec, Route
from jaxnewton._problem.quotients import jvp_of_derivative
from jaxnewton._tracing.types import like, rarely


@dataclasses.dataclass(frozen=True)
class SquaresSpec(ProblemSpec):
    """`objective.fun` returns the flat residuals after the value, and `objective.jac` returns J."""

    jacobian: Route
    # The second-order term costs several Jacobians, so it is asked for only where it matters.
    defers_second_order: bool = dataclasses.field(default=False, kw_only=True)
    # The sum is a deviance, so the information is its whole Hessian, and not J'J.
    is_likelihood: bool = dataclasses.field(default=False, kw_only=True)

    @property
    def curvature(self) -> Squares:
        return Squares(self.plain, self.least_curvature, self.is_likelihood)

    @property
    def gradient_error(self) -> Any:
        """A black box gets forward differences, except where the second-order term is asked for."""
        is_forward = self.is_black_box and self.jacobian is Route.DIFFERENCES
        return self.precision**0.5 if is_forward else super().gradient_error

    @property
    def least_curvature(self) -> Any:
        """The square of the least singular value that the final J's own error could not produce."""
        return super().gradient_error ** 1.6

    @property
    def least_gain(self) -> float:
        """A black box with 100 rows ends within 1e-4 standard errors of its minimum."""
        return float(self.objective.eps**0.6) if self.is_black_box else super().least_gain

    def value_noise(self, magnitude: Array, terms: Array) -> Array:
        """What cancels does so in the residuals, before they are squared."""
        in_residuals = ROUNDINGS * self.precision * jnp.sqrt(terms)
        in_sum = ROUNDINGS * self.objective.eps * magnitude
        noise: Array = in_sum + in_residuals * (jnp.sqrt(2 * magnitude) + in_residuals)
        return noise

    def decrement_noise(self, magnitude: Array, terms: Array, curvature: Array | float) -> Array:
        """Rounding in the residuals, unlike that in J, is not magnified by ill-conditioning."""
        in_jacobian = (ROUNDINGS * self.gradient_error) ** 2 * magnitude / curvature
        noise: Array = (ROUNDINGS * self.precision) ** 2 * terms + in_jacobian
        return noise

    def by_differences(self) -> "SquaresSpec":
        route = Route.DIFFERENCES
        return dataclasses.replace(self, gradient=route, hessian=route, jacobian=route)

    def bind(self, params: Params, typical: Array | None = None, box: Box | None = None) -> Problem:
        return SquaresProblem(self, params, typical, box)


@dataclasses.dataclass(frozen=True, eq=False)
class SquaresProblem(Problem):
    spec: SquaresSpec

    def residuals(self, x: Array) -> Array:
        return self.spec.objective.fun(self.params.fun, x)[1]

    def columns(self, x: Array) -> Array:
        """The transpose of J."""
        objective, route = self.spec.objective, self.spec.jacobian
        if objective.jac is not None:
            return objective.jac(self.params.jac, x)[0].T
        if route is Route.FORWARD:
            return self._on_unit_vectors(lambda v: jax.jvp(self.residuals, (x,), (v,))[1], x)
        if route is Route.REVERSE:
            residuals, pull_back = jax.vjp(self.residuals, x)
            return differences.along_each_axis(
                lambda w: pull_back(w)[0], jnp.ones_like(residuals)
            ).T
        steps = self._steps(x, objective.eps, 2)
        return differences.central(self.residuals, x, steps, self.box)

    def jacobian(self, x: Array) -> Array:
        """J, as `curvature.factor` takes it."""
        return self.columns(x).T

    def pull(self, x: Array, weights: Array) -> Array:
        """`J' weights`."""
        if self.spec.gradient is Route.REVERSE:
            residuals, pull_back = jax.vjp(self.residuals, x)
            pulled: Array = pull_back(like(residuals, weights))[0]
            return pulled
        return jnp.sum(self.columns(x) * weights[None], axis=1)

    def pullback(self, x: Array, iterate: Array) -> Array:
        """The iterate's J' times the residuals at x."""
        return self.pull(iterate, self.residuals(x))

    def gradient(self, x: Array) -> Array:
        if self.spec.gradient is Route.REVERSE:
            return super().gradient(x)
        return self.pull(x, self.residuals(x))

    def second_order(self, x: Array, gradient: Array) -> Array:
        """The residuals' Hessians, summed with the residuals as weights."""
        weights = self.residuals(x)
        weighted = _Weighted(
            self.spec, self.params, self.typical, self.box, lambda x: self.pull(x, weights)
        )
        return weighted.hessian(x, gradient)

    def moments(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        """J'J and the second-order term."""
        columns = self.columns(x)
        return jnp.matmul(columns, columns.T, precision="highest"), self.second_order(x, gradient)

    def hessian(self, x: Array, gradient: Array) -> Array:
        """The stack that `Squares` works on."""
        return self._stack(x, *self.moments(x, gradient))

    def all_derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        spec = self.spec
        routes = spec.gradient, spec.jacobian, spec.hessian
        if routes != (Route.REVERSE, Route.FORWARD, Route.FORWARD):
            fun, jac = self.value_and_gradient(x)
            return fun, jac, self.hessian(x, jac)

        def with_value(x: Array) -> tuple[Array, Array]:
            fun, residuals, *_ = spec.objective.fun(self.params.fun, x)
            return residuals, fun

        def with_slope(x: Array) -> tuple[Array, Array, Array]:
            residuals, pull_back, fun = jax.vjp(with_value, x, has_aux=True)
            return fun, residuals, pull_back(lax.stop_gradient(residuals))[0]

        along = lambda v: jvp_of_derivative(with_slope, x, like(x, v))
        (fun, _, jac), (_, columns, rest) = self._on_unit_vectors(along, x)
        gram = jnp.matmul(columns, columns.T, precision="highest")
        return fun[0], jac[0], self._stack(x, gram, rest)

    def _stack(self, x: Array, gram: Array, rest: Array) -> Array:
        curvature = self.spec.curvature
        fixed = type(self)(self.spec, *lax.stop_gradient((self.params, self.typical, self.box)))
        factorise = lambda: curvature.factor(fixed.jacobian(lax.stop_gradient(x)))
        needed = self._needs_factor(lax.stop_gradient(gram))
        return jnp.stack([gram, rest, rarely(needed, factorise, jnp.zeros_like(gram))])

    def _needs_factor(self, gram: Array) -> Array:
        return self.spec.curvature.needs_factor(gram)


@dataclasses.dataclass(frozen=True, eq=False)
class _Weighted(Problem):
    """The residuals summed with constant weights, known by its gradient."""

    slope: Callable[[Array], Array]

    def gradient(self, x: Array) -> Array:
        return self.slope(x)
