"""A second test, for a rough objective: is the point a minimum to within the noise of the values?

An adaptive solver's steps change with the parameters. Its values then wiggle about a smooth curve,
and its derivatives, which take the steps as fixed, do not follow the wiggles. So the line search
fails at the minimum, or the certificate's probes of the gradient do.

This test reads the values at nine points on each of two lines through x. What a polynomial leaves
of them is their noise (Moré and Wild, 2011). The lines grow until all of these hold:

- No value falls short of the quadratic model's by half of its rise, so all stand clear of noise.
- On each side, half of the values and gradients are the model's. A false minimum fails here.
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
_FIRST_ENERGY, _GROWTH = 32, 2
# It ends at this share of the terms of f, where the parameters have moved by 3%.
_LAST_ENERGY = 1e-3
# A rise, or a change in the gradient, may miss the model's by this share. From half way along a
# line, those of exp(-x), x**3 and a curved valley's t**4 miss by more.
_TOLERANCE = 0.5
# A solver that accepts one bad step makes a spike. So this many points on each side may be astray.
_SPIKES = 2
# A gain of up to this many standard deviations of the noise is hidden by it.
_HIDDEN = 8


def _residual_maker() -> np.ndarray:
    """The matrix that takes the misses at `_PLACES` to a vector whose norm is their noise."""
    powers = np.vander(_PLACES, _DEGREE + 1)
    complement: np.ndarray = np.linalg.svd(powers)[0][:, _DEGREE + 1 :].T
    return complement / np.sqrt(len(complement))


class RoughTest(NamedTuple):
    # As in `probes.py`: a move of each parameter by its own curvature, and the flattest direction.
    lines: Array
    diagonal: Array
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
        spikes = jnp.zeros(2, jnp.int32)
        return cls(lines, lines[0], free, zero, zero, zero, none, misses, spikes, zero, no, no)

    @classmethod
    def begin(cls, task: Task, point: Point, hess: Array | None) -> "RoughTest":
        hess = _model(task, hess)
        # Under this status, only the Hessian can refute the point.
        claimed = update(point, status=int(Status.WITHIN_NOISE))
        judged, final = by_true_hessian(task, claimed, jnp.abs(point.x), point.x, hess)
        free = jnp.ones_like(point.x, bool) if final.free is None else final.free
        flattest = jnp.where(free, final.flattest, 0)
        flattest *= lax.rsqrt(jnp.sum(flattest * _times(task, hess, free, flattest)))
        axes = 2 * mixed_signs(point.x) * lax.rsqrt(jnp.abs(final.diagonal))
        terms = size_of_terms(final.size, jnp.where(free, final.diagonal, 0))
        rounding = ROUNDINGS * task.eps * (jnp.abs(point.fun) + task.eps * terms)
        return update(
            cls.blank(point.x),
            lines=jnp.where(free, jnp.stack([axes, flattest]), 0),
            diagonal=jnp.abs(final.diagonal),
            free=free,
            decrement=final.decrement,
            energy=_FIRST_ENERGY * jnp.maximum(final.decrement, rounding),
            most_energy=jnp.where(judged.status == claimed.status, _LAST_ENERGY * terms, 0),
        )

    def is_open(self, point: Point) -> Array:
        has_room = (self.energy > 0) & (self.energy < self.most_energy)
        return is_one_of(point.status, _DOUBTFUL) & has_room & ~self.holds

    def next_point(self, task: Task, point: Point) -> Array:
        return clip(task.box, point.x + self._step())

    def tell(self, task: Task, point: Point, trial: Trial, hess: Array | None) -> "RoughTest":
        step, rise, is_inmost = trial.x - point.x, trial.fun - point.fun, self._slot()[-1]
        here, there = (jnp.sum(jnp.where(self.free, end.jac * step, 0)) for end in (point, trial))
        change = _times(task, _model(task, hess), self.free, step)
        bend = jnp.sum(step * change)
        miss, allowed = rise - here - bend / 2, _TOLERANCE * bend / 2
        error = jnp.where(self.free, trial.jac - point.jac - change, 0)
        slopes_agree = jnp.where(
            self.passed < len(_PLACES),
            jnp.all(jnp.abs(error) <= _TOLERANCE * jnp.abs(self.diagonal * self._step())),
            jnp.abs(there - here - bend) <= _TOLERANCE * bend,
        )
        is_astray = ~(slopes_agree & (miss <= allowed))
        side = (self._place() > 0) == np.array([True, False])

        misses = jnp.where(self._slot(), miss, self.misses)
        left = jnp.sum(_residual_maker().astype(miss.dtype) * misses[None], axis=1)
        # Where f is convex, its rise lies between those that the slopes at the two ends predict.
        beyond = jnp.abs(rise - (here + there) / 2) - jnp.abs(there - here) / 2
        contradicts = beyond > ROUNDINGS * task.eps * jnp.abs(point.fun)
        test = update(
            self,
            passed=self.passed + 1,
            misses=misses,
            spikes=jnp.where(is_inmost, 0, self.spikes + (side & is_astray)),
            noise=jnp.maximum(self.noise, jnp.where(is_inmost, jnp.sqrt(jnp.sum(left * left)), 0)),
            has_contradicted_slopes=self.has_contradicted_slopes | contradicts,
        )
        agrees = jnp.isfinite(miss) & (is_inmost | (miss >= -allowed))
        agrees &= jnp.all(test.spikes <= _SPIKES)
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

    def _step(self) -> Array:
        line = jnp.where(self.passed < len(_PLACES), self.lines[0], self.lines[1])
        return self._place() * jnp.sqrt(self.energy) * line

    def _place(self) -> Array:
        return jnp.sum(jnp.where(self._slot(), _PLACES.astype(self.energy.dtype), 0))

    def _slot(self) -> Array:
        slots = np.arange(len(_PLACES), dtype=np.int32)
        return (slots == self.passed) | (slots + len(_PLACES) == self.passed)


def _model(task: Task, hess: Array | None) -> Array:
    """Differences of a rough Jacobian are mostly noise, so J'J alone is the better model."""
    assert hess is not None
    if isinstance(task.spec, SquaresSpec) and task.spec.hessian is Route.DIFFERENCES:
        return with_second_order(hess, jnp.zeros_like(hess[SECOND_ORDER]))
    return hess


def _times(task: Task, hess: Array, free: Array, step: Array) -> Array:
    return task.curvature.times(task.curvature.restrict(hess, free), step)
