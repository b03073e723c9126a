"""What a least-squares result remembers of its rows, for its errors, profiles and likelihood."""

import dataclasses
from typing import Any

import jax

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Rows:
    # How many real residuals count.
    count: Any
    # Which do, shaped like the residuals. `None` for all.
    where: Any = None
    loss_scale: Any = None
    # The sum of the logarithms of the errors by which `curve_fit` divided the residuals.
    log_sigma: Any = None
    loss: str = dataclasses.field(default="linear", metadata=_STATIC)
    # Those errors are absolute, so the dispersion is 1 and was not estimated.
    known_sigma: bool = dataclasses.field(default=False, metadata=_STATIC)

    def options(self) -> dict[str, Any]:
        """The arguments with which `least_squares` treats the rows in the same way."""
        scale = 1.0 if self.loss_scale is None else self.loss_scale
        return {"where": self.where, "loss": self.loss, "loss_scale": scale}
