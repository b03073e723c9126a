"""Robust losses, as functions of `z = (residual / scale)**2`. They are parts of formulas.

A fit minimises half the sum of `scale**2 * rho(z)`. That is a sum of squares of the residuals times
`sqrt(rho(z) / z)`, which is smooth at zero, so the solver need not know of the loss.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxnewton._inputs import checks


class Loss(NamedTuple):
    # rho(z) / z, rho'(z), and the second derivative in the residual, rho'(z) + 2 z rho''(z).
    ratio: Callable[[Any, Any], Any]
    slope: Callable[[Any, Any], Any]
    curvature: Callable[[Any, Any], Any]

    def soften(self, residuals: Any, scale: Any, xp: Any = jnp) -> Any:
        z = (residuals / scale) ** 2
        # An overflow would make the ratio zero, and the worst of rows look perfect.
        return residuals * xp.sqrt(xp.where(z < np.inf, self.ratio(xp, z), np.nan))

    def softened_slope(self, xp: Any, z: Any) -> Any:
        """The derivative of `soften`."""
        return self.slope(xp, z) / xp.sqrt(self.ratio(xp, z))


def _over_z(xp: Any, rho: Callable[[Any], Any], series: Any, z: Any) -> Any:
    """`rho(z) / z`. Near zero that is 0 / 0, and `series` is exact to rounding."""
    small = z < float(np.finfo(z.dtype).eps) ** 0.25
    safe = xp.where(small, 1, z)
    return xp.where(small, series(xp.where(small, z, 0)), rho(safe) / safe)


def _huber_slope(xp: Any, z: Any) -> Any:
    return 1 / xp.sqrt(xp.where(z > 1, z, 1))


def _huber_ratio(xp: Any, z: Any) -> Any:
    slope = _huber_slope(xp, z)
    return slope * (2 - slope)


class _Losses(dict[Any, Loss]):
    def __missing__(self, function: Callable[[Any], Any]) -> Loss:
        """SciPy's kind of loss: NumPy code that returns rho and two derivatives, as rows."""
        rho = lambda order, z: np.asarray(function(np.ravel(z)))[order].reshape(np.shape(z))
        # Near zero, where rho(z) may lose its digits, it is z times its slope halfway.
        ratio = lambda xp, z: _over_z(xp, lambda z: rho(0, z), lambda z: rho(1, z / 2), z)
        return Loss(ratio, lambda _, z: rho(1, z), lambda _, z: rho(1, z) + 2 * z * rho(2, z))


ROBUST = _Losses()
ROBUST |= {
    "soft_l1": Loss(
        ratio=lambda xp, z: 2 / (1 + xp.sqrt(1 + z)),
        slope=lambda xp, z: 1 / xp.sqrt(1 + z),
        curvature=lambda xp, z: (1 + z) ** -1.5,
    ),
    "huber": Loss(_huber_ratio, _huber_slope, lambda xp, z: (z <= 1).astype(z.dtype)),
    "cauchy": Loss(
        ratio=lambda xp, z: _over_z(
            xp, xp.log1p, lambda z: 1 - z * (1 / 2 - z * (1 / 3 - z / 4)), z
        ),
        slope=lambda xp, z: 1 / (1 + z),
        curvature=lambda xp, z: (2 / (1 + z) - 1) / (1 + z),
    ),
    "arctan": Loss(
        ratio=lambda xp, z: _over_z(xp, xp.arctan, lambda z: 1 - z * z / 3, z),
        slope=lambda xp, z: 1 / (1 + z * z),
        curvature=lambda xp, z: (4 / (1 + z * z) - 3) / (1 + z * z),
    ),
}


def check_loss(
    loss: Any, scale: Any, scale_name: str, dtype: np.dtype, may_be_function: bool = False
) -> Any:
    """The scale as a number of this dtype. `None` for the linear loss, which has no use for it."""
    is_named = isinstance(loss, str) and (loss == "linear" or loss in ROBUST)
    if not (is_named or (may_be_function and callable(loss))):
        raise ValueError(
            f"loss must be one of {['linear', *ROBUST]}, not {loss!r}. For a loss of your own, "
            "pass its sum to minimize."
        )
    if checks.is_traced_scalar(scale_name, scale):
        scale = scale.astype(dtype)
    else:
        scale = dtype.type(checks.real(scale_name, scale, positive=True))
    return None if loss == "linear" else scale
