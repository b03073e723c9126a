"""What the methods may ask of a Hessian, whatever its storage."""

from typing import Any, Protocol

from jax import Array


class _Matrix(Protocol):
    """Numerical trouble never raises: it shows as NaN or as a pivot that is not positive."""

    def empty(self, x: Array) -> Array:
        """Zeros, in the storage of a Hessian at `x`."""

    def times(self, h: Array, v: Array) -> Array: ...

    def diagonal(self, h: Array) -> Array: ...

    def restrict(self, h: Array, free: Array) -> Array:
        """H with the identity's rows and columns for the parameters that are not `free`."""

    def factor_solve(self, h: Array, shift: Array, rhs: Array) -> tuple[Array, Array]:
        """Solve `H + diag(shift)` for each row of `rhs`; also return the D of its LDL^T.

        The matrix is positive definite, and the solution valid, only if every pivot is positive.
        """

    def export(self, h: Array) -> Any:
        """The Hessian as a result shows it."""


class Storage(_Matrix, Protocol):
    """Of one matrix."""

    def masked(self, h: Array, rows: Array, columns: Array, identity: bool = False) -> Array:
        """H in these rows and columns. Elsewhere zeros, or the `identity`."""


class Curvature(_Matrix, Protocol):
    """Of a Hessian, which may be a sum of several matrices."""

    def solve(self, h: Array, b: Array) -> Array:
        """`H^-1 b` for a positive definite H, differentiable to any order."""
