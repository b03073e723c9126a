"""What the solver's x stands for, where it is more than the parameters of one curve.

A form has:

- `arrow`: the shape of J'J.
- `pack(rows, other)`: the solver's start or bound, from the parameters' and one for all else.
- `residuals(of_curve, x, points)`: the solver's and their `aux`, from `of_curve(p, xdata, points)`.
- `mask(kept)`: which of those count.
"""

from typing import Any

import numpy as np

from jaxnewton._curve_fit.arguments import Settings
from jaxnewton._curve_fit.counts import with_deviance
from jaxnewton._curve_fit.errors_in_x import ShiftedPoints
from jaxnewton._curve_fit.points import Points
from jaxnewton._curve_fit.sharing import SharedParameters
from jaxnewton._problem.box import Box
from jaxnewton._problem.poisson import POISSON
from jaxnewton._results.result import Result

Form = SharedParameters | ShiftedPoints | None


def form_of(settings: Settings, points: Points, batched: Points) -> Form:
    if settings.shared:
        return SharedParameters(len(points.y), points.start.shape[-1], settings.shared, batched)
    return None if points.sigma_x is None else ShiftedPoints.of(points, batched)


def start_and_box(form: Form, points: Points) -> tuple[Any, Box | None]:
    start, lower, upper = points[-3:]
    if form is None:
        return start, None if lower is None else Box(lower, upper)
    box = None if lower is None else Box(form.pack(lower, -np.inf), form.pack(upper, np.inf))
    return form.pack(start, 0), box


def described(fit: Result, form: Form, settings: Settings, points: Points) -> Result:
    """A `completed` result, without the residuals and unknowns that only the solver needed."""
    if settings.loss == POISSON:
        return with_deviance(fit, fit.aux[0], points.y)
    return form.result(fit, points) if isinstance(form, ShiftedPoints) else fit
