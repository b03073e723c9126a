"""What a result says about how its solve ended."""

from typing import Any

import jax
import numpy as np

from jaxnewton._inputs.names import name_of_entry
from jaxnewton._status import MESSAGES, SUCCESSES, Course, Status

_MAX_NAMES = 6
_FLOAT32 = " In float32 even moderate collinearity looks singular: try float64."
_BROKEN_DERIVATIVE = (
    "The objective is finite at x0, but its derivative in {names} is not (NaN or inf). If a term "
    "such as 0**h, sqrt(0) or log(0) causes that, give it a safe input and then its true value: "
    'jnp.where(d > 0, jnp.where(d > 0, d, 1) ** h, 0). Or pass jac="fd", or start elsewhere.'
)
_MET_NAN = (
    "The solve stopped short of points at which the objective is finite and lower, but its "
    'derivative is not finite, as with 1 / (1 + exp(800)) or 0**h. Pass jac="fd", or rewrite that '
    "term, for example with jax.nn.sigmoid."
)
_COURSES = {
    Course.GROWS: ("grow", "without limit"),
    Course.FALLS: ("fall", "without limit"),
    Course.VANISHES: ("fall", "to 0"),
}
_VANISHES = (
    "The objective keeps falling on the way, and has no minimum short of it. For a standard "
    "deviation that means that the model fits the data exactly. Fix it, or bound it away from 0."
)
_NO_SLOPE = (
    "{names} can change without changing fun: there is no slope to follow. The objective is "
    "saturated here, changes in steps, or does not use every parameter. Start nearer the answer, "
    "or smooth the steps."
)
_LEVELS_OFF = (
    "fun levels off along {names}, and has no strict minimum here. Start elsewhere, or look for a "
    "parameter that the data do not determine."
)
_INVALID_SIDES = (
    "The lower side of {name} is above its upper one, or a side is NaN, so nothing was solved. "
    "Check the sides."
)
_BROKEN_CONSTRAINT = (
    "The value or the gradient of {name} is not finite (NaN or inf) at x0. Start inside its domain."
)
_ACROSS_A_KINK = (
    "The fit ended on a kink of the model, where no step is lower but the slope is not zero. "
    "So the minimum is not certified, and pcov describes only one side of it."
)
# A message names only arguments that the called function has. These differ from `minimize`.
_REWORDED = {
    "curve_fit": {
        "maxiter": "maxfev",
        " at x0": " at p0",
        MESSAGES[Status.UNCERTIFIED]: _ACROSS_A_KINK,
    },
    "minimize_marginal": {
        " at x0": " at theta0",
        'Or pass jac="fd", or start': "Or start",
        "Check jac if you gave one; otherwise the": "The",
    },
}
_ON_KINK = (
    "Converged: a strict minimum that lies on a kink, where the slope in {names} jumps from "
    "negative to positive. A standard error has no meaning there and is NaN. Those of the other "
    "parameters take the kink as known."
)


def message(result: Any) -> str:
    if isinstance(result.status, jax.core.Tracer):
        raise TypeError("message is not available under jit or vmap. Use status there.")
    text = _of_one(result) if np.ndim(result.status) == 0 else _of_batch(result)
    text = text if result._marginal is None else result._marginal.reword(result, text)
    for old, new in _REWORDED.get(result._caller, {}).items():
        text = text.replace(old, new)
    return text


def _of_batch(result: Any) -> str:
    status = np.asarray(result.status)
    lines = []
    for member, n in count_statuses(status):
        first = np.unravel_index(np.argmax(status == member), status.shape)
        text = _of_one(_Member(result, first))
        # Members may fail by different parameters, so the names are those of one of them.
        place = ", ".join(map(str, first))
        prefix = "" if text == MESSAGES[member] else f"(member {place}) "
        lines.append(f"{n} {member.name}: {prefix}{text}")
    return "\n".join(lines)


def count_statuses(status: Any) -> list[tuple[Status, int]]:
    values, counts = np.unique(np.asarray(status), return_counts=True)
    return [(Status(int(value)), int(n)) for value, n in zip(values, counts, strict=True)]


class _Member:
    """The fields of one member of a batch that its message needs."""

    def __init__(self, result: Any, index: tuple[Any, ...]) -> None:
        fields = result.x, result.status, result._suspects, result._met_nan, result._binding
        self.x, self.status, self._suspects, self._met_nan, self._binding = jax.tree.map(
            lambda a: np.asarray(a)[index], fields
        )


def _of_one(result: Any) -> str:
    status = Status(int(result.status))
    text = MESSAGES[status]
    is_coarse = any(np.asarray(leaf).dtype == np.float32 for leaf in jax.tree.leaves(result.x))
    if status is Status.SINGULAR and is_coarse:
        text += _FLOAT32
    if result._binding is not None and (about := _about_constraints(result._binding, status)):
        return about
    if result._met_nan and status in (Status.LINE_SEARCH_FAILED, Status.MAXITER):
        return _MET_NAN
    signs = np.asarray(() if result._suspects is None else result._suspects)
    if not signs.any():
        return text
    names = _names(result.x, signs != 0)
    if status in SUCCESSES:
        return _ON_KINK.format(names=names)
    if status is Status.NONFINITE_START:
        return _BROKEN_DERIVATIVE.format(names=names)
    if status is Status.INVALID_BOUNDS:
        return f"The bounds of {names} are invalid. {text}"
    if (signs[signs != 0] == Course.NO_SLOPE).all():
        return _NO_SLOPE.format(names=names)
    if status is Status.NO_MINIMUM or (status is not Status.SINGULAR and Course.VANISHES in signs):
        return _why_no_minimum(result.x, signs) or _LEVELS_OFF.format(names=names)
    if np.count_nonzero(signs) > 1:
        return f"{names} can change together without changing fun. {text}"
    return f"{names} can change without changing fun, to second order. {text}"


def _about_constraints(binding: Any, status: Status) -> str | None:
    names, misses = binding.names(), np.asarray(binding.misses)
    if status is Status.INVALID_BOUNDS and np.any(binding.is_invalid):
        return _INVALID_SIDES.format(name=names[np.argmax(binding.is_invalid)])
    if status is Status.NONFINITE_START and not np.all(binding.is_finite):
        return _BROKEN_CONSTRAINT.format(name=names[np.argmin(binding.is_finite)])
    if status in (*SUCCESSES, Status.INVALID_BOUNDS) or not np.any(binding.is_missed):
        return None
    missed = sorted(np.flatnonzero(binding.is_missed), key=lambda i: -abs(misses[i]))
    side = lambda i: "below its lower" if misses[i] > 0 else "above its upper"
    clauses = [f"{names[i]} is {abs(misses[i]):.3g} {side(i)} side" for i in missed[:_MAX_NAMES]]
    if len(missed) > _MAX_NAMES:
        clauses.append(f"{len(missed) - _MAX_NAMES:,} more are missed")
    return f"{', and '.join(clauses)}. {MESSAGES[status]}"


def _why_no_minimum(x: Any, courses: np.ndarray) -> str | None:
    clauses = [
        f"{_names(x, chosen)} {verb if chosen.sum() > 1 else verb + 's'} {where}"
        for course, (verb, where) in _COURSES.items()
        if (chosen := courses == course).any()
    ]
    if not clauses:
        return None
    diverges = np.isin(courses, (Course.GROWS, Course.FALLS)).any()
    return f"{', and '.join(clauses)}. {MESSAGES[Status.NO_MINIMUM] if diverges else _VANISHES}"


def _names(x: Any, chosen: np.ndarray) -> str:
    indices = np.flatnonzero(chosen)
    names = [name_of_entry(x, index) for index in indices[:_MAX_NAMES]]
    if len(indices) > _MAX_NAMES:
        names.append(f"{len(indices) - _MAX_NAMES:,} more")
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
