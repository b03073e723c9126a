"""The stopping rules, which are the same for every method."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnewton._inputs import checks
from jaxnewton._inputs.layout import Layout
from jaxnewton._methods.watch import Iterate, norm
from jaxnewton._problem.task import Point, plus_one_if
from jaxnewton._status import RUNNING, Status, first_that_holds
from jaxnewton._tracing.lift import Program, lift
from jaxnewton._tracing.types import select, update

# TMB's rule looks back ten iterations, and gives up after more than five failed checks.
_WINDOW = 10
_MAX_FAILED_CHECKS = 5


@dataclasses.dataclass(frozen=True, kw_only=True)
class Stop:
    """Further stopping rules. Any one of them ends the solve, and the status says which.

    Giving `gtol`, `xtol` or `ftol` replaces the default convergence test. A rule that is met where
    the Hessian is not positive definite ends as `Status.INDEFINITE` or `Status.SINGULAR`.

    Args:
        gtol: The L2 norm of the gradient is below this.
        xtol: The L2 norm of the last step is below this.
        ftol: The last change in the objective is below this.
        tol10: The last ten iterations gained less than this. Without a positive definite Hessian
            the solve goes on, and gives up after more than five such checks.
        max_grad: A gradient component is above this. Not a success.
        when: A traced predicate on the iterate, which has `x`, `fun`, `jac`, `nit`, `grad_norm`,
            `shift` and `step_length`. Not a success.

    >>> res = jn.minimize(lambda x: jnp.cosh(x), 2.0, stop=jn.Stop(gtol=1e-3))
    >>> jn.Status(int(res.status)).name
    'GTOL'
    """

    gtol: float | None = None
    xtol: float | None = None
    ftol: float | None = None
    tol10: float | None = None
    max_grad: float | None = None
    when: Callable[[Iterate], Any] | None = None

    def __post_init__(self) -> None:
        for name in ("gtol", "xtol", "ftol", "tol10", "max_grad"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, checks.real(name, getattr(self, name)))
        checks.optional_callable("when", self.when)


class Recall(NamedTuple):
    """What the rules remember. A field that no rule reads is `None`."""

    x: Any
    values: Any
    failed_checks: Any


@dataclasses.dataclass(frozen=True)
class Rules:
    """A `Stop` whose predicate has been traced."""

    stop: Stop
    when: Program | None = None

    @classmethod
    def trace(cls, stop: Stop, layout: Layout) -> tuple["Rules", tuple[Any, ...]]:
        when = stop.when
        if when is None:
            return cls(stop), ()

        def predicate(point: Point, _: Any) -> list[Array]:
            answer = jnp.asarray(when(Iterate.at(point, layout)))
            if answer.size != 1 or answer.dtype != bool:
                raise TypeError(f"when must return one boolean, but returned {jax.typeof(answer)}.")
            return [answer.reshape(())]

        point = jax.eval_shape(
            Point.before_evaluating, jax.ShapeDtypeStruct((layout.n,), layout.dtype)
        )
        program, params = lift(predicate, point)
        return cls(dataclasses.replace(stop, when=None), program), params

    @property
    def replace_default(self) -> bool:
        return self.stop.gtol is not None or self._judge_steps

    @property
    def _judge_steps(self) -> bool:
        return self.stop.xtol is not None or self.stop.ftol is not None

    def init(self, x: Array) -> Recall:
        stop = self.stop
        length = _WINDOW if stop.tol10 is not None else 1 if stop.ftol is not None else 0
        return Recall(
            x=None if stop.xtol is None else x,
            values=jnp.full(length, jnp.inf, x.dtype) if length else None,
            failed_checks=None if stop.tol10 is None else jnp.int32(0),
        )

    def apply(
        self, recall: Recall, point: Point, maxiter: Array, params: tuple[Any, ...]
    ) -> tuple[Recall, Point]:
        """Settle the status of a newly examined iterate."""
        stop, before = self.stop, recall
        met, failures = [], []
        if stop.gtol is not None:
            met.append((norm(point.jac) < stop.gtol, Status.GTOL))
        if stop.xtol is not None:
            met.append(((norm(point.x - recall.x) < stop.xtol) & (point.nit > 0), Status.XTOL))
            recall = update(recall, x=point.x)
        if stop.ftol is not None:
            met.append((jnp.abs(point.fun - recall.values[-1]) < stop.ftol, Status.FTOL))
        definite, is_judged = point.kind == int(Status.CONVERGED), point.kind != RUNNING
        if stop.tol10 is not None:
            slow = recall.values[0] - point.fun < stop.tol10
            recall = update(
                recall, failed_checks=plus_one_if(slow & ~definite, recall.failed_checks)
            )
            met.append((slow & definite, Status.TOL10))
            failures.append((recall.failed_checks > _MAX_FAILED_CHECKS, Status.NO_PROGRESS))
        if recall.values is not None:
            recall = update(recall, values=jnp.concatenate([recall.values[1:], point.fun[None]]))
        if stop.max_grad is not None:
            failures.append((jnp.max(jnp.abs(point.jac)) > stop.max_grad, Status.MAX_GRAD))
        if self.when is not None:
            failures.append((self.when(params, *point)[0], Status.STOPPED))

        own = point.status
        if self.replace_default:
            # The method has reached the rounding floor. One more step will meet xtol or ftol.
            goes_on = point.examined & self._judge_steps
            at_floor = first_that_holds((goes_on, RUNNING), otherwise=Status.PRECISION_LIMIT)
            own = jnp.where(own == int(Status.CONVERGED), at_floor, own)
        status = first_that_holds(
            *(
                (holds & is_judged, first_that_holds((definite, name), otherwise=point.kind))
                for holds, name in met
            ),
            (own != RUNNING, own),
            *failures,
            (point.nit >= maxiter, Status.MAXITER),
        )
        return select(point.examined, recall, before), update(
            point, status=jnp.where(point.examined, status, own)
        )
