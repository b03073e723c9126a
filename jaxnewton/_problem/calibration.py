"""Find each parameter's scale at the start, so that finite differences do not depend on units."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnewton._problem.box import Box
from jaxnewton._problem.differences import along_each_axis, over, step, two_offsets
from jaxnewton._tracing.types import like, update

# A trial scale changes by at most this factor in a round, and the rounds cover 1e-20 to 1e20.
_MOST_CHANGE = 1e3
_MAX_ROUNDS = 9
# A trial scale this close to the one that it measures is trusted.
_CLOSE = 30
# A start may be far out, so a scale above 1 is taken at this share.
_CAUTION = 0.1


class _Search(NamedTuple):
    scale: Array
    found: Array
    size_of_f: Array
    rounds: Array


def calibrate(
    value: Callable[[Array], Array], x0: Array, eps: float, box: Box | None, bold: bool
) -> tuple[Array, Array]:
    """The size under which each step stops shrinking with its parameter; and the evaluations spent.

    That is the distance over which the parameter alone changes the objective by the objective's own
    size, read from second differences. `bold` allows far trials of a parameter that starts at zero
    and shows no effect, which a function on the host might not survive.
    """
    centre, own, unknown = value(x0), jnp.abs(x0), x0 == 0
    cap = jnp.maximum(_CAUTION * own, 1)

    def measure(search: _Search) -> _Search:
        scale = search.scale
        a, b = two_offsets(box, x0, step(eps, scale, 3))
        rises = lax.map(
            lambda steps: along_each_axis(lambda h: value(x0 + h) - centre, steps),
            jnp.stack([a, b]),
        )
        # The curvature times the square of the scale.
        bend = jnp.abs(
            2 * over(over(rises[0], a / scale) - over(rises[1], b / scale), (a - b) / scale)
        )
        terms = jnp.sum(jnp.where(unknown | ~jnp.isfinite(bend), 0, bend))
        size_of_f = jnp.where(search.rounds == 0, jnp.abs(centre) + terms, search.size_of_f)
        factor = jnp.sqrt(jnp.where(size_of_f > 0, size_of_f, 1) / bend)
        factor = jnp.clip(jnp.nan_to_num(factor, posinf=jnp.inf), 1 / _MOST_CHANGE, _MOST_CHANGE)
        may_exceed = unknown & (jnp.any(rises != 0, axis=0) | bold)
        wanted = jnp.maximum(jnp.minimum(scale * factor, jnp.where(may_exceed, jnp.inf, cap)), own)
        found = (wanted <= _CLOSE * scale) & (scale <= _CLOSE * wanted)
        return update(
            search,
            scale=jnp.where(search.found, scale, wanted),
            found=search.found | found | (a == 0),
            size_of_f=size_of_f,
            rounds=search.rounds + 1,
        )

    start = _Search(
        like(x0, jnp.where(unknown, 1, own)),
        jnp.zeros_like(x0, bool),
        centre,
        jnp.zeros_like(centre, jnp.int32),
    )
    end = lax.while_loop(
        lambda s: ~jnp.all(s.found) & (s.rounds < _MAX_ROUNDS) & jnp.isfinite(centre),
        measure,
        start,
    )
    scale = jnp.where(end.found, end.scale, start.scale)
    return jnp.minimum(scale, jnp.maximum(_CAUTION * scale, 1)), 1 + 2 * x0.size * end.rounds
