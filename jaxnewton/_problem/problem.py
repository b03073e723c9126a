"""Value, gradient and Hessian of a traced objective, by whichever route it allows."""

import dataclasses
import enum
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnewton._curvature.base import Curvature, Storage
from jaxnewton._curvature.choose import dense_curvature
from jaxnewton._curvature.small import MAX_SMALL
from jaxnewton._problem import differences
from jaxnewton._problem.box import Box
from jaxnewton._problem.calibration import calibrate
from jaxnewton._problem.constraints import Linearised
from jaxnewton._problem.objective import Objective, Params
from jaxnewton._problem.quotients import jvp_of_derivative
from jaxnewton._tracing.types import like, unit_vectors
from jaxnewton._tracing.walk import largest_array, primitives

T = TypeVar("T")

# A sum of many terms is off by up to about this many roundings.
ROUNDINGS = 16
# Hessian columns are computed in groups whose intermediate arrays stay under this many elements.
_MAX_GROUP_ELEMENTS = 2**25
# Measuring the parameters' scales takes 2n evaluations, too many for a sparse or matrix-free solve.
_MAX_CALIBRATED = 2000


class Route(enum.Enum):
    """How a derivative is obtained."""

    GIVEN = enum.auto()
    REVERSE = enum.auto()
    FORWARD = enum.auto()
    DIFFERENCES = enum.auto()


class WarmStart(NamedTuple):
    """The objective starts an inner search from one of its arrays, and has the result in `aux`."""

    param: int
    aux: int


@dataclasses.dataclass(frozen=True)
class ProblemSpec:
    """The static half of a problem."""

    objective: Objective
    gradient: Route
    hessian: Route
    # An absolute step for the differenced Hessian, in place of one suited to each parameter.
    hessian_step: float | None = dataclasses.field(default=None, kw_only=True)
    # The largest Hessian that is factorised in array arithmetic.
    max_small: int = dataclasses.field(default=MAX_SMALL, kw_only=True)
    # Its derivatives are a loop over the parameters, whose code does not grow with their number.
    loops_over_axes: bool = dataclasses.field(default=False, kw_only=True)
    # Python evaluates it, by the differences of `_problem/black_box.py`.
    is_black_box: bool = dataclasses.field(default=False, kw_only=True)
    # While a solve is traced: the relative noise of the values, if that is one of its inputs.
    noise: Any = dataclasses.field(default=None, kw_only=True, compare=False)
    warm_start: WarmStart | None = dataclasses.field(default=None, kw_only=True)
    # Its problem's `outputs(x, wants_aux)` gives the gradient and `aux`, to be compiled only once.
    has_one_program: ClassVar[bool] = False
    # Its Hessian is a vector of values on a pattern, which the host factorises.
    is_sparse: ClassVar[bool] = False

    @property
    def columns(self) -> int:
        """Of a Hessian that is not sparse, as it is stored. Each takes a pass to compute."""
        return self.objective.layout.n

    @property
    def share_of_rows(self) -> Array | None:
        """For each parameter, the share of the residuals that read it, unless all may."""
        return None

    @property
    def precision(self) -> Any:
        """Relative error of the values: that of rounding, unless more has been measured."""
        return self.objective.eps if self.noise is None else self.noise

    @property
    def gradient_error(self) -> Any:
        """Relative error of the gradient. Central differences keep two thirds of the digits."""
        return self.precision ** (2 / 3) if self.gradient is Route.DIFFERENCES else self.precision

    @property
    def hessian_error(self) -> Any:
        """Relative error of the Hessian. Forward differences keep half of the gradient's digits."""
        if self.hessian is not Route.DIFFERENCES:
            return self.precision
        error = self.precision ** (1 / 3 if self.gradient is Route.DIFFERENCES else 1 / 2)
        return max(error, self.hessian_step) if self.hessian_step else error

    @property
    def plain(self) -> Storage:
        """How one matrix is stored. The Hessian of a sum of squares is a stack of them."""
        return dense_curvature(self.objective.layout.n, self.max_small)

    @property
    def curvature(self) -> Curvature:
        return cast(Curvature, self.plain)

    @property
    def zero_curvature(self) -> Any:
        """The relative eigenvalue that the Hessian's own error could produce, with a margin."""
        # The cap keeps differenced float32 Hessians usable, on well-conditioned problems.
        least: Any = min if self.noise is None else jnp.minimum
        return least(self.hessian_error**0.85, 3e-4)

    @property
    def least_curvature(self) -> Any:
        """The relative eigenvalue that a minimum must exceed."""
        return self.zero_curvature

    @property
    def least_gain(self) -> float:
        """The share of f below which a step is not worth taking."""
        return ROUNDINGS * self.objective.eps

    def value_noise(self, magnitude: Array, terms: Array) -> Array:
        """The rounding error of f. `terms` is the size of what may cancel in it."""
        noise: Array = ROUNDINGS * self.precision * (magnitude + terms)
        return noise

    def decrement_noise(self, magnitude: Array, terms: Array, curvature: Array | float) -> Array:
        """The decrease that the gradient's error predicts, at this least relative curvature."""
        noise: Array = (ROUNDINGS * self.gradient_error) ** 2 * (magnitude + terms) / curvature
        return noise

    def by_differences(self) -> "ProblemSpec":
        hessian = self.hessian if self.hessian is Route.GIVEN else Route.DIFFERENCES
        return dataclasses.replace(self, gradient=Route.DIFFERENCES, hessian=hessian)

    def bind(
        self, params: Params, typical: Array | None = None, box: Box | None = None
    ) -> "Problem":
        return Problem(self, params, typical, box)

    def calibrate(
        self, params: Params, x0: Array, box: Box | None = None
    ) -> tuple[Array | None, Array | int]:
        """The parameters' scales for finite differences, where needed and cheap; and their cost."""
        if Route.DIFFERENCES not in (self.gradient, self.hessian) or x0.size > _MAX_CALIBRATED:
            return None, 0
        on_host = any("callback" in name for name in primitives(self.objective.fun.jaxpr))
        return calibrate(self.bind(params).value, x0, self.objective.eps, box, bold=not on_host)


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A recipe with its arrays. `typical` is the parameters' scale for finite differences."""

    spec: ProblemSpec
    params: Params
    typical: Array | None
    box: Box | None

    def value(self, x: Array) -> Array:
        return self.spec.objective.fun(self.params.fun, x)[0]

    def aux(self, x: Array) -> list[Array]:
        program = self.spec.objective.fun
        return program(self.params.fun, x)[1:] if len(program.jaxpr.outvars) > 1 else []

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        if self.spec.gradient is Route.REVERSE:
            return jax.value_and_grad(self.value)(x)
        return self.value(x), self.gradient(x)

    def gradient(self, x: Array) -> Array:
        objective = self.spec.objective
        if objective.jac is not None:
            return objective.jac(self.params.jac, x)[0]
        if self.spec.gradient is Route.REVERSE:
            return jax.grad(self.value)(x)
        if self.spec.gradient is Route.FORWARD:
            return self._on_unit_vectors(lambda v: jax.jvp(self.value, (x,), (v,))[1], x)
        steps = self._steps(x, objective.eps, 2)
        return differences.central(self.value, x, steps, self.box)

    def hessian(self, x: Array, gradient: Array) -> Array:
        """The Hessian at `x`, where the gradient is `gradient`."""
        given = self.spec.objective.hess
        if given is not None:
            return given(self.params.hess, x)[0]
        if self.spec.hessian is Route.DIFFERENCES:
            step = self.spec.hessian_step
            steps = (
                differences.fixed_steps(x, step)
                if step
                else self._steps(x, self.spec.gradient_error, 1)
            )
            return differences.forward_hessian(self.gradient, x, gradient, steps, self.box)
        return self._on_unit_vectors(self.hessian_product(x, gradient), x)

    def hessian_for(self, request: Array, x: Array, gradient: Array) -> Array:
        """It may leave out what the `Request` does not ask for."""
        return self.hessian(x, gradient)

    def all_derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        """The value, the gradient and the Hessian, with the objective's loops run only once."""
        if (self.spec.gradient, self.spec.hessian) != (Route.REVERSE, Route.FORWARD):
            fun, jac = self.value_and_gradient(x)
            return fun, jac, self.hessian(x, jac)
        along = lambda v: jvp_of_derivative(self.value_and_gradient, x, like(x, v))
        (fun, jac), (_, hess) = self._on_unit_vectors(along, x)
        return fun[0], jac[0], hess

    def hessian_product(self, x: Array, gradient: Array) -> Callable[[Array], Array]:
        """The function `v -> H v` at `x`."""
        if self.spec.hessian is Route.GIVEN:
            hessian = self.hessian(x, gradient)
            return lambda v: self.spec.curvature.times(hessian, v)
        if self.spec.hessian is Route.FORWARD:
            return lambda v: jvp_of_derivative(self.gradient, x, like(x, v))[1]
        if self.spec.hessian is Route.REVERSE:
            pull_back = jax.vjp(self.gradient, x)[1]
            return lambda v: pull_back(like(x, v))[0]
        steps = self._steps(x, self.spec.gradient_error, 1)
        return functools.partial(
            differences.directional_difference, self.gradient, x, gradient, steps, self.box
        )

    def linearised(self, x: Array, multipliers: Array) -> Linearised:
        constraints = self.spec.objective.constraints
        assert constraints is not None
        return constraints.linearise(self.params.constraints, x, multipliers)

    def misses_entries(self, x: Array, gradient: Array, hessian: Array) -> Array | bool:
        """Whether the Hessian has entries that its storage leaves out."""
        return False

    def _steps(self, x: Array, noise: float, order: int) -> Array:
        scale = jnp.maximum(jnp.abs(x), 1 if self.typical is None else self.typical)
        return differences.exact_steps(x, differences.step(noise, scale, order))

    def _on_unit_vectors(self, linear: Callable[[Array], T], x: Array) -> T:
        units = unit_vectors(x)
        if self.spec.loops_over_axes:
            return lax.map(linear, units)
        group = max(1, _MAX_GROUP_ELEMENTS // largest_array(self.spec.objective.fun.jaxpr))
        if group < x.size:
            return lax.map(linear, units, batch_size=group)
        return jax.vmap(linear)(units)
