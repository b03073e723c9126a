"""Small Hessians, factorised by the interpreter."""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array

from jaxnewton._cpu.ldl import FactorSolve
from jaxnewton._cpu.operation import perform
from jaxnewton._cpu.orthogonal import triangular_factor
from jaxnewton._cpu.storage import Storage
from jaxnewton._curvature.base import Curvature
from jaxnewton._curvature.small import Small
from jaxnewton._curvature.squares import Squares


def tuned_curvature(curvature: Curvature, on_nodes: bool) -> Curvature:
    if type(curvature) is Squares and type(curvature.plain) is Small:
        return (_InArithmetic if on_nodes else Squares)(_Factorised(on_nodes), curvature.least)
    return _Factorised(on_nodes) if type(curvature) is Small else curvature


@dataclasses.dataclass(frozen=True)
class _Factorised(Small):
    on_nodes: bool

    def factor_solve(self, h: Array, shift: Array, rhs: Array) -> tuple[Array, Array]:
        solved, pivots = perform(FactorSolve(self.on_nodes), h, shift, rhs)
        return solved, pivots


class _InArithmetic(Squares):
    """Calls no library."""

    def factor(self, matrix: Array) -> Array:
        return triangular_factor(matrix.T)[0]

    def inverse_factor(self, matrix: Array) -> Array:
        return triangular_factor(matrix.T)[1]

    def product(self, *matrices: Array) -> Array:
        return functools.reduce(lambda a, b: jnp.sum(a[:, :, None] * b[None], axis=1), matrices)


@dataclasses.dataclass(frozen=True)
class Compact(Small):
    """For the loop alone: a Hessian as the vector of its stored entries."""

    storage: Storage

    def diagonal(self, h: Array) -> Array:
        return h[: len(self.storage.places)]

    def restrict(self, h: Array, free: Array) -> Array:
        rows, columns = self.storage.stored
        return jnp.where(free[rows] & free[columns], h, (rows == columns).astype(h.dtype))

    def factor_solve(self, h: Array, shift: Array, rhs: Array) -> tuple[Array, Array]:
        solved, pivots = perform(FactorSolve(True, self.storage), h, shift, rhs)
        return solved, pivots

    def solve_indefinite(self, h: Array, b: Array) -> tuple[Array, Array]:
        return Small().solve_indefinite(self.storage.matrix(h), b)
