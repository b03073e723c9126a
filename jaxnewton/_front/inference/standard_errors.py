"""`standard_errors`: from a result's curvature to an error for each parameter."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnewton._front.inference import variances
from jaxnewton._front.result import Result
from jaxnewton._problem.layout import Layout, as_arrays
from jaxnewton._status import Status

# A runaway has levelled off once doubling a parameter would change f by under this share.
_LEVELLED = 1e-3


def standard_errors(
    fit: Result, of: Callable[[Any], Any] | None = None, *, dispersion: Any = None
) -> Any:
    """The standard errors of a fit, shaped like `fit.x`. For one fit or a batch, also under `jit`.

    They are the roots of the diagonal of `dispersion * inverse(fit.hess)`. So from `minimize` they
    are right if `fun` is a negative log-likelihood.

    A fixed parameter has error 0, and one that a bound holds has NaN. If the fit ended on a flat
    direction (`SINGULAR`, or a `NO_MINIMUM` that has levelled off), what the data do determine
    keeps its error, and the rest is NaN. After any other failure all are NaN.

    Args:
        fit: A result that has a Hessian.
        of: A function of one fit's `x`. The errors are then those of its result, by the delta
            method, and have its shape.
        dispersion: By default `fit.dispersion` if there is one, and otherwise 1. Pass 1 if the
            residuals are already divided by known errors.

    >>> fit = jn.minimize(lambda log_rate: 4 * jnp.exp(log_rate) - 16 * log_rate, 0.0)
    >>> print(f"{jn.standard_errors(fit):.2f} {jn.standard_errors(fit, of=jnp.exp):.2f}")
    0.25 1.00
    """
    if not isinstance(fit, Result):
        raise TypeError(f"fit must be a jaxnewton.Result, not a {type(fit).__name__}.")
    if not (of is None or callable(of)):
        raise TypeError(f"of must be a function of the parameters or None, not {of!r}.")
    if fit.hess is None:
        raise ValueError(
            "fit has no Hessian, because NewtonCG, BFGS and DFP form none. Finish with the default "
            "method, as in minimize(fun, fit.x, args), and pass that result."
        )
    if dispersion is None:
        dispersion = 1 if fit.dispersion is None else fit.dispersion
    else:
        _check_dispersion(dispersion, np.shape(fit.status))
    # The search for flat directions is skipped where the statuses are known to have none.
    flat = (Status.SINGULAR, Status.NO_MINIMUM)
    may_be_flat = isinstance(fit.status, jax.core.Tracer) or bool(np.isin(fit.status, flat).any())
    errors = functools.partial(_of_member, of, may_be_flat)
    for _ in np.shape(fit.status):
        errors = jax.vmap(errors)
    fields = {name: getattr(fit, name) for name in _FIELDS}
    if fit.hess_inv is None:
        # A BCOO's own shape goes stale when `jax.tree.map` picks or stacks members.
        fields["hess"] = fit.hess.data, fit.hess.indices
    return errors(fields, jnp.broadcast_to(jnp.asarray(dispersion), np.shape(fit.status)))


_FIELDS = "x fun jac hess hess_inv status success active_mask _suspects _bounds".split()


def _check_dispersion(dispersion: Any, batch: tuple[int, ...]) -> None:
    is_traced = isinstance(dispersion, jax.core.Tracer)
    values = dispersion if is_traced else np.asarray(dispersion)
    if values.dtype.kind not in "iuf" or (not is_traced and np.any(values < 0)):
        raise ValueError(f"dispersion must be a number, at least 0, but is {dispersion!r}.")
    if values.shape not in ((), batch):
        raise ValueError(
            f"dispersion must be one number, or one for each fit (shape {batch}), but has shape "
            f"{values.shape}. For errors that differ between points, divide the residuals by them."
        )


def _of_member(
    of: Callable[[Any], Any] | None, may_be_flat: bool, fit: dict[str, Any], dispersion: Array
) -> Any:
    _, layout = as_arrays(fit["x"], "fit.x", join_lists=False)
    if of is None:
        return _errors(layout, layout, may_be_flat, fit, None, dispersion)
    shapes: list[Layout] = []

    def flat_of(x: Array) -> Array:
        values, shape = as_arrays(of(layout.unflatten(x)), "The result of `of`")
        shapes.append(shape)
        return shape.flatten(values).astype(layout.dtype)

    x = layout.flatten(fit["x"])
    outputs = jax.eval_shape(flat_of, x).size
    rows = (jax.jacrev if outputs <= layout.n else jax.jacfwd)(flat_of)(x)
    return _errors(layout, shapes[0], may_be_flat, fit, rows, dispersion)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
@jax.debug_nans(False)  # NaN is the error of what the data do not determine.
def _errors(
    layout: Layout,
    shape: Layout,
    may_be_flat: bool,
    fit: dict[str, Any],
    rows: Array | None,
    dispersion: Array,
) -> Any:
    """`rows` are the gradients of the quantities, or `None` for the parameters themselves."""
    none = jnp.zeros(layout.n, bool)
    held = none if fit["active_mask"] is None else layout.flatten(fit["active_mask"]) != 0
    fixed = none if fit["_bounds"] is None else jnp.equal(*fit["_bounds"])
    suspects = none if fit["_suspects"] is None else fit["_suspects"] != 0
    leverage = jnp.where(held, 0, layout.flatten(fit["jac"]) * layout.flatten(fit["x"]))
    levelled = jnp.max(jnp.abs(leverage)) <= _LEVELLED * (jnp.abs(fit["fun"]) + 1)
    status = fit["status"]
    flat = (status == int(Status.SINGULAR)) | ((status == int(Status.NO_MINIMUM)) & levelled)

    query = variances.Query(rows, held, suspects, flat if may_be_flat else None)
    if fit["hess_inv"] is None:
        values, indices = fit["hess"]
        variance = variances.from_sparse(values, indices, query)
    else:
        variance = variances.from_dense(fit["hess"], fit["hess_inv"], query)
    unknown = ~(fit["success"] | flat) | query.depends_on(held & ~fixed)
    if rows is None:
        unknown |= suspects
    is_exact = ~query.depends_on(~fixed)
    # The inner select keeps the root's infinite slope at zero out of a gradient.
    error = jnp.sqrt(jnp.where(is_exact | unknown, 1, variance * dispersion.astype(layout.dtype)))
    error = jnp.where(is_exact & (fit["success"] | flat), 0, jnp.where(unknown, jnp.nan, error))
    return shape.unflatten(error)
