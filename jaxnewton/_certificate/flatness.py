"""Tell why a point is no strict minimum, from the values along its flattest direction.

With a redundant parameter both sides are alike: level, or rising as a straight line leaves a curved
valley. With a minimum at infinity, one side rises and the other does not.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnewton._problem.box import clip
from jaxnewton._problem.task import Point, Task

# The distances of the walk, relative to the sizes of the parameters.
_DISTANCES = np.array([0.001, 0.01, 0.1, 1])
_LENGTHS = np.outer(_DISTANCES, [1, -1]).ravel()
_PLACES = np.arange(_LENGTHS.size, dtype=np.int32)
# The two sides are alike if the lower rises by this share of the higher.
_ALIKE = 1e-2
# From one distance to the next a valley's sides grow a hundredfold. Rounding noise does not.
_GROWTH = 30
# A rise of this share of f is no noise, even if it then levels off.
_LARGE = 1e-2
# On a plateau, the nearest changes are under this share of the rise further in.
_PLATEAU = 1e-6


class Terrain(NamedTuple):
    # Nothing changes on either side.
    level: Array
    # One side rises, and the other does not.
    one_sided: Array
    # Also, next to nothing changes nearby: the point is far out on the low side.
    plateau: Array


class Walk(NamedTuple):
    """The change in f at each distance, ahead and behind. Infinite outside the domain."""

    visits: Array
    rises: Array

    @classmethod
    def blank(cls, x: Array) -> "Walk":
        return cls(jnp.int32(0), jnp.zeros(_LENGTHS.size, x.dtype))

    @property
    def is_open(self) -> Array:
        return self.visits < _LENGTHS.size

    def next_point(self, task: Task, point: Point, direction: Array) -> Array:
        """`direction` reaches one size."""
        length = jnp.sum(jnp.where(self.visits == _PLACES, _LENGTHS.astype(point.x.dtype), 0))
        step = length * direction
        if task.box is not None:
            # Stop at the first bound. Sliding along it would leave the valley, on that side only.
            room = task.box.room(point.x, step)
            step *= jnp.min(jnp.where(jnp.abs(step) > room, room / jnp.abs(step), 1))
        return clip(task.box, point.x + step)

    def tell(self, rise: Array) -> "Walk":
        rise = jnp.where(jnp.isnan(rise), jnp.inf, rise)
        return Walk(self.visits + 1, jnp.where(self.visits == _PLACES, rise, self.rises))


def terrain_of(task: Task, point: Point, walk: Walk, terms: Array) -> Terrain:
    """`terms` is the size of what may cancel in f."""
    rises = walk.rises.reshape(-1, 2)
    low, high = jnp.min(rises, axis=1), jnp.max(rises, axis=1)
    magnitude, change = jnp.abs(point.fun), jnp.maximum(high, -low)
    rounding = task.spec.value_noise(magnitude, terms) + task.eps * task.fscale
    rounding += task.eps**0.75 * magnitude
    clear = change > task.eps**0.5 * magnitude + rounding
    # The nearest distance at which anything shows has the last word.
    nearest = clear & ~jnp.any(clear[None] & np.tri(len(clear), k=-1, dtype=bool), axis=1)
    grows = jnp.append(jnp.all(rises[1:] >= _GROWTH * rises[:-1], axis=1), True)
    smooth = change[0] <= rounding + high / _GROWTH ** jnp.arange(len(high), dtype=high.dtype)
    valley = (low >= _ALIKE * high) & (low > 0) & ((grows & smooth) | (low > _LARGE * magnitude))
    # Past an inflection f falls ever faster, which says nothing of what lies further on.
    inflection = (low[1] < 0) & (low[2] <= _GROWTH * low[1]) & (-low[2] > _ALIKE * high[2])
    inflection &= change[0] <= rounding + change[1] / _GROWTH
    one_sided = jnp.any(nearest & ~valley) & ~inflection
    little = jnp.minimum(_PLATEAU * high[-1], task.eps ** (1 / 3) * magnitude)
    return Terrain(~jnp.any(clear), one_sided, one_sided & (change[1] <= little))
