"""What a result shows of itself."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxnewton._inputs.names import name_of, names_of_entries
from jaxnewton._results.formulas import bound_sides, flatten, free_slopes
from jaxnewton._results.messages import count_statuses
from jaxnewton._results.table import Table
from jaxnewton._results.uncertainty import uncertainty
from jaxnewton._status import Status

# A result stays about a screen long, however many parameters it has.
_MAX_LEAVES = 12
_MAX_NUMBERS = 8
_MAX_ESTIMATES = 20
_SIDES = {-1: "at lower bound", 1: "at upper bound"}


def as_text(result: Any) -> str:
    if not _is_readable(result):
        return f"Result(x={result.x!r}, fun={result.fun!r}, status={result.status!r}, ...)"
    return _table(result).text()


def as_html(result: Any) -> str | None:
    return _table(result).html() if _is_readable(result) else None


def _is_readable(result: Any) -> bool:
    """JAX also builds results of tracers, shapes and axis numbers, and `tree.map` of anything."""
    leaves = jax.tree.leaves((result.x, result.fun, result.nit, result.status))
    arrays = all(isinstance(leaf, jax.Array | np.ndarray | np.generic) for leaf in leaves)
    if not arrays or any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return False
    if not getattr(result.status, "is_fully_addressable", True):
        return False
    status = np.asarray(result.status)
    return status.dtype.kind == "i" and bool(np.isin(status, list(Status)).all())


def _table(result: Any) -> Table:
    # NumPy compiles nothing. The user's aux and the history are not shown, and may be large.
    result = jax.device_get(dataclasses.replace(result, aux=None, history=None, residuals=None))
    status = np.asarray(result.status)
    leaves = jax.tree.leaves_with_path(result.x)
    masks = jax.tree.leaves(result.active_mask) or [np.zeros(np.shape(leaf)) for _, leaf in leaves]
    describe = _numbers if status.ndim == 0 else _shape
    parameters = [
        (name_of(path), describe(leaf, np.asarray(mask)))
        for (path, leaf), mask in zip(leaves[:_MAX_LEAVES], masks, strict=False)
    ]
    if len(leaves) > _MAX_LEAVES:
        parameters.append(("...", f"{len(leaves) - _MAX_LEAVES} more arrays"))
    if status.ndim == 0:
        if result.dispersion is not None or result._names:
            parameters = _estimates(result)
        gradient = np.max(np.abs(free_slopes(np, vars(result))))
        if result._binding is not None:
            active = f"{np.count_nonzero(result._binding.active):,} active"
            parameters.append(("constraints", f"{active}, violation {result.violation:.2g}"))
        rows = [
            ("success", str(bool(result.success))),
            ("message", result.message),
            ("fun", f"{float(result.fun):.10g}"),
            *parameters,
            ("max|jac|", f"{gradient:.2g}"),
            ("nit", f"{result.nit} (nfev {result.nfev}, njev {result.njev}, nhev {result.nhev})"),
        ]
        return Table(f"Result: {Status(int(status)).name}", None, rows)
    rows = [("success", f"{np.count_nonzero(result.success)} of {status.size}")]
    rows += [(member.name, str(n)) for member, n in count_statuses(status)]
    rows += [("fun", _range(result.fun)), ("nit", _range(result.nit)), *parameters]
    return Table(f"Result: batch of shape {status.shape}", None, rows)


def _estimates(fit: Any) -> list[tuple[str, str]]:
    """A row for each parameter; in a least-squares fit, with its standard error."""
    x, is_squares = flatten(np, fit.x, ()), fit.dispersion is not None
    errors = flatten(np, uncertainty(fit), ()) if is_squares else x
    (sides, fixed), rows = bound_sides(np, vars(fit)), []
    for i, name in enumerate(names_of_entries(fit, min(x.size, _MAX_ESTIMATES))):
        held = "fixed" if fixed[i] else _SIDES.get(sides[i])
        error = f"({held})" if held else f"+- {errors[i]:.4g}" if is_squares else ""
        rows.append((name, f"{x[i]:<13.7g} {error}"))
    if x.size > _MAX_ESTIMATES:
        rows.append(("...", f"{x.size - _MAX_ESTIMATES:,} more"))
    return [*rows, ("dispersion", f"{float(fit.dispersion):.6g}")] if is_squares else rows


def _numbers(leaf: Any, mask: np.ndarray) -> str:
    text = np.array2string(np.asarray(leaf), precision=6, threshold=_MAX_NUMBERS, separator=", ")
    notes = [_held(mask == side, name) for side, name in _SIDES.items() if np.any(mask == side)]
    return " ".join(text.split()) + (f" ({'; '.join(notes)})" if notes else "")


def _held(chosen: np.ndarray, side: str) -> str:
    places = [str(place.tolist()) for place in np.argwhere(chosen)[: _MAX_NUMBERS + 1]]
    which = f"{chosen.sum():,}" if len(places) > _MAX_NUMBERS else ", ".join(places)
    return f"{which} {side}" if chosen.ndim else side


def _shape(leaf: Any, mask: np.ndarray) -> str:
    held = f", {np.count_nonzero(mask):,} at a bound" if mask.any() else ""
    return f"array of shape {leaf.shape}{held}"


def _range(values: Any) -> str:
    finite = np.asarray(values)[np.isfinite(np.asarray(values))]
    if not finite.size:
        return "no finite value"
    return f"{finite.min():.6g} to {finite.max():.6g}, median {np.median(finite):.6g}"
