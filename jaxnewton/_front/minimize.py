"""`minimize`: check the call, trace the objective, run the compiled solve."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnewton import _implicit
from jaxnewton._curvature.dense import Dense
from jaxnewton._drivers.devices import open_mesh
from jaxnewton._front import prepare
from jaxnewton._front.attend import attend
from jaxnewton._front.result import Result
from jaxnewton._methods.base import Method, Point
from jaxnewton._methods.iteration import Inputs, Iteration, Outcome
from jaxnewton._methods.newton import Newton
from jaxnewton._methods.stop import Rules, Stop
from jaxnewton._methods.watch import Iterate
from jaxnewton._problem.layout import as_arrays
from jaxnewton._problem.objective import trace_objective
from jaxnewton._problem.problem import Route
from jaxnewton._status import Status, is_one_of, is_success
from jaxnewton._tracing.fingerprint import stable
from jaxnewton._tracing.types import vary

_NO_INVERSE = (
    Status.SINGULAR,
    Status.INDEFINITE,
    Status.SINGULAR_STEP,
    Status.NONFINITE_START,
    Status.NO_MINIMUM,
)


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: Method = Newton(),  # noqa: B008 (frozen)
    jac: prepare.Derivative = None,
    hess: prepare.Derivative = None,
    sparsity: Any = None,
    has_aux: bool = False,
    tol: Any = None,
    fscale: Any = 1.0,
    maxiter: Any = 1000,
    stop: Stop | None = None,
    history: bool = False,
    verbose: bool = False,
    callback: Callable[[Iterate], object] | None = None,
) -> Result:
    """Find a local minimum of `fun(x, *args)`. Works under `jit`, `vmap` and `grad`.

    Numerical trouble never raises: check `success` or `status` in the result.

    Args:
        fun: The objective, written in JAX. It returns a real scalar.
        x0: The start: a number, a list of numbers, an array, or any pytree of them.
        args: Further arguments of `fun`, `jac` and `hess`. Anything but a tuple counts as one.
        method: `Newton`, `SmartSearch`, `FixedStep`, `NewtonCG`, `BFGS` or `DFP`.
        jac: `None` for autodiff, a function that returns the gradient shaped like `x0`, or `"fd"`
            for central differences of `fun`.
        hess: `None` for autodiff, a function that returns the Hessian over the flattened `x`, or
            `"fd"` for forward differences of the gradient.
        sparsity: `None` for a dense Hessian, its pattern (SciPy sparse, BCOO or a boolean array),
            or `"auto"` to detect the pattern.
        has_aux: `fun` returns `(value, aux)`.
        tol: Convergence needs `max|g| < tol * (|f| + fscale)` and a relative Newton step below
            `tol`, or else the limit of rounding. By default 1e-8 in float64 and 1e-6 in float32.
        fscale: The rough size of the objective near its minimum.
        maxiter: The most steps to take.
        stop: Other stopping rules.
        history: Record every iterate in the result.
        verbose: Print a line for every iterate.
        callback: Called on the host with every iterate, from the start on. `Stop` lists the fields.

    >>> rosenbrock = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    >>> res = jn.minimize(rosenbrock, [-1.2, 1.0])
    >>> print(res.success, res.x.round(4))
    True [1. 1.]
    """
    if not callable(fun):
        raise TypeError(f"fun must be a function, not {fun!r}.")
    if not (stop is None or isinstance(stop, Stop)):
        raise TypeError(f"stop must be a jaxnewton.Stop or None, not {stop!r}.")
    args = args if isinstance(args, tuple) else (args,)
    x0, layout = as_arrays(x0, "x0")
    prepare.check_method(method, layout, sparsity)
    objective, params, aux = trace_objective(fun, x0, layout, args, has_aux)
    recipe, params = prepare.make_recipe(objective, params, args, jac, hess, sparsity)
    prepare.check_memory(method, recipe)
    rules, when_params = Rules.trace(stop or Stop(), layout)
    watch = prepare.make_watch(history, verbose, callback, maxiter, layout)
    tol = prepare.real_option(
        "tol", prepare.default_tol(objective.eps) if tol is None else tol, layout.dtype
    )
    inputs = Inputs(
        x0=x0,
        params=params,
        typical=None,
        # With no tolerance, the default test is met only where rounding allows no more progress.
        tol=layout.dtype.type(0) if rules.replace_default else tol,
        fscale=prepare.real_option("fscale", fscale, layout.dtype),
        maxiter=prepare.count_option("maxiter", maxiter),
        when_params=when_params,
    )
    result = attend(_compiled, Iteration(recipe, method, rules, watch), inputs)
    return dataclasses.replace(result, aux=aux.rebuild(result.aux))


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
    typical = recipe.typical_size(*lax.stop_gradient((inputs.params, x0)))
    outcome, aux = _implicit.solve(iteration, inputs._replace(x0=x0, typical=typical))
    point, _, history = outcome
    return Result(
        x=layout.unflatten(point.x),
        fun=point.fun,
        jac=layout.unflatten(point.jac),
        **_matrices(iteration, outcome),
        nit=point.nit,
        **_evaluations(iteration, point, calibrated=typical is not None),
        status=point.status,
        success=is_success(point.status),
        aux=aux,
        history=history and history._replace(x=layout.unflatten(history.x)),
    )


@jax.debug_nans(False)  # NaN is the inverse of a failed solve.
def _matrices(iteration: Iteration, outcome: Outcome) -> dict[str, Any]:
    matrix, curvature = outcome.matrix, iteration.recipe.curvature
    if matrix is None:
        return {"hess": None, "hess_inv": None}
    if not isinstance(curvature, Dense):
        return {"hess": curvature.export(matrix), "hess_inv": None}
    point, symmetric = outcome.point, curvature.export(matrix)
    none = is_one_of(point.status, _NO_INVERSE) | (point.kind != int(Status.CONVERGED))
    if not iteration.method.forms_hessian:
        return {"hess": None, "hess_inv": jnp.where(none, jnp.nan, symmetric)}
    return {"hess": symmetric, "hess_inv": jnp.where(none, jnp.nan, curvature.inverse(symmetric))}


def _evaluations(iteration: Iteration, point: Point, calibrated: bool) -> dict[str, Array]:
    """The counts, with the evaluations that finite differences make."""
    recipe, n = iteration.recipe, point.x.size
    nfev = njev = point.nfev
    if recipe.hessian is Route.DIFFERENCES:
        njev = njev + point.nhev * (n if iteration.method.forms_hessian else 1)
    if recipe.gradient is Route.DIFFERENCES:
        nfev = nfev + 2 * n * njev
    return {"nfev": nfev + (2 * n + 1 if calibrated else 0), "njev": njev, "nhev": point.nhev}
