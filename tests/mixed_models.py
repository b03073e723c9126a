"""Two of lme4's data sets, with their joint densities."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm

_SLEEP, _DYE = (
    pd.read_csv(Path(__file__).parent / "data" / f"{name}.csv")
    for name in ("sleepstudy", "Dyestuff2")
)
SLEEP = _SLEEP.Reaction.to_numpy(), _SLEEP.Days.to_numpy(float), pd.factorize(_SLEEP.Subject)[0]
DYE = _DYE.Yield.to_numpy(), pd.factorize(_DYE.Batch)[0]
SLEEP_START = {"beta": np.zeros(2), "log_sd": np.zeros(2), "atanh_rho": 0.0, "log_noise": 0.0}
DYE_START = {"mean": 0.0, "log_batch": 0.0, "log_noise": 0.0}


def sleep_joint(u, theta, reaction, days, subject):
    sd, rho = jnp.exp(theta["log_sd"]), jnp.tanh(theta["atanh_rho"])
    intercept, slope = (theta["beta"] + u)[subject].T
    return -(
        norm.logpdf(reaction, intercept + slope * days, jnp.exp(theta["log_noise"])).sum()
        + norm.logpdf(u[:, 0], 0, sd[0]).sum()
        + norm.logpdf(u[:, 1], rho * sd[1] / sd[0] * u[:, 0], sd[1] * jnp.sqrt(1 - rho**2)).sum()
    )


def dye_joint(u, theta, amount, batch):
    likelihood = norm.logpdf(amount, theta["mean"] + u[batch], jnp.exp(theta["log_noise"]))
    return -likelihood.sum() - norm.logpdf(u, 0, jnp.exp(theta["log_batch"])).sum()


def _read(name, **factors):
    """A data set, with a column of codes for each grouping."""
    frame = pd.read_csv(Path(__file__).parent / "data" / f"{name}.csv")
    return frame.assign(**{key: frame.groupby(by).ngroup() for key, by in factors.items()})


PENICILLIN = _read("Penicillin", a="plate", b="sample").rename(columns={"diameter": "y"})
PASTES = _read("Pastes", a="sample", b="batch").rename(columns={"strength": "y"})
OATS = _read("Oats", a="Variety", b=["Block", "Variety"]).rename(columns={"yield": "y"})


def zeros_for(frame):
    return np.zeros(frame.a.max() + 1), np.zeros(frame.b.max() + 1)


def two_factors(u, mean, sd, data):
    """`sd` is that of each factor, and then of the noise."""
    likelihood = norm.logpdf(data["y"], mean + u[0][data["a"]] + u[1][data["b"]], sd[2])
    return -likelihood.sum() - sum(norm.logpdf(u[k], 0, sd[k]).sum() for k in (0, 1))


def log_joint(u, theta, data):
    return two_factors(u, theta[0], jnp.exp(theta[1:]), data)


def sd_joint(u, theta, data):
    return two_factors(u, theta[0], theta[1:], data)


def oats_joint(u, theta, data, power=1):
    return two_factors(u, theta[0] + theta[1] * data["nitro"], theta[2:] ** power, data)
