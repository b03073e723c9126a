"""An objective as machine code: JAX's own derivatives, translated to answer a solver's queries."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from jaxnewton._cpu import many
from jaxnewton._cpu.frame import (
    Arena,
    Gate,
    Loaded,
    Port,
    Run,
    Style,
    avals_of,
)
from jaxnewton._cpu.graph import Unsupported
from jaxnewton._cpu.solver import OCCUPIED, CompiledStages
from jaxnewton._cpu.translate import complex_numbers
from jaxnewton._cpu.translate.table import RULES
from jaxnewton._curvature.squares import FACTOR
from jaxnewton._inputs.switches import explain
from jaxnewton._methods.iteration import Inputs
from jaxnewton._problem.arrow import ArrowSpec
from jaxnewton._problem.objective import Params
from jaxnewton._problem.problem import Problem, ProblemSpec, Route
from jaxnewton._problem.squares import SquaresProblem, SquaresSpec
from jaxnewton._problem.task import Request
from jaxnewton._tracing.hoist import hoist
from jaxnewton._tracing.lift import Program
from jaxnewton._tracing.mode import without_collection
from jaxnewton._tracing.types import UNIT_VECTORS
from jaxnewton._tracing.walk import CALLS, equations, largest_array, primitives, size

# A Hessian's entries are unrolled, at about 3 ms each to compile. Beyond these n XLA's matrix
# products are the shorter wait: for a batch, and for one member at a time.
MAX_IN_LANES, MAX_ACROSS_ROWS = 40, 20
# A regression's Hessian is a matrix product, and its code goes with n times the model's equations.
# Up to this many of those, and of entries in an array, it runs as fast as XLA's.
_MAX_EQUATIONS, _MAX_ENTRIES = 2000, 2**19
# A thread's buffers are never reused for another array, so a large program is better left to XLA.
_MAX_SCRATCH_BYTES = 2**28
_KNOWN = {*RULES, *CALLS, *complex_numbers.PRIMITIVES}


def is_in_blocks(spec: ProblemSpec) -> bool:
    return isinstance(spec, SquaresSpec) and spec.defers_second_order


def _style_for(spec: ProblemSpec, across_rows: bool) -> Style:
    jaxpr, n = spec.objective.fun.jaxpr, spec.columns
    if is_in_blocks(spec):
        return Style(True, 4, 16)
    if n <= (MAX_ACROSS_ROWS if across_rows else MAX_IN_LANES):
        return Style(across_rows, max(n + 1, 4), 3 * max(n + 1, 4) ** 2)
    names = [equation.primitive.name for equation in equations(jaxpr)]
    is_regression = "dot_general" in names and not {"scan", "while", "cholesky", "lu"} & {*names}
    entries = max(largest_array(jaxpr) * n, *map(size, jaxpr.invars))
    if (
        across_rows
        and is_regression
        and n * len(names) <= _MAX_EQUATIONS
        and entries <= _MAX_ENTRIES
    ):
        return Style(True, n + 1, n + 1)
    raise Unsupported(f"a Hessian of {n} parameters is too long to unroll")


class NativeObjective:
    """`own` marks the inputs that differ between members. The ports go on from the solver's."""

    def __init__(
        self,
        spec: ProblemSpec,
        solver: CompiledStages,
        inputs: Inputs,
        own: Inputs,
        across_rows: bool,
        threads: int,
    ) -> None:
        objective = spec.objective
        used = set().union(*(primitives(program.jaxpr) for program in objective.programs))
        if unknown := sorted(used - _KNOWN):
            raise Unsupported(f"the primitive {unknown[0]} has no translation")
        self._solver, self.memory = solver, dataclasses.replace(solver.memory)
        self._style = _style_for(spec, across_rows)
        self.module = solver.module(self.memory)
        self.runs: list[Run] = []
        base = lambda is_own: "frame" if is_own and not across_rows else "pointer"
        place = lambda aval, is_own: self._place(aval, base(is_own))
        self.params, self.typical = jax.tree.map(
            place, (inputs.params, inputs.typical), (own.params, own.typical)
        )
        self._spec = dataclasses.replace(spec, max_small=solver.iteration.spec.max_small)
        self._prepared: tuple[Port, ...] = ()
        self._prepare(own.params.fun)
        self.aux = self._place([v.aval for v in objective.fun.jaxpr.outvars[1:]], base(True))
        if sweeps := self._sweeps(threads) if is_in_blocks(spec) else None:
            self._add_answers_by(sweeps)
        else:
            self._add_answers()
        if self.aux and not spec.has_one_program:
            iterate = solver.state.method.point.x
            self._add("aux", lambda p, x: p.aux(x), [iterate], self.aux, OCCUPIED)
        # By rows or by members, it holds less than XLA would at any size.
        is_lean = isinstance(sweeps, many.ByRows) or isinstance(spec, ArrowSpec)
        if self.module.scratch_bytes > _MAX_SCRATCH_BYTES and not is_lean:
            raise Unsupported("large arrays")

    def _place(self, avals: Any, base: str) -> Any:
        ports, runs = self.memory.place(avals, base)
        self.runs += runs
        return ports

    def _prepare(self, is_own: tuple[bool, ...]) -> None:
        """Compute the costly terms of the shared data once, and a member's own once for it."""
        jaxpr, ports = self._spec.objective.fun.jaxpr, list(self.params.fun)
        for name, is_known in (("shared", [not own for own in is_own]), ("member", [])):
            terms, jaxpr = hoist(jaxpr, [*is_known, *[True] * (len(ports) - len(is_known))])
            if terms.outvars:
                style = self._style._replace(
                    across_rows=self._style.across_rows or name == "shared"
                )
                base = "common" if style.across_rows else "frame"
                outputs = self._place([v.aval for v in terms.outvars], base)
                self.module.add(f"prepare_{name}", terms, ports, outputs, style, OCCUPIED)
                ports += outputs
        objective = dataclasses.replace(self._spec.objective, fun=_Seeded(jaxpr, None))
        self._spec = dataclasses.replace(self._spec, objective=objective)
        self._prepared = tuple(ports)

    def _add_answers(self) -> None:
        state, answer = self._solver.state, self._solver.answer
        x, iterate = state.query.x, state.method.point.x
        asks = lambda kind: Gate(state.query.request, lambda request: request.eq(int(kind)))
        if self._spec.has_one_program:
            # The last query is for nothing, at the final point.
            both = lambda p, x, request: p.outputs(x, request == int(Request.NOTHING))
            self._add("gradient", both, [x, state.query.request], (answer[:2], self.aux), OCCUPIED)
            return
        self._add(
            "gradient",
            lambda p, x: p.value_and_gradient(x),
            [x],
            answer[:2],
            asks(Request.GRADIENT),
        )
        if answer.hess is not None:
            # The runtime calls this one first, so the others can write over it.
            first = asks(Request.HESSIAN)._replace(spares_others=False)
            self._add("hessian", _with_hessian, [x], answer, first)
        if isinstance(self._spec, SquaresSpec):
            pulls = asks(Request.PULLBACK)
            self._add("pullback", SquaresProblem.pullback, [x, iterate], answer.jac, pulls)

    def _sweeps(self, threads: int) -> many.Stored:
        spec, lanes = self._spec, self.memory.lanes
        try:
            return many.ByRows(spec, lanes, threads, self.params._replace(fun=self._prepared))
        except Unsupported as reason:
            explain(f"the Jacobian is not taken in blocks of rows: {reason}")
            if spec.objective.layout.n <= MAX_ACROSS_ROWS:
                raise
        return many.Stored(spec, lanes, threads)

    def _add_answers_by(self, sweeps: many.Stored) -> None:
        self._spec = dataclasses.replace(self._spec, loops_over_axes=True)
        state, answer = self._solver.state, self._solver.answer
        x, iterate = state.query.x, state.method.point.x
        self._add("hessian", sweeps.all_derivatives, [x, state.query.request], answer, OCCUPIED)
        self._add("gradient", sweeps.value_and_gradient, [x], answer[:2], OCCUPIED)
        self._add("pullback", sweeps.pullback, [x, iterate], answer.jac, OCCUPIED)

    def _add(
        self, name: str, function: Callable[..., Any], points: list[Any], outputs: Any, gate: Gate
    ) -> None:
        if self._spec.objective.constraints and name in ("gradient", "hessian"):
            function, points = _with_constraints(function), [self._solver.state.query, *points]
            outputs = outputs[:3], self._solver.answer.constraints

        def of_arrays(params: Any, typical: Any, box: Any, *points: Array) -> Any:
            return function(self._spec.bind(params, typical, box), *points)

        ports = (
            self.params._replace(fun=self._prepared),
            self.typical,
            self._solver.inputs.box,
            *points,
        )
        avals = avals_of(ports)
        program = jax.make_jaxpr(of_arrays)(*avals)
        self.module.add(name, program, ports, outputs, self._style, gate)


class _Seeded(Program):
    """Its results are times a marked 1, so the translator knows reverse mode's derivatives."""

    def __call__(self, *args: Any) -> list[Array]:
        one = lambda y: checkpoint_name(np.ones((), y.dtype), UNIT_VECTORS)
        outputs = super().__call__(*args)
        # The value, and the residuals if there are any.
        return [y * one(y) if k < 2 and y.dtype.kind == "f" else y for k, y in enumerate(outputs)]


def _with_constraints(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda problem, query, *points: (
        function(problem, *points),
        problem.linearised(query.x, query.multipliers),
    )


def _with_hessian(problem: Problem, x: Array) -> tuple[Array, Array, Array]:
    fun, jac, hess = problem.all_derivatives(x)
    if problem.spec.hessian is Route.GIVEN or isinstance(problem.spec, ArrowSpec):
        return fun, jac, hess
    # Mirror one triangle, and the other is never computed.
    kept = np.triu(np.ones(hess.shape, bool))
    if isinstance(problem, SquaresProblem):
        kept[FACTOR] = True
    return fun, jac, jnp.where(kept, hess, hess.mT)


class CompiledObjective(NamedTuple):
    """What is kept of a `NativeObjective`: its ports and its code."""

    params: Params
    typical: Any
    aux: list[Any]
    runs: list[Run]
    memory: Arena
    code: Loaded


@functools.lru_cache(64)
@without_collection()
def objective_for(
    spec: ProblemSpec,
    solver: CompiledStages,
    structure: Any,
    avals: Any,
    own: Any,
    across_rows: bool,
    threads: int,
) -> CompiledObjective:
    o = NativeObjective(
        spec, solver, structure.unflatten(avals), structure.unflatten(own), across_rows, threads
    )
    code = o.module.load()
    if spec.has_one_program:
        code.symbols["aux"] = code.symbols["gradient"]
    if is_in_blocks(spec):
        code.symbols["gauss_newton"] = code.symbols["hessian"]
    return CompiledObjective(o.params, o.typical, o.aux, o.runs, o.memory, code)
