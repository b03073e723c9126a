"""How large each parameter is, in its own units.

`|x|` is no use near zero, and `|x| + 1` is no use for a rate of 1e-16. So a parameter's size also
recalls where it has lately been. One that has never left zero takes its size from the derivatives.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# The weight of the past in the running mean of |x|.
_RECALL = 0.8
# A parameter that is tiny by accident still gets this share of the move that would matter to f.
_LEAST_SHARE = 1e-3
# The same where only the gradient is known, and a size that is too small is slow to mend.
_LEAST_EFFECT = 0.1


class Scale(NamedTuple):
    # The running mean of |x|, to be passed to the next call. Zero while nothing is known.
    unit: Array
    size: Array

    @classmethod
    def at(cls, x: Array, fun: Array, gradient: Array, diagonal: Array, unit: Array) -> "Scale":
        own, root, slope = jnp.abs(x), jnp.sqrt(jnp.abs(diagonal)), jnp.abs(gradient)
        # The square root of a typical change in f: from the parameters, or else from their steps.
        effect = jnp.max(root * own)
        effect = jnp.where(effect > 0, effect, jnp.max(jnp.where(root > 0, slope / root, 0)))

        def move_for(effect: Array) -> Array:
            return effect / jnp.maximum(root, slope / effect)

        natural = move_for(effect)
        natural = jnp.where(jnp.isfinite(natural), natural, 0)
        unit = jnp.where(unit > 0, _RECALL * unit + (1 - _RECALL) * own, own)
        unit = jnp.where(unit > 0, unit, natural)
        least = _LEAST_SHARE * move_for(effect + jnp.sqrt(jnp.abs(fun)))
        size = jnp.maximum(own + unit, jnp.where(least < 1, least, 1))
        return cls(unit, jnp.where(unit > 0, size, 1))


def scaled_norm(size: Array, step: Array) -> Array:
    """The length of a step, relative to the sizes of the parameters."""
    return jnp.max(jnp.abs(step) / size)


def size_of_terms(x: Array, diagonal: Array) -> Array:
    """The size of the terms in f, if it is a quadratic whose terms cancel."""
    return jnp.sum(jnp.abs(diagonal) * x * x)


def span(x: Array, unit: Array, diagonal: Array, size_of_f: Array) -> Array:
    """|x|, plus the move that changes f by `size_of_f`: a size that stays clear of zero."""
    move, cap = jnp.sqrt(size_of_f / jnp.abs(diagonal)), 1 + unit
    return jnp.abs(x) + jnp.where(move < cap, move, cap) + float(jnp.finfo(x.dtype).tiny)


def units_by_gradient(x: Array, fun: Array, gradient: Array) -> Array:
    """Sizes for a method that sees no Hessian: |x|, unless that may be small by accident."""
    own, slope = jnp.abs(x), jnp.abs(gradient)
    effect = jnp.max(own * slope)
    effect = jnp.where(effect > 0, effect, jnp.abs(fun))
    # A slope can be tiny by accident too, so it never suggests a size above 1.
    least = jnp.where(own > 0, _LEAST_EFFECT * effect, effect) / slope
    return jnp.maximum(own, jnp.where((least > 0) & (least < 1), least, 1))
