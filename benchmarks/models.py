"""Batches of models fitted to simulated data, each written as a user would write it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from benchmarks import workloads


class Fits(NamedTuple):
    """Member k minimises `fun(x, *data[k])` from `x0[k]`. Shared data is closed over."""

    name: str
    fun: Callable[..., jax.Array]
    x0: Any
    data: tuple[Any, ...]
    # The parameters that generated the data: a second start for the judge.
    truth: Any
    residuals: Callable[..., jax.Array] | None = None
    # Physical limits, which no optimum reaches, so that a solver without bounds can be compared.
    lower: Any = None
    upper: Any = None

    def first(self) -> "Fits":
        data = tuple(array[:1] for array in self.data)
        return self._replace(x0=self.x0[:1], data=data, truth=self.truth[:1])


def _squares(residuals: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    return lambda p, *data: jnp.sum(residuals(p, *data) ** 2)


def spots(count: int = 20_000, side: int = 7, likelihood: bool = False) -> Fits:
    """Photon counts of a Gaussian on a background. The start is read off each image."""
    rng, centre = np.random.default_rng(0), (side - 1) / 2
    rows, columns = np.mgrid[:side, :side].astype(float)

    def model(p: Any) -> jax.Array:
        height, x, y, width, background = p
        distance = (columns - x) ** 2 + (rows - y) ** 2
        return height * jnp.exp(-distance / (2 * width**2)) + background

    def poisson(p: jax.Array, image: jax.Array) -> jax.Array:
        return jnp.sum(model(p) - image * jnp.log(model(p)))

    scale = side / 7
    low = [100, centre - 0.7, centre - 0.7, 0.9 * scale, 10]
    high = [500, centre + 0.7, centre + 0.7, 1.4 * scale, 30]
    truth = rng.uniform(low, high, (count, 5))
    images = rng.poisson(jax.vmap(model)(truth)).astype(float)
    floor, ones = images.min((1, 2)) + 1, np.ones(count)
    x0 = np.stack(
        [images.max((1, 2)) - floor, centre * ones, centre * ones, scale * ones, floor], 1
    )
    residuals = lambda p, image: (model(p) - image).ravel()
    limits = np.array([0, 0, 0, 0.3, -50]), np.array([np.inf, side - 1, side - 1, side, np.inf])
    if likelihood:
        return Fits("spots, Poisson likelihood", poisson, x0, (images,), truth, None, *limits)
    return Fits("spots", _squares(residuals), x0, (images,), truth, residuals, *limits)


def decays(count: int = 20_000, points: int = 32) -> Fits:
    rng, t = np.random.default_rng(0), np.linspace(10, 320, points)
    model = lambda p: p[0] * jnp.exp(-t / p[1]) + p[2]
    truth = rng.uniform([0.8, 40, 0], [1.2, 150, 0.1], (count, 3))
    y = np.asarray(jax.vmap(model)(truth)) + 0.01 * rng.normal(size=(count, points))
    residuals = lambda p, y: model(p) - y
    x0 = np.tile([1.0, 80.0, 0.0], (count, 1))
    limits = np.array([0, 1, -1.0]), np.array([10, 1000, 1.0])
    return Fits("decays", _squares(residuals), x0, (y,), truth, residuals, *limits)


def growth_curves(count: int = 10_000, points: int = 40) -> Fits:
    """Logistic growth: a ceiling, a rate and a midpoint."""
    rng, t = np.random.default_rng(0), np.linspace(0, 24, points)
    model = lambda p: p[0] / (1 + jnp.exp(-p[1] * (t - p[2])))
    truth = rng.uniform([0.8, 0.4, 8], [1.6, 0.9, 14], (count, 3))
    y = np.asarray(jax.vmap(model)(truth)) + 0.03 * rng.normal(size=(count, points))
    residuals = lambda p, y: model(p) - y
    x0 = np.tile([1.0, 0.5, 12.0], (count, 1))
    limits = np.zeros(3), np.array([10, 10, 24.0])
    return Fits("growth curves", _squares(residuals), x0, (y,), truth, residuals, *limits)


def weibulls(count: int = 5_000, times: int = 50) -> Fits:
    def fun(p: jax.Array, t: jax.Array) -> jax.Array:
        shape, scale = jnp.exp(p)
        return -jnp.sum(
            jnp.log(shape / scale) + (shape - 1) * jnp.log(t / scale) - (t / scale) ** shape
        )

    rng = np.random.default_rng(0)
    truth = rng.uniform([0.8, 1], [3, 5], (count, 2))
    t = truth[:, 1:] * rng.weibull(truth[:, :1], (count, times))
    x0 = np.stack([np.zeros(count), np.log(t.mean(1))], 1)
    return Fits("Weibull likelihoods", fun, x0, (t,), np.log(truth), None, -5.0, 5.0)


def _design(rng: np.random.Generator, rows: int, columns: int) -> np.ndarray:
    return np.column_stack([np.ones(rows), rng.normal(size=(rows, columns - 1))])


def negative_binomials(count: int = 2_000, rows: int = 100) -> Fits:
    """Four coefficients and a log size for each gene, say, on one design."""
    rng = np.random.default_rng(0)
    design = _design(rng, rows, 4)

    def fun(p: jax.Array, y: jax.Array) -> jax.Array:
        eta, size = design @ p[:4], jnp.exp(p[4])
        log_total = jnp.log(size + jnp.exp(eta))
        choose = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
        return -jnp.sum(choose + size * (p[4] - log_total) + y * (eta - log_total))

    size = rng.uniform(2, 8, (count, 1))
    beta = np.column_stack([rng.uniform(2, 6, count), 0.3 * rng.normal(size=(count, 3))])
    y = rng.negative_binomial(size, size / (size + np.exp(beta @ design.T))).astype(float)
    x0 = np.column_stack([np.log(y.mean(1)), np.zeros((count, 4))])
    truth = np.column_stack([beta, np.log(size)])
    return Fits("negative binomial regressions", fun, x0, (y,), truth, None, -10.0, 10.0)


def bootstrap(count: int = 100, rows: int = 20_000) -> Fits:
    """Poisson regressions on the same data, with resampling counts as weights."""
    rng = np.random.default_rng(0)
    design, beta = _design(rng, rows, 5), np.array([1.0, 0.3, -0.2, 0.1, 0.4])
    y = rng.poisson(np.exp(design @ beta)).astype(float)

    def fun(b: jax.Array, weights: jax.Array) -> jax.Array:
        eta = design @ b
        return jnp.sum(weights * (jnp.exp(eta) - y * eta))

    weights = rng.multinomial(rows, np.full(rows, 1 / rows), count).astype(float)
    x0, truth = np.zeros((count, 5)), np.tile(beta, (count, 1))
    return Fits("bootstrapped Poisson regressions", fun, x0, (weights,), truth, None, -10.0, 10.0)


def rosenbrock_starts(count: int = 10_000) -> Fits:
    work = workloads.rosenbrock_starts(2, count)
    return Fits("Rosenbrock starts", work.fun, work.x0, (), np.ones((count, 2)), None, -5.0, 5.0)


def _curves(name: str, model: Any, start: np.ndarray, spread: float, count: int) -> Fits:
    rng = np.random.default_rng(0)
    truth = start * (1 + spread * rng.uniform(-1, 1, (count, len(start))))
    y, residuals = rng.normal(jax.vmap(model)(truth), 0.05), lambda p, y: model(p) - y
    return Fits(
        name, _squares(residuals), np.tile(start, (count, 1)), (y,), truth, residuals, -20.0, 20.0
    )


def drug_curves(count: int = 2_000) -> Fits:
    """One compartment with saturable elimination, by 48 Runge-Kutta steps."""

    def model(p: jax.Array) -> jax.Array:
        absorb, most, half = jnp.exp(p)
        slope = lambda t, c: 10 * absorb * jnp.exp(-absorb * t) - most * c / (half + c)

        def step(c: Any, t: jax.Array, h: float = 0.25) -> tuple[Any, Any]:
            a = slope(t, c)
            b = slope(t + h / 2, c + h / 2 * a)
            d = slope(t + h / 2, c + h / 2 * b)
            c += h / 6 * (a + 2 * b + 2 * d + slope(t + h, c + h * d))
            return c, c

        return jax.lax.scan(step, 0.0, jnp.arange(48) / 4)[1]

    return _curves("drug curves", model, np.log([1.5, 2.5, 3.0]), 0.3, count)


def spectra(count: int = 1_000) -> Fits:
    """Four Lorentzians on a line."""
    grid = np.linspace(0, 10, 200)

    def model(p: jax.Array) -> jax.Array:
        height, centre, width = p[:12].reshape(3, 4, 1)
        return jnp.sum(height / (1 + ((grid - centre) / width) ** 2), 0) + p[12] + p[13] * grid

    start = np.array([5, 3, 4, 2, 2, 4, 6, 8, 0.3, 0.4, 0.3, 0.5, 1, 0.1])
    return _curves("spectra", model, start, 0.02, count)


def garch_series(count: int = 1_000) -> Fits:
    """GARCH(1, 1) on 500 returns, with weak priors."""

    def fun(p: jax.Array, y: jax.Array) -> jax.Array:
        floor, shock, memory = jnp.exp(p[0]), *jax.nn.softmax(jnp.append(p[1:], 0))[:2]
        step = lambda v, r: (floor + shock * r * r + memory * v, jnp.log(v) + r * r / v)
        prior = (p[1] + 1) ** 2 / 8 + (p[2] - 1) ** 2 / 8
        return jax.lax.scan(step, jnp.var(y), y)[1].sum() / 2 + prior

    rng, variance, y = np.random.default_rng(0), np.ones(count), np.empty((count, 500))
    for i in range(500):
        y[:, i] = np.sqrt(variance) * rng.normal(size=count)
        variance = 0.2 + 0.25 * y[:, i] ** 2 + 0.55 * variance
    x0, truth = (np.tile(p, (count, 1)) for p in ([-1.5, 0, 1], np.log([0.2, 1.25, 2.75])))
    return Fits("GARCH series", fun, x0, (y,), truth, None, -20.0, 20.0)


def gaussian_processes(count: int = 500) -> Fits:
    """On 24 sites, with weak priors. The data are noisy waves, so the start serves as truth."""
    sites = np.sort(np.random.default_rng(1).uniform(0, 10, 24))

    def fun(p: jax.Array, y: jax.Array) -> jax.Array:
        kernel = jnp.exp(2 * p[0] - ((sites[:, None] - sites) / jnp.exp(p[1])) ** 2 / 2)
        root = jnp.linalg.cholesky(kernel + jnp.exp(2 * p[2]) * jnp.eye(24))
        white = jax.scipy.linalg.solve_triangular(root, y, lower=True)
        return white @ white / 2 + jnp.log(jnp.diag(root)).sum() + p @ p / 8

    rng, x0 = np.random.default_rng(0), np.tile([0.0, 0, -1], (count, 1))
    y = np.sin(sites + rng.uniform(0, 6, (count, 1))) + 0.2 * rng.normal(size=(count, 24))
    return Fits("Gaussian processes", fun, x0, (y,), x0, None, -20.0, 20.0)
