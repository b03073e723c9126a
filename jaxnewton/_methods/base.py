"""What a method is.

A method never calls the objective. It *asks* for the derivatives at a point, and the driver *tells*
it. So the objective is compiled once, and the method apart from it.

A step is one *pass*: at most one evaluation of the objective and one factorisation, with no loop
around either. A rejected trial or a failed factorisation changes the state and leaves the retry to
the next pass. So members of a batch never wait for each other's line searches.
"""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxnewton._certificate.final_curvature import FinalCurvature
from jaxnewton._problem.task import Point, Query, Task, Trial


class Method(abc.ABC):
    """A frozen, hashable set of options. Its state is a named tuple with a field `point`.

    A batch may also run it on a state that has ended, and discard the result.
    """

    forms_hessian: ClassVar[bool] = True
    stores_matrix: ClassVar[bool] = True
    # It takes Hessian-vector products or differences from `task.problem`, in loops of its own.
    calls_objective: ClassVar[bool] = False
    # Its own arithmetic is little beside an evaluation, so short code matters more than fast code.
    has_costly_objective: ClassVar[bool] = False
    can_hold_kinks: ClassVar[bool] = False

    @property
    def asks_final_hessian(self) -> bool:
        """Whether `final_curvature` needs to be told the Hessian at the final point."""
        return False

    @property
    def takes_bounds(self) -> bool:
        return False

    @property
    def returns_hessian(self) -> bool:
        """Whether the result has the Hessian. A quasi-Newton method may give the final one."""
        return self.forms_hessian

    @abc.abstractmethod
    def init(self, task: Task, x: Array) -> Any:
        """The state before the first pass. It evaluates nothing, so starting a lane is cheap."""

    @abc.abstractmethod
    def ask(self, task: Task, state: Any) -> Query:
        """What the next pass needs."""

    def is_busy(self, state: Any) -> Array:
        """Whether it needs another pass. After its last iterate it may still take differences."""
        running: Array = state.point.running
        return running

    def ceiling(self, task: Task, state: Any) -> Array:
        """A trial with a higher value is rejected, so an evaluator may give NaN for the rest."""
        return jnp.full_like(state.point.fun, jnp.inf)

    def wants_hessian(self, task: Task, state: Any, trial: Trial) -> Array:
        """Whether `step` will read the Hessian that was asked for, given the rest of the answer."""
        return jnp.bool_(False)

    @abc.abstractmethod
    def step(self, task: Task, state: Any, trial: Trial, hess: Array | None) -> Any:
        """One pass, with the answer to `ask`."""

    def matrix(self, state: Any) -> Array | None:
        """The Hessian, or if the method forms none, its estimate of the inverse."""
        return None

    @abc.abstractmethod
    def final_curvature(
        self, task: Task, state: Any, hess: Array | None
    ) -> tuple[Point, FinalCurvature]:
        """Examine the final point and the Hessian there. What it finds may change the status."""
