"""Which parameters each of a black box's differences moves, and how their rows are summed.

The first axis of every array is the batch's. `slopes` then has a row for each move.
"""

from typing import Any

import numpy as np

from jaxnewton._curvature.arrow import eliminate
from jaxnewton._curvature.squares import FACTOR, GRAM, SECOND_ORDER, WELL_CONDITIONED
from jaxnewton._problem.arrow import ArrowSpec
from jaxnewton._problem.problem import ProblemSpec


class Stencil:
    """One parameter at a time."""

    def __init__(self, spec: ProblemSpec) -> None:
        self.moves = spec.columns

    def seeds(self) -> Any:
        """For each move, the parameters that it changes."""
        return np.eye(self.moves, dtype=bool)

    def points(self, x: Any, steps: Any) -> Any:
        points = x.repeat(x.shape[1], 0).reshape(len(x), -1)
        points[:, :: x.shape[1] + 1] += steps
        return points.reshape(*x.shape, -1)

    def for_rows(self, steps: Any) -> Any:
        """A number for each parameter, as one for each move and row."""
        return steps[..., None]

    def for_sums(self, steps: Any) -> Any:
        """The same, as one for each entry of `sums`."""
        return steps

    def sums(self, slopes: Any, weights: Any) -> Any:
        return np.vecdot(slopes, weights[..., None, :])

    def pull(self, slopes: Any, weights: Any) -> Any:
        """`J' weights`."""
        return self.sums(slopes, weights)

    def effects(self, slopes: Any) -> Any:
        """The diagonal of J'J, were each parameter read by all rows."""
        return np.vecdot(slopes, slopes)

    def stack(self, slopes: Any, second: Any) -> Any:
        """As `Squares` stores a Hessian."""
        count, n, m = slopes.shape
        stack = np.zeros((count, 3, n, n))
        stack[:, GRAM] = gram = slopes @ slopes.mT
        if second is not None:
            stack[:, SECOND_ORDER] = second
        needed = _is_ill_conditioned(gram, gram)
        if needed.any() and (needed := needed & np.isfinite(gram).all((1, 2))).any():
            stack[needed, FACTOR, : min(m, n)] = np.linalg.qr(slopes[needed].mT, "r")
        return stack


class ArrowStencil(Stencil):
    """One of its own parameters in every member at once. `sums` keeps the members apart."""

    def __init__(self, spec: ArrowSpec) -> None:
        super().__init__(spec)
        self._spec, self._arrow = spec, spec.arrow
        self._owners = np.concatenate([np.arange(spec.arrow.members).repeat(m) for m in spec.rows])

    def seeds(self) -> Any:
        return self._arrow.seed(np, super().seeds())

    def points(self, x: Any, steps: Any) -> Any:
        return np.where(self.seeds(), (x + steps)[:, None], x[:, None])

    def for_rows(self, steps: Any) -> Any:
        return self.for_sums(steps).mT[..., self._owners]

    def for_sums(self, steps: Any) -> Any:
        return self._arrow.spread(np, steps)

    def sums(self, slopes: Any, weights: Any) -> Any:
        pairs = zip(*map(self._spec.by_member, (slopes, weights)), strict=True)
        return sum(np.einsum("bpim,bim->bip", *pair) for pair in pairs)

    def pull(self, slopes: Any, weights: Any) -> Any:
        return self._arrow.gather(np, self.sums(slopes, weights))

    def effects(self, slopes: Any) -> Any:
        own, shared = self._arrow.split(self.pull(slopes * slopes, np.ones_like(slopes[:, 0])))
        return self._arrow.join(np, own * self._arrow.members, shared)

    def stack(self, slopes: Any, second: Any) -> Any:
        arrow, columns = self._arrow, np.concatenate(self._spec.by_member(slopes), -1)
        gram = arrow.assemble(np, np.einsum("bpim,bqim->bipq", columns, columns))
        stack = np.zeros((len(gram), 3, *gram.shape[1:]))
        stack[:, GRAM] = gram
        if second is not None:
            stack[:, SECOND_ORDER] = arrow.assemble(np, second)
        # A parameter that cannot move has no slopes, and needs no factor.
        (rows, corner), least = arrow.parts(gram), np.finfo(slopes.dtype).eps ** WELL_CONDITIONED
        is_idle = rows.diagonal(0, -2, -1) == 0
        taken, is_skipped = eliminate(np, rows, is_idle, least)
        needed = (is_skipped & ~is_idle).any((1, 2))
        needed |= _is_ill_conditioned(corner - taken.sum(1), corner)
        if (needed := needed & np.isfinite(gram).all((1, 2))).any():
            stack[needed, FACTOR] = arrow.factor(np, np.moveaxis(columns[needed], 1, -1))
        return stack


def stencil_for(spec: ProblemSpec) -> Stencil:
    return ArrowStencil(spec) if isinstance(spec, ArrowSpec) else Stencil(spec)


def _is_ill_conditioned(matrix: Any, gram: Any) -> Any:
    """Scaled by the diagonal of `gram`, its determinant is under its least pivot."""
    least = np.finfo(gram.dtype).eps ** WELL_CONDITIONED
    return ~(np.linalg.det(matrix / gram.diagonal(0, 1, 2)[:, None]) > least)
