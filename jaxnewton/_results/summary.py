"""`summary`: a fit's estimates, intervals and likelihood, as numbers and as a report."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxnewton._inputs import checks
from jaxnewton._inputs.constants import split_constants
from jaxnewton._inputs.layout import Layout
from jaxnewton._inputs.names import names_of_entries
from jaxnewton._problem.poisson import POISSON
from jaxnewton._results import report
from jaxnewton._results.binding import count_active
from jaxnewton._results.dispersion import check_level, degrees_of_freedom, quantile, row_count
from jaxnewton._results.effects import Effects
from jaxnewton._results.formulas import bound_sides, flatten
from jaxnewton._results.result import Result
from jaxnewton._results.uncertainty import (
    ended_flat,
    flat_function,
    for_each_member,
    own_precision,
    uncertainty,
)
from jaxnewton._status import Status


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """Prints as a report, and in a notebook as a table. For a batch, each number is an array.

    A batch with shared parameters is one fit, and has one of each.

    Attributes:
        loglik: The log-likelihood: `-fun`, or for least squares that of normal errors, or of
            Poisson counts. NaN after a failure, with a robust loss or with `sigma_x`.
        aic: Akaike's criterion. It counts the parameters that are not fixed, less one for each
            equality; and for least squares the variance too, unless `absolute_sigma` gave it.
        bic: Schwarz's criterion. NaN unless from least squares, as only that knows of its rows.
        dof: The residuals' degrees of freedom. NaN unless from least squares.
        deviance: Of a Poisson fit, twice the log-likelihood's shortfall from that of a model
            through every count. Otherwise NaN.
    """

    loglik: Any
    aic: Any
    bic: Any
    dof: Any
    _fit: Result
    _effects: Effects | None
    _level: float
    # For each entry of the flattened x, along the last axis.
    _columns: dict[str, Any]
    # With `of`, its values, which the columns then describe.
    _values: Any = None

    @property
    def deviance(self) -> Any:
        fit = self._fit
        is_counts = fit._rows is not None and fit._rows.loss == POISSON
        twice = _reported(fit, 2 * (fit._joint or fit).fun.astype(float))
        return np.where(is_counts & ~np.isnan(self.loglik), twice, np.nan)[()]

    def _names(self, count: int) -> list[str]:
        if self._values is None:
            return names_of_entries(self._fit, count)
        derived = dataclasses.replace(self._fit, x=self._values, _names=None)
        return ["of" + name.removeprefix("x") for name in names_of_entries(derived, count)]

    def to_dict(self) -> dict[str, Any]:
        """Columns for a DataFrame: a row for each parameter, or in a batch for each member."""
        fit, columns = self._fit, self._columns
        names = self._names(columns["estimate"].shape[-1])
        if not fit.status.ndim:
            return {"name": names, **columns}
        labels = np.empty(max(Status) + 1, object)
        labels[list(Status)] = [status.name for status in Status]
        table = {"status": labels[fit.status], "success": fit.success}
        table |= {name: getattr(self, name) for name in ("loglik", "aic", "bic", "dof")}
        if fit._rows is not None and fit._rows.loss == POISSON:
            table["deviance"] = self.deviance
        for i, name in enumerate(names):
            table[f"{name} estimate" if name in table else name] = columns["estimate"][..., i]
            table |= {f"{name} {own}": columns[own][..., i] for own in ("error", "lower", "upper")}
        return {name: np.broadcast_to(a, fit.status.shape).flatten() for name, a in table.items()}

    def __repr__(self) -> str:
        return "\n\n".join(table.text() for table in report.tables(self))

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in report.tables(self))


def summary(fit: Any, of: Callable[[Any], Any] | None = None, *, level: float = 0.95) -> Summary:
    """A report of one fit, a batch, or the pair that `minimize_marginal` returns. Not under `jit`.

    It has the estimates, their errors and intervals, the strong correlations, what sits on a bound,
    the log-likelihood, AIC and BIC. For a batch it has the counts of the statuses and the spread of
    the estimates. An interval is the estimate plus or minus a quantile times the error: Student's
    if the dispersion was estimated, and otherwise the normal one.

    With `of`, a function of one fit's `x`, its results take the place of the parameters. Their
    errors come from the delta method.

    Returns:
        An object that prints as the report. It has `loglik`, `aic`, `bic`, `dof` and `to_dict()`.

    >>> line = jn.curve_fit(lambda x, a, b: a + b * x, [0, 1, 2, 3], [1, 3, 4, 7])
    >>> report = jn.summary(line.fit)
    >>> print(report.dof, f"{report.aic:.3f}", report.to_dict()["name"])
    2 10.380 ['a', 'b']
    """
    of = split_constants(getattr(fit, "fit", fit))[1].given_to(of)
    fit, effects = _unpack(fit)
    level = check_level(level)
    batch = fit.status.shape
    x, (sides, fixed) = flatten(np, fit.x, batch), bound_sides(np, vars(fit))
    estimate, values = x, None
    bound = np.array(["", "upper", "fixed", "lower"], object)[np.where(fixed, 2, sides)]
    checks.optional_callable("of", of)
    if of is not None:
        with own_precision(fit):
            flat_of, shape = flat_function(of, Layout.of(fit.x, len(batch)))
            estimate = np.asarray(for_each_member(flat_of, fit))
        values, bound = shape.split(estimate), np.full(estimate.shape, "", object)
    error = np.nan * estimate if fit.hess is None else flatten(np, uncertainty(fit, of), batch)
    with np.errstate(all="ignore"):
        loglik, estimated, count, dof = _likelihood(fit, sides, fixed)
        usable = fit.success | ended_flat(np, vars(fit))
        usable = usable if fit._joint is None else usable | (fit._joint.total(usable) > 0)
        loglik = np.where(usable, loglik, np.nan)
        half = np.where(error == 0, 0, quantile(fit, level)[..., None] * error)
        criteria = 2 * estimated - 2 * loglik, np.log(count) * estimated - 2 * loglik
    columns = {"estimate": estimate, "error": error}
    columns |= {"lower": estimate - half, "upper": estimate + half, "bound": bound}
    loglik, aic, bic, dof = (_reported(fit, a) for a in (loglik, *criteria, dof))
    return Summary(loglik, aic, bic, dof, fit, effects, level, columns, values)


def _reported(fit: Any, numbers: Any) -> Any:
    """An array for a batch of fits, and a number for one."""
    numbers = np.asarray(numbers)
    return numbers.item(0) if not numbers.ndim or report.is_global(fit) else numbers


def _unpack(given: Any) -> tuple[Any, Effects | None]:
    """The result and the effects, in NumPy arrays."""
    fit, effects = getattr(given, "fit", given), None
    if type(given) is tuple and len(given) == 2 and isinstance(given[1], Effects):
        fit, effects = given
    if not isinstance(fit, Result):
        raise TypeError(
            "fit must be a jaxnewton.Result, or the pair that minimize_marginal returns, not a "
            f"{type(given).__name__}."
        )
    fit = dataclasses.replace(split_constants(fit)[0], aux=None, history=None)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(fit)):
        raise TypeError("summary is not available under jit, vmap or grad. Pass it their result.")
    return jax.tree.map(np.asarray, (fit, effects))


def _likelihood(fit: Any, sides: np.ndarray, fixed: np.ndarray) -> tuple[Any, Any, Any, Any]:
    """The log-likelihood; the counts of what was estimated and of the rows; and their dof."""
    joint = fit._joint
    fun, total = (joint or fit).fun.astype(float), joint.total if joint else np.asarray
    equalities, inequalities = count_active(fit._binding)
    if fit.dispersion is None:
        unknown = np.full(fun.shape, np.nan)
        return -fun, (~fixed).sum(-1) - equalities, unknown, unknown
    rows, count, dof = fit._rows, joint.count if joint else row_count(fit), degrees_of_freedom(fit)
    estimated = (
        count - dof + (joint.held if joint else ((sides != 0) & ~fixed).sum(-1) + inequalities)
    )
    if rows is not None and rows.loss == POISSON:
        return total(rows.saturated_loglik()) - fun, estimated, count, dof
    if rows is not None and (rows.loss != "linear" or fit.fitted_x is not None):
        return np.nan * fun, estimated, count, dof
    constant = count / 2 * np.log(2 * np.pi)
    if rows is not None and rows.log_sigma is not None:
        constant = constant + total(rows.log_sigma)
    if rows is not None and rows.known_sigma:
        return -constant - fun, estimated, count, dof
    return -constant - count / 2 * (1 + np.log(2 * fun / count)), estimated + 1, count, dof
