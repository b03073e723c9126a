"""`least_squares`: fit a model by its residuals."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnewton._front import prepare
from jaxnewton._front.bounds import as_box
from jaxnewton._front.result import Result
from jaxnewton._front.solve import Options, solve, vary_with
from jaxnewton._methods.levenberg import Levenberg
from jaxnewton._methods.stop import Stop
from jaxnewton._methods.watch import Iterate
from jaxnewton._problem.layout import Layout, as_arrays
from jaxnewton._problem.objective import split_aux, trace_derivative, trace_objective
from jaxnewton._problem.routes import choose_squares_routes
from jaxnewton._tracing.types import rarely

# In a failed fit, an eigenvalue of the scaled J'J below this many roundings is a lost rank.
_NULL_ROUNDINGS = 100


def least_squares(
    residuals: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    jac: prepare.Derivative = None,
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
        residuals: Returns any array or pytree of real numbers. To weight them, divide each by its
            standard deviation.
        x0: The start: a number, a list of numbers, an array, or any pytree of them.
        args: Further arguments of `residuals` and `jac`.
        jac: `None` for autodiff, `"fd"` for central differences, or a function that returns the
            Jacobian J: a matrix with a row for each residual, or what `jax.jacobian` returns.

    The other arguments are those of `minimize`.

    >>> t, y = jnp.arange(5.0), jnp.array([2.1, 1.2, 0.8, 0.4, 0.3])
    >>> fit = jn.least_squares(lambda p: p["a"] * jnp.exp(-p["k"] * t) - y, {"a": 1.0, "k": 1.0})
    >>> print(f"{fit.x['k']:.3f} +- {jn.standard_errors(fit)['k']:.3f}")
    0.515 +- 0.024
    """
    if not callable(residuals):
        raise TypeError(f"residuals must be a function, not {residuals!r}.")
    prepare.check_derivative("jac", jac)
    args = args if isinstance(args, tuple) else (args,)
    x0, layout = as_arrays(x0, "x0")
    _refuse_ambiguous(bounds, layout)
    box = as_box(bounds, x0, layout)
    x0 = vary_with(box, x0)
    seen: list[Layout] = []

    def half_sum_of_squares(x: Any, *args: Any) -> tuple[Array, Any]:
        values, aux = split_aux(residuals(x, *args), has_aux, "residuals")
        if not any(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(values)):
            raise ValueError("residuals returned nothing. Return at least one number.")
        values, own = as_arrays(values, "The result of residuals")
        seen.append(own)
        flat = own.flatten(values).astype(layout.dtype)
        coarsest = min(own.dtypes, key=lambda dtype: dtype.itemsize)
        return (jnp.sum(flat * flat) / 2).astype(coarsest), (flat, aux)

    objective, params, aux = trace_objective(
        half_sum_of_squares, x0, layout, args, has_aux=True, name="residuals"
    )
    shape = seen[-1]
    if callable(jac):
        flatten = functools.partial(_flatten_jacobian, shape)
        program, values = trace_derivative("jac", jac, flatten, objective, args)
        objective, params = dataclasses.replace(objective, jac=program), params._replace(jac=values)
    recipe = dataclasses.replace(choose_squares_routes(objective, jac == "fd"), objective=objective)
    options = Options(tol, fscale, maxiter, stop, history, verbose, callback)
    fit = solve(recipe, Levenberg(stops_early=stop is not None), x0, params, box, options)
    flat, own_aux = aux.rebuild(fit.aux)
    values, dispersion = _describe(shape, flat, fit.fun, fit.hess, fit.success, fit.active_mask)
    return dataclasses.replace(fit, aux=own_aux, residuals=values, dispersion=dispersion)


def _refuse_ambiguous(bounds: Any, layout: Layout) -> None:
    """With two parameters, SciPy's `(lower, upper)` would pass for two `(low, high)` pairs."""
    if layout.n == 2 and type(bounds) is tuple and len(bounds) == 2:
        raise ValueError(
            "bounds is a tuple of two, which could be (lower, upper) or a pair for each parameter. "
            "Write jaxnewton.Bounds(lower, upper), or a list of (low, high) pairs."
        )


def _flatten_jacobian(shape: Layout, jacobian: Any, layout: Layout) -> Array:
    jacobian, found = as_arrays(jacobian, "The result of jac")
    m, n = shape.n, layout.n
    is_vector = min(m, n) == 1 and found.shapes == ((m * n,),)
    if found.shapes == ((m, n),) or is_vector:
        return layout.flatten(jacobian).reshape(m, n)
    if found.shapes != layout.block_shapes(shape):
        raise ValueError(
            f"jac must return the Jacobian of the residuals, of shape {(m, n)}, but returned "
            f"shapes {found.shapes}."
        )
    return layout.join_blocks(shape, jacobian)


@functools.partial(jax.jit, static_argnums=0)
@jax.debug_nans(False)  # NaN is the dispersion of a fit with no degrees of freedom.
def _describe(
    shape: Layout, flat: Array, fun: Array, gram: Array, success: Array, active: Any
) -> tuple[Any, Array]:
    """The residuals in their own shape, and the dispersion."""
    gram = lax.stop_gradient(gram)
    free = jnp.ones_like(gram[0], bool)
    if active is not None:
        free = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(active)]) == 0

    def count_eigenvalues() -> Array:
        diagonal = jnp.diagonal(gram)
        scale = jnp.where(free & (diagonal > 0), lax.rsqrt(diagonal), 0)
        values = jnp.linalg.eigvalsh(jnp.nan_to_num(gram * scale[:, None] * scale[None]))
        return jnp.sum(values > _NULL_ROUNDINGS * math.sqrt(len(gram)) * jnp.finfo(gram.dtype).eps)

    freedom = shape.n - rarely(~success, count_eigenvalues, jnp.sum(free))
    dispersion = jnp.where(freedom > 0, 2 * fun / jnp.maximum(freedom, 1), jnp.nan)
    return shape.unflatten(flat), dispersion
