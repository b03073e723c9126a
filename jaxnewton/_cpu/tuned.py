"""The iteration that the CPU runs: the same method, on a problem and a curvature tuned for XLA."""

import dataclasses

from jaxnewton._cpu import marks, problems
from jaxnewton._cpu.curvatures import Compact, tuned_curvature
from jaxnewton._cpu.model.evaluation import Evaluation
from jaxnewton._cpu.model.model import Model, model_of
from jaxnewton._methods.base import Task
from jaxnewton._methods.iteration import Inputs, Iteration, LoopState, Outcome
from jaxnewton._problem.squares import SquaresRecipe

# Where JAX's derivatives take most of the time, dissolving a larger n only slows compilation.
_MAX_BESIDE_DATA = 4
# A sum of squares carries three matrices, and factorises twice.
_MAX_SQUARES = 7
# From here on, vectors are faster as arrays, and compile faster.
_MIN_COMPACT = 7
# The methods have a few short arrays whose length does not depend on n.
_MIN_LIMIT = 8


def model_for(iteration: Iteration) -> Model | None:
    is_small = iteration.recipe.objective.layout.n <= marks.MAX_DISSOLVED_N
    return model_of(iteration.recipe) if is_small or iteration.method.forms_hessian else None


def tune(iteration: Iteration, model: Model | None) -> "TunedIteration":
    """With a model, the objective's parameters must be followed by its prepared data."""
    names = (field.name for field in dataclasses.fields(iteration))
    return TunedIteration(**{name: getattr(iteration, name) for name in names}, model=model)


@dataclasses.dataclass(frozen=True)
class TunedIteration(Iteration):
    model: Model | None
    in_loop: bool = True

    @property
    def dissolves(self) -> bool:
        """Whether the solver's vectors and matrices are held as scalars."""
        largest = _MAX_SQUARES if isinstance(self.recipe, SquaresRecipe) else marks.MAX_DISSOLVED_N
        if self.model is None and problems.mark_of(self.recipe) == marks.OPAQUE:
            largest = _MAX_BESIDE_DATA
        return self.recipe.objective.layout.n <= largest and not self.is_compact

    @property
    def is_compact(self) -> bool:
        """Whether the vectors are arrays, while the Hessian is made and factorised as scalars."""
        is_plain = self.method.forms_hessian and not isinstance(self.recipe, SquaresRecipe)
        return bool(self.model) and is_plain and self.recipe.objective.layout.n >= _MIN_COMPACT

    @property
    def limit(self) -> int:
        """The size of the largest array that dissolves."""
        n = self.recipe.objective.layout.n
        largest = 3 * n * n if isinstance(self.recipe, SquaresRecipe) else n * (n + 2)
        return max(largest, _MIN_LIMIT) if self.dissolves else 1

    def finish(self, inputs: Inputs, state: LoopState) -> Outcome:
        outcome, after = self.outcome(state), dataclasses.replace(self, in_loop=False)
        if self.is_compact and self.model and outcome.matrix is not None:
            outcome = outcome._replace(matrix=self.model.storage.matrix(outcome.matrix))
            after = after if self.model.rows else dataclasses.replace(after, model=None)
        return after.certify(inputs, outcome)

    def task(self, inputs: Inputs) -> Task:
        own, given = len(self.recipe.objective.fun.jaxpr.invars) - 1, inputs.params.fun
        task = super().task(inputs._replace(params=inputs.params._replace(fun=given[:own])))
        curvature = tuned_curvature(task.curvature, self.dissolves)
        if self.model is None:
            problem = problems.marked(task.problem)
        else:
            compact = self.in_loop and self.is_compact
            curvature = Compact(self.model.storage) if compact else curvature
            ahead = self.in_loop and self.method.forms_hessian
            evaluation = Evaluation(self.model, 0, ahead, compact)
            problem = problems.modelled(task.problem, curvature, evaluation, given[own:])
        return dataclasses.replace(task, problem=problem, curvature=curvature)
