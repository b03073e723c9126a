"""The tables of a `Summary`."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxnewton._problem.poisson import POISSON
from jaxnewton._results.dispersion import row_count
from jaxnewton._results.formulas import flatten
from jaxnewton._results.messages import count_statuses
from jaxnewton._results.table import Table
from jaxnewton._results.uncertainty import uncertainty
from jaxnewton._status import Status

_STRONG_CORRELATION = 0.7
# A report stays about a page long. `to_dict` has every parameter.
_MAX_PARAMETERS, _MAX_PAIRS = 40, 10
_NOTES = {"": "", "fixed": "fixed", "lower": "at lower bound", "upper": "at upper bound"}


def tables(summary: Any) -> list[Table]:
    fit, n = summary._fit, summary._columns["estimate"].shape[-1]
    names = summary._names(min(n, _MAX_PARAMETERS))
    shown = dict(enumerate(names))
    shared = fit._joint.shared if is_global(fit) and summary._values is None else ()
    if fit.status.ndim:
        found = [_statuses(fit), _spread(summary, {i: shown[i] for i in shown if i not in shared})]
    else:
        found = [_overview(summary), _estimates(summary, shown)]
        found += [_correlations(fit, names)] if summary._values is None else []
    if n > len(names):
        found[1].rows.append([f"({n - len(names):,} more)"])
    if is_global(fit):
        found = _global(summary, {i: shown[i] for i in shown if i in shared}) + found
    if fit._binding is not None:
        found.append(_constraints(fit))
    if summary._effects is not None:
        found.append(_effects(summary._effects))
    return [table for table in found if table.rows]


def is_global(fit: Any) -> bool:
    """Whether it is the whole batch of one fit with shared parameters."""
    return fit._joint is not None and fit._joint.shape == fit.status.shape


def _global(summary: Any, shared: dict[int, str]) -> list[Table]:
    """What all members agree in, as one that took part has it."""
    fit = summary._fit
    first = np.unravel_index(np.argmax(fit._rows.count > 0), fit.status.shape)
    member, columns = jax.tree.map(lambda a: a[first], (fit, summary._columns))
    one = dataclasses.replace(summary, _fit=member, _columns=columns)
    return [_overview(one), _estimates(one, shared)._replace(title="Shared parameters")]


def _overview(summary: Any) -> Table:
    fit, joint = summary._fit, summary._fit._joint
    twice, count = 2 * (joint or fit).fun, joint.count if joint else row_count(fit)
    rows = [["status", Status(int(fit.status)).name], ["steps", str(fit.nit)]]
    if not fit.success:
        rows.append(["message", fit.message])
    if fit.hess is None:
        rows.append(["errors", "unknown, as the method forms no Hessian"])
    if fit._sandwich is not None:
        groups = fit._sandwich.groups
        rows.append(["errors", "sandwich" + ("" if groups is None else f", in {groups:,} groups")])
    if fit.dispersion is not None:
        rows += [["rows", f"{count:,}"], ["degrees of freedom", f"{summary.dof:,}"]]
        if fit.fitted_x is not None:
            rows.append(["errors in", "x and y"])
        if fit._rows is not None and fit._rows.loss == POISSON:
            rows += [["likelihood", "Poisson"], ["deviance", f"{twice:.10g}"]]
        elif fit._rows is not None and fit._rows.loss != "linear":
            rows.append(["loss", f"{fit._rows.loss}, scale {fit._rows.loss_scale:.6g}"])
            rows.append(["sum of losses", f"{twice:.10g}"])
        else:
            rows.append(["sum of squares", f"{twice:.10g}"])
            if summary.dof > 0:
                rows.append(["mean square", f"{twice / summary.dof:.6g}"])
    criteria = {"log-likelihood": summary.loglik, "AIC": summary.aic, "BIC": summary.bic}
    rows += [[name, f"{value:.8g}"] for name, value in criteria.items() if not np.isnan(value)]
    return Table("Global fit" if joint else "Fit", [], rows)


def _estimates(summary: Any, names: dict[int, str]) -> Table:
    columns, tail = summary._columns, 50 * (1 - summary._level)
    formats = {"estimate": ".7g", "error": ".4g", "lower": ".6g", "upper": ".6g"}
    numbers = lambda i: (format(columns[key][i], spec) for key, spec in formats.items())
    rows = [[name, *numbers(i), _NOTES[columns["bound"][i]]] for i, name in names.items()]
    header = ["", "estimate", "error", f"{tail:g}%", f"{100 - tail:g}%", ""]
    return Table("Parameters" if summary._values is None else "Derived quantities", header, rows)


def _correlations(fit: Any, names: list[str]) -> Table:
    rows = []
    # The covariance of a large sparse fit would be dense.
    if fit.hess is not None and (fit.hess_inv is not None or fit.hess.shape[-1] == len(names)):
        covariance = uncertainty(fit, dispersion=1, whole=True)[: len(names), : len(names)]
        with np.errstate(all="ignore"):
            errors = np.sqrt(np.diagonal(covariance))
            pairs = np.triu(np.nan_to_num(covariance / errors / errors[:, None]), 1)
        strong = np.argwhere(np.abs(pairs) >= _STRONG_CORRELATION)
        for i, j in sorted(strong.tolist(), key=lambda pair: -abs(pairs[*pair]))[:_MAX_PAIRS]:
            rows.append([f"{names[i]}, {names[j]}", f"{pairs[i, j]:+.3f}"])
        if len(strong) > _MAX_PAIRS:
            rows.append([f"({len(strong) - _MAX_PAIRS:,} more)"])
    return Table("Strong correlations", [], rows)


def _statuses(fit: Any) -> Table:
    rows = [
        [status.name, f"{n:,}", f"{n / fit.status.size:.1%}"]
        for status, n in count_statuses(fit.status)
    ]
    title = f"Batch of shape {fit.status.shape}"
    return Table(title, ["status", "fits", "share"], rows or [["none", "0", ""]])


def _spread(summary: Any, names: dict[int, str]) -> Table:
    columns, success, rows = summary._columns, summary._fit.success, []
    for i, name in names.items() if success.any() else ():
        estimates, errors, bound = (
            columns[k][..., i][success] for k in ("estimate", "error", "bound")
        )
        spread = (f"{value:.5g}" for value in np.percentile(estimates, [5, 50, 95]))
        rows.append([name, *spread, _median(errors), f"{np.count_nonzero(bound != ''):,}"])
    header = ["", "5%", "median", "95%", "median error", "at a bound"]
    return Table("Estimates of the successful fits", header, rows)


def _constraints(fit: Any) -> Table:
    """Those that are active; in a batch, in how many of the successful fits."""
    binding, names = fit._binding, fit._binding.names()
    is_listed = (binding.active != 0) | binding.is_equality
    if fit.status.ndim:
        counts = is_listed[fit.success].sum(0)
        rows = [[names[i], f"{counts[i]:,}"] for i in np.flatnonzero(counts)]
        header = ["", "fits"]
    else:
        multipliers = flatten(np, fit.multipliers, ())
        notes = np.array(["redundant", "at upper side", "at lower side"])[binding.active]
        notes = np.where(binding.is_equality & (binding.active != 0), "equality", notes)
        cells = lambda i: [names[i], f"{binding.values[i]:.7g}", f"{multipliers[i]:.6g}", notes[i]]
        rows = [cells(i) for i in np.flatnonzero(is_listed & fit.success)]
        header = ["", "value", "multiplier", ""]
    if len(rows) > _MAX_PARAMETERS:
        rows[_MAX_PARAMETERS:] = [[f"({len(rows) - _MAX_PARAMETERS:,} more)"]]
    return Table("Active constraints", header, rows)


def _effects(effects: Any) -> Table:
    errors, rows = jax.tree.leaves(effects.standard_errors), []
    for (path, x), error in zip(jax.tree.leaves_with_path(effects.x), errors, strict=True):
        if x.size:
            name = f"u{jax.tree_util.keystr(path)}"
            rows.append([name, f"{x.size:,}", f"{x.min():.5g}", f"{x.max():.5g}", _median(error)])
    lacks_mode = not effects.status.ndim and effects.status != Status.CONVERGED
    title = f"Random effects. {effects.message}" if lacks_mode else "Random effects"
    return Table(title, ["", "count", "least", "greatest", "median error"], rows[:_MAX_PARAMETERS])


def _median(errors: np.ndarray) -> str:
    known = errors[np.isfinite(errors)]
    return f"{np.median(known):.4g}" if known.size else "nan"
