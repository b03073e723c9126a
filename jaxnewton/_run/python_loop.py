"""The loop in which Python evaluates a black box. The members of a batch advance in lockstep."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxnewton._methods.iteration import Inputs, Iteration, Outcome, Solution, Stage, View, as_seen
from jaxnewton._problem.black_box import BlackBox
from jaxnewton._problem.differencer import Differencer
from jaxnewton._problem.objective import Params
from jaxnewton._run.lanes import Lanes
from jaxnewton._run.path import Facts
from jaxnewton._run.xla_loop import JaxStages
from jaxnewton._tracing.batch import Batch


def run_in_python(
    facts: Facts, stages: Any, leaves: Sequence[Any], black_box: BlackBox
) -> Solution:
    iteration, batch, count = facts.iteration, facts.batch, facts.batch.size
    pairs = zip(map(np.asarray, leaves), batch.spans, facts.avals, strict=True)
    inputs = facts.structure.unflatten(
        batch.spread(a, span).reshape(count, *own.shape) for a, span, own in pairs
    )
    black_box.bind(inputs.params.fun, count)
    inputs = inputs._replace(params=Params(()))
    for own, given in zip(jax.tree.leaves(stages.inputs), jax.tree.leaves(inputs), strict=True):
        own[...] = given

    view, running = stages.start(), np.arange(count)
    histories = [iteration.watch.init(x) for x in inputs.x0] if not iteration.watch.is_idle else []
    with np.errstate(all="ignore"):
        evaluator = Differencer(
            iteration.spec, black_box, view.point.x, inputs.box, stages.inputs.noise
        )
        while running.size:
            evaluator.answer(running, view.query, view.ceiling, view.point.x, stages.answer)
            watched = running[view.stage[running] == int(Stage.ITERATE)] if histories else ()
            view = stages.advance(running)
            for i in watched:
                seen = as_seen(*jax.tree.map(lambda a, i=i: a[i], (inputs, view.point)))
                histories[i] = iteration.watch.observe(
                    histories[i], seen, iteration.spec.objective.layout
                )
            running = running[view.stage[running] != int(Stage.DONE)]
        outcome = stages.finish()
        aux = evaluator.aux(outcome.point.x)
    if histories:
        outcome = outcome._replace(history=jax.tree.map(lambda *rows: np.stack(rows), *histories))
    solution = Solution(outcome, aux, evaluator.calls)
    shaped: Solution = jax.tree.map(lambda a: a.reshape(batch.shape + a.shape[1:]), solution)
    return shaped


class JittedStages:
    """The stages where they cannot be machine code. The loop fills `inputs` and `answer`."""

    def __init__(self, iteration: Iteration, inputs: Inputs, count: int) -> None:
        blank = lambda aval: np.zeros((count, *aval.shape), aval.dtype)
        answer = jax.eval_shape(iteration.blank_answer, inputs.x0)
        self.inputs, self.answer = jax.tree.map(blank, (inputs._replace(params=Params(())), answer))
        self._run = functools.partial(_apply, iteration)

    def start(self) -> View:
        return self._shown(*self._run("start", self.inputs))

    def advance(self, members: np.ndarray) -> View:
        return self._shown(*self._run("advance", self.inputs, self._state, self.answer))

    def finish(self) -> Outcome:
        outcome: Outcome = jax.device_get(self._run("keep", self.inputs, self._state))
        return outcome

    def _shown(self, state: Any, view: View) -> View:
        self._state = state
        view = jax.device_get(view)
        return view


@functools.partial(jax.jit, static_argnums=(0, 1))
@jax.debug_nans(False)  # Those of a rejected trial are part of a healthy solve.
def _apply(iteration: Iteration, name: str, inputs: Inputs, *arguments: Any) -> Any:
    leaves, structure = jax.tree.flatten(inputs)
    lanes = Lanes(Batch(inputs.tol.shape, ((True,),) * len(leaves)), structure, leaves)
    return getattr(JaxStages(iteration, lanes), name)(*arguments)
