"""Tell why a point is no strict minimum, from the values along its flattest direction.

With a redundant parameter both sides are alike: level, or rising as a straight line leaves a curved
valley. With a minimum at infinity, one side rises and the other does not.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnewton._methods.base import Point, Task
from jaxnewton._problem.box import clip
from jaxnewton._tracing.types import vary

# The distances of the walk, relative to the sizes of the parameters.
_DISTANCES = np.array([0.001, 0.01, 0.1, 1])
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


def explore(task: Task, point: Point, direction: Array, terms: Array, wanted: Array) -> Terrain:
    """Walk both ways along `direction`, which reaches one size. It evaluates only if `wanted`.

    `terms` is the size of what may cancel in f.
    """
    rises = _rises(task, point, direction, wanted)
    low, high = jnp.min(rises, axis=1), jnp.max(rises, axis=1)
    magnitude, change = jnp.abs(point.fun), jnp.maximum(high, -low)
    rounding = task.problem.recipe.value_noise(magnitude, terms) + task.eps * task.fscale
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


def _rises(task: Task, point: Point, direction: Array, wanted: Array) -> Array:
    """The change in f at each distance, ahead and behind. Infinite outside the domain."""
    lengths = jnp.asarray(np.outer(_DISTANCES, [1, -1]).ravel(), point.x.dtype)
    places = jnp.arange(lengths.size, dtype=jnp.int32)

    def visit(state: tuple[Array, Array]) -> tuple[Array, Array]:
        k, rises = state
        rise = task.problem.value(clip(task.box, point.x + lengths[k] * direction)) - point.fun
        return k + 1, jnp.where(places == k, jnp.where(jnp.isnan(rise), jnp.inf, rise), rises)

    start = vary(
        (jnp.int32(0), jnp.zeros_like(lengths)), task.problem.recipe.objective.varying_axes
    )
    return lax.while_loop(lambda s: wanted & (s[0] < lengths.size), visit, start)[1].reshape(-1, 2)
