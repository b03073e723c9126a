"""The sandwich covariance, from each row's gradient. These are parts of formulas.

A row's *influence* is `H^-1` times its gradient, and the covariance sums the outer products of the
groups' influences. In a joint fit each member's own parameters are eliminated first. A row then has
an influence t on the shared ones, and on member i's own `-K[i] t`, plus `a` if it is that member's.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxnewton._results.binding import Binding, on_tangents
from jaxnewton._results.formulas import diagonal, product
from jaxnewton._results.rank import generalised_inverse
from jaxnewton._status import Status

# The sum of the rows must have its minimum within this many standard errors of the fit.
_SAME_MINIMUM = 0.1


class Scores(NamedTuple):
    """The first four have an axis for the members, whose own parameters precede the shared ones."""

    gradients: Any
    hess: Any
    x: Any
    held: Any
    # For each row, or `None`: whether it counts, and the number of its group.
    kept: Any
    codes: Any
    status: Any
    success: Any
    binding: Binding | None


def robust_covariance(
    xp: Any, scores: Scores, width: int, shows_own: bool, correction: bool
) -> tuple[Any, Any, Any]:
    """Each member's; the count of groups; and whether the rows' Newton step is negligible.

    Unless it `shows_own` parameters, each of which then has a row of its own, there is one matrix.
    """
    gradients, k = xp.where(scores.held[:, None], 0, scores.gradients), 0
    shared, corner = gradients[..., width:], scores.hess[:, width:, width:].sum(0)
    if width:
        blocks, across = scores.hess[:, :width, :width], scores.hess[:, :width, width:]
        inverses, ranks = generalised_inverse(xp, blocks, scores.held[:, :width])
        own, coupling = product(xp, gradients[..., :width], inverses), product(xp, inverses, across)
        shared = shared - product(xp, own, across)
        corner, k = corner - product(xp, across.mT, coupling).sum(0), ranks.sum() * shows_own
    shared = shared.reshape(-1, len(corner))
    influence, rank, is_minimum = _influence(xp, scores, shared, corner)

    codes = np.arange(len(shared)) if scores.codes is None else scores.codes
    kept = xp.ones(len(shared), bool) if scores.kept is None else scores.kept
    rows, k = kept.sum(dtype=np.int32), k + rank
    count = (_sum_by_group(xp, kept.astype(np.int32), codes) > 0).sum(dtype=np.int32)
    factor = count / (count - 1) * (rows - 1) / (rows - k) if correction else 1
    is_known = (is_minimum | ~scores.success) & (count > 1) & (rows > k)
    influence = _sum_by_group(xp, influence, codes)
    covariance = product(xp, influence.T, influence)[None]
    if width and shows_own:
        covariance = _of_members(xp, covariance, own, coupling, influence[codes], codes)
    return xp.where(is_known, factor, xp.nan).astype(corner.dtype) * covariance, count, is_minimum


def _influence(xp: Any, scores: Scores, gradients: Any, hess: Any) -> tuple[Any, Any, Any]:
    """Of each row on the shared parameters; their rank; and whether the sum is at its minimum."""
    x, held, binding = scores.x[0, -len(hess) :], scores.held[0, -len(hess) :], scores.binding
    terms = xp.sum(xp.where(held, 0, diagonal(xp, hess)) * x**2)
    hess, held = on_tangents(xp, binding, hess, held)
    inverse, rank = generalised_inverse(xp, hess, held, scores.status == int(Status.SINGULAR))
    if binding is not None:
        gradients = product(xp, gradients, binding.tangents.T)
    influence = product(xp, gradients, inverse)
    allowed = _SAME_MINIMUM**2 * xp.sum(influence * gradients) + np.finfo(hess.dtype).eps * terms
    is_minimum = xp.sum(influence.sum(0) * gradients.sum(0)) <= allowed
    influence = influence if binding is None else product(xp, influence, binding.tangents)
    return influence, rank, is_minimum


def _of_members(xp: Any, shared: Any, own: Any, coupling: Any, of_group: Any, codes: Any) -> Any:
    """`own` is each row's a, and `of_group` the sum of t over that row's group."""
    members, rows, _ = own.shape
    # Number the groups afresh within each member.
    order = xp.argsort(codes.reshape(members, rows), axis=1)
    ranked = xp.take_along_axis(codes.reshape(members, rows), order, 1)
    local = xp.cumsum(xp.diff(ranked, axis=1, prepend=ranked[:, :1]) != 0, axis=1)
    cells = (local + rows * np.arange(members)[:, None]).ravel()
    sums = xp.take_along_axis(own, order[..., None], 1).reshape(members * rows, -1)
    sums = _sum_by_group(xp, sums, cells).reshape(own.shape)

    with_t = product(xp, own.mT, of_group.reshape(members, rows, -1))
    across = with_t - product(xp, coupling, shared)
    block = product(xp, sums.mT, sums) - product(xp, coupling, with_t.mT)
    block = block - product(xp, across, coupling.mT)
    corner = xp.broadcast_to(shared, (members, *shared.shape[1:]))
    return xp.block([[block, across], [across.mT, corner]])


def _sum_by_group(xp: Any, values: Any, codes: Any) -> Any:
    if xp is not np:
        return xp.zeros_like(values).at[codes].add(values)
    totals = np.zeros_like(values)
    np.add.at(totals, codes, values)
    return totals
