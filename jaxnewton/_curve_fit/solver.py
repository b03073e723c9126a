"""The compiled solve of one curve or a batch, which serves any data of the same shapes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxnewton._curve_fit.arguments import NeedsJax, is_traced
from jaxnewton._curve_fit.points import Points, member_of
from jaxnewton._inputs.layout import as_arrays
from jaxnewton._methods.iteration import Iteration, Solution
from jaxnewton._methods.levenberg import Levenberg
from jaxnewton._problem.box import Box
from jaxnewton._problem.residuals import Traced, trace_residuals
from jaxnewton._results.dispersion import completed
from jaxnewton._results.result import Result
from jaxnewton._run import native
from jaxnewton._run.solve import Options, direct_solve, set_up, solve
from jaxnewton._tracing.batch import Batch
from jaxnewton._tracing.host import interruptible
from jaxnewton._tracing.lift import Program
from jaxnewton._tracing.mode import Mode

_CACHED_SOLVERS = 64
# Forward mode is safe from NaN in the unused side of np.where, but its cost grows faster with n.
_MAX_FORWARDS = 8
# The point at which a program is checked lies this far from the solution, relatively.
_NUDGE = 1e-3


class Plan(NamedTuple):
    """What a solve is compiled for."""

    model: Program
    jac: Program | None
    by_differences: bool
    is_covariance: bool
    loss: str
    # The fit's `aux` is a point near the solution, and the model's values there.
    probes: bool


class Shared(NamedTuple):
    """The arrays that all members have in common."""

    constants: tuple[Any, ...]
    jac_constants: tuple[Any, ...]
    loss_scale: Any
    maxiter: Any


Solver = Callable[[Shared, Points], Result]


def solve_in_xla(
    plan: Plan, shared: Shared, points: Points, batched: Points, batch_axes: int
) -> Result:
    compiled = _compiled(plan, batched, batch_axes)
    if not plan.model.calls_host:
        return compiled(shared, points)
    with interruptible():
        fit: Result = jax.block_until_ready(compiled(shared, points))
    return fit


def solver_in_numpy(plan: Plan, shared: Shared, points: Points, batched: Points) -> Solver:
    """For NumPy arrays of these shapes, of one fit or along one axis. It returns NumPy arrays."""
    leaves, structure = jax.tree.flatten((shared, points))
    types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    direct = _direct(plan, batched, structure, types, Mode.current())

    def through_xla(shared: Shared, points: Points) -> Result:
        fit = solve_in_xla(plan, shared, points, batched, int(batched.y))
        if isinstance(fit.fun, jax.core.Tracer):
            raise NeedsJax
        return jax.tree.map(np.asarray, fit)

    return direct or through_xla


@functools.lru_cache(_CACHED_SOLVERS)
def _compiled(plan: Plan, batched: Points, batch_axes: int) -> Solver:
    def member(shared: Shared, points: Points) -> Result:
        x0, layout = as_arrays(points.start, "p0")
        box = None if points.lower is None else Box(*map(jnp.asarray, points[-2:]))
        residuals, jac = functools.partial(_residuals, plan), _jac_argument(plan)
        rows = points.kept, plan.loss, shared.loss_scale
        traced = trace_residuals(residuals, x0, layout, (shared, points), jac, True, *rows)
        options = Options(None, 1.0, shared.maxiter, None, False, False, None)
        fit = solve(traced.spec, Levenberg(), x0, traced.params, box, options)
        return completed(fit, traced, plan.loss)

    function: Solver = member
    for _ in range(batch_axes):
        function = jax.vmap(function, (None, Points(*(0 if own else None for own in batched))))
    return jax.jit(function)


@dataclasses.dataclass(frozen=True, eq=False)
class Direct:
    """The solve as a call of machine code. `places` pairs its inputs with the arrays of a fit."""

    iteration: Iteration
    traced: Traced
    loss: str
    template: list[Any]
    structure: Any
    places: list[tuple[int, int]]
    run: Any = None

    def __call__(self, shared: Shared, points: Points) -> Result:
        return completed(self.run(self.inputs((shared, points))), self.traced, self.loss)

    def inputs(self, arrays: Any) -> list[Any]:
        given, leaves = jax.tree.leaves(arrays), self.template.copy()
        for i, k in self.places:
            leaves[i] = given[k]
        return leaves

    def in_place(
        self, shared: Shared, points: Points
    ) -> tuple[Callable[[], None], Solution] | None:
        """For one fit: a call that reads these very arrays, and the solution that it overwrites."""
        leaves = [np.asarray(leaf) for leaf in self.inputs((shared, points))]
        alone = Batch((), ((),) * len(leaves))
        avals = native.member_avals(alone, leaves)
        whole = native.as_one_call(self.iteration, alone, self.structure, avals)
        return whole.in_place(leaves) if whole else None


@functools.lru_cache(_CACHED_SOLVERS)
def _direct(plan: Plan, batched: Points, structure: Any, types: Any, _: Mode) -> Direct | None:
    """It is traced with an example of each array, which is then found among the solve's inputs."""
    if plan.by_differences or plan.model.calls_host:
        return None
    whole = structure.unflatten(np.broadcast_to(np.zeros((), t), shape) for shape, t in types)
    batch = whole[1].y.shape[: int(batched.y)]
    member = whole[0], member_of(whole[1], batched, (0,) * len(batch))
    shared, points = examples = jax.tree.map(np.array, member)
    x0, layout = as_arrays(points.start, "p0")
    # Each input costs time in every call, so the residuals are not given what they do not read.
    own = points if plan.is_covariance else points._replace(kept=None)
    args = shared._replace(loss_scale=None, maxiter=None), own
    residuals, jac = functools.partial(_residuals, plan), _jac_argument(plan)
    rows = points.kept, plan.loss, shared.loss_scale
    traced = trace_residuals(
        residuals, x0, layout, args, jac, True, *rows, layout.n <= _MAX_FORWARDS
    )
    box = None if points.lower is None else Box(points.lower, points.upper)
    options = Options(None, 1.0, 0, None, False, False, None)
    iteration, inputs = set_up(traced.spec, Levenberg(), x0, traced.params, box, options)
    treedef: Any
    template, treedef = jax.tree.flatten(inputs._replace(x0=points.start, maxiter=shared.maxiter))
    numbers = {id(leaf): k for k, leaf in enumerate(jax.tree.leaves(examples))}
    places = [(i, numbers[id(leaf)]) for i, leaf in enumerate(template) if id(leaf) in numbers]
    if is_traced(template) or len({k for _, k in places}) < len(numbers):
        return None
    direct = Direct(iteration, traced, plan.loss, template, treedef, places)
    leaves = direct.inputs(whole)
    pairs = zip(leaves, template, strict=True)
    spans = tuple((np.ndim(leaf) > np.ndim(one),) * len(batch) for leaf, one in pairs)
    run = direct_solve(iteration, treedef.unflatten(leaves), Batch(batch, spans))
    return dataclasses.replace(direct, run=run) if run else None


def _jac_argument(plan: Plan) -> Any:
    return functools.partial(_jacobian, plan) if plan.jac else "fd" if plan.by_differences else None


def _apply(program: Program, constants: tuple[Any, ...], p: Any, points: Points) -> Any:
    return program(constants, *((p,) if points.x is None else (points.x, p)))[0]


def _residuals(plan: Plan, p: Any, shared: Shared, points: Points) -> tuple[Any, Any]:
    model = lambda p: _apply(plan.model, shared.constants, p, points)
    near = _nudged(p, points)
    return _weigh(plan, points, model(p) - points.y), (near, model(near)) if plan.probes else None


def _jacobian(plan: Plan, p: Any, shared: Shared, points: Points) -> Any:
    assert plan.jac is not None
    matrix = _apply(plan.jac, shared.jac_constants, p, points)
    shape = np.broadcast_shapes(plan.model.jaxpr.outvars[0].aval.shape, points.y.shape)
    return _weigh(plan, points, matrix.reshape(*shape, p.size), p.shape).reshape(-1, p.size)


def _weigh(plan: Plan, points: Points, rows: Any, columns: tuple[int, ...] = ()) -> Any:
    if points.weights is None:
        return rows
    spread = lambda array: array.reshape(array.shape + (1,) * len(columns))
    if not plan.is_covariance:
        return rows * spread(points.weights)
    rows = rows if points.kept is None else jnp.where(spread(points.kept), rows, 0)
    flat = rows.reshape(len(points.weights), *columns)
    return jnp.matmul(points.weights, flat, precision="highest").reshape(rows.shape)


def _nudged(p: Any, points: Points) -> Any:
    """At the solution itself, a change in f could hide behind a parameter that is 0 or 1."""
    size = jnp.abs(p) + _NUDGE * jnp.abs(points.start)
    step = (
        _NUDGE * jnp.where(size > 0, size, 1) / jnp.sqrt(jnp.arange(1, p.size + 1, dtype=p.dtype))
    )
    if points.lower is None:
        return p + step
    return jnp.where(p + step <= points.upper, p + step, jnp.maximum(p - step, points.lower))
