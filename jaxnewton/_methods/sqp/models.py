"""What is known at an iterate, and the two functions that the method lowers from there.

One is the Lagrangian. The other, while feasibility is being *restored*, is half the weighted sum of
squares of the constraints' misses.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnewton._curvature.squares import GRAM, SECOND_ORDER
from jaxnewton._problem.box import projected
from jaxnewton._problem.constraints import Linearised
from jaxnewton._problem.squares import SquaresSpec
from jaxnewton._problem.task import Task, all_finite
from jaxnewton._steps.subproblem import Model


class Local(NamedTuple):
    fun: Array
    gradient: Array
    # The objective's, as the evaluator stores it.
    hess: Array
    constraints: Linearised
    # Those that the constraints' curvature was taken with.
    multipliers: Array

    @property
    def is_squares(self) -> bool:
        return self.hess.ndim > 2

    def lagrangian_hessian(self, exact: Array | bool = True) -> Array:
        """Unless it is `exact`, a sum of squares has J'J alone."""
        return self.own_hessian(exact) + self.constraints.curvature

    def own_hessian(self, exact: Array | bool) -> Array:
        if not self.is_squares:
            return self.hess
        return self.hess[GRAM] + jnp.where(exact, self.hess[SECOND_ORDER], 0)

    def is_finite(self, task: Task, x: Array) -> tuple[Array, Array]:
        """Whether the objective's derivatives are, and whether the constraints' are."""
        c, slopes = self.constraints, projected(task.box, x, self.gradient)
        of_objective = all_finite(self.fun, slopes, jnp.sum(self.hess))
        return of_objective, all_finite(x, c.values, jnp.sum(c.jacobian) + jnp.sum(c.curvature))

    def tamed(self, is_on: Array) -> "Local":
        """Without the infinite curvature that a power such as `x**1.5` has on a bound."""
        touches = is_on[:, None] | is_on[None]
        tame = lambda h: jnp.where(jnp.broadcast_to(touches, h.shape) & ~jnp.isfinite(h), 0, h)
        constraints = self.constraints.without_idle_nans()
        constraints = constraints._replace(curvature=tame(constraints.curvature))
        return self._replace(hess=tame(self.hess), constraints=constraints)

    def without_multipliers(self) -> "Local":
        constraints = self.constraints._replace(
            curvature=jnp.zeros_like(self.constraints.curvature)
        )
        return self._replace(constraints=constraints, multipliers=jnp.zeros_like(self.multipliers))


def defers_second_order(task: Task) -> bool:
    return isinstance(task.spec, SquaresSpec) and task.spec.defers_second_order


def of_lagrangian(local: Local, exact: Array) -> Model:
    c, own = local.constraints, local.own_hessian(exact)
    slopes = jnp.where(jnp.isfinite(local.gradient), jnp.abs(local.gradient), 0)
    return Model(
        local.fun,
        local.gradient,
        own + c.curvature,
        jnp.abs(jnp.diagonal(own)) + jnp.abs(jnp.diagonal(c.curvature)),
        slopes + forces(c, local.multipliers),
        c.lower - c.values,
        c.upper - c.values,
    )


def of_violation(local: Local, weights: Array) -> Model:
    c, misses = local.constraints, local.constraints.misses()
    rows = jnp.where((misses != 0) | (c.lower == c.upper), weights, 0)[:, None] * c.jacobian
    gram, pulls = jnp.matmul(rows.T, rows, precision="highest"), weights * (weights * misses)
    return Model(
        violation(c, weights),
        -c.force(pulls),
        gram + c.curvature,
        jnp.diagonal(gram) + jnp.abs(jnp.diagonal(c.curvature)),
        forces(c, pulls),
        jnp.full_like(misses, -jnp.inf),
        jnp.full_like(misses, jnp.inf),
    )


def violation(constraints: Linearised, weights: Array) -> Array:
    return jnp.sum((weights * constraints.misses()) ** 2) / 2


def distance_weights(constraints: Linearised, size: Array) -> Array:
    """They make each miss a distance, in sizes of the parameters, whatever its units."""
    reach = jnp.sum(jnp.abs(constraints.jacobian) * size[None], axis=1)
    reach = jnp.maximum(reach, 1e-3 * jnp.abs(constraints.misses()))
    return 1 / jnp.where(reach > 0, reach, 1)


def forces(constraints: Linearised, multipliers: Array) -> Array:
    """The size of the terms in the gradient of `multipliers' c`."""
    return jnp.sum(jnp.abs(constraints.jacobian * multipliers[:, None]), axis=0)
