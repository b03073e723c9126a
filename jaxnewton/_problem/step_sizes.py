"""The scales and the noise from which a black box's differences take their steps.

Let a parameter's *effect* be `sqrt(H[i, i])`, or the norm of its column of J. Its scale is the move
that changes the function by its own size, `size / effect`, and at most about |x|. So the centre of
a peak at 656.3 with width 0.1 has a scale of 0.1. Rounding is in proportion to `effect * |x|`.
"""

from typing import Any

import numpy as np

from jaxnewton._problem import differences
from jaxnewton._problem.problem import ROUNDINGS

# Rounding is taken for at most this share of a parameter's effect, or one with none would leap.
_MOST_ROUNDING = 1e-6
# Steps are far out if they should be this many times longer or shorter.
_FAR_OUT = 300
# Second differences are taken again, this many times shorter, if this many times too large.
_SHRINKING, _ROUGH = 16, 16
# Over a step under this share of the scales, a smooth function or one with kinks changes by at most
# these multiples of its linear and its quadratic part. What is left over is noise.
_SHORT, _LINEAR, _QUADRATIC = 1e-2, 3, 10


class StepSizes:
    """`power` is 1 for residuals, which are linear in an effect, and 2 for a scalar objective."""

    def __init__(self, x0: Any, told_noise: Any, power: int) -> None:
        self._told, self._noise, self._power = told_noise, told_noise.copy(), power
        # |x|, but it only halves each time, so that a parameter may pass through zero.
        self._extent = np.where(x0 == 0, 1, abs(x0))
        self._scale = self._extent.copy()
        # The size of the function, and that of its terms; and those over a parameter's own.
        self._sizes, self._ratio = (
            np.full((len(x0), 2), np.inf, x0.dtype),
            np.ones_like(self._scale),
        )

    def steps(self, members: Any, order: int) -> Any:
        noise = self._noise[members, None]
        relative = np.fmin(noise * self._ratio[members], np.maximum(noise, _MOST_ROUNDING))
        return differences.step(relative, self._scale[members], order)

    def learn(self, members: Any, x: Any, fun: Any, diagonal: Any, is_first: bool) -> bool:
        """From f and the diagonal of H. At first, say if the steps so far have been far out."""
        before = self.steps(members, 1) if is_first else None
        own, effect, extent = abs(x), np.sqrt(diagonal), self._extent[members]
        self._extent[members] = extent = np.maximum(own, extent if is_first else extent / 2)
        # A median, since `effect * |x|` is huge for an offset, and tiny for an idle parameter.
        size = np.sqrt(fun) + np.sort(effect * extent)[:, (x.shape[1] - 1) // 2]
        terms = size + (effect * own).max(1)
        scale = np.fmin(extent, size[:, None] / effect)
        self._scale[members] = scale = np.where(scale > 0, scale, extent)
        self._ratio[members] = (terms[:, None] / (effect * scale)) ** self._power
        self._sizes[members, 0], self._sizes[members, 1] = size, terms
        return is_first and bool(
            (abs(np.log(self.steps(members, 1) / before)) > np.log(_FAR_OUT)).any()
        )

    def is_rough(self, members: Any, bends: Any) -> Any:
        """Whether central second differences are far larger than the scales explain."""
        lengths = (self.steps(members, 2) / self._scale[members]).max(1)
        return bends > _ROUGH * self._sizes[members, 0] ** self._power * lengths**2

    def shrink(self, members: Any) -> None:
        self._scale[members] /= _SHRINKING

    def grow_if_noisy(self, members: Any, before: Any, after: Any) -> Any:
        noise = np.maximum(before, after) / self._sizes[members, 1] ** self._power
        noisy = (after > before / _SHRINKING**0.5) & (noise < _SHORT)
        self._scale[members[noisy]] *= _SHRINKING
        self.raise_noise(members[noisy], noise[noisy])
        return noisy

    def look_for_noise(self, members: Any, x: Any, values: Any, last: Any) -> None:
        """In trials that were rejected, compared with the `last` point, values and slopes."""
        near, before, slopes = (array[members] for array in last)
        step, (size, terms) = x - near, self._sizes[members].T ** self._power
        length = (abs(step) / self._scale[members]).max(1)
        miss = np.linalg.norm(values - before - np.vecdot(slopes.mT, step[:, None]), axis=1)
        linear = np.vecdot(np.linalg.norm(slopes, axis=2), abs(step))
        is_noise = (length < _SHORT) & (miss > _LINEAR * linear + _QUADRATIC * size * length**2)
        noise = miss / terms
        self.raise_noise(members, np.where(is_noise & (noise < _SHORT), noise, 0))

    def raise_noise(self, members: Any, noise: Any) -> None:
        """The solver multiplies what it is told by its margin for rounding."""
        self._noise[members] = np.maximum(self._noise[members], noise)
        self._told[members] = np.maximum(self._told[members], noise / ROUNDINGS)
