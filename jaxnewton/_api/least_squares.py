"""`least_squares`: fit a model by its residuals."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from jaxnewton._inputs.constants import Constants
from jaxnewton._inputs.layout import Layout, as_arrays
from jaxnewton._inputs.names import labels_of
from jaxnewton._methods.levenberg import Levenberg
from jaxnewton._methods.stop import Stop
from jaxnewton._methods.watch import Iterate
from jaxnewton._problem.black_box import black_box_spec
from jaxnewton._problem.bounds import as_box
from jaxnewton._problem.constraint_forms import constrained, trace_constraints
from jaxnewton._problem.losses import check_loss
from jaxnewton._problem.objective import Untraceable
from jaxnewton._problem.python_functions import PythonResiduals, accept_black_box
from jaxnewton._problem.residuals import Traced, as_masks, trace_residuals
from jaxnewton._results.dispersion import completed
from jaxnewton._results.result import Result
from jaxnewton._run import prepare
from jaxnewton._run.solve import Options, solve, vary_with
from jaxnewton._sparse.squares import with_sparsity


def least_squares(
    residuals: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    where: Any = None,
    loss: str = "linear",
    loss_scale: Any = 1.0,
    bounds: Any = None,
    constraints: Any = None,
    jac: prepare.Derivative = None,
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
    """Minimise the sum of squares of `residuals(x, *args)`. Works under `jit`, `vmap` and `grad`.

    In the result, `fun` is half the sum of squares, `jac` its gradient, and `hess` is J'J. It also
    has `residuals` and `dispersion`. A success is a true minimum at which J has full rank.

    Args:
        residuals: Returns any array or pytree of numbers. To weight them, divide each by its
            standard deviation. A complex one counts as two: its real and its imaginary part.
        x0: The start: a number, a list of numbers, an array, or any pytree of them.
        args: Further arguments of `residuals` and `jac`.
        where: Booleans that broadcast to the residuals, or a pytree of them like the residuals.
            A row where it is false counts nowhere, and NaN in its data does no harm.
        loss: `"linear"`, or against outliers `"soft_l1"`, `"huber"`, `"cauchy"` or `"arctan"`.
            `fun` is then half the sum of `loss_scale**2 * loss((r / loss_scale)**2)`, as in SciPy.
        loss_scale: The size of residual from which a robust loss gives way.
        jac: `None` for autodiff, `"fd"` for central differences, or a function that returns the
            Jacobian J: a matrix with a row for each residual, or what `jax.jacobian` returns.
        sparsity: Where J may be non-zero, as SciPy's `jac_sparsity`: a SciPy sparse matrix, a BCOO
            or an array, with a row for each residual. Or `"auto"` to detect that. `hess` is then a
            BCOO, and `hess_inv` is `None`.

    The other arguments are those of `minimize`.

    >>> t, y = jnp.arange(5.0), jnp.array([2.1, 1.2, 0.8, 0.4, 0.3])
    >>> fit = jn.least_squares(lambda p: p["a"] * jnp.exp(-p["k"] * t) - y, {"a": 1.0, "k": 1.0})
    >>> print(f"{fit.x['k']:.3f} +- {jn.standard_errors(fit)['k']:.3f}")
    0.515 +- 0.024
    """
    if not callable(residuals):
        raise TypeError(f"residuals must be a function, not {residuals!r}.")
    prepare.check_derivative("jac", jac)
    prepare.check_constraints(constraints, None, sparsity)
    if sparsity is not None and callable(jac):
        raise TypeError('With sparsity, jac cannot be a function. Leave it out, or pass "fd".')
    args = args if isinstance(args, tuple) else (args,)
    constants, names = Constants.of(x0), labels_of(x0)
    residuals, jac = map(constants.given_to, (residuals, jac))
    x0, layout = as_arrays(constants.remove(x0), "x0")
    _refuse_ambiguous(bounds, layout)
    box = as_box(bounds, x0, layout)
    scale = check_loss(loss, loss_scale, "loss_scale", layout.dtype)
    stated = trace_constraints(constraints, x0, layout, box, constants)
    x0 = vary_with(x0, box, stated)
    options = Options(tol, fscale, maxiter, stop, history, verbose, callback)
    method = Levenberg(stops_early=stop is not None)

    def finished(traced: Traced, fit: Result) -> Result:
        return constants.restore_in(dataclasses.replace(completed(fit, traced, loss), _names=names))

    def solve_traced(residuals: Any, args: Any, jac: Any) -> Result:
        traced = trace_residuals(residuals, x0, layout, args, jac, has_aux, where, loss, scale)
        traced = traced if sparsity is None else with_sparsity(traced, sparsity)
        spec, params = constrained(traced.spec, traced.params, stated)
        return finished(traced, solve(spec, method, x0, params, box, options))

    try:
        return solve_traced(residuals, args, jac)
    except Untraceable as error:
        black_box = PythonResiduals((residuals, jac), layout, has_aux, args, as_masks(where), scale)
        is_mapped = any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves((x0, box, args)))
        if sparsity is not None and (has_aux or is_mapped):
            raise
        if isinstance(sparsity, str):
            raise TypeError(
                'sparsity="auto" needs residuals that JAX can trace. Pass their pattern instead.'
            ) from error
        accept_black_box(error, jac)
    if sparsity is not None:
        return solve_traced(black_box.as_callback(x0, box), (), "fd")
    black_box.loss = loss
    spec, params = constrained(black_box_spec(layout, True, jac), black_box.params, stated)
    fit = solve(spec, method, x0, params, box, options, black_box)
    return finished(Traced(spec, black_box.params, black_box.aux_layout, black_box.shape), fit)


def _refuse_ambiguous(bounds: Any, layout: Layout) -> None:
    """With two parameters, SciPy's `(lower, upper)` would pass for two `(low, high)` pairs."""
    if layout.n == 2 and type(bounds) is tuple and len(bounds) == 2:
        raise ValueError(
            "bounds is a tuple of two, which could be (lower, upper) or a pair for each parameter. "
            "Write jaxnewton.Bounds(lower, upper), or a list of (low, high) pairs."
        )
