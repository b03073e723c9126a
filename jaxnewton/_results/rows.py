"""What a least-squares result remembers of its rows, for its errors, profiles and likelihood."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxnewton._problem import poisson
from jaxnewton._problem.losses import ROBUST
from jaxnewton._problem.objective import split_aux
from jaxnewton._results.formulas import flatten

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Rows:
    # How many real residuals count.
    count: Any
    # Which do, shaped like the residuals. `None` for all.
    where: Any = None
    loss_scale: Any = None
    # The sum of the logarithms of the errors by which `curve_fit` divided the residuals.
    log_sigma: Any = None
    loss: str = dataclasses.field(default="linear", metadata=_STATIC)
    # Those errors are absolute, so the dispersion is 1 and was not estimated.
    known_sigma: bool = dataclasses.field(default=False, metadata=_STATIC)
    # If `loss` is "poisson": the counts, 0 where left out; or in their place, the log-likelihood of
    # a model that equals them.
    counts: Any = None
    saturated: Any = None
    # With errors in x: the measured x and its errors, both shaped like the result's `fitted_x`.
    x: Any = None
    sigma_x: Any = None

    def lean(self) -> "Rows":
        """Without the arrays that are as large as the data."""
        large: Any = dict.fromkeys(("where", "counts", "x", "sigma_x"))
        return dataclasses.replace(self, **large, saturated=self.saturated_loglik())

    def saturated_loglik(self) -> Any:
        if self.counts is None:
            return self.saturated
        return poisson.saturated_loglik(self.counts, np.ndim(self.count))

    def options(self) -> dict[str, Any]:
        """The arguments with which `least_squares` treats the rows in the same way."""
        scale = 1.0 if self.loss_scale is None else self.loss_scale
        return {"where": self.where, "loss": self.loss, "loss_scale": scale}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Sandwich:
    covariance: Any
    # How many there are. `None` if the rows are independent.
    groups: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class JointFit:
    """What the members of a global fit have in common. Each has a copy of every number."""

    # The positions of the shared parameters, and the shape of the batch.
    shared: tuple[int, ...] = dataclasses.field(metadata=_STATIC)
    shape: tuple[int, ...] = dataclasses.field(metadata=_STATIC)
    fun: Any
    # The counts of the rows, of their degrees of freedom and of the parameters that a bound holds.
    count: Any
    freedom: Any
    held: Any

    def total(self, numbers: np.ndarray) -> Any:
        """The members' sum, for each of them. NaN if some have been picked from the batch."""
        if numbers.shape[-len(self.shape) :] != self.shape:
            return np.nan * numbers
        axes = tuple(range(-len(self.shape), 0))
        return np.broadcast_to(numbers.sum(axes, keepdims=True), numbers.shape)


def as_plain_squares(fun: Callable[..., Any], fit: Any, has_aux: bool) -> tuple[Any, Any]:
    """A Poisson fit and its `model - counts`, as `least_squares` would have had them."""
    rows = fit._rows
    zeros = ~poisson.is_nonzero(rows.counts) & (True if rows.where is None else rows.where)
    value = fit.fun + poisson.OFFSET * zeros.sum().astype(fit.fun.dtype)

    def residuals(*args: Any) -> Any:
        gaps, aux = split_aux(fun(*args), has_aux, "fun")
        found = softened(jnp, gaps, fit).reshape(rows.counts.shape)
        return (found, aux) if has_aux else found

    plain = dataclasses.replace(rows, loss="linear", counts=None)
    return residuals, dataclasses.replace(fit, fun=value, _rows=plain)


def softened(xp: Any, residuals: Any, fit: Any) -> Any:
    """The vector whose half sum of squares is `fun`: masked, real then imaginary, with its loss.

    For counts, `residuals` are the model less the counts, and the sum is above `fun` by a constant.
    """
    flat, rows = flatten(xp, residuals, ()), fit._rows
    if flat.size != (size := sum(map(np.size, jax.tree.leaves(fit.residuals)))):
        raise ValueError(f"fun must return the fit's {size:,} residuals, but gave {flat.size:,}.")
    if rows is not None and rows.counts is not None:
        counts = flatten(xp, rows.counts, ()).astype(flat.dtype)
        flat = poisson.residuals(xp, flat + counts, counts)
    if rows is not None and rows.where is not None:
        flat = xp.where(flatten(xp, rows.where, ()), flat, 0)
    flat = xp.concatenate([flat.real, flat.imag]) if np.iscomplexobj(flat) else flat
    if rows is None or rows.loss_scale is None:
        return flat
    return flat * xp.sqrt(ROBUST[rows.loss].ratio(xp, (flat / rows.loss_scale) ** 2))
