"""`sandwich`: errors that hold although the model of the noise is wrong."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxnewton._api.joint_fit import Unknowns, as_one_fit, check_takes_x, is_joint
from jaxnewton._curvature.arrow import Arrow
from jaxnewton._inputs.constants import split_constants
from jaxnewton._inputs.layout import Layout
from jaxnewton._inputs.tables import is_table
from jaxnewton._problem.constraint_forms import TracedConstraints
from jaxnewton._results.binding import constraints_of
from jaxnewton._results.formulas import bound_sides, flatten, is_on_host, namespace
from jaxnewton._results.result import Result
from jaxnewton._results.robust import Scores, robust_covariance
from jaxnewton._results.rows import Sandwich, softened
from jaxnewton._results.standard_errors import check_fit
from jaxnewton._results.uncertainty import difference_steps, own_precision
from jaxnewton._tracing.lift import Program, lift

# In units of `sigma_x`, as `difference_steps` are in standard errors.
_SHIFT_STEP = 0.01


def sandwich(
    fun: Callable[..., Any],
    fit: Result,
    args: Any = (),
    *,
    groups: Any = None,
    correction: bool = True,
    constraints: Any = None,
) -> Result:
    """The same fit, with the sandwich covariance `H^-1 (sum of g g') H^-1` for its errors.

    Here g is the gradient of a row's loss, or of a group's, and H is the Hessian of all rows' sum.
    `standard_errors`, `covariance`, `summary` and `plot.curve` read the result. It works under
    `jit` and `vmap`. Outside them, a `fun` that JAX cannot trace is differenced.

    Args:
        fun: `fun(x, *args)` gives the loss of each row, in an array or a pytree. For a fit by
            `least_squares` or `curve_fit` it gives the residuals, divided by `sigma` if any, and
            the fit's own `where` and `loss` apply. After `sigma_x`, it takes the true `xdata` as
            its second argument.
        fit: One fit, or a whole batch with `shared`.
        args: Further arguments of `fun`. Anything but a tuple counts as one.
        groups: A label for each row, or labels that broadcast to the rows. Rows with the same
            label may be correlated. By default each row is independent of the others.
        correction: Multiply by `G / (G - 1) * (N - 1) / (N - k)`, for G groups, N rows and k
            parameters. Without groups that is HC1, and `False` gives HC0.
        constraints: Those of the fit, if it no longer holds them, as after pickling.

    >>> y = np.array([0.0, 0.0, 1.0, 15.0])  # Too spread out for Poisson counts.
    >>> losses = lambda rate: rate - y * jnp.log(rate)
    >>> fit = jn.minimize(lambda rate: losses(rate).sum(), 1.0)
    >>> print(f"{jn.standard_errors(fit):.2f} {jn.standard_errors(jn.sandwich(losses, fit)):.2f}")
    1.00 3.67
    """
    if not callable(fun):
        raise TypeError(f"fun must be a function, not {fun!r}.")
    check_fit(fit)
    whole, constants = split_constants(dataclasses.replace(fit, _sandwich=None))
    fit, fun = as_one_fit(whole, "sandwich"), constants.given_to(fun)
    args = args if isinstance(args, tuple) else (args,)
    if fit.fitted_x is not None:
        check_takes_x(fun, args)
    # Traced in `curve_fit`'s float64, arrays that `fun` closes over would keep that type in JAX.
    may_trace = jax.dtypes.canonicalize_dtype(fit.fun.dtype) == fit.fun.dtype
    with own_precision(fit):
        rows = _joint_rows(fun, whole, fit) if is_joint(fit) else _plain_rows(fun, fit)
        scores, hess = _derivatives(rows, fun, args, may_trace)
        if stated := constraints_of(fit, constraints, Layout.of(fit.x), None, constants):
            hess = hess + _curvature_of(stated, fit, scores.sum((0, 1)))[None]
    where = None if fit._rows is None else fit._rows.where
    arrays = Scores(
        scores,
        hess,
        rows.arrow.spread(namespace(rows.z), rows.z),
        rows.arrow.spread(namespace(rows.held), rows.held),
        None if where is None else flatten(namespace(rows.z), where, ()),
        _codes(groups, rows.shapes[-1]),
        fit.status,
        fit.success,
        fit._binding and dataclasses.replace(fit._binding, params=None),
    )
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arrays))
    xp, arrays = (jnp, arrays) if is_traced else (np, jax.tree.map(np.asarray, arrays))
    with np.errstate(all="ignore"):
        covariance, count, is_minimum = robust_covariance(
            xp, arrays, rows.arrow.width, fit.fitted_x is None, correction
        )
    if not is_traced and fit.success and not is_minimum:
        raise ValueError(
            "fit.x is not a minimum of the rows that fun gives, or their derivatives are not "
            "finite. Pass the same data and weights as in the fit, and share any penalty among the "
            "rows. For least_squares and curve_fit, fun gives the residuals."
        )
    batch, n = np.shape(whole.status), len(rows.order)
    covariance = xp.broadcast_to(covariance, (math.prod(batch), n, n))
    covariance = covariance[:, rows.order[:, None], rows.order].reshape(*batch, n, n)
    found = Sandwich(covariance, None if groups is None else xp.broadcast_to(count, batch))
    found = jax.device_put(found) if isinstance(fit.fun, jax.Array) else found
    return constants.restore_in(dataclasses.replace(whole, _sandwich=found))


class _Rows(NamedTuple):
    """A fit as an arrow. An ordinary one has one member, all of whose parameters are shared."""

    arrow: Arrow
    z: Any
    held: Any
    # From `xp`, z and the `args`: the loss of each member's rows.
    losses: Callable[[Any, Any, Any], Any]
    # The steps for differences.
    steps: Callable[[], np.ndarray]
    # The last is the shape in which `fun` returns the rows.
    shapes: list[tuple[int, ...]]
    # The place of each of the fit's parameters among those of a member.
    order: np.ndarray


def _plain_rows(fun: Callable[..., Any], fit: Result) -> _Rows:
    layout, shapes = Layout.of(fit.x), []

    def losses(xp: Any, x: Any, args: Any) -> Any:
        values = fun(layout.unflatten(x), *args)
        values = jax.tree.map(lambda a: np.asarray(a) if is_table(a) else a, values)
        leaves = jax.tree.leaves(values)
        flat = flatten(xp, leaves, ())
        shapes.append(np.shape(leaves[0]) if len(leaves) == 1 else flat.shape)
        if fit.residuals is not None:
            return (softened(xp, values, fit).reshape(-1, 1, flat.size) ** 2).sum(0) / 2
        if flat.size < 2:
            raise ValueError("fun must return the loss of each row, and not their sum.")
        return flat.astype(x.dtype)[None]

    fit = _on_host(fit)
    xp = namespace(fit.fun)
    x, held = flatten(xp, fit.x, ()), bound_sides(xp, vars(fit))[0] != 0
    steps = functools.partial(difference_steps, fit)
    return _Rows(Arrow(1, 0, layout.n), x, held, losses, steps, shapes, np.arange(layout.n))


def _joint_rows(fun: Callable[..., Any], whole: Result, fit: Result) -> _Rows:
    """With errors in x, a row is a point: its loss includes that of its shifts."""
    unknowns = Unknowns.of(fit := _on_host(fit))
    held = unknowns.is_left_out | (False if fit.active_mask is None else fit.active_mask != 0)

    def losses(xp: Any, z: Any, args: Any) -> Any:
        parts = [part * part / 2 for part in unknowns.residuals(fun, z, args)]
        return sum(parts if fit._joint else (part.sum(1, keepdims=True) for part in parts))

    def steps() -> np.ndarray:
        z, sizes = unknowns.solution(), np.nan_to_num(difference_steps(whole))
        if fit._joint:  # The members must agree on a shared step, though some are left out.
            shared, rows = list(fit._joint.shared), sizes.reshape(-1, sizes.shape[-1])
            rows[:, shared] = rows[fit._rows.count.argmax(), shared]
        return np.asarray((z + unknowns.pack(sizes, _SHIFT_STEP)) - z)

    z, held, shapes = unknowns.solution(), unknowns.pack(held, False), [fit.residuals.shape]
    return _Rows(unknowns.arrow, z, held, losses, steps, shapes, unknowns.order)


def _on_host(fit: Result) -> Result:
    return jax.device_get(fit) if all(map(is_on_host, jax.tree.leaves(fit))) else fit


def _curvature_of(stated: TracedConstraints, fit: Result, gradient: Any) -> Any:
    """What they add to the Hessian of the rows' sum, which may be a multiple of `fun`."""
    if fit._binding is None or fit._binding.values.size != stated.constraints.count:
        raise ValueError("constraints must be those with which fit was found.")
    x, multipliers, jac = (flatten(jnp, tree, ()) for tree in (fit.x, fit.multipliers, fit.jac))
    size = jnp.sum(jac * jac)
    multiple = jnp.sum(gradient * jac) / jnp.where(size > 0, size, 1)
    return stated.constraints.linearise(stated.params, x, multiple * multipliers).curvature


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
    rows: _Rows, fun: Callable[..., Any], args: tuple[Any, ...], may_trace: bool
) -> tuple[Any, Any]:
    """For each member, the gradient of each row's loss and the Hessian of their sum."""
    arrow, z = rows.arrow, rows.z
    is_traced = any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves((z, args)))
    try:
        if may_trace or is_traced:
            program, params = lift(lambda z, args: [rows.losses(jnp, z, args)], z, args, fun)
            return _by_forward_mode(program, arrow, params, z)
    except Exception:  # NumPy, SciPy, or no forward mode. A mistake in `fun` raises again below.
        if is_traced:
            raise
    steps, z = rows.steps(), np.asarray(z)
    moves = steps * arrow.seed(np, np.eye(arrow.size, dtype=z.dtype))
    runs = arrow.spread(np, np.where(steps > 0, 2 * steps, np.inf).astype(z.dtype))[:, None]
    central = lambda f, z: np.stack([f(z + h) - f(z - h) for h in moves], -1) / runs
    scores = functools.partial(central, lambda z: rows.losses(np, z, args))
    return scores(z), central(lambda z: scores(z).sum(1), z)


@functools.partial(jax.jit, static_argnums=(0, 1))
@jax.debug_nans(False)
def _by_forward_mode(
    program: Program, arrow: Arrow, params: tuple[Any, ...], z: Any
) -> tuple[Any, Any]:
    """Unlike reverse mode, it keeps NaN in the data of a masked row out of the other rows."""
    scores = jax.jacfwd(lambda step: program(params, z + arrow.seed(jnp, step))[0])
    zero = jnp.zeros(arrow.size, z.dtype)
    column = lambda v: jax.jvp(lambda step: scores(step).sum(1), (zero,), (v,))[1]
    return scores(zero), jax.lax.map(column, jnp.eye(arrow.size, dtype=z.dtype)).swapaxes(0, 1)
