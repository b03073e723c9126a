"""What a solve returns."""

import dataclasses
from typing import Any

import jax
from jax import Array

from jaxnewton._inputs.constants import split_constants
from jaxnewton._inputs.names import with_names
from jaxnewton._methods.watch import History
from jaxnewton._results import display, messages


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of a solve: a pytree, so under `jax.vmap` every field gains a leading axis.

    Attributes:
        x: The solution, or the last good point. Shaped like `x0`.
        fun: The objective at `x`.
        jac: The gradient at `x`, shaped like `x0`.
        hess: The Hessian over the flattened `x`. A BCOO if sparse; `None` if the method forms none.
            With `constraints`, that of the Lagrangian.
        hess_inv: Its inverse, NaN unless it is positive definite, and zero for held parameters.
            For `DFP` and `BFGS`, their estimate. `None` if sparse or matrix-free. With
            `constraints`, the inverse among the moves that keep the active ones.
        nit: Steps taken.
        nfev: Evaluations of the objective.
        njev: Evaluations of the gradient.
        nhev: Evaluations of the Hessian, or of Hessian-vector products if the method forms none.
        status: A `Status` value, as an integer array.
        success: A convergence rule was met, at a certified strict minimum.
        aux: The objective's second output at `x`, with `has_aux=True`.
        history: With `history=True`: `x`, `fun`, `grad_norm`, `shift` and `step_length`, each with
            `maxiter + 1` rows. Row 0 is the start, and rows after `nit` are NaN.
        active_mask: With `bounds`, shaped like `x0`: -1 where the lower bound holds the parameter
            (or it is fixed), 1 where the upper does, and 0 where it is free.
        residuals: From `least_squares`, the residuals at `x`, and 0 for those left out.
        dispersion: From `least_squares`, their sum of squares over their degrees of freedom.
            With a robust loss, the factor that turns `hess_inv` into the covariance.
        fitted_x: From `curve_fit` with `sigma_x`, the estimates of the true `xdata`, and NaN for
            the points left out.
        multipliers: With `constraints`, the derivative of `fun` in each one's active side: positive
            at a lower side, negative at an upper, and 0 if it is inactive. Shaped like its values.
        violation: With `constraints`, the largest amount by which one is missed.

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
    active_mask: Any = None
    residuals: Any = None
    dispersion: Array | None = None
    # For each entry of the flattened x, the `Course` by which it takes part in a failure.
    _suspects: Array | None = None
    # The lower and the upper bounds of the flattened x, as two rows.
    _bounds: Array | None = None
    # `Rows`: how the residuals enter `fun`, unless that is as a plain sum of all their squares.
    _rows: Any = None
    # From `curve_fit` or a pandas Series, the names of the entries of x.
    _names: Any = dataclasses.field(default=None, metadata={"static": True})
    # The function that was called, if its arguments are not those of `minimize`.
    _caller: str | None = dataclasses.field(default=None, metadata={"static": True})
    # From `minimize_marginal`, the `Wording` of its messages.
    _marginal: Any = None
    # From `sandwich`, the covariance that takes the place of `dispersion * hess_inv`.
    _sandwich: Any = None
    # The solve met a finite value whose derivatives were not.
    _met_nan: Array | None = None
    fitted_x: Any = None
    # From `curve_fit` with shared parameters, the `JointFit`.
    _joint: Any = None
    multipliers: Any = None
    violation: Array | None = None
    # With constraints, a `Binding`.
    _binding: Any = None

    @property
    def message(self) -> str:
        """What happened and what to try; for a batch, a line for each status. Not under `jit`."""
        return with_names(messages.message(split_constants(self)[0]), self._names)

    def __repr__(self) -> str:
        return display.as_text(split_constants(self)[0])

    def _repr_html_(self) -> str | None:
        return display.as_html(split_constants(self)[0])
