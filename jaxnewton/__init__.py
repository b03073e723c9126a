"""Newton's method for JAX: compiled, fast under `vmap`, and strict about what it calls success."""

import importlib
from types import ModuleType

from jaxnewton._api import moved as _moved
from jaxnewton._api.curve_fit import curve_fit
from jaxnewton._api.laplace import laplace
from jaxnewton._api.least_squares import least_squares
from jaxnewton._api.marginal import minimize_marginal
from jaxnewton._api.minima import distinct_minima
from jaxnewton._api.minimize import minimize
from jaxnewton._api.multistart import multistart
from jaxnewton._api.newt import Hfd, newt
from jaxnewton._api.profile import profile_intervals
from jaxnewton._api.sandwich import sandwich
from jaxnewton._methods.fixed_step import FixedStep
from jaxnewton._methods.newton import Newton
from jaxnewton._methods.newton_cg import NewtonCG
from jaxnewton._methods.quasi_newton import BFGS, DFP
from jaxnewton._methods.smart_search import SmartSearch
from jaxnewton._methods.stop import Stop
from jaxnewton._problem.bounds import Bounds
from jaxnewton._problem.constraint_forms import Constraint
from jaxnewton._results.result import Result
from jaxnewton._results.standard_errors import covariance, standard_errors
from jaxnewton._results.summary import summary
from jaxnewton._status import Status

__all__ = [
    "BFGS",
    "DFP",
    "Bounds",
    "Constraint",
    "FixedStep",
    "Hfd",
    "Newton",
    "NewtonCG",
    "Result",
    "SmartSearch",
    "Status",
    "Stop",
    "covariance",
    "curve_fit",
    "distinct_minima",
    "laplace",
    "least_squares",
    "minimize",
    "minimize_marginal",
    "multistart",
    "newt",
    "profile_intervals",
    "sandwich",
    "standard_errors",
    "summary",
]

_moved.register_former_names()


def __getattr__(name: str) -> ModuleType:
    # These import Optax and Matplotlib, so they load on first use.
    if name in ("optax", "plot"):
        return importlib.import_module(f"jaxnewton.{name}")
    raise AttributeError(f"module 'jaxnewton' has no attribute {name!r}")
