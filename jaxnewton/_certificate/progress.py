"""The progress monitor: counts that tell convergence from stagnation and from divergence."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnewton._problem.task import Point, Task
from jaxnewton._status import Status, first_that_holds

# After this many iterations that look like a divergence, any failure is put down to that.
DIVERGENT_AFTER = 4
# A divergence is in its tail once it has this share of its whole descent left to gain.
_TAIL = 1e-3


class Progress(NamedTuple):
    """What the diagnosis remembers of the iterates so far."""

    first_fun: Array
    first_norm: Array
    # The running mean of |x|.
    unit: Array
    # The squared Newton decrement, `-g'd`: twice the decrease that the step d predicts.
    decrement: Array
    min_eigenvalue: Array
    # Counts of the iterations that have stagnated, and that have looked like a divergence.
    idle: Array
    divergence: Array
    # The last step that counted towards `divergence`.
    escape: Array

    @classmethod
    def starting_at(cls, x: Array) -> "Progress":
        zero, none = jnp.zeros((), x.dtype), jnp.int32(0)
        return cls(zero, jnp.max(jnp.abs(x)), jnp.abs(x), zero, zero, none, none, jnp.zeros_like(x))

    def failure(self, status: Status | Array) -> Array:
        """Iterates that diverge until they meet underflow or noise still have no minimum."""
        return first_that_holds(
            (self.divergence >= DIVERGENT_AFTER, Status.NO_MINIMUM), otherwise=status
        )

    def heading(self, point: Point, last_step: Array) -> Array:
        """The last step of a divergence may be all rounding, and point anywhere."""
        ran_away = (point.status == int(Status.NO_MINIMUM)) & (self.divergence >= DIVERGENT_AFTER)
        return jnp.where(ran_away, self.escape, last_step)

    def has_little_left(self, task: Task, fun: Array) -> Array:
        # Where f tends to zero, as with separable data, its terms and their rounding do not.
        share, drop = task.eps ** (1 / 3), self.first_fun - fun
        size_of_f = jnp.abs(fun) + share * jnp.minimum(drop, task.fscale)
        return self.decrement <= jnp.minimum(share * size_of_f, _TAIL * drop)

    def is_in_tail(self, task: Task, fun: Array) -> Array:
        """Whether the iterates diverge, with next to nothing left to gain."""
        return (self.divergence >= DIVERGENT_AFTER // 2) & self.has_little_left(task, fun)
