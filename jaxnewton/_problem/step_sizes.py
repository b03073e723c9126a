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
# A step is short under this share of the scales. Noise is measured over a few such steps.
_SHORT, _LINE = 1e-3, 5e-3
# Noise above this share of the function would be the function's own shape.
_MOST_NOISE = 1e-3
_RAISE = 16


class StepSizes:
    """`power` is 1 for residuals, which are linear in an effect, and 2 for a scalar objective."""

    def __init__(self, x0: Any, told_noise: Any, power: int) -> None:
        self._told, self._noise, self._power = told_noise, told_noise.copy(), power
        # |x|, but it only halves each time, so that a parameter may pass through zero.
        self._extent = np.where(x0 == 0, 1, abs(x0))
        self._scale = self._extent.copy()
        # The size of the function, and that of its terms; and those over a parameter's own.
        self._sizes = np.full((len(x0), 2), np.inf, x0.dtype)
        self._ratio = np.ones_like(self._scale)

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

    def is_short(self, members: Any, step: Any) -> Any:
        return (abs(step) < _SHORT * self._scale[members]).all(1)

    def noise_line(self, members: Any) -> Any:
        return _LINE * self._scale[members] / np.sqrt(np.arange(1, self._scale.shape[1] + 1))

    def take_noise(self, members: Any, size: Any, is_again: Any) -> Any:
        """Whether noise of this size is far more than the steps have allowed for.

        A solver's jumps vary in size, so a level that has been found and not sufficed is raised.
        """
        noise, before = size / self._sizes[members, 1] ** self._power, self._noise[members]
        noise = np.maximum(noise, is_again * _RAISE * before)
        underrated = (is_again | (noise > _FAR_OUT * before)) & (noise < _MOST_NOISE)
        self.raise_noise(members[underrated], noise[underrated])
        return underrated

    def raise_noise(self, members: Any, noise: Any) -> None:
        """The solver multiplies what it is told by its margin for rounding."""
        self._noise[members] = np.maximum(self._noise[members], noise)
        self._told[members] = np.maximum(self._told[members], noise / ROUNDINGS)
