"""A second test, for a rough objective: is the point a minimum to within the noise of the values?

An adaptive solver's steps change with the parameters. Its values then wiggle about a smooth curve,
and its derivatives, which take the steps as fixed, do not follow the wiggles. So the line search
fails at the minimum, or the certificate's probes of the gradient do.

This test reads the values at nine points on each of two lines through x. What a polynomial leaves
of them is their noise (Moré and Wild, 2011). The lines grow until all of these hold:

- The values follow the quadratic model, and so rise well clear of the noise at both ends.
- The Newton step would gain no more than the noise hides. A wrong gradient fails here.
- Some value is beyond what the slopes allow. A smooth objective fails here, and so does a kink.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnewton._certificate.judge import Verdict
from jaxnewton._certificate.probes import mixed_signs
from jaxnewton._certificate.true_hessian import by_true_hessian
from jaxnewton._curvature.squares import SECOND_ORDER, with_second_order
from jaxnewton._problem.box import clip
from jaxnewton._problem.problem import ROUNDINGS, Route
from jaxnewton._problem.squares import SquaresSpec
from jaxnewton._problem.task import Point, Task, Trial
from jaxnewton._status import Status, is_one_of
from jaxnewton._steps.scales import size_of_terms
from jaxnewton._tracing.types import select, update

# Noise can cause these.
_DOUBTFUL = (
    Status.MAXITER,
    Status.LINE_SEARCH_FAILED,
    Status.SINGULAR,
    Status.INDEFINITE,
    Status.NO_MINIMUM,
)
# Places on a line, the likeliest to fail first. The last is close enough to show a slope's error.
_PLACES = np.array([1, -1, 0.75, -0.75, 0.5, -0.5, 0.25, -0.25, 1 / 64])
_DEGREE = 4
# A line's energy `d' H d` starts at this many decrements, and grows by this factor.
_FIRST_ENERGY, _GROWTH = 64, 2
# It ends at this share of the terms of f, where the parameters have moved by 3%.
_LAST_ENERGY = 1e-3
# A rise may miss the model's by this share. Then one like t**4, out of a curved valley, fails.
_TOLERANCE = 0.5
# A solver that accepts one bad step makes a spike. So this many values on a line may be higher.
_SPIKES = 4
# A gain of up to this many standard deviations of the noise is hidden by it.
_HIDDEN = 8


def _residual_maker() -> np.ndarray:
    """The matrix that takes the misses at `_PLACES` to a vector whose norm is their noise."""
    powers = np.vander(_PLACES, _DEGREE + 1)
    complement: np.ndarray = np.linalg.svd(powers)[0][:, _DEGREE + 1 :].T
    return complement / np.sqrt(len(complement))


class RoughTest(NamedTuple):
    # Two directions, each with an energy of 1. The parameters that no bound holds.
    lines: Array
    free: Array
    decrement: Array
    energy: Array
    most_energy: Array
    # Points that have passed at this energy, and by how much those on this line missed the model.
    passed: Array
    misses: Array
    spikes: Array
    noise: Array
    has_contradicted_slopes: Array
    holds: Array

    @classmethod
    def blank(cls, x: Array) -> "RoughTest":
        zero, none, no = jnp.zeros((), x.dtype), jnp.int32(0), jnp.bool_(False)
        lines, free = jnp.zeros((2, x.size), x.dtype), jnp.ones_like(x, bool)
        misses = jnp.zeros(len(_PLACES), x.dtype)
        return cls(lines, free, zero, zero, zero, none, misses, none, zero, no, no)

    @classmethod
    def begin(cls, task: Task, point: Point, hess: Array | None) -> "RoughTest":
        hess = _model(task, hess)
        # Under this status, only the Hessian can refute the point.
        claimed = update(point, status=int(Status.WITHIN_NOISE))
        judged, final = by_true_hessian(task, claimed, jnp.abs(point.x), point.x, hess)
        free = jnp.ones_like(point.x, bool) if final.free is None else final.free

        def scaled(direction: Array) -> Array:
            direction = jnp.where(free, direction, 0)
            return direction * lax.rsqrt(_energy(task, hess, free, direction))

        axes = mixed_signs(point.x) * lax.rsqrt(jnp.abs(final.diagonal))
        terms = size_of_terms(final.size, jnp.where(free, final.diagonal, 0))
        rounding = ROUNDINGS * task.eps * (jnp.abs(point.fun) + task.eps * terms)
        return update(
            cls.blank(point.x),
            lines=jnp.stack([scaled(axes), scaled(final.flattest)]),
            free=free,
            decrement=final.decrement,
            energy=_FIRST_ENERGY * jnp.maximum(final.decrement, rounding),
            most_energy=jnp.where(judged.status == claimed.status, _LAST_ENERGY * terms, 0),
        )

    def is_open(self, point: Point) -> Array:
        has_room = (self.energy > 0) & (self.energy < self.most_energy)
        return is_one_of(point.status, _DOUBTFUL) & has_room & ~self.holds

    def next_point(self, task: Task, point: Point) -> Array:
        line = jnp.where(self.passed < len(_PLACES), self.lines[0], self.lines[1])
        return clip(task.box, point.x + self._place(point.x) * jnp.sqrt(self.energy) * line)

    def tell(self, task: Task, point: Point, trial: Trial, hess: Array | None) -> "RoughTest":
        hess = _model(task, hess)
        step, rise = trial.x - point.x, trial.fun - point.fun
        here, there = (jnp.sum(jnp.where(self.free, end.jac * step, 0)) for end in (point, trial))
        bend = _energy(task, hess, self.free, step) / 2
        miss, is_inmost = rise - here - bend, self._slot()[-1]
        misses = jnp.where(self._slot(), miss, self.misses)
        left = jnp.sum(_residual_maker().astype(miss.dtype) * misses[None], axis=1)
        noise = jnp.where(is_inmost, jnp.sqrt(jnp.sum(left * left)), 0)
        # Where f is convex, its rise lies between those that the slopes at the two ends predict.
        beyond = jnp.abs(rise - (here + there) / 2) - jnp.abs(there - here) / 2
        contradicts = beyond > ROUNDINGS * task.eps * jnp.abs(point.fun)
        allowed = _TOLERANCE * self._place(point.x) ** 2 * self.energy / 2
        test = update(
            self,
            passed=self.passed + 1,
            misses=misses,
            spikes=jnp.where(is_inmost, 0, self.spikes + (miss > allowed)),
            noise=jnp.maximum(self.noise, noise),
            has_contradicted_slopes=self.has_contradicted_slopes | contradicts,
        )
        agrees = jnp.isfinite(miss) & (is_inmost | ((miss >= -allowed) & (test.spikes <= _SPIKES)))
        is_last = test.passed == 2 * len(_PLACES)
        is_hidden = test.has_contradicted_slopes & (self.decrement / 2 <= _HIDDEN * test.noise)
        test = update(test, holds=agrees & is_last & is_hidden)
        longer = update(test, energy=_GROWTH * self.energy, passed=0, spikes=0, noise=0)
        return select(agrees & ~is_last, test, longer)

    def verdict(self, task: Task, refuted: Verdict) -> Verdict:
        """If the test holds. What the method took for kinks was noise."""
        point, box = refuted.point, task.box
        point = update(point, status=int(Status.WITHIN_NOISE), kind=int(Status.CONVERGED))
        active = None
        if box is not None:
            active = jnp.where(self.free, 0, jnp.where(point.x <= box.lower, -1, 1)).astype(
                jnp.int8
            )
        suspects, kinks = jax.tree.map(jnp.zeros_like, (refuted.suspects, refuted.kinks))
        return Verdict(point, suspects, active, kinks)

    def _place(self, x: Array) -> Array:
        return jnp.sum(jnp.where(self._slot(), _PLACES.astype(x.dtype), 0))

    def _slot(self) -> Array:
        slots = np.arange(len(_PLACES), dtype=np.int32)
        return (slots == self.passed) | (slots + len(_PLACES) == self.passed)


def _model(task: Task, hess: Array | None) -> Array:
    """Differences of a rough Jacobian are mostly noise, so J'J alone is the better model."""
    assert hess is not None
    if isinstance(task.spec, SquaresSpec) and task.spec.hessian is Route.DIFFERENCES:
        return with_second_order(hess, jnp.zeros_like(hess[SECOND_ORDER]))
    return hess


def _energy(task: Task, hess: Array, free: Array, step: Array) -> Array:
    return jnp.sum(step * task.curvature.times(task.curvature.restrict(hess, free), step))
