"""`minimize_marginal`: a whole mixed-model fit."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnewton._front.bounds import as_box
from jaxnewton._front.inference.standard_errors import standard_errors
from jaxnewton._front.mixed.integral import Evaluation, Integral, evaluate, sensitivity
from jaxnewton._front.result import Result
from jaxnewton._front.solve import Options, solve
from jaxnewton._methods.stop import Stop
from jaxnewton._methods.trust_region import TrustRegion, Uncalibrated
from jaxnewton._methods.watch import Iterate
from jaxnewton._problem.box import Box
from jaxnewton._problem.layout import Layout, as_arrays
from jaxnewton._problem.objective import trace_objective
from jaxnewton._problem.problem import Route
from jaxnewton._status import Status, first_that_holds
from jaxnewton._tracing import coroutine
from jaxnewton._tracing.host import interruptible
from jaxnewton._tracing.mode import plainly
from jaxnewton._tracing.types import select

_WHY_NO_MODE = {
    Status.NONFINITE_START: "joint or its derivatives in u are not finite at the start. Check the "
    "data, theta0 and u0.",
    Status.SINGULAR: "the Hessian in u is singular. Look for an effect that has neither data nor a "
    "prior, or for collinear fixed effects in u.",
    Status.INDEFINITE: "the search stopped where the Hessian in u is not positive definite. Check "
    "the sign of joint, look for an unused entry of u, or choose another u0.",
    Status.NO_MINIMUM: "joint has no minimum at finite u, or no curvature there.",
    Status.WRONG_SPARSITY: "the sparsity pattern misses entries of the Hessian in u.",
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Effects:
    """The random effects of a fit by `minimize_marginal`. A pytree.

    Attributes:
        x: Their mode at `fit.x`, shaped like `u0`.
        standard_errors: Shaped like `u0`. They include the uncertainty of the parameters.
        status: How the search for the mode ended: a `Status` value, as an integer array.
    """

    x: Any
    standard_errors: Any
    status: Array

    @property
    def message(self) -> str:
        """Whether the mode was found, and if not, why. For one fit, and not under `jit`."""
        status = Status(int(self.status))
        if status is Status.CONVERGED:
            return "The mode was found."
        otherwise = f"the search ended with {status.name}. Check that joint is bounded and smooth."
        return f"No mode was found: {_WHY_NO_MODE.get(status, otherwise)}"


def minimize_marginal(
    joint: Callable[..., Any],
    theta0: Any,
    u0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    sparsity: Any = "auto",
    tol: Any = None,
    maxiter: Any = 1000,
    stop: Stop | None = None,
    history: bool = False,
    verbose: bool = False,
    callback: Callable[[Iterate], object] | None = None,
) -> tuple[Result, Effects]:
    """Fit a model with random effects `u`, which the Laplace approximation integrates out.

    It minimises the value of `laplace` over `theta`. It works under `jit` and `vmap`, but compiles
    fastest outside them, and has no derivative.

    Args:
        joint: `joint(u, theta, *args)`, the joint negative log density with its constants.
        theta0: The start for the parameters: any pytree of numbers.
        u0: The start for the random effects: any pytree of numbers.
        args: Further arguments of `joint`. Anything but a tuple counts as one.
        bounds: On `theta`, as in `minimize`.
        sparsity: Of the Hessian in `u`: `"auto"` to choose between dense and sparse, `None` for
            dense, or a pattern.
        tol, maxiter, stop, history, verbose, callback: As in `minimize`, for `theta`.

    Returns:
        The `Result` for `theta`, and the effects: their mode `x`, their `standard_errors`, and the
        `status` and `message` of the search for the mode.

    >>> y = np.array([[1.0, 3.0], [4.0, 6.0], [10.0, 12.0]])
    >>> logpdf = jax.scipy.stats.norm.logpdf
    >>> def joint(u, theta):
    ...     groups = logpdf(u, theta["mean"], jnp.exp(theta["log_sd"]))
    ...     return -groups.sum() - logpdf(y, u[:, None], 2.0).sum()
    >>> fit, effects = jn.minimize_marginal(joint, {"mean": 0.0, "log_sd": 0.0}, np.zeros(3))
    >>> print(f"{fit.x['mean']:.3f}", effects.x.round(3))
    6.000 [ 2.571  5.143 10.286]
    """
    if not callable(joint):
        raise TypeError(f"joint must be a function, not {joint!r}.")
    args = args if isinstance(args, tuple) else (args,)
    theta0, layout = as_arrays(theta0, "theta0")
    u0, effects_layout = as_arrays(u0, "u0")
    box = as_box(bounds, theta0, layout)
    integral, arrays = Integral.trace(joint, layout, u0, effects_layout, args, sparsity)
    options = Options(tol, 1.0, maxiter, stop, history, verbose, callback)
    inputs = theta0, u0, box, arrays, options
    leaves, structure = jax.tree.flatten(inputs)
    traced = {i: a for i, a in enumerate(leaves) if isinstance(a, jax.core.Tracer)}

    def fit(traced: dict[int, Array]) -> tuple[Result, Effects]:
        merged = jax.tree.unflatten(structure, [traced.get(i, a) for i, a in enumerate(leaves)])
        return _fit(integral, layout, *merged)

    if traced:
        # In lockstep, every member would take the differences that any member needs.
        return jax.custom_batching.sequential_vmap(fit)(_without_derivative(traced))
    with interruptible():
        return fit({})


class _Best(NamedTuple):
    """The lowest value so far. The next search for a mode starts from its mode."""

    value: Any
    mode: Any


def _fit(
    integral: Integral,
    layout: Layout,
    theta0: Any,
    u0: Any,
    box: Box | None,
    arrays: list[Any],
    options: Options,
) -> tuple[Result, Effects]:
    arrays = [jax.device_put(a) if isinstance(a, np.ndarray) else a for a in arrays]
    effects_layout = integral.objective.layout

    def search() -> Result:
        marginal = lambda theta: _marginal(layout.flatten(theta))
        objective, params, _ = trace_objective(marginal, theta0, layout, (), False)
        objective = dataclasses.replace(objective, eps=max(objective.eps, integral.objective.eps))
        recipe = Uncalibrated(objective, Route.REVERSE, Route.DIFFERENCES)
        with plainly():
            fit = solve(recipe, TrustRegion(), theta0, params, box, options)
        return dataclasses.replace(fit, aux=None, _caller="minimize_marginal")

    def answer(best: _Best, theta: Array) -> tuple[_Best, tuple[Any, Any]]:
        found = evaluate(integral, arrays, theta, best.mode)
        new = _Best(found.value, found.mode.x)
        if isinstance(found.value, jax.core.Tracer):
            return select(found.value < best.value, new, best), (found.value, found.gradient)
        value, gradient = np.asarray(found.value), np.asarray(found.gradient)
        return new if value < float(best.value) else best, (value, gradient)

    start = coroutine.uncompiled(effects_layout.flatten, u0)
    fit, best = coroutine.run(search, answer, _Best(layout.dtype.type(np.inf), start), arrays)
    theta = coroutine.uncompiled(layout.flatten, fit.x)
    found = evaluate(integral, arrays, theta, best.mode)
    slopes, missed = sensitivity(integral, arrays, theta, found.mode)
    conclude = functools.partial(_conclude, layout, effects_layout)
    return coroutine.uncompiled(conclude, fit, found, slopes, missed)


def _conclude(
    layout: Layout,
    effects_layout: Layout,
    fit: Result,
    found: Evaluation,
    slopes: Array,
    missed: Array,
) -> tuple[Result, Effects]:
    """The variance of an effect is that given `theta`, plus what the mode takes from `theta`."""
    status = first_that_holds((missed, Status.WRONG_SPARSITY), otherwise=found.mode.status)
    wrong = first_that_holds((missed, Status.WRONG_SPARSITY), otherwise=fit.status)
    fit = dataclasses.replace(fit, status=wrong, success=fit.success & ~missed)
    # A parameter that is on a bound, or has run away, counts as known.
    known = (fit.status == int(Status.NO_MINIMUM)) & (layout.flatten(fit._suspects) != 0)
    if fit.active_mask is not None:
        known |= layout.flatten(fit.active_mask) != 0
    slopes = jnp.where(known[:, None], 0, slopes)
    inherited = standard_errors(fit, of=lambda x: layout.flatten(x) @ slopes)
    variances = jnp.where(status == int(Status.CONVERGED), found.variances + inherited**2, jnp.nan)
    x, errors = map(effects_layout.unflatten, (found.mode.x, jnp.sqrt(variances)))
    return fit, Effects(x, errors, status)


@jax.custom_jvp
def _marginal(theta: Array) -> Array:
    return coroutine.ask(theta)[0]


@_marginal.defjvp
def _marginal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value, gradient = coroutine.ask(*primals)
    return value, jnp.sum(gradient * tangents[0])


@jax.custom_jvp
def _without_derivative(inputs: Any) -> Any:
    return inputs


@_without_derivative.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "minimize_marginal has no derivative. Differentiate minimize of a dense laplace instead, "
        "started from this fit, or apply jax.lax.stop_gradient to the inputs."
    )
