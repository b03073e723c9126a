"""The stages of a solve as machine code. It knows no objective, so it serves every one."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxnewton._cpu.cache.records import kept
from jaxnewton._cpu.codegen import machine, runtime
from jaxnewton._cpu.codegen.runtime import ffi
from jaxnewton._cpu.frame import (
    Arena,
    Gate,
    Loaded,
    Module,
    Port,
    Run,
    Style,
    avals_of,
)
from jaxnewton._cpu.translate.arrays import Arrays
from jaxnewton._cpu.translate.vectors import LongVectors
from jaxnewton._methods.iteration import Inputs, Iteration, Outcome, Stage
from jaxnewton._methods.watch import Watch
from jaxnewton._problem.arrow import ArrowSpec
from jaxnewton._problem.objective import Params
from jaxnewton._tracing.mode import without_collection

# Four lanes of float64 were the fastest with AVX2, and eight took over twice as long to compile.
_VECTOR_BYTES = 32
# Unrolled matrices take n^3 instructions, which beyond this n are too slow to compile.
_MAX_UNROLLED = 6
# With constraints, unrolling 6 nearly doubles the wait, for a run that is a fifth shorter.
_MAX_UNROLLED_CONSTRAINED = 3
# Beyond this n, LAPACK's blocked factorisation soon repays XLA's compilation. Below it, the threads
# of OpenBLAS, which spin between calls, take more time from XLA's than they save.
MAX_PARAMETERS = 256
_NUMBERS = Port("frame", runtime.MEMBERS, (), np.dtype(np.int64))
OCCUPIED = Gate(_NUMBERS, lambda number: number >= 0, spares_others=False)


def lanes_for(dtype: Any) -> int:
    return _VECTOR_BYTES // np.dtype(dtype).itemsize


def stages_for(iteration: Iteration, inputs: Inputs, is_single: bool = False) -> "CompiledStages":
    """`inputs` has one member's array types. If it `is_single`, the lanes share that one's work."""
    spec = iteration.spec
    unrolled = _MAX_UNROLLED_CONSTRAINED if spec.objective.constraints else _MAX_UNROLLED
    unrolled = 0 if iteration.method.has_costly_objective else unrolled
    spec = dataclasses.replace(spec, objective=spec.objective.anonymous(), max_small=unrolled)
    avals, structure = jax.tree.flatten(solver_inputs(inputs))
    mode = iteration.mode._replace(threads=1)
    anonymous = dataclasses.replace(iteration, spec=spec, watch=Watch(), mode=mode)
    default_float = jax.dtypes.canonicalize_dtype(float)
    return _cached(anonymous, structure, tuple(avals), is_single, default_float)


def solver_inputs(inputs: Inputs) -> Inputs:
    return inputs._replace(params=Params(()), typical=None)


@functools.lru_cache(64)
@without_collection()
def _cached(
    iteration: Iteration, structure: Any, avals: Any, is_single: bool, default_float: Any
) -> "CompiledStages":
    return CompiledStages(iteration, structure.unflatten(avals), is_single)


class CompiledStages:
    """Its inputs, state, answer and outcome are pytrees of ports."""

    inputs: Inputs
    state: Any
    answer: Any
    outcome: Outcome
    wanted: Port
    memory: Arena
    input_runs: list[Run]
    state_runs: list[Run]
    inquiry_runs: list[Run]

    def __init__(self, iteration: Iteration, inputs: Inputs, is_single: bool) -> None:
        runtime.load()
        self.iteration, self._avals, self._is_single = iteration, inputs, is_single
        vars(self).update(self._kept(self._layout))

    def _kept(self, make: Callable[[], Any], *check: Any) -> Any:
        """From the cache on disk if it is there, and then nothing is traced."""
        default_float = jax.dtypes.canonicalize_dtype(float)
        facts = make.__name__, self.iteration, self._avals, self._is_single, default_float
        return kept(facts, make, *check)

    @functools.cached_property
    def _start(self) -> tuple[Any, Any]:
        return _trace(self.iteration.start, self._avals)

    @functools.cached_property
    def _finish(self) -> tuple[Any, Any]:
        return _trace(self.iteration.finish, self._avals, self._start[1])

    def _layout(self) -> dict[str, Any]:
        x, state, own = self._avals.x0, self._start[1], dict[str, Any]()
        memory = own["memory"] = Arena(lanes_for(x.dtype), runtime.FRAME_HEADER, 0, self._is_single)
        own["inputs"], own["input_runs"] = memory.place(self._avals)
        # The runtime reads the stage and the request. The inquiry begins only after the iterations.
        early = state._replace(stage=None, query=state.query._replace(request=None), inquiry=None)
        early, own["state_runs"] = memory.place(early)
        inquiry, own["inquiry_runs"] = memory.place(state.inquiry)
        stage, request = (
            Port("frame", at, (), np.dtype(np.int32)) for at in (runtime.STAGES, runtime.REQUESTS)
        )
        query = early.query._replace(request=request)
        own["state"] = early._replace(stage=stage, query=query, inquiry=inquiry)
        own["answer"] = memory.place(_trace(self.iteration.blank_answer, x)[1])[0]
        own["outcome"] = memory.place(self._finish[1])[0]
        own["wanted"] = memory.place(jax.ShapeDtypeStruct((), bool))[0]
        return own

    def module(self, memory: Arena, level: int = 1) -> Module:
        is_arrow = isinstance(self.iteration.spec, ArrowSpec)
        return Module(memory, level, LongVectors if is_arrow else Arrays)

    @property
    def _style(self) -> Style:
        spec, style = self.iteration.spec, functools.partial(Style, self._is_single)
        n, unrolled = spec.columns, spec.max_small
        if n <= unrolled:
            short, members = max(n + 2, 8), spec.arrow.members if isinstance(spec, ArrowSpec) else 0
            # Unrolled over an arrow's eight members, the stages compile three times as slowly.
            return style(members - 1 if 3 < members <= short else short, 200)
        return style(4, 16, MAX_PARAMETERS) if unrolled else style(1, 1)

    @functools.cached_property
    def stages(self) -> Loaded:
        code: Loaded = self._kept(self._stages, Loaded.recall)
        return code

    @functools.cached_property
    def wants_hessian(self) -> Loaded:
        """For an objective that XLA evaluates. One in machine code gives its Hessian unasked."""
        code: Loaded = self._kept(self._wants_hessian, Loaded.recall)
        return code

    def compile(self, for_hessians: bool) -> None:
        """Wait for all that a loop of separate calls needs. Raises `Unsupported` if LLVM fails."""
        for code in (self.stages, self.wants_hessian) if for_hessians else (self.stages,):
            for symbol in ("jaxnewton_run", *code.symbols.values()):
                machine.address(symbol)
        ffi.stub()

    @without_collection()
    def _stages(self) -> Loaded:
        """Each is compiled while the next is traced, the longest first."""
        level = 0 if self.iteration.method.has_costly_objective else 1
        module, state, style = self.module(self.memory, level), self.state, self._style
        ports = self.inputs, state, self.answer
        at = lambda stage: Gate(state.stage, lambda own: own.eq(int(stage)))
        for stage in (Stage.ITERATE, Stage.CURVATURE, Stage.PROBE):
            program = _trace(functools.partial(self.iteration.apply, stage), *avals_of(ports))[0]
            module.add(stage.name.lower(), program, ports, state, style, at(stage))
            module.load()
        module.add("finish", self._finish[0], ports[:2], self.outcome, style, OCCUPIED)
        module.add("start", self._start[0], self.inputs, state, style, at(runtime.FRESH))
        return module.load()

    def _wants_hessian(self) -> Loaded:
        module, ports = self.module(self.memory), (self.inputs, self.state, self.answer)
        program = _trace(self.iteration.wants_hessian, *avals_of(ports))[0]
        module.add("wants_hessian", program, ports, self.wanted, self._style, None)
        return module.load()


def _trace(function: Any, *avals: Any) -> tuple[Any, Any]:
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*avals)
    return program, avals_of(shapes)
