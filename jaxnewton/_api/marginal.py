"""`minimize_marginal`: a whole mixed-model fit."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxnewton._inputs.layout import Layout, as_arrays
from jaxnewton._inputs.names import labels_of
from jaxnewton._methods.stop import Stop
from jaxnewton._methods.watch import Iterate
from jaxnewton._mixed.model import Model
from jaxnewton._problem.bounds import as_box
from jaxnewton._results.effects import Effects
from jaxnewton._results.formulas import flatten, work_out
from jaxnewton._results.result import Result
from jaxnewton._results.uncertainty import errors_along
from jaxnewton._results.wording import Wording, find_nan
from jaxnewton._run.solve import Options
from jaxnewton._status import Status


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

    It minimises the value of `laplace` over `theta`. It works under `jit`, `vmap` and `grad`.

    Args:
        joint: `joint(u, theta, *args)`, the joint negative log density with its constants.
        theta0: The start for the parameters: any pytree of numbers.
        u0: The start for the random effects: any pytree of numbers.
        args: Further arguments of `joint`. Anything but a tuple counts as one.
        bounds: On `theta`, as in `minimize`. Equal bounds fix a parameter. On a bound where `joint`
            is undefined, as at a standard deviation of 0, the likelihood is its limit from inside.
        sparsity: Of the Hessian in `u`: `"auto"` to find its structure, `None` for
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
    names = labels_of(theta0)
    theta0, layout = as_arrays(theta0, "theta0")
    box = as_box(bounds, theta0, layout)
    model = Model.trace(joint, layout, u0, args, sparsity)
    fit = model.fit(theta0, box, Options(tol, 1.0, maxiter, stop, history, verbose, callback))
    may_be_flat = isinstance(fit.status, jax.core.Tracer) or not np.asarray(fit.success)
    settings = model.joint.objective.layout, may_be_flat
    with_nan, inputs = find_nan(theta0, u0, args, model.data.arrays)
    changes, effects = work_out(_conclude, settings, 0, fit)
    wording = Wording(effects.status, np.int32(with_nan), inputs)
    changes |= {"aux": None, "_names": names, "_marginal": wording, "_caller": "minimize_marginal"}
    changes |= {"active_mask": None, "_bounds": None} if box is None else {}
    return dataclasses.replace(fit, **changes), effects


def _conclude(xp: Any, settings: tuple[Layout, bool], fit: Result) -> tuple[Any, Effects]:
    """The variance of an effect is `diag(H^-1 + J C J')`: J is du/dtheta, C theta's covariance."""
    (layout, may_be_flat), (_, mode, found, variances, slopes, _) = settings, fit.aux
    missed = found == int(Status.WRONG_SPARSITY)
    changes = {"status": xp.where(missed, found, fit.status), "success": fit.success & ~missed}
    fit = dataclasses.replace(fit, **changes)
    # A parameter that is on a bound, or has run away, counts as known.
    known = (fit.status == int(Status.NO_MINIMUM))[..., None] & (fit._suspects != 0)
    known = known | (flatten(xp, fit.active_mask, found.shape) != 0)
    inherited = errors_along(xp, may_be_flat, fit, xp.where(known[..., None], 0, slopes).mT)
    is_found = (found == int(Status.CONVERGED))[..., None]
    errors = xp.sqrt(xp.where(is_found, variances + inherited**2, xp.nan))
    return changes, Effects(layout.unflatten(mode), layout.unflatten(errors), found)
