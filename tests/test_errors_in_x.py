"""`curve_fit(sigma_x=)` against York's published line, and against ODRPACK."""

import math
import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import odrpack
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import OptimizeWarning

import jaxnewton as jn

pytestmark = [
    pytest.mark.usefixtures("quick_compilation"),
    pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning"),
]
slow = pytest.mark.slow

# Pearson's data (1901), with York's weights (1966).
PEARSON = np.array(
    [
        [0, 0.9, 1.8, 2.6, 3.3, 4.4, 5.2, 6.1, 6.5, 7.4],
        [5.9, 5.4, 4.4, 4.6, 3.5, 3.7, 2.8, 2.8, 2.4, 1.5],
    ]
)
YORK = {
    "sigma_x": np.array([1000, 1000, 500, 800, 200, 80, 60, 20, 1.8, 1]) ** -0.5,
    "sigma": np.array([1, 1.8, 4, 8, 20, 20, 70, 70, 100, 500]) ** -0.5,
}
T, TRUTH, START = np.linspace(0.2, 3, 14), (4.0, 1.1), (2.0, 0.5)
SX, SY = np.linspace(0.02, 0.06, 14), 0.05


def line(x, base, slope):
    return base + slope * x


def decay(t, height, rate):
    return height * np.exp(-rate * t)


def in_python(t, height, rate):
    return np.array([height * math.exp(-rate * each) for each in t])


def measure(shape=(), seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(T, SX, (*shape, 14)), rng.normal(decay(T, *TRUTH), SY, (*shape, 14))


X, Y = measure()


def assert_as_odrpack(found, f, x, y, sigma_x=SX, start=TRUTH, rtol=1e-5, **options):
    """`found` is popt, pcov and fitted_x."""
    sigma_x = np.broadcast_to(sigma_x, x.shape)
    odr = odrpack.odr_fit(
        lambda x, p: f(x, *p),
        x.copy(),
        y.copy(),
        np.array(start, float),
        weight_x=np.where(sigma_x > 0, sigma_x, 1) ** -2.0,
        weight_y=SY**-2,
        fix_x=sigma_x == 0,
        diff_scheme="central",
        sstol=1e-14,
        partol=1e-14,
        maxit=200,
        **options,
    )
    assert_allclose(found[0], odr.beta, rtol=rtol)
    assert_allclose(found[1], odr.cov_beta * odr.res_var, rtol=100 * rtol)
    assert_allclose(found[2], odr.xplusd, atol=rtol)


def test_pearson_and_york():
    """From the default start, which lies in the basin of another minimum."""
    found = jn.curve_fit(line, *PEARSON, absolute_sigma=True, **YORK)
    (popt, pcov), fit = found, pickle.loads(pickle.dumps(found)).fit
    assert_allclose(popt, [5.479910, -0.4805334], rtol=1e-7)
    assert_allclose(np.diag(pcov) ** 0.5, [0.294971, 0.057985], atol=5e-7)
    # On a line, each true x has a closed form.
    (x, y), (sx, sy) = PEARSON, YORK.values()
    scaled = (y - line(x, *popt)) / np.hypot(sy, popt[1] * sx)
    assert_allclose(fit.fitted_x, x + popt[1] * sx**2 * scaled / np.hypot(sy, popt[1] * sx))
    assert_allclose([2 * fit.fun, jn.summary(fit).dof], [scaled @ scaled, 8])
    assert_allclose(jn.standard_errors(fit, of=lambda p: p[0] + p[1]), pcov.sum() ** 0.5)

    plt.switch_backend("Agg")
    ax = jn.plot.curve(line, fit, x, y, sy, prediction=True)
    across, upright = (np.ptp(bars.get_segments(), 1) for bars in ax.containers[0].lines[2])
    assert_allclose([across[:, 0], upright[:, 1]], [2 * sx, 2 * sy])
    assert_allclose(ax.figure.axes[1].lines[0].get_ydata(), scaled)
    band = ax.collections[-1].get_paths()[0].vertices
    variance = [1, x[-1]] @ pcov @ [1, x[-1]] + sy[-1] ** 2 + (popt[1] * sx[-1]) ** 2
    assert_allclose(np.ptp(band[band[:, 0] == x[-1], 1]), 2 * 1.959964 * variance**0.5, rtol=1e-6)
    plt.close("all")


@pytest.mark.parametrize("f", [decay, in_python])
def test_a_curve_with_some_exact_points(f):
    sigma_x, jac = SX * (np.arange(14) % 3 > 0), "fd" if f is in_python else None
    found = jn.curve_fit(f, X, Y, START, SY, jac=jac, sigma_x=sigma_x)
    assert_as_odrpack((*found, found.fitted_x), decay, X, Y, sigma_x)
    assert (found.fitted_x[::3] == X[::3]).all()
    exact = jn.curve_fit(f, X, Y, START, SY, jac=jac, sigma_x=0 * SX)
    assert_allclose(exact[1], scipy.optimize.curve_fit(decay, X, Y, START)[1], rtol=1e-3)


@pytest.mark.parametrize("jac", [None, pytest.param("fd", marks=slow)])
def test_a_batch_with_gaps(jac):
    x, y = measure((2, 10))
    sigma_x = SX * np.linspace(1, 2, 10)[:, None]
    x[1, 2, 3], y[1, 2, 7], y[0, 0, 1:], sigma_x[2, 9] = [np.nan] * 4
    with pytest.warns(OptimizeWarning, match=r"1 of 20 fits failed.* TOO_FEW_ROWS"):
        found = jn.curve_fit(decay, x, y, START, SY, jac=jac, sigma_x=sigma_x, nan_policy="omit")
    for i in (0, 5), (1, 2):
        kept = np.isfinite(x[i] + y[i] + sigma_x[i[1]])
        own = found[0][i], found[1][i], found.fitted_x[i][kept]
        assert_as_odrpack(own, decay, x[i][kept], y[i][kept], sigma_x[i[1], kept])
        assert np.isnan(found.fitted_x[i][~kept]).all()


@slow
@pytest.mark.parametrize("jac", [None, "fd"])
def test_two_predictors_and_a_bound(jac):
    f = lambda x, height, rate, slope: decay(x[0], height, rate) + slope * x[1]
    x, sigma_x = np.stack([X, np.cos(5 * T)]), np.array([[0.03], [0.1]])
    y = Y + 0.5 * x[1]
    found = jn.curve_fit(f, x, y, (2, 1, 0), SY, jac=jac, sigma_x=sigma_x)
    assert_as_odrpack((*found, found.fitted_x), f, x, y, sigma_x, (4, 1, 0.5))
    held = jn.curve_fit(f, x, y, (2, 1, 0), SY, bounds=(-9, [9, 9, 0.4]), jac=jac, sigma_x=sigma_x)
    own = held[0][:2], jn.covariance(held.fit)[:2, :2], held.fitted_x
    assert_as_odrpack(own, lambda x, *p: f(x, *p, 0.4), x, y, sigma_x)
    assert held[0][2] == 0.4 and np.isfinite(held[1]).all()


@slow
def test_lengths_that_share_code():
    f = lambda t, height, rate: decay(t, height, rate)
    for m in (14, 13, 12, 11):
        found = jn.curve_fit(f, X[:m], Y[:m], START, SY, sigma_x=SX[:m])
        assert_as_odrpack((*found, found.fitted_x), decay, X[:m], Y[:m], SX[:m])


@slow
def test_under_jit_and_grad():
    x, y = measure((2, 2))
    fit = lambda x, y: jn.curve_fit(decay, x, y, START, SY, sigma_x=SX)
    found = jax.jit(fit)(jnp.asarray(x), jnp.asarray(y))
    assert_as_odrpack([a[1, 0] for a in (*found, found.fitted_x)], decay, x[1, 0], y[1, 0])
    # A shift of all x by d multiplies the height by exp(rate * d).
    slopes = jax.grad(lambda x: fit(x, Y)[0][0])(jnp.asarray(X))
    assert_allclose(slopes.sum(), fit(X, Y)[0].prod(), rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"sigma_x": -SX}, "sigma_x is negative"),
        ({"sigma_x": np.nan}, "not finite"),
        ({"sigma_x": SX[1:]}, "broadcast to xdata"),
        ({"sigma": np.eye(14)}, "covariance matrix"),
        ({"loss": "huber"}, "robust loss"),
        ({"likelihood": "poisson"}, "takes no sigma_x"),
        ({"ydata": np.stack([Y, Y]), "shared": "rate"}, "with shared"),
        ({"xdata": {"t": X}}, "no array"),
        ({"xdata": X[1:]}, "an x for each point"),
        ({"f": lambda t, *p: decay(t - t[0], *p)}, "reads others"),
        ({"f": lambda t, *p: decay(t - t.mean(), *p)}, "reads others"),
    ],
)
def test_refusals(options, text):
    with pytest.raises(ValueError, match=text):
        jn.curve_fit(**{"f": decay, "xdata": X, "ydata": Y, "p0": START, "sigma_x": SX, **options})


def test_intervals_cover():
    report = jn.summary(jn.curve_fit(decay, *measure((2000,), 1), START, SY, sigma_x=SX)).to_dict()
    for name, truth in zip(("height", "rate"), TRUTH, strict=True):
        covered = (report[f"{name} lower"] < truth) & (truth < report[f"{name} upper"])
        assert 0.93 < covered.mean() < 0.97
