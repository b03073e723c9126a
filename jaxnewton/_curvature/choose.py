"""Which factorisation a problem gets."""

from jaxnewton._curvature.base import Curvature
from jaxnewton._curvature.dense import Dense
from jaxnewton._curvature.small import MAX_SMALL, Small
from jaxnewton._curvature.sparse import Sparse
from jaxnewton._problem.problem import Recipe
from jaxnewton._problem.sparse_problem import SparseRecipe


def curvature_for(recipe: Recipe) -> Curvature:
    if isinstance(recipe, SparseRecipe):
        return Sparse(recipe.pattern)
    return dense_curvature(recipe.objective.layout.n)


def dense_curvature(n: int) -> Dense:
    return Small() if n <= MAX_SMALL else Dense()
