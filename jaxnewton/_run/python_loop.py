"""The loop in which Python evaluates a black box. The members of a batch advance in lockstep."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxnewton._methods.iteration import Inputs, Iteration, Outcome, Solution, Stage, View, as_seen
from jaxnewton._problem.black_box import BlackBox
from jaxnewton._problem.constraints import Constraints, Linearised
from jaxnewton._problem.differencer import Differencer
from jaxnewton._problem.objective import Params
from jaxnewton._run.forks import refuse_if_forked
from jaxnewton._run.lanes import Lanes
from jaxnewton._run.path import Facts
from jaxnewton._run.xla_loop import JaxStages
from jaxnewton._status import Status
from jaxnewton._tracing.batch import Batch

# The failures that noise can cause.
_BY_NOISE = Status.LINE_SEARCH_FAILED, Status.SINGULAR, Status.INDEFINITE, Status.NO_MINIMUM


def run_in_python(
    facts: Facts, stages: Any, leaves: Sequence[Any], black_box: BlackBox
) -> Solution:
    iteration, batch, count = facts.iteration, facts.batch, facts.batch.size
    pairs = zip(map(np.asarray, leaves), batch.spans, facts.avals, strict=True)
    inputs = facts.structure.unflatten(
        batch.spread(a, span).reshape(count, *own.shape) for a, span, own in pairs
    )
    black_box.bind(inputs.params.fun, count)
    of_constraints, inputs = inputs.params.constraints, inputs._replace(params=Params(()))
    for own, given in zip(jax.tree.leaves(stages.inputs), jax.tree.leaves(inputs), strict=True):
        own[...] = given

    view, running = stages.start(np.arange(count)), np.arange(count)
    histories = [] if iteration.watch.is_idle else [iteration.watch.init(x) for x in inputs.x0]
    evaluator = Differencer(
        iteration.spec, black_box, view.point.x, inputs.box, stages.inputs.noise
    )

    def restart_noisy(view: View, suspects: np.ndarray) -> tuple[View, np.ndarray]:
        """They begin again from where they are, with longer differences and wider thresholds."""
        noisy = evaluator.noisier(suspects, view.point.x)
        stages.inputs.x0[noisy] = view.point.x[noisy]
        return stages.start(noisy) if noisy.size else view, noisy

    with np.errstate(all="ignore"):
        while running.size:
            iterating = running[view.stage[running] == int(Stage.ITERATE)]
            creeping = evaluator.creeping(iterating, view.query.x, view.point.x)
            view = restart_noisy(view, creeping)[0] if creeping.size else view
            evaluator.answer(running, view.query, view.ceiling, view.point.x, stages.answer)
            if constraints := iteration.spec.objective.constraints:
                linearised = _linearise(constraints, of_constraints, *view.query[1:])
                for own, found in zip(stages.answer.constraints, linearised, strict=True):
                    own[...] = found
            view = stages.advance(running)
            for i in iterating if histories else ():
                seen = as_seen(*jax.tree.map(lambda a, i=i: a[i], (inputs, view.point)))
                histories[i] = iteration.watch.observe(
                    histories[i], seen, iteration.spec.objective.layout
                )
            running = running[view.stage[running] != int(Stage.DONE)]
            if not running.size and view.point.status.any():
                view, running = restart_noisy(
                    view, np.flatnonzero(np.isin(view.point.status, _BY_NOISE))
                )
        outcome = stages.finish()
        aux = evaluator.aux(outcome.point.x)
    if histories:
        outcome = outcome._replace(history=jax.tree.map(lambda *rows: np.stack(rows), *histories))
    solution = Solution(outcome, aux, evaluator.calls)
    shaped: Solution = jax.tree.map(lambda a: a.reshape(batch.shape + a.shape[1:]), solution)
    return shaped


@functools.partial(jax.jit, static_argnums=0)
@jax.debug_nans(False)
def _linearise(constraints: Constraints, params: Any, x: Any, multipliers: Any) -> Linearised:
    return jax.vmap(constraints.linearise)(params, x, multipliers)


class JittedStages:
    """The stages where they cannot be machine code. The loop fills `inputs` and `answer`."""

    def __init__(self, iteration: Iteration, inputs: Inputs, count: int) -> None:
        refuse_if_forked()
        blank = lambda aval: np.zeros((count, *aval.shape), aval.dtype)
        answer = jax.eval_shape(iteration.blank_answer, inputs.x0)
        self.inputs, self.answer = jax.tree.map(blank, (inputs._replace(params=Params(())), answer))
        self._run = functools.partial(_apply, iteration)

    def start(self, members: np.ndarray) -> View:
        state = jax.device_get(self._run("start", self.inputs)[0])
        if len(members) < len(state.stage):
            is_new = np.isin(np.arange(len(state.stage)), members)
            state = jax.tree.map(lambda a, b: np.where(is_new, a.T, b.T).T, state, self._state)
        return self._shown(state, View.of(state))

    def advance(self, members: np.ndarray) -> View:
        return self._shown(*self._run("advance", self.inputs, self._state, self.answer))

    def finish(self) -> Outcome:
        outcome: Outcome = jax.device_get(self._run("keep", self.inputs, self._state))
        return outcome

    def _shown(self, state: Any, view: View) -> View:
        self._state: Any = state
        view = jax.device_get(view)
        return view


@functools.partial(jax.jit, static_argnums=(0, 1))
@jax.debug_nans(False)  # Those of a rejected trial are part of a healthy solve.
def _apply(iteration: Iteration, name: str, inputs: Inputs, *arguments: Any) -> Any:
    leaves, structure = jax.tree.flatten(inputs)
    lanes = Lanes(Batch(inputs.tol.shape, ((True,),) * len(leaves)), structure, leaves)
    return getattr(JaxStages(iteration, lanes), name)(*arguments)
