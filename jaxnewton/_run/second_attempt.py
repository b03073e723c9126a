"""Solve the members that have failed in another way, once a solve's results are concrete."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxnewton._results.result import Result


def needs_differences(first: Result) -> Any:
    """Autodiff makes NaN of `0 * inf`, as in `1 / (1 + exp(800))` or `(0 / T)**0.7`."""
    return np.asarray(first._met_nan) & ~np.asarray(first.success)


def with_second_attempt(
    first: Result,
    failed: Any,
    solve: Callable[[Any], Result],
    is_taken: Callable[[Result], Any] | None = None,
) -> Result:
    """`solve` gets the flat numbers of the `failed` members, or `None` if there is no batch.

    Its result is taken where it `is_taken`; by default, where it is a success or lower.
    """
    shape, members = failed.shape, np.flatnonzero(failed)
    second = jax.device_get(solve(members if shape else None))
    # Any further arrays of the first `aux` are kept as they are.
    aux, further = first.aux[: len(second.aux)], first.aux[len(second.aux) :]
    first = jax.device_get(dataclasses.replace(first, aux=aux))
    is_lower = (second.nit > 0) & (second.fun < np.ravel(first.fun)[members])
    if second._binding is not None:  # Off the constraints, a low value is no gain.
        is_lower &= ~second._binding.is_missed.any(-1)
    taken = np.ravel(is_taken(second) if is_taken else second.success | is_lower)

    def merge(old: Any, new: Any) -> Any:
        own = np.shape(old)[len(shape) :]
        merged = np.array(old).reshape(failed.size, *own)
        merged[members[taken]] = np.reshape(new, (members.size, *own))[taken]
        return merged.reshape(np.shape(old))

    result: Result = jax.tree.map(merge, first, second)
    return dataclasses.replace(result, aux=[*result.aux, *further])
