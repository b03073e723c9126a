"""The one rule for the rank of a Hessian, and its inverse. These are parts of formulas.

H is scaled to a unit diagonal, so that units do not matter. An eigenvalue then counts as zero below
`eps ** 0.85`, as in the certificate of a minimum.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxnewton._results.formulas import diagonal, product

ZERO_POWER = 0.85


class Spectrum(NamedTuple):
    """The eigenvalues and eigenvectors of `scale * H * scale`, and which count as zero."""

    scale: Any
    values: Any
    vectors: Any
    null: Any


def spectrum(xp: Any, hess: Any, held: Any, flat: Any = False, singular: Any = False) -> Spectrum:
    """A `held` parameter has an eigenvalue of 1, and one that is `flat` by itself has 0.

    If H is known to be `singular`, its least eigenvalue shows its error, and any within 100 times
    that is zero too. There is no derivative.
    """
    eps = float(np.finfo(hess.dtype).eps)
    scale, scaled = with_unit_diagonal(xp, hess if xp is np else jax.lax.stop_gradient(hess), held)
    finite = xp.isfinite(scaled).all((-2, -1))[..., None]  # NumPy raises for any other.
    flat = flat | ~finite | (~held & (diagonal(xp, hess) <= 0))
    values, vectors = xp.linalg.eigh(xp.where(either(flat), 0, scaled))
    error = xp.minimum(100 * xp.maximum(xp.abs(values[..., :1]), eps), eps**0.25)
    null = values <= xp.maximum(
        eps**ZERO_POWER, xp.where(xp.asarray(singular)[..., None], error, 0)
    )
    return Spectrum(scale, values, vectors, null)


def generalised_inverse(xp: Any, hess: Any, held: Any, singular: Any = False) -> tuple[Any, Any]:
    """It is 0 for the `held` parameters. With it comes the rank of H in the others."""
    _, _, vectors, null = spectrum(xp, hess, held, False, singular)
    scale, scaled = with_unit_diagonal(xp, hess, held | ~(diagonal(xp, hess) > 0))
    # An eigenvalue of 1 in place of each 0 changes the variance of nothing that H determines.
    scaled = scaled + product(xp, xp.where(null[..., None, :], vectors, 0), vectors.mT)
    scaled = xp.where(xp.isfinite(scaled).all((-2, -1), keepdims=True), scaled, xp.nan)
    found = xp.linalg.inv(scaled) * scale[..., None] * scale[..., None, :]
    return (found + found.mT) / 2, (~held).sum(-1) - null.sum(-1)


def inverse(xp: Any, hess: Any, held: Any) -> Any:
    """0 for the `held` parameters. All infinite, as in SciPy, unless the others have full rank."""
    found, rank = generalised_inverse(xp, hess, held)
    return xp.where((rank < (~held).sum(-1))[..., None, None], xp.inf, found)


def with_unit_diagonal(xp: Any, hess: Any, held: Any) -> tuple[Any, Any]:
    scale, identity = (
        unit_scale(xp, diagonal(xp, hess), held),
        np.eye(hess.shape[-1], dtype=hess.dtype),
    )
    return scale, xp.where(either(held), identity, hess * scale[..., None] * scale[..., None, :])


def unit_scale(xp: Any, diagonal: Any, held: Any) -> Any:
    least = float(np.finfo(diagonal.dtype).tiny) ** 0.9
    return xp.where(held, 0, 1 / xp.sqrt(xp.maximum(xp.abs(xp.where(held, 1, diagonal)), least)))


def either(chosen: Any) -> Any:
    """The entries of a matrix whose row or column is chosen."""
    return chosen[..., :, None] | chosen[..., None, :]
