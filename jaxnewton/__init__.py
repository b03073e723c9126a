"""Newton's method for JAX: compiled, fast under `vmap`, and strict about what it calls success."""

from jaxnewton._front.laplace import laplace
from jaxnewton._front.minimize import minimize
from jaxnewton._front.result import Result
from jaxnewton._methods.fixed_step import FixedStep
from jaxnewton._methods.newton import Newton
from jaxnewton._methods.newton_cg import NewtonCG
from jaxnewton._methods.quasi_newton import BFGS, DFP
from jaxnewton._methods.smart_search import SmartSearch
from jaxnewton._methods.stop import Stop
from jaxnewton._status import Status

__all__ = [
    "BFGS",
    "DFP",
    "FixedStep",
    "Newton",
    "NewtonCG",
    "Result",
    "SmartSearch",
    "Status",
    "Stop",
    "laplace",
    "minimize",
]
