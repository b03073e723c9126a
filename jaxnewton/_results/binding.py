"""What a result keeps of its constraints, for its message, errors, summary and profiles."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxnewton._inputs.constants import Constants
from jaxnewton._inputs.layout import Layout
from jaxnewton._problem.box import Box
from jaxnewton._problem.constraint_forms import TracedConstraints, trace_constraints
from jaxnewton._problem.constraints import Constraints
from jaxnewton._results.formulas import product

# A batch's result has a copy of the constraints' arrays for each member. So it keeps them only if
# they have at most this many numbers.
_MAX_REMEMBERED = 10_000
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Binding:
    """The constraints at the last point. Their entries are flattened and joined."""

    values: Any
    # How far each must rise, or if negative fall; and whether that is more than noise.
    misses: Any
    is_missed: Any
    # -1 if its lower side holds the point, 1 if its upper does, and otherwise 0.
    active: Any
    is_equality: Any
    # No number lies between its sides; its value and its gradient are finite.
    is_invalid: Any
    is_finite: Any
    # The gradient of the Lagrangian, over the flattened x.
    slopes: Any
    # Each active constraint determines one parameter, which is then `is_dependent`. Each of the
    # others has a row in `tangents`: the move that raises it by 1 and keeps those constraints.
    is_dependent: Any
    tangents: Any
    # The name and the shape of each constraint.
    labels: tuple[tuple[str, tuple[int, ...]], ...] = dataclasses.field(metadata=_STATIC)
    # The constraints themselves, to be imposed again. A pickle leaves them out.
    stated: Constraints | None = dataclasses.field(metadata=_STATIC)
    params: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "params": None, "stated": None}

    def names(self) -> list[str]:
        """One for each entry."""
        names = []
        for name, shape in self.labels:
            head, _, function = name.partition(" ")
            places = (list(index) or "" for index in np.ndindex(shape))
            names += [f"{head}{place} {function}".strip() for place in places]
        return names


def remembering(fit: Any, params: tuple[Any, ...]) -> Any:
    """One fit's result, with the arrays that its constraints read."""
    if fit._binding is None or sum(map(np.size, params)) > _MAX_REMEMBERED:
        return fit
    return dataclasses.replace(fit, _binding=dataclasses.replace(fit._binding, params=params))


def constraints_of(
    fit: Any, given: Any, layout: Layout, box: Box | None, constants: Constants
) -> TracedConstraints | None:
    """Those that are `given`, or by default the fit's own."""
    if given is not None or fit._binding is None:
        return trace_constraints(given, fit.x, layout, box, constants)
    if fit._binding.params is None:
        raise ValueError(
            "fit does not hold its constraints, as it has been pickled or they read large arrays. "
            "Pass them again, as constraints."
        )
    return TracedConstraints(fit._binding.stated, fit._binding.params)


def count_active(binding: Binding | None) -> tuple[Any, Any]:
    """The active equalities, and the active inequalities. Redundant ones do not count."""
    if binding is None:
        return 0, 0
    is_active = binding.active != 0
    return (is_active & binding.is_equality).sum(-1), (is_active & ~binding.is_equality).sum(-1)


def on_tangents(xp: Any, binding: Binding | None, hess: Any, held: Any) -> tuple[Any, Any]:
    """A part of a formula: the Hessian in the independent parameters. The others are `held`."""
    if binding is None:
        return hess, held
    reduced = product(xp, product(xp, binding.tangents, hess), binding.tangents.mT)
    return reduced, held | binding.is_dependent
