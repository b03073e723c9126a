"""Solve with a shifted Hessian, and learn its smallest eigenvalue on the way.

Each factorisation solves for a second right-hand side: one round of inverse iteration. The vector
carried from round to round tends to the direction of least curvature. It exposes a Hessian that
factorises only by luck of rounding, and shows the way off a saddle.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnewton._curvature.base import Curvature
from jaxnewton._problem.task import Point, all_finite
from jaxnewton._steps.active_set import ActiveSet
from jaxnewton._steps.scales import size_of_terms

# The first shift, relative to the metric (beta in Nocedal and Wright, algorithm 3.3).
FIRST_SHIFT = 0.1
# The factor by which a shift grows after a failure, and shrinks for the next iteration.
SHIFT_FACTOR = 4
# Near a saddle the step shrinks and the negative curvature does not. This ratio marks one.
SADDLE_RATIO = 1e3
# A negative diagonal entry bounds the shift from below; just above the bound, steps are huge.
_BOUND_MARGIN = 1.5
# A parameter with no curvature of its own is given this share of the largest.
_LEAST_CURVATURE = 1e-8
# A size is a relic of the start if it is this many times the move that would double f's terms.
_STALE = 1e3
# Mixed into each round, so that no direction is ever lost for good.
_PROBE_WEIGHT = 1e-2


class Spectrum(NamedTuple):
    """What the last successful factorisation found."""

    mode: Array
    pivots: Array

    @classmethod
    def unknown(cls, x: Array) -> "Spectrum":
        return cls(jnp.zeros_like(x), jnp.zeros_like(x))


class Evidence(NamedTuple):
    """What a method has learned about the curvature at the iterate."""

    step: Array
    # The Hessian's pivots or curvatures, and the same ones at the previous iterate.
    pivots: Array
    previous_pivots: Array
    # The smallest eigenvalue and the shift, both relative to the Hessian's diagonal.
    min_eigenvalue: Array
    shift: Array


class Shifted(NamedTuple):
    ok: Array
    evidence: Evidence
    spectrum: Spectrum
    least_curved: Array


def probe(x: Array) -> Array:
    """A fixed vector of about unit length that no symmetry of a problem is likely to share."""
    return jnp.asarray(np.random.default_rng(0).normal(size=x.size) / x.size**0.5, x.dtype)


def shift_metric(active: ActiveSet, point: Point) -> Array:
    """The diagonal matrix that a shift multiplies: the identity, in rescaled parameters.

    Scaling by the Hessian's diagonal alone lets a parameter with little curvature fly off. Scaling
    by the size of x alone ignores the problem. This is the geometric mean of the two. A parameter
    whose own Newton step would overreach its size is damped more: a linear one, by its size alone.
    """
    gradient, diagonal = active.only(point.jac), active.only(active.diagonal)
    size_of_f = size_of_terms(point.x, diagonal) + jnp.abs(point.fun)
    size = jnp.fmin(active.scale.size, _STALE * jnp.sqrt(size_of_f / jnp.abs(diagonal)))
    size = jnp.where(size > 0, size, active.scale.size)
    curvature, slope = jnp.abs(diagonal) * size * size, jnp.abs(gradient) * size
    largest = jnp.max(curvature)
    largest = jnp.where(largest > 0, largest, jnp.max(slope))
    largest = jnp.where(largest > 0, largest, 1)
    overreach = jnp.where(slope > curvature, slope / curvature, 1)
    share = jnp.maximum(curvature / largest, _LEAST_CURVATURE) * overreach
    return active.only(jnp.sqrt(jnp.minimum(share, 1)) * (largest / (size * size)))


def first_guess(carried: Array, active: ActiveSet, metric: Array) -> Array:
    """The shift to try once the Hessian is known to need one."""
    return jnp.maximum(carried, _BOUND_MARGIN * jnp.max(active.only(-active.diagonal / metric)))


def solve_shifted(
    curvature: Curvature,
    hess: Array,
    active: ActiveSet,
    gradient: Array,
    shift: Array,
    metric: Array,
    before: Spectrum,
) -> Shifted:
    """Solve `(H + shift * diag(metric)) step = -gradient` in the free parameters."""
    root = active.only(jnp.sqrt(jnp.where(shift == 0, jnp.abs(active.diagonal), metric)))
    source = active.only(before.mode + _PROBE_WEIGHT * probe(gradient))
    solved, pivots = curvature.factor_solve(
        active.matrix(curvature, hess),
        shift * metric,
        jnp.stack([-active.only(gradient), root * source]),
    )
    step, least_curved = solved[0], solved[1]
    image = root * least_curved
    peak = jnp.max(jnp.abs(image))
    mode = image / peak
    min_eigenvalue = jnp.sum(mode * source) / (peak * jnp.sum(mode * mode)) - shift
    if active.free is not None:
        # At a vertex nothing is free, and there is no curvature to doubt.
        mode, min_eigenvalue = active.only(mode), jnp.where(jnp.any(active.free), min_eigenvalue, 1)
    ok = jnp.all(pivots > 0) & all_finite(step, min_eigenvalue)
    evidence = Evidence(step, pivots, before.pivots, min_eigenvalue, shift)
    return Shifted(ok, evidence, Spectrum(mode, pivots), least_curved)
