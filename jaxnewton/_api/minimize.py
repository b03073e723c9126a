"""`minimize`: check the call, trace the objective, run the compiled solve."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxnewton._inputs.constants import Constants
from jaxnewton._inputs.layout import as_arrays
from jaxnewton._inputs.names import labels_of
from jaxnewton._methods.base import Method
from jaxnewton._methods.newton import Newton
from jaxnewton._methods.stop import Stop
from jaxnewton._methods.watch import Iterate
from jaxnewton._problem.black_box import black_box_spec
from jaxnewton._problem.bounds import as_box
from jaxnewton._problem.constraint_forms import constrained, trace_constraints
from jaxnewton._problem.objective import Untraceable, trace_objective
from jaxnewton._problem.python_functions import PythonObjective, accept_black_box
from jaxnewton._results.result import Result
from jaxnewton._run import prepare
from jaxnewton._run.solve import Options, solve, vary_with


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: Method = Newton(),  # noqa: B008 (frozen)
    bounds: Any = None,
    constraints: Any = None,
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
        fun: The objective, written in JAX. It returns a real scalar. Outside `jit`, one that JAX
            cannot trace is called from Python and differenced.
        x0: The start: a number, a list of numbers, an array, or any pytree of them. In an Equinox
            module, the leaves that are not floating-point are constants.
        args: Further arguments of `fun`, `jac` and `hess`. Anything but a tuple counts as one.
        method: `Newton`, `SmartSearch`, `FixedStep`, `NewtonCG`, `BFGS` or `DFP`.
        bounds: A `Bounds`, a `scipy.optimize.Bounds`, or a list of `(low, high)` pairs. A start
            outside them is clipped, and `fun` is never evaluated outside them.
        constraints: A `Constraint`, or SciPy's `LinearConstraint`, `NonlinearConstraint` or dict;
            or a list of them. The start need not meet them. They need the default method.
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
    args = args if isinstance(args, tuple) else (args,)
    constants, names = Constants.of(x0), labels_of(x0)
    fun, jac, hess = map(constants.given_to, (fun, jac, hess))
    x0, layout = as_arrays(constants.remove(x0), "x0")
    prepare.check_method(method, sparsity, bounds)
    prepare.check_constraints(constraints, method, sparsity)
    box = as_box(bounds, x0, layout)
    stated = trace_constraints(constraints, x0, layout, box, constants)
    x0 = vary_with(x0, box, stated)
    options = Options(tol, fscale, maxiter, stop, history, verbose, callback)
    prepare.check_derivative("jac", jac)
    prepare.check_derivative("hess", hess)

    def solve_traced(fun: Any, jac: Any, hess: Any, args: Any) -> Result:
        objective, params, aux = trace_objective(fun, x0, layout, args, has_aux)
        spec, params = prepare.make_spec(objective, params, args, jac, hess, sparsity)
        spec, params = constrained(spec, params, stated)
        result = solve(spec, method, x0, params, box, options)
        result = dataclasses.replace(result, aux=aux.rebuild(result.aux), _names=names)
        return constants.restore_in(result)

    try:
        return solve_traced(fun, jac, hess, args)
    except Untraceable as error:
        black_box = PythonObjective((fun, jac, hess), layout, has_aux, args)
        needs_jax = method.calls_objective or sparsity is not None
        if needs_jax and (has_aux or black_box.params.fun):
            raise
        accept_black_box(error, jac)
    if needs_jax:
        fun, jac, hess = black_box.as_callbacks(box)
        return solve_traced(fun, jac, hess, ())
    spec, params = constrained(black_box_spec(layout, False, jac, hess), black_box.params, stated)
    result = solve(spec, method, x0, params, box, options, black_box)
    aux = black_box.aux_layout.rebuild(result.aux)
    return constants.restore_in(dataclasses.replace(result, aux=aux, _names=names))
