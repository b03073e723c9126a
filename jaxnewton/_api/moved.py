"""The names that classes had in earlier releases, by which users' pickles still ask for them."""

import sys
import types

from jaxnewton._api.minima import Minima
from jaxnewton._api.newt import NewtResult
from jaxnewton._curve_fit.answer import CurveFit
from jaxnewton._methods.newton import NewtonMemory
from jaxnewton._problem.bounds import Bounds
from jaxnewton._results.effects import Effects
from jaxnewton._results.result import Result
from jaxnewton._results.rows import Rows
from jaxnewton._results.summary import Summary
from jaxnewton._results.wording import Wording
from jaxnewton._steps.shift import Spectrum

_FORMER_NAMES = {
    "_front.bounds.Bounds": Bounds,
    "_front.curves.answer.CurveFit": CurveFit,
    "_front.fit.multistart.Minima": Minima,
    "_front.fit.newt.NewtResult": NewtResult,
    "_front.inference.summary.Summary": Summary,
    "_front.marginal.Effects": Effects,
    "_front.mixed.marginal.Effects": Effects,
    "_front.mixed.wording.Wording": Wording,
    "_front.multistart.Minima": Minima,
    "_front.newt.NewtResult": NewtResult,
    "_front.result.Result": Result,
    "_front.rows.Rows": Rows,
    "_methods.newton.Memory": NewtonMemory,
    "_methods.steps.shift.Spectrum": Spectrum,
}


def register_former_names() -> None:
    """Unpickling imports each package on the way to a module, so those must exist too."""
    for former, value in _FORMER_NAMES.items():
        *parts, name = former.split(".")
        for depth in range(len(parts)):
            path = ".".join(["jaxnewton", *parts[: depth + 1]])
            module = sys.modules.setdefault(path, types.ModuleType(path))
        setattr(module, name, value)
