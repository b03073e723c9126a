"""What every search for the end of a profile needs: its goal, and what a trial says."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnewton._inputs.layout import Layout
from jaxnewton._problem.box import Box, projected
from jaxnewton._problem.problem import ROUNDINGS
from jaxnewton._results.result import Result
from jaxnewton._run.solve import Options
from jaxnewton._status import Status, is_one_of
from jaxnewton._tracing.host import interruptible
from jaxnewton._tracing.lift import Program, lift

# A solve that ends on a flat direction has the least value all the same, if changing a parameter by
# its own size would gain under this share of the cut-off.
_SETTLED = 1e-4
_APPROACHING = (Status.SINGULAR, Status.NO_MINIMUM, Status.MAXITER)


def run_search(search: Callable[[Box], Array], box: Box) -> list[Array]:
    """`search` gives `every_end`. Returns the lower ends and the upper."""
    program, params = lift(lambda box, _: list(search(box).reshape(2, -1)), box, ())
    with interruptible():
        return _run(program, params, box)


@functools.partial(jax.jit, static_argnums=0)
@jax.debug_nans(False)  # NaN is the end of a failed search.
def _run(program: Program, params: tuple[Any, ...], box: Box) -> list[Array]:
    return program(params, *box)


def every_end(count: int, dtype: Any) -> tuple[Any, Any]:
    """The quantity and the side of each: the lower ends, and then the upper."""
    return np.tile(np.arange(count), 2), np.repeat(np.array([-1, 1], dtype), count)


def limits_of(given: dict[str, Any], fit: str, *others: str) -> tuple[Any, Any]:
    """For a kind of `fit` that takes few options."""
    if unknown := ", ".join(name for name in given if name not in (*others, "tol", "maxiter")):
        known = ", ".join([*others, "tol"])
        raise TypeError(f"The profile of {fit} takes {known} and maxiter, not {unknown}.")
    return given.get("tol"), given.get("maxiter", 1000)


def options_for(tol: Any, maxiter: Any) -> Options:
    return Options(tol, 1.0, maxiter, None, False, False, None)


def goal_of(fit: Result, layout: Layout, box: Box, cut: Array) -> tuple[Array, Array, Array]:
    """The rise at an end, its relative tolerance, and whether the fit allows a search at all."""
    eps = max(float(jnp.finfo(dtype).eps) for dtype in layout.dtypes)
    tolerance = eps**0.4 + ROUNDINGS * eps * jnp.abs(fit.fun) / cut
    return cut, tolerance, _has_least_value(fit, layout, box, cut) & (cut >= 0)


def rise_of(
    found: Result, fit: Result, layout: Layout, box: Box, cut: Array, penalty: Any
) -> tuple[Array, Array]:
    """That of a trial above the fit, NaN if it says nothing; and whether the trial is a minimum."""
    is_least = _has_least_value(found, layout, box, cut)
    rise = (found.fun - fit.fun - penalty).astype(layout.dtype)
    # Where two rates merge, for one, the least value is only approached.
    is_usable = is_least | (rise < cut) | is_one_of(found.status, _APPROACHING)
    if found._binding is not None:  # Off the constraints, a low value proves nothing.
        is_usable &= ~jnp.any(found._binding.is_missed)
    return jnp.where(is_usable, rise, jnp.nan), is_least


def _has_least_value(result: Result, layout: Layout, box: Box, cut: Array) -> Array:
    x, binding = layout.flatten(result.x), result._binding
    slopes = layout.flatten(result.jac) if binding is None else binding.slopes
    settled = jnp.max(jnp.abs(projected(box, x, slopes) * x)) <= _SETTLED * cut
    flat = is_one_of(result.status, (Status.SINGULAR, Status.NO_MINIMUM))
    return result.success | (flat & settled)
