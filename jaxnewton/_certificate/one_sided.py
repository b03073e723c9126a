"""Test that each parameter held on a kink is at a minimum there, by two probes on either side.

The first moves that parameter alone, just clear of the kink. Its slope must lead upwards, and the
other slopes must not jump: where a kink lies across several parameters, f may fall along it. The
second goes on until f should rise clear of rounding. It must rise by what the slopes say, which it
does not where they are only noise.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnewton._certificate.final_curvature import FinalCurvature
from jaxnewton._problem.box import clip
from jaxnewton._problem.task import Point, Task, Trial
from jaxnewton._steps.scales import size_of_terms

_PROBES = 4
# The margin by which an effect must exceed what could mimic it.
_CLEAR = 4
# The rise may differ from the slopes' by this share, as in the certificate.
_TOLERANCE = 0.25


class OneSided(NamedTuple):
    # The length of each parameter's first probes: zero unless it is on a kink.
    lengths: Array
    pending: Array
    # The probes taken of the first pending parameter, and the outward slope that the last found.
    probes: Array
    slope: Array

    @classmethod
    def begin(cls, task: Task, x: Array, final: FinalCurvature) -> "OneSided":
        gaps = jnp.zeros_like(x) if final.kinks is None else final.kinks
        lengths = jnp.where(gaps > 0, _CLEAR * gaps + _CLEAR * task.eps * final.size, 0)
        return cls(lengths, gaps > 0, jnp.int32(0), jnp.zeros((), x.dtype))

    @property
    def is_open(self) -> Array:
        return jnp.any(self.pending)

    @property
    def _own(self) -> Array:
        index = np.arange(self.pending.size, dtype=np.int32)
        return jnp.min(jnp.where(self.pending, index, np.int32(index.size))) == index

    @property
    def _is_second(self) -> Array:
        return (self.probes == 1) | (self.probes == 3)

    def _outwards(self, v: Array) -> Array:
        return jnp.where(self._own, jnp.where(self.probes < 2, v, -v), 0)

    def next_probe(self, task: Task, point: Point, final: FinalCurvature) -> Array:
        terms = size_of_terms(point.x, final.diagonal)
        telling = _CLEAR * task.spec.value_noise(jnp.abs(point.fun), terms) / self.slope
        longer = jnp.fmax(_CLEAR * self.lengths, telling)
        step = self._outwards(jnp.where(self._is_second, longer, self.lengths))
        return clip(task.box, point.x + step)

    def tell(
        self, task: Task, point: Point, final: FinalCurvature, probe: Trial
    ) -> tuple[Array, "OneSided"]:
        """Whether the probe passes, and the test after it."""
        own, root = self._own, jnp.sqrt(jnp.abs(final.diagonal))
        slope, length = (jnp.sum(self._outwards(v)) for v in (probe.jac, probe.x - point.x))
        own_root, own_size = (jnp.sum(jnp.where(own, v, 0)) for v in (root, final.size))
        # The curvature gives it some slope, and so may the step that the others have yet to take.
        firm = slope > own_root * (own_root * length + _CLEAR * jnp.sqrt(final.decrement))
        change = jnp.where(own | (probe.jac == point.jac), 0, jnp.abs(probe.jac - point.jac))
        smooth = change <= _CLEAR * root * own_root * length
        smooth |= change * final.size <= task.eps**0.25 * slope * own_size

        expected = length * (self.slope + slope) / 2
        rises = jnp.abs(probe.fun - point.fun - expected) < _TOLERANCE * expected
        # A bound leaves no other side.
        passes = jnp.where(self._is_second, rises, firm & jnp.all(smooth)) | (length == 0)
        is_last = self.probes == _PROBES - 1
        probes = jnp.where(is_last, 0, self.probes + 1)
        return passes, OneSided(self.lengths, self.pending & ~(own & is_last), probes, slope)
