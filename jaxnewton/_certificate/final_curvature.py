"""What the certificate needs to know of the last iterate, whichever method reached it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class FinalCurvature(NamedTuple):
    """What a method can tell the verdict about its final point."""

    # The Hessian's diagonal, or a bound on it.
    diagonal: Array
    # The direction of least curvature, and that curvature relative to the diagonal.
    flattest: Array
    min_eigenvalue: Array
    # The squared length of the Newton step, in the Hessian's own measure.
    decrement: Array
    # Where a solve that has failed was heading.
    heading: Array
    size: Array
    # The parameters that no bound holds. `None` without bounds.
    free: Array | None
    # The parameters whose second derivative is not finite.
    broken: Array
    # For each parameter that is held on a kink, the gap in which that lies. Otherwise zero.
    kinks: Array | None = None

    @classmethod
    def blank(cls, x: Array, bounded: bool) -> "FinalCurvature":
        zeros, zero, no = jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.zeros_like(x, bool)
        return cls(zeros, zeros, zero, zero, zeros, zeros, no if bounded else None, no)
