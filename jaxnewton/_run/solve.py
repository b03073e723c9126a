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
from jaxnewton._methods.base import Method
from jaxnewton._methods.iteration import Inputs, Iteration, Solution
from jaxnewton._methods.stop import Rules, Stop
from jaxnewton._methods.watch import Iterate
from jaxnewton._problem.box import Box
from jaxnewton._problem.objective import Params
from jaxnewton._problem.problem import ProblemSpec, Route
from jaxnewton._problem.task import Point
from jaxnewton._results.result import Result
from jaxnewton._run import implicit, native, prepare
from jaxnewton._run.devices import open_mesh
from jaxnewton._run.eager import run_eagerly
from jaxnewton._run.interrupt import run_interruptibly
from jaxnewton._tracing.batch import Batch
from jaxnewton._tracing.fingerprint import stable
from jaxnewton._tracing.host import is_staging
from jaxnewton._tracing.smoothness import may_have_kinks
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


def vary_with(box: Box | None, x0: Any) -> Any:
    """Inside `shard_map`, a device with bounds of its own needs an x of its own."""
    return vary(x0, frozenset().union(*(varying_axes(jax.typeof(side)) for side in box or ())))


def solve(
    spec: ProblemSpec, method: Method, x0: Any, params: Params, box: Box | None, options: Options
) -> Result:
    """The result's `aux` is a list of arrays."""
    iteration, inputs = set_up(spec, method, x0, params, box, options)
    if is_staging() or not _may_run_directly(iteration):
        return run_interruptibly(_compiled, iteration, inputs)
    leaves, structure = jax.tree.flatten(inputs)

    def directly(batch: Batch, leaves: list[Any]) -> Result | None:
        run = direct_solve(iteration, jax.tree.unflatten(structure, leaves), batch)
        return run and run(leaves)

    compiled = lambda leaves: run_interruptibly(
        _compiled, iteration, jax.tree.unflatten(structure, leaves)
    )
    result: Result = run_eagerly(directly, compiled, leaves)
    return result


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
    )
    iteration = Iteration(spec, method, rules, watch)
    return dataclasses.replace(iteration, holds_kinks=_holds_kinks(iteration)), inputs


def _holds_kinks(iteration: Iteration) -> bool:
    """A smooth objective is spared the cost."""
    spec = iteration.spec
    return (
        iteration.method.can_hold_kinks
        and not iteration.is_sparse
        and Route.DIFFERENCES not in (spec.gradient, spec.hessian)
        and may_have_kinks(spec.objective.fun.jaxpr)
    )


def _may_run_directly(iteration: Iteration) -> bool:
    """Differences are calibrated by XLA first, and only XLA knows of other devices."""
    spec, config = iteration.spec, cast(Any, jax.config)
    return (
        native.applies(iteration, Batch((), ()), ())
        and Route.DIFFERENCES not in (spec.gradient, spec.hessian)
        and not (spec.objective.fun.jaxpr.effects or spec.objective.varying_axes)
        and jax.sharding.get_abstract_mesh().empty
        and jax.default_backend() == "cpu"
        and config.jax_default_device is None
    )


def direct_solve(
    iteration: Iteration, inputs: Inputs, batch: Batch
) -> Callable[[list[Any]], Result] | None:
    """A function from the leaves of such inputs to a result in NumPy; or `None` if XLA is needed.

    The function does not check its arguments: they must have the shapes of these.
    """
    layout, starts = iteration.spec.objective.layout, len(jax.tree.leaves(inputs.x0))
    span = tuple(map(any, zip(*batch.spans[:starts], strict=True)))
    flat = Batch(batch.shape, (span, *batch.spans[starts:]))
    structure = jax.tree.structure(inputs._replace(x0=cast(Any, 0)))

    def flatten(leaves: list[Any]) -> list[Any]:
        parts = (
            batch.spread(np.asarray(a), own, span)
            for a, own in zip(leaves[:starts], batch.spans, strict=False)
        )
        rows = [
            part.reshape(*part.shape[: sum(span)], size)
            for part, size in zip(parts, layout.sizes, strict=True)
        ]
        return [np.concatenate(rows, -1, dtype=layout.dtype), *leaves[starts:]]

    if not (_may_run_directly(iteration) and batch.size):
        return None
    avals = native.member_avals(flat, flatten(jax.tree.leaves(inputs)))
    whole = native.as_one_call(iteration, flat, structure, avals)
    if whole is None:
        return None

    def run(leaves: list[Any]) -> Result:
        bounds = None
        if inputs.box is not None:
            sides = zip(leaves[-2:], batch.spans[-2:], strict=True)
            bounds = np.stack(
                [batch.spread(np.asarray(a, layout.dtype), own) for a, own in sides], -2
            )
        return as_result(iteration, whole.in_numpy(flatten(leaves)), 0, bounds)

    return run


def _compiled(iteration: Iteration, inputs: Inputs) -> Result:
    return _jitted(iteration)(inputs)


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
    solution = implicit.solve(iteration, inputs._replace(typical=typical))
    return as_result(
        iteration, solution, spent, None if inputs.box is None else jnp.stack(inputs.box)
    )


def as_result(iteration: Iteration, solution: Solution, calibration: Any, bounds: Any) -> Result:
    """In JAX for one solve, or in NumPy for a batch too."""
    outcome, layout = solution.outcome, iteration.spec.objective.layout
    point, history, hess = outcome.point, outcome.history, outcome.hess
    if iteration.is_sparse and outcome.matrix is not None:
        hess = iteration.spec.curvature.export(outcome.matrix)
    active = None
    if bounds is not None and outcome.active is not None:
        on_bounds = outcome.active * (outcome.active != ON_KINK)
        active = layout.split(on_bounds.astype(jax.dtypes.canonicalize_dtype(int)))
    return Result(
        x=layout.unflatten(point.x),
        fun=point.fun,
        jac=layout.unflatten(point.jac),
        hess=hess,
        hess_inv=outcome.hess_inv,
        nit=point.nit,
        **_evaluations(iteration, point, calibration, bounded=bounds is not None),
        status=point.status,
        success=outcome.success,
        aux=solution.aux,
        history=history and history._replace(x=layout.unflatten(history.x)),
        active_mask=active,
        _suspects=outcome.suspects,
        _bounds=bounds,
    )


def _evaluations(
    iteration: Iteration, point: Point, calibration: Any, bounded: bool
) -> dict[str, Any]:
    """The counts, with the evaluations that finite differences make, but not the verdict's few."""
    spec, n = iteration.spec, point.x.shape[-1]
    nfev = njev = point.nfev
    if spec.hessian is Route.DIFFERENCES:
        njev = njev + point.nhev * (n if iteration.method.forms_hessian else 1)
    if spec.gradient is Route.DIFFERENCES:
        nfev = nfev + (2 * n + bounded) * njev
    return {"nfev": nfev + calibration, "njev": njev, "nhev": point.nhev}
