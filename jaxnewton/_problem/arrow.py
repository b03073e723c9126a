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
from jaxnewton._problem import differences
from jaxnewton._problem.box import Box
from jaxnewton._problem.objective import Params
from jaxnewton._problem.problem import Problem, Route
from jaxnewton._problem.quotients import jvp_of_derivative
from jaxnewton._problem.residuals import Traced
from jaxnewton._problem.routes import choose_squares_routes
from jaxnewton._problem.squares import SquaresProblem, SquaresSpec
from jaxnewton._tracing.types import like


@dataclasses.dataclass(frozen=True)
class ArrowSpec(SquaresSpec):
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


def arrow_spec(spec: SquaresSpec, arrow: Arrow, rows: tuple[int, ...]) -> ArrowSpec:
    fields = {field.name: getattr(spec, field.name) for field in dataclasses.fields(spec)}
    return ArrowSpec(**fields, arrow=arrow, rows=rows)


def as_arrow(traced: Traced, arrow: Arrow) -> Traced:
    """For residuals whose every leaf has the members along its first axis."""
    shape, objective = traced.shape, dataclasses.replace(traced.spec.objective, jac=None)
    sizes = [*shape.real.sizes, *itertools.compress(shape.real.sizes, shape.is_complex)]
    spec = choose_squares_routes(objective, traced.spec.gradient is Route.DIFFERENCES)
    spec = spec if spec.jacobian is spec.hessian is Route.FORWARD else spec.by_differences()
    assert isinstance(traced.spec, SquaresSpec)
    spec = dataclasses.replace(spec, objective=objective, is_likelihood=traced.spec.is_likelihood)
    rows = tuple(size // arrow.members for size in sizes)
    return traced._replace(spec=arrow_spec(spec, arrow, rows))


@dataclasses.dataclass(frozen=True, eq=False)
class ArrowProblem(SquaresProblem):
    """Its derivatives are in forward mode, where a mask discards the NaN of a row left out."""

    spec: ArrowSpec

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        return self.value(x), self.gradient(x)

    def gradient(self, x: Array) -> Array:
        return self.pull(x, self.residuals(x))

    def pull(self, x: Array, weights: Array) -> Array:
        pulled: Array = self.spec.arrow.gather(jnp, self._pull_each(x, weights))
        return pulled

    def all_derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        fun, jac = self.value_and_gradient(x)
        return fun, jac, self.hessian(x, jac)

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
        seed = lambda unit: like(x, arrow.seed(jnp, unit))
        if self.spec.jacobian is Route.FORWARD:
            along = lambda unit: jvp_of_derivative(function, x, seed(unit))[1]
            return self._on_unit_vectors(along, x[: arrow.size])
        centre, offsets = (
            function(x),
            differences.two_offsets(self.box, x, self._steps(x, noise, 2)),
        )

        def rises(offset: Array) -> list[Array]:
            moved = lambda unit: function(x + offset * seed(unit))
            ends = lax.map(moved, jnp.eye(arrow.size, dtype=x.dtype))
            return [end - start[None] for end, start in zip(ends, centre, strict=True)]

        a, b = (arrow.spread(jnp, offset).T for offset in offsets)
        pairs = zip(*map(rises, offsets), strict=True)
        return [differences.slope_of_parabola(near, far, a, b) for near, far in pairs]
