"""Objectives with known answers, and the three ways that users call a solve."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxnewton as jn

SAFEGUARDED = [jn.Newton(), jn.SmartSearch(), jn.NewtonCG(), jn.BFGS(), jn.DFP()]
ALL_METHODS = [*SAFEGUARDED, jn.FixedStep()]

YEARS = np.arange(1.0, 14.0)
COUNTS = np.array([12.0, 14, 33, 50, 67, 74, 123, 141, 165, 204, 253, 246, 240])
GLM_FIT = [23.117491, 0.2021212]  # R: glm(y ~ t, poisson)


def name(method):
    return type(method).__name__


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def poisson(theta):
    mean = theta[0] * jnp.exp(theta[1] * YEARS)
    return jnp.sum(mean - COUNTS * jnp.log(mean))


def logistic(w, features, labels):
    logits = features @ w
    return jnp.sum(jnp.logaddexp(0, logits) - labels * logits)


def logistic_data(rows, columns, batch=(), seed=0):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(*batch, rows, columns))
    logits = features.sum(-1) / columns**0.5
    return features, (rng.logistic(size=logits.shape) < logits).astype(float)


def member(results, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], results)


def alone_and_in_a_batch(fun, x0, args=(), **options):
    """The result of a jitted solve, and of the same solve among others with different starts."""
    x0 = jnp.asarray(x0)
    solve = lambda x0: jn.minimize(fun, x0, args, **options)
    starts = jnp.stack([x0 + shift for shift in (0.1, 0.2, 0.3, 0, 0.4, 0.5, 0.6, 0.7, 0.8)])
    return [jax.jit(solve)(x0), member(jax.vmap(solve)(starts), 3)]


def status(result):
    return jn.Status(int(result.status))


def lennard_jones(atoms, epsilon=1.0, sigma=1.0):
    i, j = np.triu_indices(len(atoms), 1)
    sixth = sigma**6 / jnp.sum((atoms[i] - atoms[j]) ** 2, axis=1) ** 3
    return 4 * epsilon * jnp.sum(sixth**2 - sixth)
