"""From the fields of a fit to its errors or covariance, as far as the data determine them."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxnewton._inputs.layout import Layout, as_arrays
from jaxnewton._problem import differences
from jaxnewton._results import variances
from jaxnewton._results.binding import on_tangents
from jaxnewton._results.formulas import (
    bound_sides,
    flatten,
    free_slopes,
    is_on_host,
    product,
    work_out,
)
from jaxnewton._results.rank import either
from jaxnewton._status import Status
from jaxnewton._tracing.numpy_calls import call_with_stand_ins

# A runaway has levelled off once doubling a parameter would change f by under this share.
_LEVELLED = 1e-3
_FIELDS = (
    "x fun jac hess hess_inv status success active_mask _suspects _bounds _sandwich _binding"
).split()


def uncertainty(
    fit: Any, of: Callable[[Any], Any] | None = None, dispersion: Any = None, whole: bool = False
) -> Any:
    """The standard errors of a `Result`, or with `whole` its covariance matrix."""
    batch = np.shape(fit.status)
    fields = {name: getattr(fit, name) for name in _FIELDS}
    if fit.hess_inv is None:
        # A BCOO's own shape goes stale when `jax.tree.map` picks or stacks members.
        fields["hess"] = fit.hess.data, fit.hess.indices
    if dispersion is None:
        dispersion = 1 if fit.dispersion is None else fit.dispersion
    xp: Any = np if is_on_host(dispersion) and is_on_host(fit.status) else jnp
    dispersion = xp.broadcast_to(dispersion, batch)
    # The search for flat directions is skipped where the statuses are known to have none.
    flat = (Status.SINGULAR, Status.NO_MINIMUM)
    may_be_flat = isinstance(fit.status, jax.core.Tracer) or bool(np.isin(fit.status, flat).any())
    shape = layout = Layout.of(fit.x, len(batch))
    rows = None
    if of is not None:
        with own_precision(fit):
            flat_of, shape = flat_function(of, layout)
            jacobian = jax.jacrev if shape.n <= layout.n else jax.jacfwd
            rows = for_each_member(jacobian(flat_of), fit)
        if not isinstance(fit.fun, jax.Array) and is_on_host(rows):
            rows = np.asarray(rows)
    return work_out(_formula, (shape, may_be_flat, whole), len(batch), fields, rows, dispersion)


def errors_along(xp: Any, may_be_flat: bool, fit: Any, rows: Any) -> Any:
    """A part of a formula: the errors of the quantities whose gradients are `rows`."""
    shape = Layout(jax.tree.structure(0), (rows.shape[-2:-1],), (rows.dtype,))
    fields = {name: getattr(fit, name) for name in _FIELDS}
    return _formula(xp, (shape, may_be_flat, False), fields, rows, xp.ones_like(fit.fun))


def own_precision(fit: Any) -> contextlib.AbstractContextManager[Any]:
    """`curve_fit` gives NumPy's float64 whatever JAX's setting, and JAX must not round that."""
    is_double = isinstance(fit.fun, np.ndarray | np.generic) and fit.fun.dtype == np.float64
    return jax.enable_x64(True) if is_double else contextlib.nullcontext()


def ended_flat(xp: Any, fit: Any) -> Any:
    """Whether the fit has the least value, but not at one point. `fit` is a result's `vars`."""
    status, x = fit["status"], flatten(xp, fit["x"], fit["status"].shape)
    gain = xp.max(xp.abs(free_slopes(xp, fit) * x), axis=-1)
    levelled = gain <= _LEVELLED * (xp.abs(fit["fun"]) + 1)
    return (status == int(Status.SINGULAR)) | ((status == int(Status.NO_MINIMUM)) & levelled)


def difference_steps(fit: Any) -> np.ndarray:
    """1/100 of a standard error, over which any model is nearly linear. Two fit in the bounds."""
    fit = jax.device_get(fit)
    x, errors = (flatten(np, tree, fit.status.shape) for tree in (fit.x, uncertainty(fit)))
    eps, size = np.finfo(x.dtype).eps, np.where(x == 0, 1, np.abs(x))
    steps = np.maximum(errors / 100, differences.step(eps, size, 1))
    steps = np.where(np.isfinite(steps), steps, differences.step(eps, size, 3))
    room = np.inf if fit._bounds is None else np.abs(fit._bounds - x[..., None, :]).min(-2)
    return np.asarray((x + np.minimum(steps, room / 3)) - x, x.dtype)


def flat_function(of: Callable[[Any], Any], layout: Layout) -> tuple[Callable[[Any], Any], Layout]:
    """The user's `of` as a function from a vector to a vector, and the layout of its result."""
    shapes: list[Layout] = []

    def flat_of(x: Any) -> Any:
        try:
            values = of(layout.unflatten(x))
        except jax.errors.TracerArrayConversionError:  # It is written with NumPy.
            values = call_with_stand_ins(of, layout.unflatten(x))
        values, shape = as_arrays(values, "The result of `of`")
        shapes.append(shape)
        return shape.flatten(values).astype(layout.dtype)

    jax.eval_shape(flat_of, jax.ShapeDtypeStruct((layout.n,), layout.dtype))
    return flat_of, shapes[0]


def for_each_member(function: Callable[[Any], Any], fit: Any) -> Any:
    """Apply a function of the flattened x."""
    layout = Layout.of(fit.x, np.ndim(fit.status))
    of_member = lambda x: function(layout.flatten(x))
    for _ in range(np.ndim(fit.status)):
        of_member = jax.vmap(of_member)
    return of_member(fit.x)


def _formula(
    xp: Any, settings: tuple[Layout, bool, bool], fit: dict[str, Any], rows: Any, dispersion: Any
) -> Any:
    """`rows` are the gradients of the quantities, or `None` for the parameters themselves."""
    shape, may_be_flat, whole = settings
    form, batch = variances.Form(xp, whole), fit["status"].shape
    x, binding = flatten(xp, fit["x"], batch), fit["_binding"]
    if not math.prod(batch):
        count = (shape.n,) * (1 + whole)
        return (xp.asarray if whole else shape.unflatten)(xp.zeros(batch + count, x.dtype))
    sides, fixed = bound_sides(xp, fit)
    held = sides != 0
    suspects = xp.zeros_like(held) if fit["_suspects"] is None else fit["_suspects"] != 0
    flat = ended_flat(xp, fit)

    query = variances.Query(rows, held, suspects, flat if may_be_flat else None)
    independent = query
    if binding is not None:
        # A quantity moves with the independent parameters, and the others follow those.
        moves = binding.tangents.mT if rows is None else product(xp, rows, binding.tangents.mT)
        hess, held_too = on_tangents(xp, binding, fit["hess"], held)
        independent = query._replace(rows=moves, held=held_too)
        inverse = xp.where(either(held_too), 0, fit["hess_inv"])
        variance = variances.from_dense(form, hess, inverse, independent)
    elif fit["hess_inv"] is None:
        variance = variances.from_sparse(form, fit["hess"][0], fit["hess"][1], query)
    else:
        variance = variances.from_dense(form, fit["hess"], fit["hess_inv"], query)
    if fit["_sandwich"] is None:
        variance = variance * form.spread(dispersion.astype(x.dtype))
    else:
        robust = variances.along(form, fit["_sandwich"].covariance, rows)
        variance = xp.where(xp.isnan(variance), xp.nan, robust)
    usable = (fit["success"] | flat)[..., None]
    on_kink = suspects & fit["success"][..., None]
    unknown = ~usable | query.depends_on((held & ~fixed) | on_kink)
    if rows is None:
        unknown = unknown | suspects
    is_exact = ~query.depends_on(~fixed) | (~independent.depends_on(~held) & ~unknown)
    is_exact = is_exact & usable
    if not whole:
        # The select keeps the root's infinite slope at zero out of a gradient.
        variance = xp.sqrt(xp.where(is_exact | unknown, 1, variance))
    answer = xp.where(form.either(is_exact), 0, xp.where(form.either(unknown), xp.nan, variance))
    return answer if whole else shape.unflatten(answer)
