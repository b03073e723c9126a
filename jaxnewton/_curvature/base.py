"""What the methods may ask of a Hessian, whatever its storage."""

from typing import Any, Protocol

from jax import Array


class Curvature(Protocol):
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

    def solve_indefinite(self, h: Array, b: Array) -> tuple[Array, Array]:
        """`H^-1 b` for any symmetric H, and whether H is singular."""

    def solve(self, h: Array, b: Array) -> Array:
        """`H^-1 b` for a positive definite H, differentiable to any order."""

    def logdet(self, h: Array) -> Array:
        """`log(det(H))`, differentiable. NaN unless H is positive definite."""

    def export(self, h: Array) -> Any:
        """The Hessian as a result shows it."""
