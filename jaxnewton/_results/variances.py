"""Variances from a Hessian that may have flat directions.

A quantity has a variance if it does not change along any flat direction. Every generalised inverse
then gives the same one. The functions here are parts of formulas: see `formulas.py`.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxnewton._results.formulas import diagonal, only_where, product
from jaxnewton._results.rank import either, spectrum, unit_scale, with_unit_diagonal
from jaxnewton._sparse.factor import Factoriser
from jaxnewton._sparse.on_host import on_host

# A suspect that is correlated less than this with every other parameter is flat by itself.
_ALONE = 1e-2
# A quantity is undetermined if a ridge on the flat directions changes its variance by this share.
_RIDGE_SHOWS = 1e-2


class Query(NamedTuple):
    # The gradients of the quantities, or `None` for the parameters themselves.
    rows: Any
    held: Any
    suspects: Any
    # Whether the fit ended on a flat direction. `None` if it is known not to have.
    flat: Any

    def depends_on(self, chosen: Any) -> Any:
        return chosen if self.rows is None else ((self.rows != 0) & chosen[..., None, :]).any(-1)


class Form(NamedTuple):
    """The answer is the whole covariance matrix, or else only its diagonal."""

    xp: Any
    whole: bool

    def inner(self, a: Any, b: Any) -> Any:
        """The products of the rows of `a` with those of `b`."""
        return product(self.xp, a, b.mT) if self.whole else self.xp.sum(a * b, axis=-1)

    def either(self, chosen: Any) -> Any:
        """The entries that involve a chosen quantity."""
        return either(chosen) if self.whole else chosen

    def spread(self, number: Any) -> Any:
        """Each member's number, for all its entries."""
        return number[..., None, None] if self.whole else number[..., None]

    def variances(self, answer: Any) -> Any:
        return diagonal(self.xp, answer) if self.whole else answer


def along(form: Form, covariance: Any, rows: Any) -> Any:
    """The delta method: `rows @ covariance @ rows.T`."""
    if rows is None:
        return covariance if form.whole else diagonal(form.xp, covariance)
    return form.inner(product(form.xp, rows, covariance), rows)


def from_dense(form: Form, hess: Any, inverse: Any, query: Query) -> Any:
    variance = along(form, inverse, query.rows)
    if query.flat is None:
        return variance
    on_flat = functools.partial(_by_eigenvalues, form)
    return only_where(form.xp, query.flat, on_flat, (hess, query), variance)


def _by_eigenvalues(form: Form, hess: Any, query: Query) -> Any:
    xp = form.xp
    eps, identity = float(np.finfo(hess.dtype).eps), xp.eye(hess.shape[-1], dtype=hess.dtype)
    coupling = xp.abs(with_unit_diagonal(xp, hess, query.held)[1]) * (1 - identity)
    alone = _flat_alone(diagonal(xp, hess), coupling.max(-1), query)
    scale, values, vectors, null = spectrum(xp, hess, query.held, alone, singular=True)
    least, null = values[..., :1], null[..., None, :]
    rows = (identity if query.rows is None else query.rows) * scale[..., None, :]
    peak = xp.max(xp.abs(rows), axis=-1, keepdims=True)
    parts = product(xp, rows / peak, vectors)
    variance = form.inner(xp.where(null, 0, parts / values[..., None, :]) * peak, parts * peak)
    determined = xp.sum(xp.where(null, parts**2, 0), axis=-1) <= eps**0.5
    return xp.where(form.either(~(determined & (least > -(eps**0.25)))), xp.nan, variance)


def from_sparse(form: Form, values: Any, indices: Any, query: Query) -> Any:
    """By the selected inverse. Flat directions show as variances that a small ridge changes."""
    xp, n = form.xp, query.held.shape[-1]
    if values.ndim > 1:
        member = lambda i: jax.tree.map(lambda a: a[i], (values, indices, query))
        return np.stack([from_sparse(form, *member(i)) for i in range(len(values))])
    scale, scaled, on_diagonal, alone = _sparse_with_unit_diagonal(xp, values, indices, query)

    def with_ridge(ridge: Any) -> Any:
        data = xp.where(on_diagonal, scaled + ridge, scaled).astype(values.dtype)
        if query.rows is None and not form.whole:
            found = on_host(Factoriser.inverse_diagonal, indices, [(n,)], data)[0] * scale * scale
            return found if xp is np else found + _unknown_slope(data)
        rows = xp.diag(scale) if query.rows is None else query.rows * scale[None]
        return form.inner(rows, sparse_solve(xp, data, indices, rows))

    if query.flat is None:
        return with_ridge(0)
    ridge = xp.where(query.flat, _ridge(values), 0)
    once = with_ridge(ridge)
    twice = only_where(xp, query.flat, lambda: with_ridge(2 * ridge), (), once)
    change = form.variances(once - twice)
    determined = (change <= _RIDGE_SHOWS * form.variances(once)) & ~query.depends_on(alone)
    # With a ridge r, a variance is v + c / r, where c is what rounding leaves of a flat direction.
    return xp.where(form.either(~determined), xp.nan, 2 * twice - once)


def sparse_solve(xp: Any, values: Any, indices: Any, rows: Any) -> Any:
    """For each of `rows`, with the positive definite matrix of a BCOO."""
    n = rows.shape[-1]

    def solve(_: Any, rhs: Any) -> Any:
        shapes, no_shift = [rhs.shape, (n,)], xp.zeros(n, values.dtype)
        return on_host(Factoriser.factor_solve, indices, shapes, values, no_shift, rhs)[0]

    if xp is np:
        return solve(None, rows)
    row, column = xp.minimum(indices.T, n - 1)
    times = lambda v: xp.zeros_like(v).at[:, row].add(values[None] * v[:, column])
    return jax.lax.custom_linear_solve(times, rows, solve, symmetric=True)


@jax.custom_jvp
def _unknown_slope(values: Any) -> Any:
    """Zero, with a derivative of NaN. That of the inverse's diagonal needs the whole inverse."""
    return 0 * values[0]


_unknown_slope.defjvps(lambda change, *_: np.nan * change.sum())


def sparse_nullity(xp: Any, values: Any, indices: Any, held: Any) -> Any:
    """A ridge r gives each flat direction a variance of 1 / r, and the others far less."""
    if values.ndim > 1:
        return np.stack(
            [sparse_nullity(xp, *own) for own in zip(values, indices, held, strict=True)]
        )
    query = Query(None, held, xp.zeros_like(held), None)
    _, scaled, on_diagonal, alone = _sparse_with_unit_diagonal(xp, values, indices, query)
    data = xp.where(on_diagonal, scaled + _ridge(values), scaled)
    trace = on_host(Factoriser.inverse_diagonal, indices, [held.shape], data)[0].sum()
    return xp.nan_to_num(xp.round(_ridge(values) * trace)).astype(np.int32) + alone.sum(
        dtype=np.int32
    )


def _sparse_with_unit_diagonal(xp: Any, values: Any, indices: Any, query: Query) -> tuple[Any, ...]:
    """The scale, the values, which are on the diagonal, and the parameters that are flat alone."""
    n = query.held.shape[-1]
    row, column = xp.minimum(indices.T, n - 1)  # BCOO pads with zeros at index n.
    on_diagonal = row == column
    own = _gather(xp, "add", n, row, xp.where(on_diagonal, values, 0))
    scale = unit_scale(xp, own, query.held)
    scaled = values * scale[row] * scale[column]
    coupling = _gather(xp, "maximum", n, row, xp.where(on_diagonal, 0, xp.abs(scaled)))
    alone = _flat_alone(own, coupling, query)
    left_out = (alone | query.held)[row] | (alone | query.held)[column]
    return scale, xp.where(left_out, on_diagonal.astype(scaled.dtype), scaled), on_diagonal, alone


def _ridge(values: Any) -> float:
    return float(np.finfo(values.dtype).eps ** 0.55)


def _gather(xp: Any, operation: str, n: int, places: Any, values: Any) -> Any:
    """Combine the values that share a place."""
    totals = xp.zeros(n, values.dtype)
    if xp is np:
        getattr(np, operation).at(totals, places, values)
        return totals
    return totals.at[places].add(values) if operation == "add" else totals.at[places].max(values)


def _flat_alone(diagonal: Any, coupling: Any, query: Query) -> Any:
    """Scaling turns a curvature of 1e-30 into 1, so these are read from the certificate."""
    lone = query.suspects & (coupling < _ALONE)
    return ~query.held & (lone | (diagonal <= 0))
