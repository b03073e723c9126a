"""The random effects that a mixed fit returns beside its `Result`."""

import dataclasses
from typing import Any

import jax
from jax import Array

from jaxnewton._results.wording import about_mode
from jaxnewton._status import Status


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Effects:
    """The random effects of a fit by `minimize_marginal`. A pytree.

    Attributes:
        x: Their mode at `fit.x`, shaped like `u0`.
        standard_errors: Shaped like `u0`. They include the uncertainty of the parameters.
        status: How the search for the mode ended: a `Status` value, as an integer array.
    """

    x: Any
    standard_errors: Any
    status: Array

    @property
    def message(self) -> str:
        """Whether the mode was found, and if not, why. For one fit, and not under `jit`."""
        return about_mode(Status(int(self.status)))
