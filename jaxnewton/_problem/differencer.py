"""Answer a method's queries about a black box, by differences, in as few calls as will do.

| Request | Calls, for n parameters | With the user's `jac` |
| --- | --- | --- |
| A value above the method's ceiling | 1 | 1 |
| `GAUSS_NEWTON`, or a sum of squares' `GRADIENT` | n + 1, forward | 1, and 1 of `jac` |
| Another `GRADIENT`; any, once noise has been found | 2n + 1, central | 1, and 1 of `jac` |
| `HESSIAN` | 2n + 1 + n(n - 1)/2 | 1, and n + 1 of `jac` |

For an arrow, n counts only the parameters that one of its members reads.
"""

import functools
import math
from typing import Any

import numpy as np

from jaxnewton._problem.black_box import BlackBox, interior
from jaxnewton._problem.box import Box
from jaxnewton._problem.differences import two_offsets
from jaxnewton._problem.objective import AuxLayout
from jaxnewton._problem.problem import ProblemSpec, Route
from jaxnewton._problem.squares import SquaresSpec
from jaxnewton._problem.stencils import stencil_for
from jaxnewton._problem.step_sizes import StepSizes
from jaxnewton._problem.task import Request

# The first derivatives are taken again while they show their own steps to be far out.
_MAX_RETRIES = 4
# Smooth fits of benchmarks/python_models.py take up to five short trials, counting the start.
_CREEPING = 7
_NOISY = len(Request)
_NOTHING, _GRADIENT, _HESSIAN, _PULLBACK = (
    int(Request[name]) for name in ("NOTHING", "GRADIENT", "HESSIAN", "PULLBACK")
)


class Differencer:
    """Its arrays have a row for each member. It keeps the solver's `noise` up to date in place."""

    def __init__(
        self, spec: ProblemSpec, black_box: BlackBox, x0: Any, box: Box | None, noise: Any
    ) -> None:
        self._spec, self._black_box, self._box = spec, black_box, box
        self._is_squares = isinstance(spec, SquaresSpec)
        self._has_jac = spec.gradient is Route.GIVEN
        self._inner = None if box is None else interior(box, x0)
        self._sizes = StepSizes(x0, noise, 1 if self._is_squares else 2)
        self._stencil = stencil_for(spec)
        self._numbers = np.arange(len(x0))
        self._short_trials, self._is_measured = np.zeros(len(x0), int), np.zeros(len(x0), bool)
        self._is_noisy = np.zeros(len(x0), bool)
        self.calls = np.zeros(len(x0), np.int32), np.zeros(len(x0), np.int32)
        # The last point at which each member's derivatives were taken, its values and its slopes.
        self._last: Any = None

    def answer(self, members: np.ndarray, query: Any, ceiling: Any, iterate: Any, out: Any) -> None:
        """Write the answers of these members into `out`."""
        requests = query.request[members]
        # Noisy members are answered apart, so that they change nothing for the others.
        requests = requests + _NOISY * self._is_noisy[members]
        kinds = set(requests.tolist())
        for kind in kinds - {_NOTHING, _NOTHING + _NOISY}:
            own: Any = members if len(kinds) == 1 else members[requests == kind]
            own = slice(None) if len(own) == len(self._numbers) else own  # It indexes far faster.
            self._answer(kind % _NOISY, own, query.x[own], ceiling[own], iterate, out)

    def creeping(self, members: np.ndarray, x: Any, iterate: Any) -> Any:
        """Count short trials. A smooth function needs a few, and noise causes them without end."""
        self._short_trials[members] += self._sizes.is_short(members, x[members] - iterate[members])
        return members[self._short_trials[members] >= _CREEPING]

    def noisier(self, members: np.ndarray, x: Any) -> Any:
        """Those members whose noise has been underrated. A smooth one is measured only once.

        Along a short line, a smooth function's k-th differences vanish as k grows, and those of
        noise are `sqrt(C(2k, k))` times its size (More and Wild, 2011).
        """
        members = members[~self._is_measured[members] | self._is_noisy[members]]
        if not members.size:
            return members
        self._is_measured[members], self._short_trials[members] = True, 0
        x = self._inside(x[members], members)
        box = self._inner and Box(*(side[members] for side in self._inner))
        a, b = (end[:, None] for end in two_offsets(box, x, self._sizes.noise_line(members), np))
        values = self._values(x[:, None] + a + np.linspace(0, 1, 8)[:, None] * (b - a), members)
        fifth = np.diff(values, 5, axis=1)
        size = np.sqrt(np.vecdot(fifth, fifth).mean(1) / math.comb(10, 5))
        self._is_noisy[members] = self._sizes.take_noise(members, size, self._is_noisy[members])
        return members[self._is_noisy[members]]

    def aux(self, x: Any) -> list[Any]:
        members = self._numbers
        self.calls[0][:] += self._is_squares
        aux = self._black_box.aux(self._inside(x, members)[:, None], members)
        self._black_box.aux_layout, arrays = AuxLayout.split(aux)
        return arrays

    def _answer(
        self, request: int, members: Any, x: Any, ceiling: Any, iterate: Any, out: Any
    ) -> None:
        x = self._inside(x, members)
        r = self._values(x[:, None], members)[:, 0]
        out.fun[members] = fun = np.vecdot(r, r) / 2 if self._is_squares else r[:, 0]
        if request == _PULLBACK:
            slopes = self._slopes_at(self._inside(iterate[members], members), members)
            out.jac[members] = self._stencil.pull(slopes, r)
            return
        wanted = (fun <= ceiling) & (fun < np.inf)
        if not wanted.all():
            members = self._numbers[members]
            out.jac[members] = np.nan
            members, x, r = members[wanted], x[wanted], r[wanted]
            if not members.size:
                return
        slopes, second = self._derivatives(x, r, members, request == _HESSIAN)
        out.jac[members] = self._stencil.pull(slopes, r) if self._is_squares else slopes[..., 0]
        if request != _GRADIENT:
            out.hess[members] = self._stencil.stack(slopes, second) if self._is_squares else second

    def _slopes_at(self, x: Any, members: Any) -> Any:
        stale = (self._last[0][members] != x).any(1)
        if stale.any():
            x, own = x[stale], self._numbers[members][stale]
            self._derivatives(x, self._values(x[:, None], own)[:, 0], own, False)
        return self._last[2][members]

    def _derivatives(self, x: Any, r: Any, members: Any, wants_second: bool) -> tuple[Any, Any]:
        """The slopes of the values r; and their Hessians, summed with r or 1 as weights."""
        is_first = self._last is None
        if is_first:
            self._sizes.raise_noise(members, self._black_box.eps)
            self._last = [
                np.zeros((len(self.calls[0]), *shape))
                for shape in (x.shape[1:], r.shape[1:], (self._stencil.moves, r.shape[1]))
            ]
        for _ in range(_MAX_RETRIES):
            if self._has_jac:
                slopes, second = self._by_jac(x, r, members, wants_second)
            elif self._is_squares and not (wants_second or self._is_noisy[members].any()):
                slopes, second = self._forward(self._values, x, r, members), None
            else:
                slopes, second = self._smooth_central(x, r, members, wants_second)
            if self._is_squares:
                is_far_out = self._sizes.learn(
                    members, x, np.vecdot(r, r), self._stencil.effects(slopes), is_first
                )
            elif second is not None:
                is_far_out = self._sizes.learn(
                    members, x, abs(r[:, 0]), abs(second.diagonal(0, 1, 2)), is_first
                )
            if not is_first or self._has_jac or not is_far_out:
                break
        self.calls[1][members] += 1
        for kept, new in zip(self._last, (x, r, slopes), strict=True):
            kept[members] = new
        return slopes, second

    def _by_jac(self, x: Any, r: Any, members: Any, wants_second: bool) -> tuple[Any, Any]:
        slopes = self._black_box.slopes(x[:, None], self._numbers[members])[:, 0]
        if not wants_second:
            return slopes, None
        if self._spec.hessian is Route.GIVEN:
            return slopes, self._black_box.hessians(x[:, None], self._numbers[members])[:, 0]
        weights = r if self._is_squares else np.ones_like(r)
        gradients = lambda points, own: self._stencil.pull(
            self._black_box.slopes(points, self._numbers[own]), weights[:, None]
        )
        second = self._forward(gradients, x, self._stencil.pull(slopes, weights), members)
        return slopes, (second + second.mT) / 2

    def _forward(self, function: Any, x: Any, at_x: Any, members: Any) -> Any:
        a = (x + self._offsets(x, members, 1)[0]) - x
        rises = function(self._stencil.points(x, a), members)
        rises -= at_x[:, None]
        rises *= self._stencil.for_rows(_inverse(a))
        return rises

    def _central(self, x: Any, r: Any, members: Any, wants_all: bool) -> tuple[Any, Any, Any]:
        """A parabola through three points on each axis; and a point for each pair of axes.

        Returns the slopes, the summed Hessians and the norm of the largest second difference.
        """
        stencil, n = self._stencil, self._stencil.moves
        a, b = ((x + offset) - x for offset in self._offsets(x, members, 2))
        is_given = self._spec.hessian is Route.GIVEN
        i, j = _pairs(n if wants_all and not is_given else 0)
        near = stencil.points(x, a)
        corners = np.where(stencil.seeds()[j], near[:, j], near[:, i])
        rises = self._values(np.concatenate([near, stencil.points(x, b), corners], 1), members)
        rises -= r[:, None]
        ahead, behind, mixed = rises[:, :n], rises[:, n : 2 * n], rises[:, 2 * n :]
        mixed -= ahead[:, i] + ahead[:, j]
        # Half the second derivative times a**2, and the first times a.
        halves = ahead - behind * stencil.for_rows(a * _inverse(b))
        halves *= stencil.for_rows(a * _inverse(a - b))
        over_a = _inverse(a)
        slopes = (ahead - halves) * stencil.for_rows(over_a)
        weights = r if self._is_squares else np.ones_like(r)
        bends = np.sqrt(
            np.concatenate([np.vecdot(halves, halves), np.vecdot(mixed, mixed)], 1).max(1)
        )
        if wants_all and is_given:
            return slopes, self._black_box.hessians(x[:, None], self._numbers[members])[:, 0], bends
        second = 2 * stencil.sums(halves, weights)[..., None] * np.eye(n)
        second[..., i, j] = second[..., j, i] = stencil.sums(mixed, weights)
        over_a = stencil.for_sums(over_a)
        return slopes, second * over_a[..., None, :] * over_a[..., None], bends

    def _smooth_central(self, x: Any, r: Any, members: Any, wants_all: bool) -> tuple[Any, Any]:
        """Second differences that are too large may have met a jump, a kink or a sharp bend."""
        slopes, second, bends = self._central(x, r, members, wants_all)
        rough = self._sizes.is_rough(members, bends)
        if rough.any():
            members = self._numbers[members][rough]
            self._sizes.shrink(members)
            slopes[rough], second[rough], _ = self._central(x[rough], r[rough], members, wants_all)
        return slopes, second

    def _offsets(self, x: Any, members: Any, order: int) -> tuple[Any, Any]:
        """Two for each axis, inside the bounds. `(x + a) - x` is the step that is really taken."""
        box = self._inner and Box(*(side[members] for side in self._inner))
        return two_offsets(box, x, self._sizes.steps(members, order), np)

    def _inside(self, x: Any, members: Any) -> Any:
        return x if self._inner is None else x.clip(*(side[members] for side in self._inner))

    def _values(self, points: Any, members: Any) -> Any:
        """An error of arithmetic right beside a bound counts as NaN, so that the step is cut."""
        self.calls[0][members] += points.shape[1]
        members = self._numbers[members]
        try:
            return self._black_box.values(points, members)
        except (ArithmeticError, ValueError):
            if self._inner is None or self._last is None:
                raise
        lower, upper = (side[members, None] for side in self._inner)
        is_beside = (((points <= lower) | (points >= upper)) & (lower < upper)).any(2)
        values = np.full((*is_beside.shape, self._last[1].shape[1]), np.nan)
        for k, s in np.ndindex(is_beside.shape):
            try:
                values[k, s] = self._black_box.values(points[k, s][None, None], members[[k]])
            except (ArithmeticError, ValueError):
                if not is_beside[k, s]:
                    raise
        return values


def _inverse(steps: Any) -> Any:
    """A parameter that cannot move has a step of zero, and gets derivatives of zero."""
    return 1 / np.where(steps, steps, np.inf)


@functools.cache
def _pairs(n: int) -> Any:
    return np.triu_indices(n, 1)
