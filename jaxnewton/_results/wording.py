"""What a mixed model's fit says, where that differs from what `minimize` would."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxnewton._inputs.names import name_of_entry
from jaxnewton._inputs.tables import is_frame, is_table
from jaxnewton._status import MESSAGES, Status

_WHY_NO_MODE = {
    Status.NONFINITE_START: "joint or its derivatives in u are not finite at the start. Check args "
    "for NaN, and that theta0 and u0 lie inside the domain of joint.",
    Status.SINGULAR: "the Hessian in u is singular. Look for an effect that has neither data nor a "
    "prior, or for collinear fixed effects in u.",
    Status.INDEFINITE: "the Hessian in u is not positive definite. Check the sign of joint, which "
    "must be the negative log density. Otherwise look for an unused entry of u, or change u0.",
    Status.NO_MINIMUM: "joint has no minimum at finite u, or no curvature there.",
    Status.WRONG_SPARSITY: "the sparsity pattern misses entries of the Hessian in u.",
}
_CLOSED_OVER = "An array that joint reads"


def about_mode(status: Status) -> str:
    if status is Status.CONVERGED:
        return "The mode was found."
    otherwise = f"the search ended with {status.name}. Check that joint is bounded and smooth."
    return f"No mode was found: {_WHY_NO_MODE.get(status, otherwise)}"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Wording:
    """The causes are arrays, so that fits which fail differently still stack into one batch."""

    mode_status: Any
    # The number in `inputs` of the first that holds NaN, or -1.
    with_nan: Any
    inputs: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    def reword(self, fit: Any, text: str) -> str:
        failed = np.flatnonzero(np.asarray(fit.status) == Status.NONFINITE_START)
        if failed.size:
            text = text.replace(MESSAGES[Status.NONFINITE_START], self._why_no_start(failed[0]))
        return text if np.ndim(fit.status) or not fit.success else text + _on_bounds(fit)

    def _why_no_start(self, member: Any) -> str:
        status, with_nan = (int(np.ravel(a)[member]) for a in (self.mode_status, self.with_nan))
        if status == Status.NONFINITE_START and with_nan >= 0:
            return (
                f"{self.inputs[with_nan]} holds NaN or inf, so joint is not finite at the start. "
                "Drop those rows, or replace the values."
            )
        if status == Status.CONVERGED:
            return "The marginal likelihood or its gradient is not finite at theta0. Change theta0."
        return f"The fit could not start from theta0. {about_mode(Status(status))}"


def _on_bounds(fit: Any) -> str:
    if fit._bounds is None:
        return ""
    x = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(fit.x)])
    lower, upper = np.asarray(fit._bounds)
    held = np.flatnonzero(((x <= lower) | (x >= upper)) & (lower < upper))
    clauses = [f"{name_of_entry(fit.x, int(i))} is at its bound of {x[i]:g}" for i in held]
    return f" This is a boundary fit: {', and '.join(clauses)}." if clauses else ""


def find_nan(theta0: Any, u0: Any, args: Any, read: list[Any]) -> tuple[int, tuple[str, ...]]:
    """`with_nan` and `inputs`. A table's column counts only if it is among the arrays `read`."""
    spoilt = [np.asarray(a) for a in read if _has_nan(a)]
    named = list(_named(theta0=theta0, u0=u0, args=args))
    names = (*(name for name, _, _ in named), _CLOSED_OVER)
    for number, (_, leaf, column) in enumerate(named):
        if is_frame(leaf):
            if spoilt and _is_read(np.asarray(leaf[column]), spoilt):
                return number, names
        elif _has_nan(leaf):
            return number, names
    return len(named) if spoilt else -1, names


def _named(**trees: Any) -> Iterator[tuple[str, Any, Any]]:
    is_numbers = lambda node: type(node) is list and all(np.isscalar(a) for a in node)
    for name, tree in trees.items():
        for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=is_numbers):
            own = name + jax.tree_util.keystr(path)
            if is_frame(leaf):
                yield from ((f"{own}[{column!r}]", leaf, column) for column in leaf.columns)
            else:
                yield own, leaf, None


def _is_read(column: np.ndarray, spoilt: list[np.ndarray]) -> bool:
    if not _has_nan(column):
        return False
    gaps = ~np.isfinite(column)
    alike = [~np.isfinite(a).reshape(len(a), -1) for a in spoilt if a.shape[:1] == gaps.shape]
    return any((a == gaps[:, None]).all(0).any() for a in alike)


def _has_nan(leaf: Any) -> bool:
    if isinstance(leaf, jax.core.Tracer) or not getattr(leaf, "is_fully_addressable", True):
        return False
    is_real = getattr(getattr(leaf, "dtype", None), "kind", "") == "f"
    if not (is_real or is_table(leaf) or isinstance(leaf, float | list)):
        return False
    array = np.asarray(leaf)
    return array.dtype.kind == "f" and not np.isfinite(array).all()
