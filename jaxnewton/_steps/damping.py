"""Levenberg-Marquardt damping from one iterate to the next, and the sizes that limit its steps."""

import jax.numpy as jnp
from jax import Array

# The most by which damping falls after a step.
FALL = 10
# The least trust radius, in sizes of the parameters: about enough to double one or reach zero.
LEAST_RADIUS = 0.5
# Damping under this share of the least curvature changes nothing, and is dropped.
_NEEDLESS = 0.1
# The residuals count as linear in a parameter if `S[i, i]` is under this share of `J'J[i, i]`, as
# finite differences also find. It may exceed the radius if it alone would gain this share of f:
# where it gains less, as for a peak in the wrong place, that loses more fits than it wins.
_LINEAR, _WORTH_A_LEAP = 1e-3, 0.3
# Its own step must also be this many sizes. Nearer, one term of a sum takes the others' errors.
_FAR_OUT = 4


def next_damping(damping: Array, ratio: Array, min_eigenvalue: Array, zero: Array) -> Array:
    """By Nielsen's rule. `ratio` is that of the last step's gain to the predicted one."""
    damping *= jnp.fmin(jnp.fmax(1 / FALL, 1 - (2 * ratio - 1) ** 3), 2)
    return jnp.where(damping < jnp.maximum(_NEEDLESS * min_eigenvalue, zero), 0, damping)


def with_linear_sizes(
    size: Array, fun: Array, gradient: Array, gram: Array, second: Array
) -> Array:
    """Let a linear parameter that is out by a large factor be put right in one step.

    Otherwise the others make up for it meanwhile: in `Vm * c / (K + c)`, K may cross the pole.
    `gram` and `second` are the diagonals of J'J and of the second-order term S.
    """
    slope = jnp.abs(gradient)
    own_step = slope / gram
    leaps = (jnp.abs(second) < _LINEAR * gram) & (own_step > _FAR_OUT * size)
    leaps &= own_step * slope / 2 > _WORTH_A_LEAP * fun
    return jnp.where(leaps & (own_step < jnp.inf), own_step / LEAST_RADIUS, size)
