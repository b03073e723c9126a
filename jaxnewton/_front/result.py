"""What a solve returns."""

import dataclasses
from typing import Any

import jax
from jax import Array

from jaxnewton._front import display
from jaxnewton._methods.watch import History


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of `minimize`: a pytree, so under `jax.vmap` every field gains a leading axis.

    Attributes:
        x: The solution, or the last good point. Shaped like `x0`.
        fun: The objective at `x`.
        jac: The gradient at `x`, shaped like `x0`.
        hess: The Hessian over the flattened `x`. A BCOO if sparse; `None` if the method forms none.
        hess_inv: Its inverse, NaN unless it is positive definite. For `DFP` and `BFGS`, their
            estimate. `None` if sparse or matrix-free.
        nit: Steps taken.
        nfev: Evaluations of the objective.
        njev: Evaluations of the gradient.
        nhev: Evaluations of the Hessian, or of Hessian-vector products if the method forms none.
        status: A `Status` value, as an integer array.
        success: A convergence rule was met, and the Hessian there is positive definite.
        aux: The objective's second output at `x`, with `has_aux=True`.
        history: With `history=True`: `x`, `fun`, `grad_norm`, `shift` and `step_length`, each with
            `maxiter + 1` rows. Row 0 is the start, and rows after `nit` are NaN.

    >>> res = jn.minimize(lambda x: (x - 2) ** 2, 0.0)
    >>> print(res.x, res.hess_inv, res.message[:9])
    2.0 [[0.5]] Converged
    """

    x: Any
    fun: Array
    jac: Any
    hess: Any
    hess_inv: Array | None
    nit: Array
    nfev: Array
    njev: Array
    nhev: Array
    status: Array
    success: Array
    aux: Any
    history: History | None

    @property
    def message(self) -> str:
        """What happened and what to try; for a batch, a line for each status. Not under `jit`."""
        return display.message(self.status)

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str | None:
        return display.as_html(self)
