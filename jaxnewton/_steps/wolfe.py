"""A line search for the strong Wolfe conditions, one trial to a pass.

It brackets, then zooms by cubic interpolation (Nocedal and Wright, algorithms 3.5 and 3.6). Optax's
search is a loop of its own, in which every member of a batch would wait for the slowest.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnewton._tracing.types import select, update

# The share of the predicted decrease that a step must achieve (Nocedal and Wright, section 3.1).
SUFFICIENT_DECREASE = 1e-4
# The factor by which a step that is too short grows.
_EXPANSION = 4
# An interpolated trial keeps this share of the bracket between itself and either end.
_MARGIN = 0.1
# Enough to cross sixty orders of magnitude.
MAX_TRIALS = 100


class Sample(NamedTuple):
    """The objective along the line: its change from the iterate, and its slope."""

    length: Array
    rise: Array
    slope: Array


class Bracket(NamedTuple):
    # `low` is the best trial that fell enough. `high.length` is infinite until a bracket is found.
    low: Sample
    high: Sample
    length: Array
    trials: Array

    @classmethod
    def opening(cls, slope: Array, length: Array) -> "Bracket":
        zero = jnp.zeros_like(slope)
        return cls(
            Sample(zero, zero, slope), Sample(zero + jnp.inf, zero, zero), length, jnp.int32(0)
        )


def judge(bracket: Bracket, trial: Sample, slope: Array, flatten: float) -> tuple[Array, Bracket]:
    """Whether the trial will do, and the bracket to go on with if not.

    `slope` is that at the iterate, and `flatten` the share of it that may remain.
    """
    low, high = bracket.low, bracket.high
    fell = (trial.rise <= SUFFICIENT_DECREASE * trial.length * slope) & (trial.rise <= low.rise)
    passed_minimum = trial.slope * jnp.sign(high.length - low.length) >= 0
    high = select(fell, select(passed_minimum, low, high), trial)
    low = select(fell, trial, low)
    length = jnp.where(jnp.isinf(high.length), _EXPANSION * trial.length, _interpolate(low, high))
    narrowed = update(bracket, low=low, high=high, length=length, trials=bracket.trials + 1)
    return fell & (jnp.abs(trial.slope) <= -flatten * slope), narrowed


def _interpolate(a: Sample, b: Sample) -> Array:
    """The minimiser of the cubic through two samples, kept well inside them."""
    width = b.length - a.length
    bend = a.slope + b.slope - 3 * (b.rise - a.rise) / width
    root = jnp.sign(width) * jnp.sqrt(bend**2 - a.slope * b.slope)
    share = 1 - (b.slope + root - bend) / (b.slope - a.slope + 2 * root)
    return a.length + width * jnp.where(
        jnp.isfinite(share), jnp.clip(share, _MARGIN, 1 - _MARGIN), 0.5
    )
