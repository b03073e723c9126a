"""Seeded random objectives, from the functions that models are made of."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special

ROWS, N = 12, 3


@jax.custom_jvp
def with_own_rule(a):
    return jnp.sin(a)


# Not the true derivative, so that a path which ignores the rule shows.
with_own_rule.defjvp(lambda p, t: (with_own_rule(*p), t[0] * (1 + with_own_rule(*p) ** 2)))

UNARY = [
    *(
        getattr(lax, name)
        for name in (
            "abs acos acosh asin asinh atan atanh cbrt ceil cos cosh digamma erf erfc exp exp2 "
            "expm1 floor lgamma log log1p logistic neg round rsqrt sign sin sinh sqrt square "
            "stop_gradient tan tanh"
        ).split()
    ),
    jnp.copy,
    special.ndtr,
    jnp.round,
    jax.nn.relu,
    jax.nn.softplus,
    with_own_rule,
    lambda a: a**3,
    lambda a: a**-2,
    lambda a: a**2.0,
    lambda a: 0 * a,
    lambda a: lax.clamp(-0.5, a, 0.7),
    lambda a: a.astype(jnp.float32).astype(a.dtype),
    lambda a: jnp.where(jnp.isfinite(a), a, 1),
]
BINARY = [
    *(getattr(lax, name) for name in "add sub mul div max min pow rem atan2".split()),
    jnp.logaddexp,
    special.xlogy,
    jnp.hypot,
    lambda a, b: jnp.where((a > b) & ~(a >= 1) | (b == 0), a, b),
    lambda a, b: jnp.where((a < b) ^ (b <= 0.5) & (a != 0), a * b, 2.0),
    lambda a, b: lax.select_n((a > 0).astype(jnp.int32) + (b > 0), a, b, a * b),
]
# Each makes a value for every row, from x and from data with a row for each.
TERMS = [
    lambda x, d: x[0] * d[:, 0] + x[1],
    lambda x, d: d @ x,
    lambda x, d: jnp.sum(d * jnp.sin(x), axis=1),
    lambda x, d: jnp.max(d + x, axis=1) - jnp.min(d[:, :2] * x[1:], axis=1),
    lambda x, d: jnp.exp(d[::-1, 1]) * x[2],
    lambda x, d: jnp.arange(ROWS) * x[1] / 8,
    lambda x, d: jnp.outer(d[:4, 0] + x[0], d[:3, 1] * x[1]).ravel(),
    lambda x, d: (d[:4] * x).T.reshape(ROWS),
    lambda x, d: jnp.concatenate([d[:7, 0] * x[0], d[7:, 1] + x[2]]),
    lambda x, d: jnp.pad(d[:9, 2] * x[1], (1, 2), constant_values=x[0]),
    lambda x, d: jnp.stack(jnp.split(d[:, 0] + x[2], 2), 1).ravel(),
    lambda x, d: jnp.unstack(d * x, axis=1)[1],
    lambda x, d: d[:, 0] * x[0] - jnp.mean(jnp.tanh(d[:, 1] * x[1])),
    lambda x, d: jnp.where(jnp.any(d > x, axis=1) | jnp.all(d < x, axis=1), x[0], x[1]),
    lambda x, d: jnp.broadcast_to(x[0] * x[2], (ROWS,)),
    lambda x, d: d[:, 2] + jnp.sum(d[:0] @ jnp.ones(N)),
    lambda x, d: x[jnp.arange(ROWS) % N] * d[:, 0],
    lambda x, d: x.at[(9 * d[:, 0]).astype(int)].get(mode="fill", fill_value=0.5),
    lambda x, d: d @ jnp.cumsum(x.at[1].set(x[0] * x[2])),
    lambda x, d: special.logsumexp(d * x, axis=1) * jnp.prod(x),
]


def objective(seed):
    """Successive seeds take every entry of the tables in turn, and others at random."""
    rng = np.random.default_rng(seed)
    pick = lambda table: table[rng.integers(len(table))]
    unary, binary, term = (table[seed % len(table)] for table in (UNARY, BINARY, TERMS))
    other, outer, scale = pick(TERMS), pick(UNARY), rng.uniform(0.2, 1)

    def fun(x, data):
        rows = binary(unary(scale * term(x, data)), other(x, data))
        return jnp.sum(rows) + outer(jnp.sum(rows * rows) / 50) * x[0]

    return fun


def samples(seed, count):
    """Points and data. Most are ordinary; every third has zeros, infinities or NaN in its data."""
    rng = np.random.default_rng(seed)
    x, data = rng.uniform(0.1, 0.6, (count, N)), rng.uniform(0.1, 0.6, (count, ROWS, N))
    x[1::3], data[1::3] = 4 * x[1::3] - 1, 4 * data[1::3] - 1
    for own in data[2::3]:
        own[rng.integers(ROWS)] = rng.choice([0, 0, np.inf, -np.inf, np.nan])
    return x, data
