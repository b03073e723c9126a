"""A jitted value and gradient of `laplace`, as a sampler takes them, beside one written by hand.

The model is a Poisson regression with random intercepts, and 10 rows in each group. The code by
hand knows that the Hessian is diagonal, and checks nothing.

    python -m benchmarks.laplace_blocks
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.stats import norm

import jaxnewton as jn
from benchmarks.timing import duration, header, ready, row, run_times

THETA = np.array([0.5, 0.3, -0.5])
# A dense Hessian is timed up to this many groups.
MOST_DENSE = 100


def simulate(groups):
    rng = np.random.default_rng(0)
    group, x = np.repeat(np.arange(groups), 10), rng.normal(size=10 * groups)
    y = rng.poisson(np.exp(0.5 + 0.3 * x + 0.6 * rng.normal(size=groups)[group])).astype(float)

    def joint(u, theta):
        eta = theta[0] + theta[1] * x + u[group]
        return jnp.sum(jnp.exp(eta) - y * eta) - norm.logpdf(u, 0, jnp.exp(theta[2])).sum()

    return joint, np.zeros(groups)


def by_hand(joint, u0, theta):
    def derivatives(u, theta):
        return jax.jvp(lambda u: jax.grad(joint)(u, theta), (u,), (jnp.ones_like(u),))

    def newton(u, theta):
        step = jnp.divide(*derivatives(u, theta))
        return u - step, jnp.max(jnp.abs(step))

    fixed = lax.stop_gradient(theta)
    u = lax.while_loop(lambda s: s[1] > 1e-6, lambda s: newton(s[0], fixed), (u0, np.inf))[0]
    u = newton(u, theta)[0]  # One more step, which carries the mode's derivative.
    return joint(u, theta) + jnp.sum(jnp.log(derivatives(u, theta)[1] / (2 * np.pi))) / 2


def by_laplace(sparsity, joint, u0, theta):
    return jn.laplace(joint, u0, (theta,), sparsity=sparsity)[0]


def main():
    jax.config.update("jax_enable_x64", True)
    header("Groups", "By hand", '`sparsity="auto"`', "Ratio", "Dense")
    for groups in (30, 3000):
        ways = [by_hand, functools.partial(by_laplace, "auto"), functools.partial(by_laplace, None)]
        ways = ways if groups <= MOST_DENSE else ways[:2]
        jitted = [
            jax.jit(jax.value_and_grad(functools.partial(w, *simulate(groups)))) for w in ways
        ]
        calls = [ready(functools.partial(call, jnp.asarray(THETA))) for call in jitted]
        for call in calls[1:]:
            np.testing.assert_allclose(np.hstack(call()), np.hstack(calls[0]()), rtol=1e-6)
        hand, auto, *dense = run_times(calls)
        dense = duration(dense[0]) if dense else "not run"
        row(f"{groups:,}", duration(hand), duration(auto), f"{auto / hand:.2f}", dense)


if __name__ == "__main__":
    main()
