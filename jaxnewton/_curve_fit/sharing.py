"""Parameters that a batch has in common: its curves as one problem, and its result as many."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxnewton._curvature.arrow import Arrow, ArrowMatrix
from jaxnewton._curve_fit.counts import released
from jaxnewton._curve_fit.model import parameter_names
from jaxnewton._curve_fit.points import Points
from jaxnewton._problem.losses import ROBUST
from jaxnewton._results.arrow import member_matrices
from jaxnewton._results.dispersion import degrees_of_freedom, row_count
from jaxnewton._results.formulas import bound_sides, namespace
from jaxnewton._results.result import Result
from jaxnewton._results.rows import JointFit, Rows

_OF_THE_SOLVE = "nit nfev njev nhev status success dispersion _met_nan".split()
_OF_PARAMETERS = "x jac active_mask _suspects".split()


def read_shared(shared: Any, f: Callable[..., Any], n: int) -> tuple[int, ...]:
    """The positions, in order."""
    names = parameter_names(f)[:n]

    def position(entry: Any) -> int:
        if isinstance(entry, str) and entry in names:
            return names.index(entry)
        if isinstance(entry, int | np.integer) and not isinstance(entry, bool) and -n <= entry < n:
            return int(entry) % n
        listed = f"are {', '.join(names)}" if names else "have no names"
        raise ValueError(
            f"shared has {entry!r}, which is no parameter of f. Those that are fitted {listed}. "
            f"Give {'names, or ' * bool(names)}positions from 0 to {n - 1}."
        )

    is_one = isinstance(shared, str) or not np.iterable(shared)
    return tuple(sorted(set(map(position, [shared] if is_one else shared))))


class SharedParameters(NamedTuple):
    """The solver's x has each member's own parameters, and then the shared ones.

    The start and the bounds have a row for each member, and agree in the shared columns.
    """

    members: int
    n: int
    positions: tuple[int, ...]
    batched: Points

    @property
    def layout(self) -> Arrow:
        return Arrow(self.members, self.n - len(self.positions), len(self.positions))

    @property
    def arrow(self) -> Arrow | None:
        """If every parameter is shared, J'J is dense."""
        return self.layout if self.layout.width else None

    @property
    def order(self) -> list[int]:
        """The parameters as the arrow has them."""
        return sorted(range(self.n), key=self.positions.__contains__)

    def pack(self, rows: Any, _: float) -> Any:
        rows, width = rows[:, np.array(self.order)], self.layout.width
        return self.layout.join(namespace(rows), rows[:, :width], rows[0, width:])

    def unpack(self, x: Any) -> Any:
        """A row for each member, in the model's order."""
        xp, (own, shared) = namespace(x), self.layout.split(x)
        columns = [own[..., k] for k in range(own.shape[-1])]
        for k, position in enumerate(self.positions):
            columns.insert(position, xp.repeat(shared[..., k : k + 1], self.members, -1))
        return xp.stack(columns, -1)

    def mask(self, kept: Any) -> Any:
        return kept

    def residuals(self, of_curve: Callable[..., Any], x: Any, points: Points) -> Any:
        axes = Points(*(0 if own else None for own in self.batched))
        each = jax.vmap(lambda p, own: of_curve(p, own.x, own), (0, axes))
        rows, (deviance, *check) = each(self.unpack(x), points)
        # One member is enough to check the program against f.
        return rows, (deviance, *jax.tree.map(lambda a: a[:1], check))

    def result(self, fit: Result, shape: tuple[int, ...], is_left_out: Any) -> Result:
        """As a batch along one axis. Its `aux` is each member's `hess` with the bounds let go."""
        xp = namespace(fit.fun)
        sides, fixed = bound_sides(xp, vars(fit))
        each: Any = lambda a: a if a is None else xp.full(self.members, a)
        unpack: Any = lambda a: a if a is None else self.unpack(a)
        held = ((sides != 0) & ~fixed).sum(dtype=np.int32)
        totals = map(each, (fit.fun, row_count(fit), degrees_of_freedom(fit), held))
        hess, hess_inv = self._matrices(fit)
        loose = None
        if fit.active_mask is not None and (xp is not np or held):
            loose = self._matrices(self._let_go(fit, fixed))[0]
        if xp is not np or is_left_out.any():
            hess, hess_inv = (
                xp.where(is_left_out[:, None, None], xp.nan, a) for a in (hess, hess_inv)
            )
        fun, rows = self._own_rows(fit)
        return dataclasses.replace(
            fit,
            **{name: each(getattr(fit, name)) for name in _OF_THE_SOLVE},
            **{name: unpack(getattr(fit, name)) for name in _OF_PARAMETERS},
            fun=fun,
            hess=hess,
            hess_inv=hess_inv,
            aux=loose,
            _rows=dataclasses.replace(rows, loss_scale=each(rows.loss_scale)),
            _joint=JointFit(self.positions, shape, *totals),
        )

    def _matrices(self, fit: Any) -> list[Any]:
        if self.arrow is None:
            shape = self.members, self.n, self.n
            return [namespace(a).broadcast_to(a, shape) for a in (fit.hess, fit.hess_inv)]
        back = np.argsort(self.order)
        return [matrix[:, back[:, None], back] for matrix in member_matrices(fit)]

    def _let_go(self, fit: Any, fixed: Any) -> Result:
        identity = self.layout.seed(np, np.eye(self.n, dtype=bool))
        if self.arrow is None:
            return dataclasses.replace(fit, hess=released(fit, fit.hess, identity))
        hess = ArrowMatrix(released(fit, fit.hess.values, identity), self.arrow)
        return dataclasses.replace(fit, hess=hess, active_mask=fixed)

    def _own_rows(self, fit: Result) -> tuple[Any, Rows]:
        """Each member's part of `fun`, and its rows."""
        xp, rows = namespace(fit.fun), fit._rows or Rows(None)
        flat = fit.residuals.reshape(self.members, -1)
        parts = [flat.real, flat.imag] if np.iscomplexobj(flat) else [flat]
        if rows.loss_scale is not None:
            parts = [ROBUST[rows.loss].soften(part, rows.loss_scale, xp) for part in parts]
        count = xp.full(self.members, flat.shape[1], np.int32)
        if rows.where is not None:
            count = rows.where.reshape(flat.shape).sum(-1, dtype=np.int32)
        fun = sum(xp.vecdot(part, part) for part in parts) / 2
        return fun, dataclasses.replace(rows, count=count * len(parts))
