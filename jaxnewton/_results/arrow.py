"""A joint fit's matrices as one member sees them, or as the shared parameters do.

Eliminating the other parameters from J'J leaves a small dense matrix, whose inverse is that part of
the joint inverse. So the formulas for dense fits give its errors, also where the fit is singular.
"""

from typing import Any

import numpy as np

from jaxnewton._curvature.arrow import eliminate
from jaxnewton._results.formulas import bound_sides, diagonal, work_out
from jaxnewton._results.rank import ZERO_POWER, spectrum

_FIELDS = ("x", "hess", "hess_inv", "status", "active_mask", "_bounds")


def member_matrices(fit: Any) -> tuple[Any, Any]:
    """`hess` and `hess_inv` for each member: over its own parameters, and then the shared ones."""
    matrices: tuple[Any, Any] = work_out(_matrices, True, np.ndim(fit.status), _fields(fit))
    return matrices


def shared_matrices(fit: Any) -> tuple[Any, Any]:
    """`hess` and `hess_inv` of the shared parameters."""
    matrices: tuple[Any, Any] = work_out(_matrices, False, np.ndim(fit.status), _fields(fit))
    return matrices


def nullity(xp: Any, hess: Any, held: Any, singular: Any) -> Any:
    """That of the blocks, and of their Schur complement."""
    arrow, (rows, corner) = hess.arrow, hess.arrow.parts(hess.values)
    own, shared = arrow.split(held)
    lost = spectrum(xp, rows[..., : arrow.width], own).null.sum((-2, -1), np.int32)
    schur = corner - _taken(xp, rows, own).sum(-3)
    # Scaled by itself, what cancellation has left of a diagonal entry would look like curvature.
    absorbed = diagonal(xp, schur) <= _zero(corner) * diagonal(xp, corner)
    null = spectrum(xp, schur, shared, absorbed & ~shared, singular & (lost == 0)).null
    return lost + null.sum(-1, np.int32)


def _fields(fit: Any) -> dict[str, Any]:
    return {name: getattr(fit, name) for name in _FIELDS}


def _matrices(xp: Any, of_members: bool, fit: dict[str, Any]) -> tuple[Any, Any]:
    arrow = fit["hess"].arrow
    rows, corner = arrow.parts(fit["hess"].values)
    taken = _taken(xp, rows, arrow.split(bound_sides(xp, fit)[0] != 0)[0])
    schur, (across, inverse) = corner - taken.sum(-3), arrow.parts(fit["hess_inv"].values)
    if not of_members:
        return schur, inverse
    hess = arrow.principal(xp, rows, schur[..., None, :, :] + taken)
    return hess, arrow.principal(xp, across, inverse[..., None, :, :])


def _taken(xp: Any, rows: Any, held: Any) -> Any:
    return eliminate(xp, rows, held, _zero(rows))[0]


def _zero(matrix: Any) -> float:
    return float(np.finfo(matrix.dtype).eps ** ZERO_POWER)
