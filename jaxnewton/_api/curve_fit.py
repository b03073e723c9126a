"""`curve_fit`: check SciPy's arguments, and fit NumPy data or JAX data."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxnewton._curve_fit import arguments
from jaxnewton._curve_fit.answer import CurveFit, report
from jaxnewton._curve_fit.arguments import Call, NeedsJax, Settings
from jaxnewton._curve_fit.chunks import fit_in_chunks
from jaxnewton._curve_fit.constraints import is_stale, with_constraints
from jaxnewton._curve_fit.counts import check_likelihood
from jaxnewton._curve_fit.errors_in_x import with_sigma_x
from jaxnewton._curve_fit.in_jax import fit_in_jax
from jaxnewton._curve_fit.model import is_array
from jaxnewton._curve_fit.points import (
    Policy,
    without_shared_gaps,
)
from jaxnewton._curve_fit.sharing import read_shared
from jaxnewton._problem.constraint_forms import is_given
from jaxnewton._problem.losses import check_loss

_DOUBLE = np.dtype(np.float64)


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Callable[..., Any] | str | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    constraints: Any = None,
    shared: Any = None,
    likelihood: str = "normal",
    sigma_x: Any = None,
    loss: str | Callable[..., Any] = "linear",
    f_scale: Any = 1.0,
    maxfev: int | None = None,
    max_nfev: int | None = None,
    progress: bool | None = None,
    **others: Any,
) -> CurveFit:
    """Fit `f(xdata, *p)` to `ydata`, as `scipy.optimize.curve_fit` does, for one curve or many.

    NumPy data are fitted in float64, and NumPy comes back. JAX data keep their precision, and work
    under `jit`, `vmap` and `grad`. The masked points of a masked array are left out.

    Args:
        f: The model, written with NumPy, `scipy.special` or JAX. One that cannot be traced is
            called from Python and fitted by differences, with a warning.
        xdata: The predictor, several of them as rows, or any object that f understands.
        ydata: The data. Axes that lead those of f's output are a batch, against which `xdata`,
            `p0`, `sigma` and the bounds broadcast.
        p0: The start. By default a 1 for each argument of f after the first, or within the bounds.
        sigma: The errors of `ydata`, or its covariance matrix.
        absolute_sigma: Take `sigma` as it is, and do not scale `pcov` by the residuals.
        check_finite: Raise for NaN or infinity. By default only one fit with no `nan_policy` does.
        bounds: `(lower, upper)`, each one number or one for each parameter; or a `Bounds`.
        method: SciPy's names are accepted, and all mean the one method of `least_squares`.
        jac: `jac(xdata, *p)`, with a column for each parameter; or `"fd"` for differences. By
            default, and for SciPy's names of schemes, the derivatives are exact.
        full_output: Also return SciPy's `infodict`, `mesg` and `ier`.
        nan_policy: `"omit"` leaves out the points that are NaN, and `"raise"` refuses them.
        constraints: As in `minimize`, on the vector of parameters. A side may have the batch's
            axes before its own.
        shared: Names or positions of the parameters that all members of a batch have in common.
            It is then one joint fit, of which each member's `pcov` is a part.
        likelihood: `"poisson"` fits counts by maximum likelihood, with f as their mean. `pcov` is
            then the inverse of the observed information.
        sigma_x: The errors of `xdata`, for orthogonal distance regression. 0 makes an x exact. The
            result's `fitted_x` has the estimates of the true values.
        loss, f_scale: The `loss` and `loss_scale` of `least_squares`; or a function, as in SciPy.
        maxfev, max_nfev: The most steps to take.
        progress: Whether a batch shows a bar. By default it does once it has run for two seconds.
        **others: The options of SciPy's solvers, such as `xtol`, `epsfcn` and `col_deriv`.

    Returns:
        `(popt, pcov)`, whose attribute `fit` is the `Result`. One fit raises `RuntimeError` if it
        fails, and warns if it is singular. A batch warns once, and has NaN for all that are no
        success. So has a traced fit, which can neither raise nor warn.

    >>> decay = lambda t, height, rate: height * np.exp(-rate * t)
    >>> popt, pcov = jn.curve_fit(decay, [0, 1, 2, 3, 4], [2.1, 1.2, 0.8, 0.4, 0.3])
    >>> print(f"{popt[1]:.3f} +- {pcov[1, 1] ** 0.5:.3f}")
    0.515 +- 0.024
    """
    if not callable(f):
        raise TypeError(f"f must be a function, not {f!r}.")
    arguments.check_options(method, jac, nan_policy, others)
    maxiter, jac = arguments.most_steps(maxfev, max_nfev), arguments.by_rows(jac, others)
    if is_counts := likelihood != "normal":
        check_likelihood(likelihood, sigma, sigma_x, loss)
    if callable(jac) and not (shared is None and sigma_x is None):
        jac = None  # A joint fit takes its own derivatives, which include those in x.

    is_constrained = constraints is not None and is_given(constraints)

    def read(dtype: np.dtype, may_reuse: bool = False) -> tuple[Call, Settings, Policy]:
        call = arguments.read_call(f, xdata, ydata, p0, sigma, bounds, dtype)
        _check_method(method, call, is_constrained)
        common = () if shared is None else read_shared(shared, f, call.data.start.shape[-1])
        common = common if call.batch else ()
        if sigma_x is not None:
            call = with_sigma_x(call, f, sigma_x, loss, common)
        imposed = None
        if is_constrained:
            if common or sigma_x is not None:
                raise ValueError(
                    "constraints cannot be used with shared or sigma_x. Write the model in "
                    "parameters that meet them, as with 1 - a for b, or use bounds."
                )
            call, imposed = with_constraints(call, constraints, may_reuse and not call.batch)
        policy = Policy.of(check_finite, nan_policy, bool(call.batch), is_counts)
        opaque = None if is_array(call.data.x) else call.data.x
        scale = check_loss(loss, f_scale, "f_scale", dtype, may_be_function=True)
        settings = Settings(
            f,
            jac,
            opaque,
            call.is_covariance,
            likelihood if is_counts else loss,
            scale,
            maxiter,
            bool(absolute_sigma) or is_counts,
            arguments.tolerance(others, dtype),
            arguments.stated_noise(others),
            common,
            imposed,
        )
        return without_shared_gaps(call, policy), settings, policy

    try:
        if isinstance(xdata, jax.Array) or isinstance(ydata, jax.Array):
            raise NeedsJax
        with jax.enable_x64(True):
            for may_reuse in (True, False):
                call, settings, policy = read(_DOUBLE, may_reuse)
                imposed = settings.constraints
                given = *call.data, f_scale, *(imposed.params if imposed else ())
                if arguments.has_any(jax.core.Tracer, given):
                    raise NeedsJax
                answer, obstacle = fit_in_chunks(call, settings, policy, full_output, progress)
                if not (imposed and is_stale(imposed, answer.fit)):
                    break
    except NeedsJax:
        answer = None
    if answer is None:
        answer, obstacle = fit_in_jax(*read(_own_dtype(xdata, ydata)))
    if obstacle is not None and jac != "fd":
        how = "" if callable(jac) else " and fitted by differences"
        advice = (
            "give the parameters only to functions that JAX has too"
            if obstacle.startswith("JAX has no")
            else "write np.exp for math.exp, np.where for `if`, and np.stack for np.array"
        )
        warnings.warn(
            f"The model cannot be compiled ({obstacle}), so it is called from Python{how}, at "
            f'about the speed of SciPy. For more speed, {advice}. jac="fd" silences this.',
            stacklevel=2,
        )
    found = report(answer, full_output)
    if others.get("verbose"):
        print(found.fit)
    return found


def _check_method(method: str | None, call: Call, is_constrained: bool) -> None:
    """SciPy's refusals for its "lm", on which its users may rely."""
    is_bounded = call.data.lower is not None
    if method == "lm" and is_bounded:
        raise ValueError('As in SciPy, method="lm" takes no bounds. Leave method out.')
    n, m = call.data.start.shape[-1], call.data.y.size
    if not (call.batch or is_bounded or is_constrained) and method in (None, "lm") and 1 < m < n:
        raise TypeError(
            f"The number of func parameters={n} is above that of the points in ydata, {m}. Fit "
            "fewer parameters, or more points."
        )


def _own_dtype(*data: Any) -> np.dtype:
    """The finest precision among JAX arrays of floats, and otherwise JAX's default."""
    arrays = [a for a in jax.tree.leaves(data) if isinstance(a, jax.Array)]
    floats = [jnp.finfo(a.dtype).dtype for a in arrays if jnp.issubdtype(a.dtype, jnp.inexact)]
    return np.dtype(jnp.result_type(np.float32, *floats or [jax.dtypes.canonicalize_dtype(float)]))
