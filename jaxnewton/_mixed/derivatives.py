"""The derivatives of a joint density that the Laplace approximation needs, at one `theta`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnewton._curvature.dense import Dense
from jaxnewton._mixed.joint import Joint
from jaxnewton._problem.problem import Problem, ProblemSpec, Route
from jaxnewton._problem.quotients import jvp_of_derivative
from jaxnewton._run import prepare
from jaxnewton._sparse.blocks import Blocks
from jaxnewton._sparse.curvature import Sparse

# The log-determinant, its gradient in the stored Hessian, and the function `v -> H^-1 v`.
Inverse = tuple[Array, Array, Callable[[Array], Array]]


class InBlocks:
    """Each derivative is traced once, from the one before, and a loop runs over the products."""

    def __init__(
        self, joint: Joint, arrays: list[Any], blocks: Blocks, theta: Array, unroll: int = 1
    ) -> None:
        self.storage, self._theta, self._is_unrolled = blocks, theta, blocks.products <= unroll
        self.least_curvature = ProblemSpec(
            joint.objective, Route.REVERSE, Route.FORWARD
        ).zero_curvature
        once = functools.partial(jax.jit, inline=True)
        self._value = lambda u, theta: joint.objective.fun(joint.params(arrays, theta).fun, u)[0]
        self._first = once(jax.value_and_grad(self._value, (0, 1)))
        # The change in both gradients as u moves along v.
        self._second = once(
            lambda u, v: jvp_of_derivative(lambda u: self._first(u, theta)[1], u, v)[1]
        )

    def value(self, x: Array) -> Array:
        return self._value(x, self._theta)

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        value, (gradient, _) = self._first(x, self._theta)
        return value, gradient

    def hessian(self, x: Array, gradient: Array) -> Array:
        product = lambda colour: self._second(x, self.storage.seed(colour, x.dtype))[0]
        if self._is_unrolled:
            return jnp.stack([product(colour) for colour in range(self.storage.products)])
        products: Array = lax.map(product, lax.iota(np.int32, self.storage.products))
        return products

    def solve(self, hess: Array, v: Array) -> Array:
        return self.storage.solve(self.storage.factorise(hess), v)

    def invert(self, hess: Array) -> Inverse:
        factor = self.storage.factorise(hess)
        logdet, weights = self.storage.logdet_and_gradient(factor)
        return logdet, weights, functools.partial(self.storage.solve, factor)

    def of_hessian(self, u: Array, weights: Array) -> tuple[Array, Array]:
        """The gradients in u and in theta of `sum(weights * hessian)`."""

        def add(totals: Any, product: tuple[Array, Array]) -> tuple[Any, None]:
            seed = self.storage.seed(product[0], u.dtype)
            terms = jvp_of_derivative(lambda u: self._second(u, seed), u, product[1])[1]
            return jax.tree.map(lax.add, totals, terms), None

        zeros = jnp.zeros_like(u), jnp.zeros_like(self._theta)
        return lax.scan(add, zeros, (lax.iota(np.int32, len(weights)), weights))[0]

    def of_lagrangian(self, u: Array, adjoint: Array) -> Array:
        """The gradient in theta of `value - adjoint @ gradient`."""
        gradient: Array = self._first(u, self._theta)[1][1] - self._second(u, adjoint)[1]
        return gradient

    def cross(self, u: Array, direction: Array) -> Array:
        """The change in the gradient in u as theta moves."""
        change: Array = jax.jvp(lambda t: self._first(u, t)[1][0], (self._theta,), (direction,))[1]
        return change

    def misses_entries(self, x: Array, gradient: Array, hess: Array) -> Array | bool:
        return False


class InMatrix:
    """The same for a large dense or sparse Hessian, by whichever route the joint allows."""

    def __init__(self, joint: Joint, arrays: list[Any], theta: Array) -> None:
        self._joint, self._arrays, self._theta = joint, arrays, theta
        self.storage: Dense | Sparse = Dense() if joint.pattern is None else Sparse(joint.pattern)
        here, self.solve = self._at(theta), self.storage.solve
        self.least_curvature = here.spec.zero_curvature
        self.value, self.value_and_gradient = here.value, here.value_and_gradient
        self.hessian, self.misses_entries = here.hessian, here.misses_entries

    def _at(self, theta: Array) -> Problem:
        joint, params = self._joint, self._joint.params(self._arrays, theta)
        return prepare.make_spec(joint.objective, params, (), None, None, joint.pattern)[0].bind(
            params
        )

    def invert(self, hess: Array) -> Inverse:
        storage = self.storage
        if isinstance(storage, Sparse):
            logdet, weights = jax.value_and_grad(storage.logdet)(hess)
            return logdet, weights, lambda v: storage.solve_indefinite(hess, v)[0]
        inverse = storage.inverse(hess)
        return storage.logdet(hess), inverse, lambda v: inverse @ v

    def of_hessian(self, u: Array, weights: Array) -> tuple[Array, Array]:
        def weighted(u: Array, theta: Array) -> Array:
            problem = self._at(theta)
            return jnp.sum(weights * problem.hessian(u, problem.gradient(u)))

        gradients: tuple[Array, Array] = jax.grad(weighted, (0, 1))(u, self._theta)
        return gradients

    def of_lagrangian(self, u: Array, adjoint: Array) -> Array:
        def lagrangian(theta: Array) -> Array:
            value, gradient = self._at(theta).value_and_gradient(u)
            return value - jnp.sum(adjoint * gradient)

        gradient: Array = jax.grad(lagrangian)(self._theta)
        return gradient

    def cross(self, u: Array, direction: Array) -> Array:
        change: Array = jax.jvp(lambda t: self._at(t).gradient(u), (self._theta,), (direction,))[1]
        return change


Density = InBlocks | InMatrix


def density_at(joint: Joint, arrays: list[Any], blocks: Blocks | None, theta: Array) -> Density:
    if blocks is None:
        return InMatrix(joint, arrays, theta)
    return InBlocks(joint, arrays, blocks, theta)
