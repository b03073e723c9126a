"""The former names of modules whose classes are in users' pickles."""

import sys

from jaxnewton._front.fit import multistart, newt
from jaxnewton._front.mixed import marginal


def register_former_names() -> None:
    for name, module in {"marginal": marginal, "multistart": multistart, "newt": newt}.items():
        sys.modules[f"jaxnewton._front.{name}"] = module
