"""Models written for NumPy trace to programs with NumPy's values and derivatives."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

from jaxnewton._curve_fit.model import trace_model

pytestmark = pytest.mark.usefixtures("quick_compilation")

X, P = np.linspace(0.2, 3, 9), np.array([1.3, 0.7])
SERIES, BIG_ENDIAN = pd.Series(np.cos(X)), np.sin(X).astype(">f4")
MIXING = np.random.default_rng(0).normal(size=(9, 9))


def accumulates(x, *p):
    y = np.zeros(len(x))
    for i, a in enumerate(p):
        y += a * x**i
    return y


def assigns(x, a, b):
    y = np.zeros_like(x)
    y[x < a] = b * np.sqrt(x[x < a])
    y[x >= a] += a
    y[-1] *= b
    return y


def inspects_x(x, a, b):
    x = np.asarray(x, dtype=float)
    return a * np.exp(-b * x) if x.min() > 0 else 0 * x


MODELS = {
    "ufuncs": lambda x, a, b: a * np.exp(-b * x) + np.hypot(a, x) ** 2.0 / np.float32(2),
    "where": lambda x, a, b: np.where((x > a) & (x < 2.5), b * np.log(x), np.maximum(a, x)),
    "special": lambda x, a, b: special.erf(a * x) + special.expit(b - x) * special.gamma(a),
    "reductions": lambda x, a, b: np.cumsum(a * x) / np.sum(np.exp(b * x)) + (b * x).mean(),
    "lists": lambda x, a, b: np.polyval([a, b, 1], x) + np.sum([a * x, b * x**2], axis=0),
    "stacks": lambda x, a, b: np.column_stack((a * x, np.sin(b * x))) @ [1.0, 2.0],
    "piecewise": lambda x, a, b: np.piecewise(
        x, [x < a], [lambda x: b * x, lambda x: a * b + 0 * x]
    ),
    "interp": lambda x, a, b: a * np.interp(x - b / 9, X, np.sin(X)),
    "objects": lambda x, *p: np.exp(np.array(p))[0] * x + np.asarray(p)[1],
    "method": lambda x, a, b: MIXING.dot(a * np.exp(-b * x)),
    "foreign": lambda x, a, b: SERIES * np.exp(a) + b * BIG_ENDIAN,
    "both": lambda x, a, b: jnp.sin(a * x) * np.cos(b * x),
    "jax": lambda x, a, b: jax.nn.softplus(a * x) * b,
    "accumulates": accumulates,
    "assigns": assigns,
    "inspects x": inspects_x,
}


@pytest.mark.parametrize("name", MODELS)
def test_values_and_slopes(name):
    f = MODELS[name]
    program, constants = trace_model(f, X, P, shared_x=True, numbers_change=len(name) % 2 == 0)
    direction, step = np.array([0.6, -0.8]), 1e-6
    traced = lambda p: program(constants, X, p)[0]
    value, slope = jax.jit(lambda p: jax.jvp(traced, (p,), (direction,)))(P)
    assert_allclose(value, f(X, *P), rtol=1e-12)
    rise = np.asarray(f(X, *(P + step * direction)) - f(X, *(P - step * direction)))
    assert_allclose(slope, rise / (2 * step), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    "f",
    [
        lambda x, a, b: math.exp(a) * x,
        lambda x, a, b: x * (a if a > 0 else b),
        lambda x, a, b: special.jv(a, x),
        lambda x, a, b: x * np.sum(x[x < a]),
    ],
)
def test_what_cannot_be_traced_raises(f):
    with pytest.raises((TypeError, AttributeError)):
        trace_model(f, X, P, shared_x=True)


def test_a_new_number_is_the_same_program():
    models = [
        trace_model(lambda x, a, b, c=c: a * np.exp(c * x), X, P, True, True) for c in (0.5, 2)
    ]
    assert models[0].program == models[1].program
    assert_allclose(models[0].program(models[1].constants, X, P)[0], P[0] * np.exp(2 * X))
