"""A fit with shared parameters or errors in x, as the one sum of squares that it was.

Its result shows a batch of curves, or the parameters alone. A profile or a sandwich needs all the
unknowns again, in the vector z.
"""

import dataclasses
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxnewton._curvature.arrow import Arrow
from jaxnewton._curve_fit.errors_in_x import ShiftedPoints
from jaxnewton._curve_fit.points import ONE_CURVE
from jaxnewton._curve_fit.sharing import SharedParameters
from jaxnewton._results.formulas import namespace
from jaxnewton._results.result import Result
from jaxnewton._results.rows import softened


def is_joint(fit: Result) -> bool:
    return fit._joint is not None or fit.fitted_x is not None


def as_one_fit(fit: Result, caller: str) -> Result:
    """With one status. If parameters are shared, x and the rows keep the batch's axes."""
    joint, batch = fit._joint, np.shape(fit.status)
    if joint is not None and batch[len(batch) - len(joint.shape) :] != joint.shape:
        raise ValueError(
            f"fit is a part of a fit with shared parameters, whose batch has shape {joint.shape}. "
            f"Pass {caller} the whole, with a fun that returns the residuals of every member."
        )
    if len(batch) > (len(joint.shape) if joint else 0):
        raise ValueError(f"fit is a batch of fits. Apply jax.vmap to {caller}.")
    if is_joint(fit) and fit.residuals is None:
        raise ValueError(f"fit has dropped its rows, which {caller} needs. Pass full_output=True.")
    if joint is None:
        return fit
    fitted = (fit._rows.count > 0).ravel().argmax()
    one = jax.tree.map(lambda a: a.reshape(-1, *a.shape[len(batch) :])[fitted], fit)
    return dataclasses.replace(
        fit,
        **{name: getattr(one, name) for name in ("status", "success", "dispersion")},
        fun=one._joint.fun,
        _rows=dataclasses.replace(fit._rows, loss_scale=one._rows.loss_scale),
        _joint=dataclasses.replace(one._joint, shape=()),
    )


def check_takes_x(fun: Callable[..., Any], args: tuple[Any, ...]) -> None:
    try:
        inspect.signature(fun).bind(None, None, *args)
    except TypeError:
        raise TypeError(
            "fit has errors in x, so fun must take the parameters and then the true xdata, as in "
            "lambda p, x: (f(x, *p) - ydata) / sigma."
        ) from None


class Unknowns(NamedTuple):
    """Of a result of `as_one_fit`. A `curve` is a member of the batch, or else the only one."""

    fit: Any
    form: SharedParameters | ShiftedPoints

    @classmethod
    def of(cls, fit: Any) -> "Unknowns":
        *batch, n = fit.x.shape
        if fit._joint is not None:
            return cls(fit, SharedParameters(math.prod(batch), n, fit._joint.shared, ONE_CURVE))
        points = fit.residuals.size
        arrow = Arrow(points, fit.fitted_x.size // points, n)
        return cls(fit, ShiftedPoints(arrow, fit.fitted_x.shape))

    @property
    def arrow(self) -> Arrow:
        return self.form.layout if isinstance(self.form, SharedParameters) else self.form.arrow

    @property
    def is_left_out(self) -> Any:
        """Shaped like x: the own parameters of a curve that has no rows."""
        shared = self.fit._joint.shared if self.fit._joint else ()
        is_own = ~np.isin(np.arange(self.fit.x.shape[-1]), shared)
        return (self.fit._rows.count == 0)[..., None] & np.broadcast_to(is_own, self.fit.x.shape)

    @property
    def order(self) -> np.ndarray:
        """The place of each parameter of a curve, where its own come before the shared ones."""
        if isinstance(self.form, SharedParameters):
            return np.argsort(self.form.order)
        return np.arange(self.arrow.shared)

    def pack(self, parameters: Any, shifts: Any) -> Any:
        """A vector like z, from an array like x and a number for the shifts."""
        is_shared = isinstance(self.form, SharedParameters)
        rows = parameters.reshape(-1, parameters.shape[-1]) if is_shared else parameters
        return self.form.pack(rows, shifts)

    def solution(self) -> Any:
        fit, xp = self.fit, namespace(self.fit.x)
        if isinstance(self.form, SharedParameters):
            return self.pack(xp.where(self.is_left_out & ~xp.isfinite(fit.x), 1, fit.x), 0)
        moves = xp.isfinite(fit.fitted_x) & (fit._rows.sigma_x > 0)
        shifts = (fit.fitted_x - fit._rows.x) / xp.where(moves, fit._rows.sigma_x, 1)
        shifts = xp.where(moves, shifts, 0).reshape(-1, self.arrow.members).T
        return self.arrow.join(xp, shifts, fit.x)

    def parameters(self, z: Any) -> Any:
        """A row for each curve."""
        if isinstance(self.form, SharedParameters):
            return self.form.unpack(z)
        return self.arrow.split(z)[1][None]

    def residuals(self, fun: Callable[..., Any], z: Any, args: tuple[Any, ...]) -> list[Any]:
        """The solver's, each with a row for each member of the arrow."""
        fit, members, shifts = self.fit, self.arrow.members, []
        if isinstance(self.form, SharedParameters):
            values = fun(self.parameters(z).reshape(fit.x.shape), *args)
        else:
            values = fun(*self.form.unpack(z, fit._rows.x, fit._rows.sigma_x), *args)
            shifts = [self.arrow.split(z)[0]]
        flat = softened(namespace(z), values, fit)
        return [*flat.reshape(-1, members, fit.residuals.size // members), *shifts]
