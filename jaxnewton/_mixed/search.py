"""The search over a mixed model's parameters. Its result's `aux` is the rest of an `Evaluation`.

With its Hessian in blocks, the marginal likelihood is an ordinary objective, and the fit is an
ordinary solve: machine code on a CPU, and one batch under `vmap`. A larger Hessian is worth a warm
start of each search for the mode, so that fit has a loop of its own, which carries the best mode.
"""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnewton._inputs.layout import Layout
from jaxnewton._methods.iteration import Inputs, Iteration, Outcome, Solution, Stage, as_seen
from jaxnewton._methods.trust_region import TrustRegion
from jaxnewton._methods.watch import History
from jaxnewton._mixed.integral import Data, Evaluation, blank, evaluate
from jaxnewton._mixed.joint import Joint
from jaxnewton._problem.box import Box
from jaxnewton._problem.objective import Objective, Params
from jaxnewton._problem.problem import Problem, ProblemSpec, Route
from jaxnewton._problem.task import Answer, Point, Query
from jaxnewton._results.result import Result
from jaxnewton._run import native
from jaxnewton._run.interrupt import run_interruptibly
from jaxnewton._run.solve import Options, as_result, set_up, solve
from jaxnewton._tracing.batch import Batch
from jaxnewton._tracing.fingerprint import stable
from jaxnewton._tracing.host import interruptible, is_staging
from jaxnewton._tracing.lift import Program, without_constants
from jaxnewton._tracing.mode import without_collection
from jaxnewton._tracing.python_keys import ByIdentity
from jaxnewton._tracing.types import select

if native.IS_AVAILABLE:
    from jaxnewton._cpu.graph import Unsupported
    from jaxnewton._cpu.solver import stages_for
    from jaxnewton._cpu.stages import Stages

_CACHED_MODELS = 32


def search(joint: Joint, layout: Layout, data: Data, theta0: Any, options: Options) -> Result:
    if data.blocks is None:
        return _search_warm(joint, layout, data, theta0, options)
    leaves, structure = jax.tree.flatten(data)
    types = tuple(jax.core.ShapedArray(a.shape, a.dtype) for a in map(jax.typeof, leaves))
    spec, constants = _traced(joint, layout, structure, types, jax.enable_x64.value)
    return solve(spec, TrustRegion(), theta0, Params((*constants, *leaves)), data.box, options)


@dataclasses.dataclass(frozen=True)
class _Marginal(ProblemSpec):
    """Its program maps `theta` and one more number, `is_final`, to an `Evaluation`."""

    has_one_program: ClassVar[bool] = True

    @classmethod
    def of(cls, joint: Joint, layout: Layout, program: Program) -> "_Marginal":
        eps = max(joint.objective.eps, *(float(np.finfo(dtype).eps) for dtype in layout.dtypes))
        return cls(Objective(layout, eps, program), Route.REVERSE, Route.REVERSE)

    @property
    def hessian_error(self) -> float:
        """The method takes differences."""
        return float(self.objective.eps**0.5)

    def bind(self, params: Params, typical: Array | None = None, box: Box | None = None) -> Problem:
        return _Likelihood(self, params, typical, box)


class _Likelihood(Problem):
    def outputs(self, x: Array, is_final: Any) -> tuple[tuple[Array, Array], list[Array]]:
        value, *aux = self.spec.objective.fun(self.params.fun, jnp.append(x, is_final))
        return (value, aux[0]), aux

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        return self.outputs(x, False)[0]

    def aux(self, x: Array) -> list[Array]:
        return self.outputs(x, True)[1]


@functools.lru_cache(_CACHED_MODELS)
@without_collection()
def _traced(
    joint: Joint, layout: Layout, structure: Any, types: tuple[Any, ...], x64: bool
) -> tuple[ProblemSpec, list[Any]]:
    def marginal(leaves: tuple[Array, ...], x: Array) -> Evaluation:
        return evaluate(joint, structure.unflatten(leaves), x[:-1], x[-1] > 0)

    with jax.disable_jit(False):
        traced = jax.make_jaxpr(marginal)(
            types, jax.core.ShapedArray((layout.n + 1,), layout.dtype)
        )
    jaxpr = without_constants(traced.jaxpr)
    return _Marginal.of(joint, layout, Program(jaxpr, ByIdentity(jaxpr))), traced.consts


def _search_warm(joint: Joint, layout: Layout, data: Data, theta0: Any, options: Options) -> Result:
    nothing = jax.make_jaxpr(lambda _: [])(0.0).jaxpr
    spec = _Marginal.of(joint, layout, Program(nothing, None))
    iteration, inputs = set_up(spec, TrustRegion(), theta0, Params(()), data.box, options)
    # A program that is being staged may be exported, or meant for another device.
    is_native = jax.default_backend() == "cpu" and not is_staging()
    is_native &= native.applies(iteration, Batch((), ()), ())
    run = lambda iteration, *arrays: _loop(iteration, joint, is_native, *arrays)
    leaves, structure = jax.tree.flatten((inputs, data))
    traced = {i: a for i, a in enumerate(leaves) if isinstance(a, jax.core.Tracer)}

    def fit(traced: dict[int, Array]) -> Result:
        merged = jax.tree.unflatten(structure, [traced.get(i, a) for i, a in enumerate(leaves)])
        return run_interruptibly(run, iteration, *merged)

    if traced:  # The host factorises for one member at a time anyway.
        return jax.custom_batching.sequential_vmap(fit)(traced)
    with interruptible():
        result: Result = jax.block_until_ready(fit({}))
    return result


class _PlainStages(NamedTuple):
    """As `Stages`, in JAX."""

    iteration: Iteration
    inputs: Inputs

    def start(self) -> tuple[Any, Array, Query, Point]:
        state = self.iteration.start(self.inputs)
        return state, state.stage, state.query, state.method.point

    def advance(self, state: Any, answer: Answer) -> tuple[Any, Array, Query, Point]:
        for stage in self.iteration.order_of_stages:
            apply = functools.partial(self.iteration.apply, stage, self.inputs)
            state = lax.cond(state.stage == int(stage), apply, lambda old, _: old, state, answer)
        return state, state.stage, state.query, state.method.point

    def finish(self, state: Any) -> Outcome:
        return self.iteration.finish(self.inputs, state)


def _stages(iteration: Iteration, inputs: Inputs, is_native: bool) -> "Stages | _PlainStages":
    if is_native:
        leaves, structure = jax.tree.flatten(inputs)
        alone = Batch((), ((),) * len(leaves))
        try:
            solver = stages_for(
                iteration, jax.tree.unflatten(structure, native.member_avals(alone, leaves))
            )
            if solver.stages:
                return Stages(solver, alone, inputs)
        except Unsupported:
            pass
    return _PlainStages(iteration, inputs)


class _Carry(NamedTuple):
    solver: tuple[Any, Array, Query, Point]
    history: History | None
    # The lowest value so far, and its mode.
    best: tuple[Array, Array]
    last: Evaluation
    is_over: Array


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
@stable
@jax.debug_nans(False)  # NaN is the value where there is no mode.
def _loop(
    iteration: Iteration, joint: Joint, is_native: bool, inputs: Inputs, data: Data
) -> Result:
    layout, watch = iteration.spec.objective.layout, iteration.watch
    inputs = inputs._replace(x0=layout.flatten(inputs.x0))
    stages = _stages(iteration, inputs, is_native)

    def advance(carry: _Carry) -> _Carry:
        """A solver that is done asks for nothing, at its final point."""
        state, stage, query, _ = carry.solver
        is_final = stage == int(Stage.DONE)
        found = evaluate(joint, data._replace(start=carry.best[1]), query.x, is_final)
        solver = stages.advance(state, Answer(found.value, found.gradient, None))
        point = solver[3]._replace(examined=solver[3].examined & (stage == int(Stage.ITERATE)))
        history = watch.observe(carry.history, as_seen(inputs, point), layout)
        best = select(found.value < carry.best[0], (found.value, found.mode), carry.best)
        return _Carry(solver, history, best, found, is_final)

    best, nothing = (jnp.full((), jnp.inf, layout.dtype), data.start), blank(data.start, inputs.x0)
    first = _Carry(stages.start(), watch.init(inputs.x0), best, nothing, jnp.bool_(False))
    last = lax.while_loop(lambda carry: ~carry.is_over, advance, first)
    outcome = stages.finish(last.solver[0])._replace(history=last.history)
    return as_result(iteration, Solution(outcome, list(last.last[1:])), 0, jnp.stack(data.box))
