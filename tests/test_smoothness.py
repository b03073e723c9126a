"""A smooth objective shares the smooth solver. One with a kink is never taken for smooth."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxnewton._tracing.smoothness import may_have_kinks

SMOOTH = [
    lambda x: jnp.diag(jnp.linalg.cholesky(jnp.outer(x, x) + jnp.eye(3))),
    jax.nn.softmax,
    jax.nn.softplus,
]
KINKED = [
    lambda x: jax.nn.softmax(jnp.abs(x)),
    lambda x: lax.cond(x[0] > 0, jnp.sin, jnp.negative, x),
    lambda x: lax.cond(x[0] > 0, lambda: 1.0, lambda: 2.0) * x,
    lambda x: lax.cond(jnp.ones(()) > 0, jnp.sin, jnp.abs, x),
]


@pytest.mark.parametrize("function", SMOOTH + KINKED)
def test_kinks_are_told_from_choices_among_constants(function):
    traced = jax.make_jaxpr(lambda x: jnp.sum(function(x)))(np.ones(3))
    assert may_have_kinks(traced.jaxpr, is_bounded=False) == (function in KINKED)
