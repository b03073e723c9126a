"""General constraints `lower <= c(x) <= upper` as one program, and their derivatives."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnewton._inputs.layout import Layout
from jaxnewton._problem.box import Box
from jaxnewton._problem.quotients import jvp_of_derivative
from jaxnewton._tracing.lift import Program
from jaxnewton._tracing.types import like, unit_vectors


class Linearised(NamedTuple):
    """The constraints at a point. The Lagrangian is `f - multipliers' c`."""

    values: Array
    lower: Array
    upper: Array
    # A row for each constraint.
    jacobian: Array
    # The Hessian of `-multipliers' c`.
    curvature: Array

    def misses(self, step: Array | None = None) -> Array:
        """How far each must rise, or if negative fall; after `step`, by the linear model."""
        values = self.values if step is None else self.values + self.change(step)
        return Box(self.lower, self.upper).clip(values) - values

    def gaps(self, sides: Array) -> Array:
        """How far each is from its lower side if `sides` is 1, or its upper if -1; or its miss."""
        side = jnp.where(sides > 0, self.lower, self.upper)
        return jnp.abs(jnp.where(sides == 0, self.misses(), side - self.values))

    def without_idle_nans(self) -> "Linearised":
        """A constraint that is clear of its sides may lack a gradient, as `norm(x)` does at 0."""
        margin = float(jnp.finfo(self.values.dtype).eps) ** 0.5 * jnp.abs(self.values)
        is_clear = jnp.minimum(*(jnp.abs(self.values - side) for side in self[1:3])) > margin
        is_tamed = is_clear[:, None] & ~jnp.isfinite(self.jacobian)
        curvature = jnp.where(jnp.any(is_tamed) & ~jnp.isfinite(self.curvature), 0, self.curvature)
        return self._replace(jacobian=jnp.where(is_tamed, 0, self.jacobian), curvature=curvature)

    def change(self, step: Array) -> Array:
        return jnp.sum(self.jacobian * step[None], axis=1)

    def force(self, multipliers: Array) -> Array:
        """The gradient of `multipliers' c`."""
        return jnp.sum(self.jacobian * multipliers[:, None], axis=0)

    def terms(self, size: Array) -> Array:
        """The size of what may cancel in each value, for parameters of this size."""
        return jnp.abs(self.values) + jnp.sum(jnp.abs(self.jacobian) * size[None], axis=1)


@dataclasses.dataclass(frozen=True)
class Constraints:
    """`program` returns the `count` values, their lower sides and their upper sides."""

    program: Program
    count: int
    # Some of them are black boxes.
    by_differences: bool = False
    # The user's list of them, and what to call each.
    values: Layout | None = None
    names: tuple[str, ...] = ()

    def anonymous(self) -> "Constraints":
        """All that a method knows of them."""
        return Constraints(Program(None, None), self.count, self.by_differences)

    def jacobian_error(self, eps: float) -> float:
        return float(eps ** (2 / 3)) if self.by_differences else eps

    def blank(self, x: Array) -> Linearised:
        zeros = lambda *shape: jnp.zeros(shape, x.dtype)
        m, n = self.count, x.size
        return Linearised(zeros(m), zeros(m), zeros(m), zeros(m, n), zeros(n, n))

    def linearise(self, params: tuple[Any, ...], x: Array, multipliers: Array) -> Linearised:
        def with_slope(x: Array) -> tuple[Array, Array]:
            values, pull_back = jax.vjp(lambda x: self.program(params, x)[0], x)
            return values, pull_back(like(values, -multipliers))[0]

        along = lambda v: jvp_of_derivative(with_slope, x, like(x, v))[1]
        columns, curvature = jax.vmap(along)(unit_vectors(x))
        values, lower, upper = self.program(params, x)
        return Linearised(values, lower, upper, columns.T, curvature)
