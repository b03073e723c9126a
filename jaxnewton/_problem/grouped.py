"""A sum of squares whose derivatives move a group of parameters at once.

No row reads two parameters of a group, so one pass gives all their columns of J. The passes are in
forward mode, where a mask discards the NaN of a row that is left out; or else they are differences.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap

from jaxnewton._problem import differences
from jaxnewton._problem.box import Box
from jaxnewton._problem.objective import Params
from jaxnewton._problem.problem import Route
from jaxnewton._problem.quotients import jvp_of_derivative
from jaxnewton._problem.routes import choose_squares_routes
from jaxnewton._problem.squares import SquaresProblem, SquaresSpec
from jaxnewton._tracing.types import like

T = TypeVar("T", bound="GroupedSpec")


@dataclasses.dataclass(frozen=True)
class GroupedSpec(SquaresSpec):
    @classmethod
    def like(cls: type[T], spec: Any, **own: Any) -> T:
        """From the spec of the same residuals as a dense problem. A given `jac` has no use."""
        if not spec.is_black_box:
            objective = dataclasses.replace(spec.objective, jac=None)
            found = choose_squares_routes(objective, spec.gradient is Route.DIFFERENCES)
            if not found.jacobian is found.hessian is Route.FORWARD:
                found = found.by_differences()
            spec = dataclasses.replace(found, objective=objective, is_likelihood=spec.is_likelihood)
        return cls(**{**{f.name: getattr(spec, f.name) for f in dataclasses.fields(spec)}, **own})

    def calibrate(
        self, params: Params, x0: Array, box: Box | None = None
    ) -> tuple[Array | None, Array | int]:
        """The start gives the scales. To measure each would cost far more than the solve."""
        is_differenced = self.jacobian is Route.DIFFERENCES
        return jnp.where(x0 == 0, 1, jnp.abs(x0)) if is_differenced else None, 0


@dataclasses.dataclass(frozen=True, eq=False)
class GroupedProblem(SquaresProblem):
    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        return self.value(x), self.gradient(x)

    def gradient(self, x: Array) -> Array:
        return self.pull(x, self.residuals(x))

    def all_derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        fun, jac = self.value_and_gradient(x)
        return fun, jac, self.hessian(x, jac)

    def slopes(
        self,
        function: Callable[[Array], Any],
        x: Array,
        noise: Any,
        read: Callable[[Callable[[Array], Any]], Any],
        of_entries: Callable[[Array], Array],
    ) -> Any:
        """Entries of the Jacobian of `function`, whose values have this relative `noise`.

        `read` takes them from a function of a group's indicator. `of_entries` turns a number for
        each parameter into one for each entry.
        """
        if self.spec.jacobian is Route.FORWARD:
            return read(lambda group: jvp_of_derivative(function, x, like(x, group))[1])
        centre = function(x)
        offsets = differences.two_offsets(self.box, x, self._steps(x, noise, 2))

        def rises(offset: Array) -> Any:
            rise = lambda group: jax.tree.map(jnp.subtract, function(x + offset * group), centre)
            return read(sequential_vmap(rise))  # A callback often has no rule for batches.

        a, b = map(of_entries, offsets)
        slope = lambda near, far: differences.slope_of_parabola(near, far, a, b)
        return jax.tree.map(slope, *map(rises, offsets))
