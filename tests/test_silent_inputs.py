"""Inputs that JAX would change without a word: indices out of range, and 64-bit data."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxnewton as jn

pytestmark = pytest.mark.usefixtures("quick_compilation")

T = np.linspace(0, 1, 6)
GROUP = np.arange(6) % 2
UNIX = 1.7e9 + 100 * T


@pytest.mark.parametrize(
    ("residuals", "x0"),
    [
        (lambda p: p[0] + p[1] * T + p[2] * T**2, [1.0, 1.0]),
        (lambda p: p[-3] * T, [1.0, 1.0]),
        (lambda p: jnp.exp(p["log"])[2] * T + p["other"][2], {"log": np.ones(2), "other": T}),
        (lambda p: jax.jit(lambda p: p[1][2])(p) * T, np.ones((3, 2))),
        (lambda p: p[GROUP + 1] - T, [1.0, 1.0]),
    ],
)
def test_an_index_beyond_x0_is_refused(residuals, x0):
    with pytest.raises(IndexError, match="index into x0 is out of range by 1"):
        jn.least_squares(residuals, x0)
    with pytest.raises(IndexError, match="x0"):
        jax.jit(lambda x0: jn.minimize(lambda p: jnp.sum(residuals(p) ** 2), x0))(x0)


def test_indices_that_may_be_padding_get_a_warning():
    padded = np.array([0, 1, 0, 1, 2, 2])
    residuals = lambda p, index: (p[index] - T) * (index < 2)
    with warnings.catch_warnings(action="error"):
        jn.least_squares(residuals, [1.0, 1.0], GROUP)
        jn.least_squares(lambda p: p.at[padded].get(mode="clip") - T, [1.0, 1.0])
    with pytest.warns(RuntimeWarning, match="index into x0") as caught:
        fit = jn.least_squares(residuals, [1.0, 1.0], padded)
    assert caught[0].filename == __file__
    assert_allclose(fit.x, [0.2, 0.4])


def line(p, t):
    return p[0] + p[1] * (t - t[0]) - jnp.linspace(0, 1, 6)


@pytest.mark.parametrize(
    ("residuals", "args", "harm"),
    [
        (line, UNIX, "float32 rounds"),
        (line, (1e3 * UNIX).astype(np.int64), "wrap round"),
        (line, 1e-50 * T, "beyond the range"),
        (line, pd.Series(UNIX), "float32 rounds"),
        (lambda p, frame: line(p, frame["t"]), pd.DataFrame({"t": UNIX, "y": T}), "rounds"),
        (lambda p, design: design @ p, np.stack([1 + 0 * T, UNIX], 1), "float32 rounds"),
        (lambda p: p[0] + (UNIX - p[1]), (), "float32 rounds"),
    ],
)
def test_data_that_32_bits_spoil_get_a_warning(residuals, args, harm):
    with jax.enable_x64(False), pytest.warns(RuntimeWarning, match=f"{harm}.*x64") as caught:
        jax.eval_shape(lambda: jn.least_squares(residuals, [0.0, 0.0], args))
    assert caught[0].filename == __file__


def test_data_that_survive_get_none():
    with warnings.catch_warnings(action="error"):
        assert_allclose(jn.least_squares(line, [0.0, 0.0], UNIX).x[1], 0.01)
        with jax.enable_x64(False):
            for t in (T, 2000 + 20 * T, 1e6 + np.arange(6.0), np.arange(6), np.full(6, 0.1)):
                jax.eval_shape(lambda t=t: jn.least_squares(line, [0.0, 0.0], t))
            # The closure's times are shifted in NumPy, before JAX sees them.
            assert_allclose(jn.least_squares(lambda p: line(p, UNIX), [0.0, 0.0]).x[1], 0.01, 1e-5)
