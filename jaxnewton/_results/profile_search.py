"""Follow one parameter away from a minimum, until the profile has risen by a given amount.

The root of the rise is nearly linear in the parameter, and the profile's slope is the gradient at
the constrained minimum. So this is Newton's method on that root, kept inside a bracket.

A solve can only overstate the profile: it may find a worse minimum, or stop short of one. So a
point inside the interval stays so, and one that seems outside is solved again from nearby.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnewton._tracing.types import select, update

_MAX_TRIALS = 100
# Until the end is bracketed, the distance grows by at most this factor.
_EXPANSION = 4
# A point is solved again from within this factor of its distance. From further away, a solve may
# end in another local minimum.
_NEAR = 1.1
# A profile has levelled off once an expansion adds under this share of the rise that is missing.
_LEVELLED = 1e-5
# A profile that falls by this share of the cut-off has found a better fit than the one given.
_BETTER = 1e-3


class Visit(NamedTuple):
    """The minimum over the other parameters, at some distance along the way."""

    distance: Array
    x: Array
    # NaN if that minimum was not found.
    rise: Array
    # NaN if the solve stopped short of it.
    slope: Array


class Way(NamedTuple):
    origin: Array
    # How all parameters move for each unit of distance, as far as is known.
    tangent: Array
    first_distance: Array
    # The distance to the bound.
    room: Array
    # Within this distance, a level profile may still rise later, as that of a log variance does.
    plateau: Array

    @classmethod
    def by_quadratic(
        cls, x: Array, column: Array, variance: Array, size: Array, room: Array, cut: Array
    ) -> "Way":
        """Start where the quadratic model puts the end; or with no variance, at 1/10 of `size`."""
        known, blind = variance > 0, jnp.where(size > 0, size, 1) / 10
        first = jnp.where(known, jnp.sqrt(2 * cut * variance), blind)
        tangent = jnp.where(known, column / variance, 0)
        return cls(x, tangent, first, room, jnp.where(known, size, 2 * size + 1))


class _State(NamedTuple):
    inside: Visit
    last: Visit
    # The least distance that is known to be too far.
    outside: Array
    distance: Array
    tangent: Array
    last_change: Array
    trials: Array
    done: Array
    end: Array


def distance_to_end(
    visit: Callable[[Array, Array], Visit], way: Way, cut: Array, tolerance: Array, wanted: Array
) -> tuple[Array, Visit]:
    """Where the rise is `cut`; `way.room` if it is nowhere; NaN if the search fails.

    `visit(distance, start)` minimises. `tolerance` is the share of `cut` that may be left to a last
    Newton step. The last visit is returned too.
    """

    def attempt(state: _State) -> _State:
        inside, d = state.inside, state.distance
        here = visit(d, inside.x + (d - inside.distance) * state.tangent)
        found, within = ~jnp.isnan(here.rise), here.rise < cut
        low = select(within, here, inside)
        outside = jnp.where(found & ~within, d, state.outside)
        outside = jnp.where(within & (d >= outside), jnp.inf, outside)

        root = jnp.sqrt(here.rise)
        newton = d + 2 * root * (jnp.sqrt(cut) - root) / here.slope
        limit = jnp.where(jnp.isinf(outside), _EXPANSION * d, outside)
        otherwise = jnp.where(jnp.isinf(outside), limit, _between(low.distance, outside))
        doubted = within & ~(newton < outside) & (outside < _NEAR * d)
        otherwise = jnp.where(doubted, outside, otherwise)
        usable = (here.slope > 0) & (newton > low.distance) & (newton < limit)
        following = jnp.where(
            found, jnp.where(usable, newton, otherwise), _between(low.distance, d)
        )

        change = jnp.abs(here.rise - inside.rise)
        little = _LEVELLED * (cut - here.rise)
        levelled = (
            (jnp.fmax(change, here.slope * d) <= little)
            & (change <= state.last_change + tolerance**2 * cut)
            & (d >= jnp.maximum(way.plateau, 2 * inside.distance))
        )
        # The objective need not be finite on the bound itself.
        at_bound = d >= way.room * (1 - tolerance)
        open_ended = within & jnp.isinf(outside) & (levelled | at_bound)
        arrived = (jnp.abs(here.rise - cut) <= tolerance * cut) & (here.slope > 0)
        # Without a slope, or where the profile jumps, only the bracket closes.
        closed = found & ~within & (d - inside.distance <= tolerance * d)
        better = here.rise < -_BETTER * cut
        end = jnp.where(
            arrived,
            jnp.minimum(newton, way.room),
            jnp.where(open_ended & ~better, way.room, jnp.where(closed, d, jnp.nan)),
        )
        secant = (here.x - inside.x) / (d - inside.distance)
        return update(
            state,
            inside=low,
            last=here,
            outside=outside,
            distance=jnp.minimum(following, way.room),
            # Far beyond the end, or after a failure, the path so far is no guide.
            tangent=jnp.where(here.rise < _EXPANSION * cut, secant, 0),
            last_change=jnp.where(within, change, state.last_change),
            trials=state.trials + 1,
            done=arrived | closed | open_ended | better | (state.trials >= _MAX_TRIALS),
            end=end,
        )

    zero = jnp.zeros_like(way.room)
    origin = Visit(zero, way.origin, zero, zero)
    start = _State(
        inside=origin,
        last=origin,
        outside=zero + jnp.inf,
        distance=jnp.minimum(way.first_distance, way.room),
        tangent=way.tangent,
        last_change=zero,
        trials=jnp.int32(0),
        done=~wanted | (way.room == 0) | (cut == 0),
        end=jnp.where(wanted, zero, jnp.nan),
    )
    final = lax.while_loop(lambda state: ~state.done, attempt, start)
    return final.end, final.last


def _between(near: Array, far: Array) -> Array:
    """Bisect; but from 0 divide by 4, as the first guess can be out by orders of magnitude."""
    return jnp.where(near > 0, (near + far) / 2, far / _EXPANSION)
