"""From a traced problem and its options to a `Result`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxnewton._certificate.judge import ON_KINK
from jaxnewton._curvature.arrow import ArrowMatrix
from jaxnewton._inputs.layout import Layout
from jaxnewton._methods.base import Method
from jaxnewton._methods.halving import HalvingMethod
from jaxnewton._methods.iteration import Inputs, Iteration, Solution
from jaxnewton._methods.sqp.iteration import ConstrainedIteration, Final
from jaxnewton._methods.sqp.method import Sqp
from jaxnewton._methods.stop import Rules, Stop
from jaxnewton._methods.watch import Iterate
from jaxnewton._problem.arrow import ArrowSpec
from jaxnewton._problem.black_box import BlackBox
from jaxnewton._problem.box import Box
from jaxnewton._problem.constraints import Constraints
from jaxnewton._problem.objective import NOT_TRACEABLE, Params
from jaxnewton._problem.problem import ProblemSpec, Route
from jaxnewton._results.binding import Binding, remembering
from jaxnewton._results.result import Result
from jaxnewton._run import implicit, implicit_constrained, prepare
from jaxnewton._run.devices import open_mesh
from jaxnewton._run.forks import note_use_of_jax, refuse_if_forked
from jaxnewton._run.indices import check_reads_of_x
from jaxnewton._run.interrupt import run_interruptibly
from jaxnewton._run.path import Evaluator, Facts
from jaxnewton._run.second_attempt import needs_differences, with_second_attempt
from jaxnewton._run.solver import Solver, solver_for
from jaxnewton._tracing.batch import Batch
from jaxnewton._tracing.eager import run_eagerly
from jaxnewton._tracing.fingerprint import stable
from jaxnewton._tracing.host import is_staging
from jaxnewton._tracing.smoothness import may_be_rough, may_have_kinks
from jaxnewton._tracing.types import vary, varying_axes

# Each holds some megabytes of XLA's.
_CACHED_PROGRAMS = 32


class Options(NamedTuple):
    """The arguments that `minimize` and `least_squares` share, not yet checked."""

    tol: Any
    fscale: Any
    maxiter: Any
    stop: Stop | None
    history: bool
    verbose: bool
    callback: Callable[[Iterate], object] | None


def vary_with(x0: Any, *limits: Any) -> Any:
    """Inside `shard_map`, a device with bounds or constraints of its own needs an x of its own."""
    arrays = (leaf for leaf in jax.tree.leaves(limits) if isinstance(leaf, jax.core.Tracer))
    return vary(x0, frozenset().union(*(varying_axes(jax.typeof(array)) for array in arrays)))


def solve(
    spec: ProblemSpec,
    method: Method,
    x0: Any,
    params: Params,
    box: Box | None,
    options: Options,
    black_box: BlackBox | None = None,
) -> Result:
    """The result's `aux` is a list of arrays."""
    if not spec.has_one_program:  # A mixed model's own, far shorter, program has been checked.
        check_reads_of_x(spec.objective.fun, params.fun)
    iteration, inputs = set_up(spec, method, x0, params, box, options)
    leaves, structure = jax.tree.flatten(inputs)
    in_xla = functools.partial(_in_xla, iteration, structure)
    # A sparse Hessian holds its batch in its structure, so only JAX's own `vmap` can map it.
    if is_staging() or spec.objective.varying_axes or iteration.is_sparse:
        result = in_xla(Batch.of_one(leaves), leaves)
    else:
        now = functools.partial(_now, iteration, structure, black_box)
        result = run_eagerly(now, in_xla, leaves)
    return remembering(result, params.constraints)


def _now(
    iteration: Iteration,
    structure: Any,
    black_box: BlackBox | None,
    batch: Batch,
    leaves: list[Any],
) -> Result:
    inputs, spec = jax.tree.unflatten(structure, leaves), iteration.spec
    solver = prepare_solver(iteration, batch, inputs)
    if solver.path.evaluator is Evaluator.XLA:  # The arrays stay on their devices.
        solver.explain()
        result = _in_xla(iteration, structure, batch, leaves)
    else:
        result = run_solver(
            solver, _with_flat_start(spec.objective.layout, batch, inputs), black_box
        )
    by_autodiff = spec.gradient in (Route.REVERSE, Route.FORWARD) and not spec.has_one_program
    may_retry = by_autodiff and solver.facts.is_on_cpu
    if may_retry and (failed := needs_differences(result)).any():
        again = dataclasses.replace(iteration, spec=spec.by_differences(), holds_kinks=False)
        few = lambda m: Batch(m.shape, tuple((any(span),) for span in batch.spans))
        subset = lambda m: (
            (batch, leaves) if m is None else (few(m), batch.take(jax.device_put(leaves), m))
        )
        result = with_second_attempt(
            result, failed, lambda m: _in_xla(again, structure, *subset(m))
        )
    if not isinstance(result.fun, jax.Array):
        result = jax.device_put(jax.tree.map(np.asarray, result))
    return result


def prepare_solver(iteration: Iteration, batch: Batch, inputs: Inputs) -> Solver:
    """For concrete inputs like these, once their `x0` is flat."""
    layout, leaves = iteration.spec.objective.layout, jax.tree.leaves(inputs)
    note_use_of_jax()
    starts, config = len(layout.shapes), cast(Any, jax.config)
    span = _span_of_start(layout, batch)
    sizes = [size for size, has in zip(batch.shape, span, strict=True) if has]
    x0: Any = np.broadcast_to(layout.dtype.type(0), (*sizes, layout.n))
    is_on_cpu = (
        jax.default_backend() == "cpu"
        and config.jax_default_device is None
        and jax.sharding.get_abstract_mesh().empty
        and all(a.devices() == {jax.local_devices()[0]} for a in leaves if isinstance(a, jax.Array))
    )
    flat = Batch(batch.shape, (span, *batch.spans[starts:]))
    structure = jax.tree.structure(inputs._replace(x0=x0))
    known = {"is_eager": True, "is_on_cpu": is_on_cpu}
    return solver_for(Facts.of(iteration, flat, structure, [x0, *leaves[starts:]], **known))


def run_solver(solver: Solver, leaves: list[Any], black_box: BlackBox | None = None) -> Result:
    """In NumPy arrays, unless JAX is tracing and XLA is the evaluator."""
    solver.explain()
    facts, bounds = solver.facts, None
    if solver.path.evaluator is Evaluator.XLA:
        result = _in_xla(facts.iteration, facts.structure, facts.batch, leaves)
        return result if isinstance(result.fun, jax.core.Tracer) else jax.device_get(result)
    if facts.inputs.box is not None:
        box, spans = (facts.structure.unflatten(each).box for each in (leaves, facts.batch.spans))
        sides = (np.asarray(side, facts.inputs.x0.dtype) for side in box)
        bounds = np.stack(list(map(facts.batch.spread, sides, spans)), -2)
    return as_result(facts.iteration, solver.in_numpy(leaves, black_box), 0, bounds)


def _span_of_start(layout: Layout, batch: Batch) -> tuple[bool, ...]:
    return tuple(map(any, zip(*batch.spans[: len(layout.shapes)], strict=True)))


def _with_flat_start(layout: Layout, batch: Batch, inputs: Inputs) -> list[Any]:
    span = _span_of_start(layout, batch)
    parts = zip(jax.tree.leaves(inputs.x0), batch.spans, layout.sizes, strict=False)
    spread = ((batch.spread(np.asarray(a), own, span), size) for a, own, size in parts)
    rows = [part.reshape(*part.shape[: sum(span)], size) for part, size in spread]
    return jax.tree.leaves(
        inputs._replace(x0=cast(Any, np.concatenate(rows, -1, dtype=layout.dtype)))
    )


def set_up(
    spec: ProblemSpec, method: Method, x0: Any, params: Params, box: Box | None, options: Options
) -> tuple[Iteration, Inputs]:
    """Check the options. The inputs' `x0` is still the user's pytree."""
    tol, fscale, maxiter, stop, history, verbose, callback = options
    if not (stop is None or isinstance(stop, Stop)):
        raise TypeError(f"stop must be a jaxnewton.Stop or None, not {stop!r}.")
    layout = spec.objective.layout
    prepare.check_memory(method, spec)
    rules, when_params = Rules.trace(stop or Stop(), layout)
    watch = prepare.make_watch(history, verbose, callback, maxiter, layout)
    tol = prepare.default_tol(spec.objective.eps) if tol is None else tol
    tol = prepare.real_option("tol", tol, layout.dtype)
    inputs = Inputs(
        x0=x0,
        params=params,
        typical=None,
        # With no tolerance, the default test is met only where rounding allows no more progress.
        tol=layout.dtype.type(0) if rules.replace_default else tol,
        fscale=prepare.real_option("fscale", fscale, layout.dtype),
        maxiter=prepare.count_option("maxiter", maxiter),
        when_params=when_params,
        box=box,
        noise=layout.dtype.type(spec.objective.eps) if spec.is_black_box else None,
    )
    if spec.objective.constraints:
        check_reads_of_x(spec.objective.constraints.program, params.constraints)
        assert isinstance(method, HalvingMethod)
        return ConstrainedIteration(spec, Sqp(method.max_half), rules, watch), inputs
    iteration = Iteration(spec, method, rules, watch)
    kinked, rough = _holds_kinks(iteration, box is not None), _is_rough(iteration)
    return dataclasses.replace(iteration, holds_kinks=kinked, is_rough=rough), inputs


def _holds_kinks(iteration: Iteration, is_bounded: bool) -> bool:
    """A smooth objective is spared the cost."""
    spec = iteration.spec
    return (
        iteration.method.can_hold_kinks
        and not (iteration.is_sparse or spec.is_black_box)
        and Route.DIFFERENCES not in (spec.gradient, spec.hessian)
        and may_have_kinks(spec.objective.fun.jaxpr, is_bounded)
    )


def _is_rough(iteration: Iteration) -> bool:
    """A black box has its noise measured as it is differenced."""
    spec = iteration.spec
    return (
        iteration.asks_hessians
        and not (iteration.is_sparse or spec.is_black_box or spec.has_one_program)
        and may_be_rough(spec.objective.fun.jaxpr)
    )


def _in_xla(iteration: Iteration, structure: Any, batch: Batch, leaves: list[Any]) -> Result:
    if iteration.spec.is_black_box:
        raise TypeError(f"This solve is being differentiated or compiled. {NOT_TRACEABLE}")
    refuse_if_forked()
    member = lambda iteration, leaves: _jitted(iteration)(structure.unflatten(leaves))
    run = lambda iteration: batch.vmap(functools.partial(member, iteration))(leaves)
    is_concrete = not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    is_long = bool(batch.shape) and is_concrete and jax.default_backend() == "cpu"
    result: Result = run_interruptibly(run, iteration, is_long and open_mesh(leaves) is None)
    return result


@functools.lru_cache(_CACHED_PROGRAMS)
def _jitted(iteration: Iteration) -> Callable[[Inputs], Result]:
    """JAX keeps what it compiled for as long as the function lives."""

    @stable
    def compiled(inputs: Inputs) -> Result:
        # Without `jax.set_mesh`, new arrays have no mesh, and JAX would not mix them with these.
        mesh = open_mesh(jax.tree.leaves(inputs)) or jax.sharding.get_abstract_mesh()
        with jax.sharding.use_abstract_mesh(mesh):
            return _solve(iteration, inputs)

    return jax.jit(compiled)


def _solve(iteration: Iteration, inputs: Inputs) -> Result:
    spec = iteration.spec
    x0 = vary(spec.objective.layout.flatten(inputs.x0), spec.objective.varying_axes)
    inputs = inputs._replace(x0=x0)
    typical, spent = spec.calibrate(*lax.stop_gradient((inputs.params, inputs.start, inputs.box)))
    inputs = inputs._replace(typical=typical)
    if isinstance(iteration, ConstrainedIteration):
        solution = implicit_constrained.solve(iteration, inputs)
    else:
        solution = implicit.solve(iteration, inputs)
    bounds = None if inputs.box is None else jnp.stack(inputs.box)
    return as_result(iteration, solution, spent, bounds)


def as_result(iteration: Iteration, solution: Solution, calibration: Any, bounds: Any) -> Result:
    """In JAX for one solve, or in NumPy for a batch too."""
    outcome, layout = solution.outcome, iteration.spec.objective.layout
    point, history = outcome.point, outcome.history
    hess, inverse = cast(Any, (outcome.hess, outcome.hess_inv))
    if isinstance(iteration.spec, ArrowSpec):
        hess, inverse = (ArrowMatrix(each, iteration.spec.arrow) for each in (hess, inverse))
    if iteration.is_sparse and outcome.matrix is not None:
        hess = iteration.spec.curvature.export(outcome.matrix)
    active = None
    if bounds is not None and outcome.active is not None:
        on_bounds = outcome.active * (outcome.active != ON_KINK).astype(np.int8)
        active = layout.split(on_bounds.astype(jax.dtypes.canonicalize_dtype(int)))
    return Result(
        x=layout.unflatten(point.x),
        fun=point.fun,
        jac=layout.unflatten(point.jac),
        hess=hess,
        hess_inv=inverse,
        nit=point.nit,
        **_evaluations(iteration, solution, calibration, bounded=bounds is not None),
        status=point.status,
        success=outcome.success,
        aux=solution.aux,
        history=history and history._replace(x=layout.unflatten(history.x)),
        active_mask=active,
        _suspects=outcome.suspects,
        _bounds=bounds,
        _met_nan=point.met_nan,
        **_of_constraints(iteration.spec.objective.constraints, outcome.constraints),
    )


def _of_constraints(stated: Constraints | None, final: Final) -> dict[str, Any]:
    if stated is None or stated.values is None:
        return {}
    n = final.slopes.shape[-1]
    is_dependent = final.basis.holders >= n
    binding = Binding(
        final.values,
        final.misses,
        final.is_missed,
        final.active[..., n:],
        final.is_equality,
        final.is_invalid,
        final.is_finite,
        final.slopes,
        is_dependent,
        tangents=final.basis.vectors * (~is_dependent[..., None]).astype(final.slopes.dtype),
        labels=tuple(zip(stated.names, stated.values.shapes, strict=True)),
        stated=stated,
    )
    multipliers, violation = stated.values.split(final.multipliers), abs(final.misses).max(-1)
    return {"multipliers": multipliers, "violation": violation, "_binding": binding}


def _evaluations(
    iteration: Iteration, solution: Solution, calibration: Any, bounded: bool
) -> dict[str, Any]:
    """The counts, with the evaluations that finite differences make, but not the verdict's few."""
    spec, point = iteration.spec, solution.outcome.point
    nfev, njev, n = point.nfev, point.nfev, spec.columns
    if solution.calls is not None:
        return {"nfev": solution.calls[0], "njev": solution.calls[1], "nhev": point.nhev}
    if spec.hessian is Route.DIFFERENCES:
        njev = njev + point.nhev * (n if iteration.method.forms_hessian else 1)
    if spec.gradient is Route.DIFFERENCES:
        nfev = nfev + (2 * n + bounded) * njev
    return {"nfev": nfev + calibration, "njev": njev, "nhev": point.nhev}
