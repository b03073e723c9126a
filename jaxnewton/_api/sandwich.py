"""`sandwich`: errors that hold although the model of the noise is wrong."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxnewton._inputs.constants import split_constants
from jaxnewton._inputs.layout import Layout
from jaxnewton._inputs.tables import is_table
from jaxnewton._results import rank
from jaxnewton._results.formulas import bound_sides, diagonal, flatten, product
from jaxnewton._results.result import Result
from jaxnewton._results.rows import Sandwich, softened
from jaxnewton._results.standard_errors import check_fit
from jaxnewton._results.uncertainty import difference_steps, own_precision
from jaxnewton._status import Status
from jaxnewton._tracing.lift import Program, lift

# The sum of the rows must have its minimum within this many standard errors of the fit.
_SAME_MINIMUM = 0.1


def sandwich(
    fun: Callable[..., Any],
    fit: Result,
    args: Any = (),
    *,
    groups: Any = None,
    correction: bool = True,
) -> Result:
    """The same fit, with the sandwich covariance `H^-1 (sum of g g') H^-1` for its errors.

    Here g is the gradient of a row's loss, or of a group's, and H is the Hessian of all rows' sum.
    `standard_errors`, `covariance`, `summary` and `plot.curve` read the result. It works under
    `jit` and `vmap`. Outside them, a `fun` that JAX cannot trace is differenced.

    Args:
        fun: `fun(x, *args)` gives the loss of each row, in an array or a pytree. For a fit by
            `least_squares` or `curve_fit` it gives the residuals, divided by `sigma` if any, and
            the fit's own `where` and `loss` apply.
        fit: One fit.
        args: Further arguments of `fun`. Anything but a tuple counts as one.
        groups: A label for each row, or labels that broadcast to the rows. Rows with the same
            label may be correlated. By default each row is independent of the others.
        correction: Multiply by `G / (G - 1) * (N - 1) / (N - k)`, for G groups, N rows and k
            parameters. Without groups that is HC1, and `False` gives HC0.

    >>> y = np.array([0.0, 0.0, 1.0, 15.0])  # Too spread out for Poisson counts.
    >>> losses = lambda rate: rate - y * jnp.log(rate)
    >>> fit = jn.minimize(lambda rate: losses(rate).sum(), 1.0)
    >>> print(f"{jn.standard_errors(fit):.2f} {jn.standard_errors(jn.sandwich(losses, fit)):.2f}")
    1.00 3.67
    """
    if not callable(fun):
        raise TypeError(f"fun must be a function, not {fun!r}.")
    check_fit(fit)
    if np.ndim(fit.status):
        raise ValueError("fit is a batch of fits. Apply jax.vmap to sandwich.")
    fit, constants = split_constants(dataclasses.replace(fit, _sandwich=None))
    fun = constants.given_to(fun)
    args = args if isinstance(args, tuple) else (args,)
    # Traced in `curve_fit`'s float64, arrays that `fun` closes over would keep that type in JAX.
    may_trace = jax.dtypes.canonicalize_dtype(fit.fun.dtype) == fit.fun.dtype
    with own_precision(fit):
        scores, hess, shape = _derivatives(fun, fit, args, may_trace)
    names = "x", "status", "success", "active_mask", "_bounds"
    where = None if fit._rows is None else fit._rows.where
    arrays = (
        {name: getattr(fit, name) for name in names},
        scores,
        hess,
        _codes(groups, shape),
        where,
    )
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arrays))
    xp, arrays = (jnp, arrays) if is_traced else (np, jax.tree.map(np.asarray, arrays))
    with np.errstate(all="ignore"):
        covariance, count, is_minimum = _covariance(xp, correction, *arrays)
    if not is_traced and fit.success and not is_minimum:
        raise ValueError(
            "fit.x is not a minimum of the rows that fun gives, or their derivatives are not "
            "finite. Pass the same data and weights as in the fit, and share any penalty among the "
            "rows. For least_squares and curve_fit, fun gives the residuals."
        )
    found = Sandwich(covariance, None if groups is None else count)
    found = jax.device_put(found) if isinstance(fit.fun, jax.Array) else found
    return constants.restore_in(dataclasses.replace(fit, _sandwich=found))


def _covariance(
    xp: Any, correction: bool, fit: Any, scores: Any, hess: Any, codes: Any, where: Any
) -> tuple[Any, Any, Any]:
    """It, the count of groups, and whether the Newton step of the rows' sum is negligible."""
    held = bound_sides(xp, fit)[0] != 0
    inverse, k = rank.generalised_inverse(xp, hess, held, fit["status"] == int(Status.SINGULAR))
    scores = xp.where(held, 0, scores)
    influence = product(xp, scores, inverse)
    terms = xp.sum(xp.where(held, 0, diagonal(xp, hess)) * flatten(xp, fit["x"], ()) ** 2)
    allowed = _SAME_MINIMUM**2 * xp.sum(influence * scores) + np.finfo(hess.dtype).eps * terms
    is_minimum = xp.sum(influence.sum(0) * scores.sum(0)) <= allowed
    kept = xp.ones(len(scores), bool) if where is None else flatten(xp, where, ())
    rows = count = kept.sum(dtype=np.int32)
    if codes is not None:
        influence = _sum_by_group(xp, influence, codes)
        count = (_sum_by_group(xp, kept.astype(np.int32), codes) > 0).sum(dtype=np.int32)
    factor = count / (count - 1) * (rows - 1) / (rows - k) if correction else 1
    is_known = (is_minimum | ~fit["success"]) & (count > 1) & (rows > k)
    factor = xp.where(is_known, factor, xp.nan).astype(hess.dtype)
    return factor * product(xp, influence.T, influence), count, is_minimum


def _sum_by_group(xp: Any, values: Any, codes: Any) -> Any:
    if xp is jnp:
        return jnp.zeros_like(values).at[codes].add(values)
    totals = np.zeros_like(values)
    np.add.at(totals, codes, values)
    return totals


def _codes(groups: Any, shape: tuple[int, ...]) -> Any:
    """The number of each row's group."""
    if groups is None:
        return None
    if isinstance(groups, jax.core.Tracer):
        codes = jnp.unique(groups, return_inverse=True, size=groups.size)[1].reshape(groups.shape)
    else:
        labels = np.asarray(groups)
        if np.any(groups.isna() if hasattr(groups, "isna") else labels != labels):
            raise ValueError("groups has missing labels. Give those rows a label, or drop them.")
        distinct, numbers = np.unique(labels, return_inverse=True)
        if len(distinct) < 2:
            raise ValueError("groups must have at least two different labels.")
        codes = numbers.reshape(labels.shape)
    xp: Any = np if isinstance(codes, np.ndarray) else jnp
    try:
        return (
            codes.ravel()
            if codes.shape == (np.prod(shape),)
            else xp.broadcast_to(codes, shape).ravel()
        )
    except ValueError:
        raise ValueError(
            f"groups must have a label for each row, in shape {shape}, but has shape {codes.shape}."
        ) from None


def _derivatives(
    fun: Callable[..., Any], fit: Result, args: tuple[Any, ...], may_trace: bool
) -> tuple[Any, Any, tuple[int, ...]]:
    """The gradient of each row's loss, the Hessian of their sum, and the shape of the rows."""
    layout, shapes = Layout.of(fit.x), []

    def losses(xp: Any, x: Any, args: Any) -> Any:
        values = fun(layout.unflatten(x), *args)
        values = jax.tree.map(lambda a: np.asarray(a) if is_table(a) else a, values)
        leaves = jax.tree.leaves(values)
        flat = flatten(xp, leaves, ())
        shapes.append(np.shape(leaves[0]) if len(leaves) == 1 else flat.shape)
        if fit.residuals is not None:
            return (softened(xp, values, fit).reshape(-1, flat.size) ** 2).sum(0) / 2
        if flat.size < 2:
            raise ValueError("fun must return the loss of each row, and not their sum.")
        return flat.astype(x.dtype)

    is_traced = any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves((fit.x, args)))
    x = flatten(jnp, fit.x, ()) if is_traced else flatten(np, jax.device_get(fit.x), ())
    try:
        if may_trace or is_traced:
            program, params = lift(lambda x, args: [losses(jnp, x, args)], x, args, fun)
            found = _by_forward_mode(program, params, x)
            return found[0], found[1], shapes[-1]
    except Exception:  # NumPy, SciPy, or no forward mode. A mistake in `fun` raises again below.
        if is_traced:
            raise
    steps = difference_steps(fit)
    scores = lambda x: _central(lambda x: losses(np, x, args), x, steps)
    return scores(x), _central(lambda x: scores(x).sum(0), x, steps), shapes[-1]


@functools.partial(jax.jit, static_argnums=0)
@jax.debug_nans(False)
def _by_forward_mode(program: Program, params: tuple[Any, ...], x: Any) -> tuple[Any, Any]:
    """Unlike reverse mode, it keeps NaN in the data of a masked row out of the other rows."""
    scores = jax.jacfwd(lambda x: program(params, x)[0])
    column = lambda v: jax.jvp(lambda x: scores(x).sum(0), (x,), (v,))[1]
    return scores(x), jax.lax.map(column, jnp.eye(x.size, dtype=x.dtype))


def _central(function: Callable[[Any], Any], x: np.ndarray, steps: np.ndarray) -> np.ndarray:
    rises = [function(x + h) - function(x - h) for h in np.diag(steps)]
    return np.stack(rises, -1) / np.where(steps > 0, 2 * steps, np.inf).astype(x.dtype)
