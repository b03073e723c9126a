"""From the arguments of `minimize` to a checked, traced solve."""

import dataclasses
import functools
import math
import os
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxnewton._inputs import checks
from jaxnewton._inputs.layout import Layout
from jaxnewton._methods.base import Method
from jaxnewton._methods.newton import Newton
from jaxnewton._methods.watch import Watch
from jaxnewton._problem.constraint_forms import is_given
from jaxnewton._problem.objective import Objective, Params, flatten_gradient, trace_derivative
from jaxnewton._problem.problem import ProblemSpec, Route
from jaxnewton._problem.routes import choose_routes
from jaxnewton._problem.squares import SquaresSpec
from jaxnewton._sparse.problem import SparseSpec, find_pattern, hessian_flattener
from jaxnewton._tracing.python_keys import ByBehaviour

# A solve holds about five matrices at once, so this keeps it near 10 GiB.
_MAX_ARRAY_BYTES = 2**31
_TOL_FLOAT64 = 1e-8
# About ten roundings. Where even that is out of reach, the solve ends at the rounding floor.
_TOL_FLOAT32 = 1e-6
_NO_MATRIX = "method=jaxnewton.NewtonCG(), which needs no matrix."
_FOR_SQUARES = (
    'If each row reads few parameters, pass sparsity="auto" to least_squares. Otherwise give the '
    f"sum of squares to minimize, with {_NO_MATRIX}"
)

Derivative = Callable[..., Any] | str | None


class FixedDifferences(str):
    """`"fd"` with an absolute step, as `newt` passes it for `hess`."""

    step: float

    def __new__(cls, step: float) -> "FixedDifferences":
        self = super().__new__(cls, "fd")
        self.step = step
        return self


def default_tol(eps: float) -> float:
    return _TOL_FLOAT64 if eps < _TOL_FLOAT64 else _TOL_FLOAT32


def check_method(method: Any, sparsity: Any, bounds: Any) -> None:
    if not isinstance(method, Method):
        raise TypeError(
            "method must be a method object, such as jaxnewton.Newton() or jaxnewton.BFGS(), "
            f"not {method!r}."
        )
    if bounds is not None and not method.takes_bounds:
        raise ValueError(
            f"{method!r} does not take bounds. Use Newton, NewtonCG, or BFGS or DFP without a "
            "fixed step."
        )
    if sparsity is not None and not method.forms_hessian:
        raise ValueError(
            f"{type(method).__name__} forms no Hessian, so it has no use for sparsity. "
            "Leave it out, or use Newton, SmartSearch or FixedStep."
        )


def check_constraints(constraints: Any, method: Method | None, sparsity: Any) -> None:
    if not is_given(constraints):
        return
    if method is not None and type(method) is not Newton:
        raise ValueError(
            f"method={type(method).__name__} does not take constraints. Leave method out, or use "
            "jaxnewton.Newton()."
        )
    if sparsity is not None:
        raise ValueError("constraints need a dense Hessian. Leave sparsity out.")


def check_memory(method: Method, spec: ProblemSpec) -> None:
    layout = spec.objective.layout
    limit = int((_MAX_ARRAY_BYTES / layout.dtype.itemsize) ** 0.5)
    if spec.is_sparse:
        return
    if spec.columns > limit and method.stores_matrix:
        advice = (
            _FOR_SQUARES
            if isinstance(spec, SquaresSpec)
            else f'Pass sparsity="auto" if the Hessian is sparse, or {_NO_MATRIX}'
        )
        raise ValueError(
            f"x0 has {layout.n:,} elements, and a dense Hessian is limited to {limit:,} in "
            f"{layout.dtype} (2 GiB). {advice}"
        )
    if isinstance(spec, SquaresSpec) and not spec.is_black_box:
        rows = spec.objective.fun.jaxpr.outvars[1].aval.size
        # The Jacobian, and the copy that its QR factorisation takes.
        needed = 2 * rows * spec.columns * layout.dtype.itemsize
        if isinstance(needed, int) and needed > _memory():
            raise ValueError(
                f"residuals has {rows:,} rows and x0 has {layout.n:,} elements, so the Jacobian "
                f"needs {needed / 1e9:,.0f} GB, and this machine has {_memory() / 1e9:,.0f}. "
                + _FOR_SQUARES
            )


@functools.cache
def _memory() -> float:
    """The bytes of main memory, if the system says."""
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, OSError, ValueError):
        return math.inf


def check_derivative(name: str, value: Any) -> None:
    if not (value is None or callable(value) or (isinstance(value, str) and value == "fd")):
        raise TypeError(f'{name} must be None (autodiff), a function or "fd", not {value!r}.')


def make_spec(
    objective: Objective,
    params: Params,
    args: Any,
    jac: Derivative,
    hess: Derivative,
    sparsity: Any,
) -> tuple[ProblemSpec, Params]:
    pattern = find_pattern(sparsity, objective, params)
    if callable(jac):
        program, values = trace_derivative("jac", jac, flatten_gradient, objective, args)
        objective, params = dataclasses.replace(objective, jac=program), params._replace(jac=values)
    if callable(hess):
        program, values = trace_derivative(
            "hess", hess, hessian_flattener(pattern), objective, args
        )
        objective = dataclasses.replace(objective, hess=program)
        params = params._replace(hess=values)
    spec = choose_routes(objective, jac == "fd", hess == "fd")
    # The cached recipe has an earlier trace, whose rules may read variables since rebound.
    spec = dataclasses.replace(spec, objective=objective)
    if spec.hessian is Route.DIFFERENCES and "fd" not in (jac, hess):
        warnings.warn(
            "The objective has no second derivative in JAX, so its Hessian comes from forward "
            'differences of the gradient. Pass hess="fd" to silence this.',
            stacklevel=4,
        )
    if isinstance(hess, FixedDifferences):
        spec = dataclasses.replace(spec, hessian_step=hess.step)
    if pattern is not None:
        spec = SparseSpec(objective, spec.gradient, spec.hessian, pattern)
    return spec, params


def make_watch(history: bool, verbose: bool, callback: Any, maxiter: Any, layout: Layout) -> Watch:
    checks.optional_callable("callback", callback)
    rows = checks.count("With history=True, maxiter", maxiter) + 1 if history else 0
    if rows * layout.n * layout.dtype.itemsize > _MAX_ARRAY_BYTES:
        raise ValueError(
            f"history=True would store {rows:,} rows of {layout.n:,} numbers, over 2 GiB. "
            "Lower maxiter, or use callback."
        )
    return Watch(rows, bool(verbose), None if callback is None else ByBehaviour(callback, True))


def real_option(name: str, value: Any, dtype: np.dtype) -> Any:
    if checks.is_traced_scalar(name, value):
        return value.astype(dtype)
    return dtype.type(checks.real(name, value))


def count_option(name: str, value: Any) -> Any:
    if checks.is_traced_scalar(name, value):
        return value.astype(np.int32)
    return np.int32(checks.count(name, value))
