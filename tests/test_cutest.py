"""A quick part of the CUTEst benchmark: some badly scaled and far-started problems."""

import jax
import numpy as np
import pytest

import jaxnewton as jn
from benchmarks.cutest_problems import is_minimum, is_solved, load


@pytest.mark.parametrize("name", ["BEALE", "BOX3", "BROWNBS", "KOWOSB", "MISRA1ALS", "OSBORNEA"])
def test_reaches_the_best_known_value_and_certifies_it(name):
    problem = load()[name]
    result = jn.minimize(problem.fun, problem.x0)
    derivatives = jax.jit(lambda x: (x, jax.grad(problem.fun)(x), jax.hessian(problem.fun)(x)))
    assert is_solved(result.fun, problem.best) and result.success
    assert is_minimum(*map(np.asarray, derivatives(result.x)))
