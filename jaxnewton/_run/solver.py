"""A prepared solver: its path is chosen, and its machine code compiled. Every solve has one."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
from jax import Array

from jaxnewton._inputs.switches import explain
from jaxnewton._methods.iteration import Solution
from jaxnewton._problem.black_box import BlackBox
from jaxnewton._run import native
from jaxnewton._run.lanes import Lanes
from jaxnewton._run.path import Evaluator, Facts, choose_path
from jaxnewton._run.pool import run_batch, run_in_lockstep
from jaxnewton._run.python_loop import JittedStages, run_in_python
from jaxnewton._run.xla_loop import JaxStages, XlaLoop


class Solver:
    """For inputs of the types in `facts`, which its methods take as leaves and do not check."""

    def __init__(self, facts: Facts) -> None:
        self.facts, self.path = facts, choose_path(facts)
        # Stages for the Python loop that no solve is using. Each holds arrays of its own.
        self._idle: list[Any] = []
        while self.path.native_stages:
            try:
                return self._compile()
            except native.Unsupported as error:
                part = "objective" if self.path.evaluator is Evaluator.MACHINE_CODE else "stages"
                refusal: Any = {f"refused_{part}": f"the translator refused the {part} ({error})"}
                facts = dataclasses.replace(facts, **refusal)
                self.path = choose_path(facts)

    def _compile(self) -> None:
        facts, evaluator = self.facts, self.path.evaluator
        if evaluator is Evaluator.MACHINE_CODE:
            self._whole = native.whole_solve(
                facts.iteration, facts.batch, facts.structure, facts.avals
            )
            return
        self._stages = native.stages_for(facts.iteration, facts.inputs)
        self._stages.compile(evaluator is Evaluator.XLA and facts.iteration.asks_hessians)

    def explain(self) -> None:
        explain(self._description)

    @functools.cached_property
    def _description(self) -> str:
        return f"{self.facts}, {'called' if self.facts.is_eager else 'in a program'}: {self.path}"

    def in_numpy(self, leaves: Sequence[Any], black_box: BlackBox | None = None) -> Solution:
        """Solve now, if XLA is not the evaluator."""
        if black_box is None:
            return self._whole.in_numpy(leaves)
        facts = self.facts
        try:
            stages = self._idle.pop()
        except IndexError:
            count = facts.batch.size
            stages = (
                native.HostStages(self._stages, count)
                if self.path.native_stages
                else JittedStages(facts.iteration, facts.inputs, count)
            )
        with jax.core.eval_context():  # `curve_fit` of NumPy data may be called while JAX traces.
            solution = run_in_python(facts, stages, leaves, black_box)
        self._idle.append(stages)
        return solution

    def in_xla(self, leaves: list[Array]) -> Solution:
        """Solve as a part of the program that is being traced."""
        self.explain()
        facts = self.facts
        if self.path.evaluator is Evaluator.MACHINE_CODE:
            return self._whole.in_xla(leaves)
        in_jax = functools.partial(JaxStages, facts.iteration)
        natively = lambda lanes: native.Stages(self._stages, lanes.batch, lanes.inputs)
        loop = XlaLoop(facts.iteration, natively if self.path.native_stages else in_jax)
        run = run_in_lockstep if facts.is_transformed else run_batch
        return run(loop, Lanes(facts.batch, facts.structure, leaves))


solver_for = functools.lru_cache(128)(Solver)
