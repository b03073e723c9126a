"""A sum of squares in which each row reads one member's own parameters, and the shared ones.

One tangent then moves a parameter of every member at once. So J and the second-order term take as
many passes as a fit of one member does, and their sums over rows are kept apart by member.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnewton._curvature.arrow import Arrow, ArrowCurvature
from jaxnewton._curvature.arrow_squares import ArrowSquares
from jaxnewton._problem.box import Box
from jaxnewton._problem.grouped import GroupedProblem, GroupedSpec
from jaxnewton._problem.objective import Params
from jaxnewton._problem.problem import Problem, ProblemSpec
from jaxnewton._problem.residuals import Traced


@dataclasses.dataclass(frozen=True)
class ArrowSpec(GroupedSpec):
    arrow: Arrow
    # The flat residuals are pieces, each with this many rows for every member in turn.
    rows: tuple[int, ...]

    @property
    def plain(self) -> ArrowCurvature:
        return ArrowCurvature(self.arrow, self.max_small)

    @property
    def curvature(self) -> ArrowSquares:
        return ArrowSquares(self.plain, self.least_curvature, self.is_likelihood)

    @property
    def columns(self) -> int:
        return self.arrow.size

    @property
    def share_of_rows(self) -> Array:
        layout, arrow = self.objective.layout, self.arrow
        is_own = lax.iota(np.int32, layout.n) < arrow.members * arrow.width
        return jnp.where(is_own, layout.dtype.type(1 / arrow.members), 1)

    def bind(self, params: Params, typical: Array | None = None, box: Box | None = None) -> Problem:
        return ArrowProblem(self, params, typical, box)

    def by_member(self, flat: Any) -> list[Any]:
        """Each piece of the residuals along the last axis, with an axis for the members."""
        count = self.arrow.members
        ends = itertools.pairwise(count * np.cumsum((0, *self.rows)))
        return [flat[..., a:b].reshape(*flat.shape[:-1], count, (b - a) // count) for a, b in ends]


def arrow_spec(spec: ProblemSpec, arrow: Arrow, rows: tuple[int, ...]) -> ArrowSpec:
    return ArrowSpec.like(spec, arrow=arrow, rows=rows)


def as_arrow(traced: Traced, arrow: Arrow) -> Traced:
    """For residuals whose every leaf has the members along its first axis."""
    rows = traced.shape.rows_of_each(arrow.members)
    return traced._replace(spec=arrow_spec(traced.spec, arrow, rows))


@dataclasses.dataclass(frozen=True, eq=False)
class ArrowProblem(GroupedProblem):
    spec: ArrowSpec

    def value(self, x: Array) -> Array:
        """By member, so that machine code takes it in the loop that takes the derivatives."""
        pieces = self.spec.by_member(self.residuals(x))
        return jnp.sum(jnp.asarray(sum(jnp.sum(r * r, -1) for r in pieces))) / 2

    def pull(self, x: Array, weights: Array) -> Array:
        pulled: Array = self.spec.arrow.gather(jnp, self._pull_each(x, weights))
        return pulled

    def moments(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        arrow, weights = self.spec.arrow, self.residuals(x)
        gram = sum(jnp.sum(c[:, None] * c[None], -1) for c in self._pieces(x))
        pull = lambda x: [self._pull_each(x, weights)]
        rest = self._slopes(pull, x, self.spec.gradient_error)[0].mT
        # With one triangle mirrored, machine code never computes the other.
        upper = np.triu(np.ones((arrow.size,) * 2, bool))[..., None]
        whole = lambda m: jnp.moveaxis(jnp.where(upper, m, m.swapaxes(0, 1)), -1, 0)
        return arrow.assemble(jnp, whole(gram)), arrow.assemble(jnp, whole(rest))

    def jacobian(self, x: Array) -> Array:
        """Each member's rows of J, in the parameters that it reads."""
        return jnp.moveaxis(jnp.concatenate(self._pieces(x), -1), 0, -1)

    def _needs_factor(self, gram: Array) -> Array:
        """A member that is left out has its parameters fixed, and must not slow the others."""
        restrict = self.spec.plain.restrict
        return super()._needs_factor(gram if self.box is None else restrict(gram, ~self.box.fixed))

    def _pieces(self, x: Array) -> list[Array]:
        """Of J, each with the axes (parameter, member, row)."""
        rows = lambda x: self.spec.by_member(self.residuals(x))
        return self._slopes(rows, x, self.spec.objective.eps)

    def _pull_each(self, x: Array, weights: Array) -> Array:
        pairs = zip(self._pieces(x), self.spec.by_member(weights), strict=True)
        return jnp.asarray(sum(jnp.sum(columns * w[None], -1) for columns, w in pairs)).T

    def _slopes(self, function: Callable[[Array], list[Array]], x: Array, noise: Any) -> Any:
        """Of arrays with a row for each member, in each parameter that the member reads."""
        arrow = self.spec.arrow
        on_seeds = lambda along: lambda unit: along(arrow.seed(jnp, unit))
        read = lambda along: self._on_unit_vectors(on_seeds(along), x[: arrow.size])
        return self.slopes(function, x, noise, read, lambda v: arrow.spread(jnp, v).T)
