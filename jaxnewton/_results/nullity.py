"""The number of flat directions of a Hessian in its free parameters, however it is stored."""

from typing import Any

import numpy as np

from jaxnewton._curvature.arrow import ArrowMatrix
from jaxnewton._results import arrow
from jaxnewton._results.rank import spectrum
from jaxnewton._results.variances import sparse_nullity


def nullity(xp: Any, hess: Any, held: Any, singular: Any) -> Any:
    """A part of a formula."""
    if isinstance(hess, ArrowMatrix):
        return arrow.nullity(xp, hess, held, singular)
    if hasattr(hess, "indices"):  # A BCOO.
        return sparse_nullity(xp, hess.data, hess.indices, held)
    return spectrum(xp, hess, held, False, singular).null.sum(-1, np.int32)
