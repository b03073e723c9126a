"""From a traced problem and its options to a `Result`, in one compiled program."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnewton import _implicit
from jaxnewton._drivers.devices import open_mesh
from jaxnewton._front import prepare
from jaxnewton._front.interrupt import run_interruptibly
from jaxnewton._front.result import Result
from jaxnewton._methods.base import Method, Point
from jaxnewton._methods.iteration import Inputs, Iteration
from jaxnewton._methods.stop import Rules, Stop
from jaxnewton._methods.watch import Iterate
from jaxnewton._problem.box import Box
from jaxnewton._problem.objective import Params
from jaxnewton._problem.problem import Recipe, Route
from jaxnewton._status import is_success
from jaxnewton._tracing.fingerprint import stable
from jaxnewton._tracing.types import vary, varying_axes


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
    recipe: Recipe, method: Method, x0: Any, params: Params, box: Box | None, options: Options
) -> Result:
    """The result's `aux` is a list of arrays."""
    tol, fscale, maxiter, stop, history, verbose, callback = options
    if not (stop is None or isinstance(stop, Stop)):
        raise TypeError(f"stop must be a jaxnewton.Stop or None, not {stop!r}.")
    layout = recipe.objective.layout
    prepare.check_memory(method, recipe)
    rules, when_params = Rules.trace(stop or Stop(), layout)
    watch = prepare.make_watch(history, verbose, callback, maxiter, layout)
    tol = prepare.default_tol(recipe.objective.eps) if tol is None else tol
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
    return run_interruptibly(_compiled, Iteration(recipe, method, rules, watch), inputs)


@functools.partial(jax.jit, static_argnums=0)
@stable
def _compiled(iteration: Iteration, inputs: Inputs) -> Result:
    # Without `jax.set_mesh`, new arrays would have no mesh, and JAX would not mix them with these.
    mesh = open_mesh(jax.tree.leaves(inputs)) or jax.sharding.get_abstract_mesh()
    with jax.sharding.use_abstract_mesh(mesh):
        return _solve(iteration, inputs)


def _solve(iteration: Iteration, inputs: Inputs) -> Result:
    recipe = iteration.recipe
    layout = recipe.objective.layout
    x0 = vary(layout.flatten(inputs.x0), recipe.objective.varying_axes)
    if inputs.box is not None:
        x0 = jnp.where(jnp.any(inputs.box.invalid), x0, inputs.box.clip(x0))
    typical, spent = recipe.calibrate(*lax.stop_gradient((inputs.params, x0, inputs.box)))
    outcome, aux = _implicit.solve(iteration, inputs._replace(x0=x0, typical=typical))
    point, history = outcome.point, outcome.history
    hess = outcome.hess
    if iteration.is_sparse and outcome.matrix is not None:
        hess = recipe.curvature.export(outcome.matrix)
    return Result(
        x=layout.unflatten(point.x),
        fun=point.fun,
        jac=layout.unflatten(point.jac),
        hess=hess,
        hess_inv=outcome.hess_inv,
        nit=point.nit,
        **_evaluations(iteration, point, spent, bounded=inputs.box is not None),
        status=point.status,
        success=is_success(point.status),
        aux=aux,
        history=history and history._replace(x=layout.unflatten(history.x)),
        active_mask=None if outcome.active is None else layout.split(outcome.active.astype(int)),
        _suspects=outcome.suspects,
        _bounds=None if inputs.box is None else jnp.stack(inputs.box),
    )


def _evaluations(
    iteration: Iteration, point: Point, calibration: Any, bounded: bool
) -> dict[str, Array]:
    """The counts, with the evaluations that finite differences make, but not the verdict's few."""
    recipe, n = iteration.recipe, point.x.size
    nfev = njev = point.nfev
    if recipe.hessian is Route.DIFFERENCES:
        njev = njev + point.nhev * (n if iteration.method.forms_hessian else 1)
    if recipe.gradient is Route.DIFFERENCES:
        nfev = nfev + (2 * n + bounded) * njev
    return {"nfev": nfev + calibration, "njev": njev, "nhev": point.nhev}
