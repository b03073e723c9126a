"""Let a loop of single fits of many lengths share a few programs, by padding and masking its data.

That is right only if f treats each point by itself, which a plain call with the true x checks.
"""

import collections
import dataclasses
from collections.abc import Hashable

import numpy as np

from jaxnewton._curve_fit.fitter import Fitter, Settings, code_of, discrepancy, fit_one
from jaxnewton._curve_fit.points import Points
from jaxnewton._results.result import Result

# A model's first lengths get programs of their own, which a loop repeats at least cost.
_OWN_LENGTHS = 2
_LEAST_LENGTH = 32
_CACHED_MODELS = 256

# For each model's code, those lengths; or `None` if padding changes its values.
_lengths: collections.OrderedDict[Hashable, frozenset[int] | None] = collections.OrderedDict()


def fit_padded(settings: Settings, points: Points) -> tuple[Fitter, Result] | None:
    """`None` if this fit should have a program for its own length."""
    x, y, weights, kept = points[:4]
    if x is None or kept is not None or settings.is_covariance or y.size < points.start.size:
        return None
    if y.ndim != 1 or x.shape[-1:] != y.shape or not _is_one_of_many(code_of(settings.f), y.size):
        return None
    try:
        fitter, fit = fit_one(settings, padded(points))
        near, values = fit.aux
        agrees = discrepancy(settings.f, x, weights, near, values[: y.size]) <= 4 * fitter.tolerance
    except Exception:  # f has arrays of its own length, or is called back and has no probe.
        agrees = False
    if not agrees:
        _lengths[code_of(settings.f)] = None
        return None
    return fitter, trimmed(fit, y.size)


def padded_rows(m: int) -> np.ndarray:
    """The last of the m rows is repeated, up to a power of two."""
    return np.minimum(np.arange(max(_LEAST_LENGTH, 1 << (m - 1).bit_length())), m - 1)


def padded(points: Points) -> Points:
    rows = padded_rows(points.y.size)
    x, y, weights = (a if a is None or not a.ndim else a[..., rows] for a in points[:3])
    return points._replace(x=x, y=y, weights=weights, kept=np.arange(len(rows)) < points.y.size)


def trimmed(fit: Result, m: int) -> Result:
    rows = dataclasses.replace(fit._rows, where=None)
    return dataclasses.replace(fit, residuals=fit.residuals[:m], _rows=rows)


def _is_one_of_many(code: Hashable, length: int) -> bool:
    own = _lengths.get(code, frozenset())
    if own is None or length in own:
        return False
    if len(own) >= _OWN_LENGTHS:
        return True
    _lengths[code] = own | {length}
    if len(_lengths) > _CACHED_MODELS:
        _lengths.popitem(last=False)
    return False
