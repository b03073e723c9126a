"""`summary` and `plot.curve`, against R's `nls` and statsmodels."""

import operator
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxnewton as jn

pytestmark = pytest.mark.usefixtures("quick_compilation")

plt.switch_backend("Agg")

X = np.linspace(1, 3, 10)
Y = np.random.default_rng(0).normal(1 + 2 * X, 0.2)
SIGMA = np.linspace(0.1, 0.3, 10)
WLS = sm.WLS(Y, sm.add_constant(X), SIGMA**-2).fit()


def line(x, base, slope):
    return base + slope * x


def test_puromycin_as_in_r():
    data = pd.read_csv(Path(__file__).parent / "data" / "Puromycin.csv")
    found = jn.curve_fit(lambda c, Vm, K: Vm * c / (K + c), data.conc, data.rate, [200, 0.05])
    report = jn.summary(found.fit)
    table = pd.DataFrame(report.to_dict()).set_index("name")
    assert_allclose(table.estimate[["Vm", "K"]], [212.68374, 0.06412128], rtol=1e-7)
    assert_allclose(table.error, [6.947155, 0.00828095], rtol=1e-6)
    assert_allclose([found[1][0, 1], jn.covariance(found.fit)[0, 1]], 0.04401453, rtol=1e-6)
    assert_allclose(np.sum(found.fit.residuals**2), 1195.448814, rtol=1e-9)
    assert_allclose(
        [report.loglik, report.aic, report.bic], [-44.635484, 95.270969, 96.725689], rtol=2e-8
    )
    assert report.dof == 10
    assert all(
        text in str(report) for text in ("212.6837", "1195.448814", "95.270969", "Vm, K  +0.765")
    )


def test_weights_enter_the_likelihood_and_the_intervals():
    report = jn.summary(jn.curve_fit(line, X, Y, sigma=SIGMA).fit, level=0.8)
    table = report.to_dict()
    assert_allclose(report.loglik, WLS.llf)
    assert_allclose(np.transpose([table["lower"], table["upper"]]), WLS.conf_int(0.2))
    assert "10%" in str(report) and "90%" in str(report)


def test_a_likelihood_with_bounds_and_names_that_look_like_markup():
    fun = lambda p: 4 * jnp.exp(p["<b>"]) - 16 * p["<b>"] + (p["held"] + 1) ** 2 + p["set"] ** 2
    bounds = jn.Bounds({"held": 0, "set": 1}, {"set": 1})
    report = jn.summary(jn.minimize(fun, {"<b>": 0.0, "held": 1.0, "set": 1.0}, bounds=bounds))
    table = report.to_dict()
    assert table["bound"].tolist() == ["", "lower", "fixed"]
    assert_allclose(table["upper"], [np.log(4) + 1.959964 / 4, np.nan, 1], rtol=1e-6)
    assert_allclose(report.aic, 2 * (18 - 16 * np.log(4)) + 2 * 2)
    assert np.isnan(report.bic) and "at lower bound" in str(report)
    assert "&lt;b&gt;" in report._repr_html_() and "<b>" not in report._repr_html_()


def test_a_batch():
    ys = np.array([Y, 2 * Y, np.nan * Y])
    with pytest.warns(UserWarning, match="1 of 3"):
        report = jn.summary(jn.curve_fit(line, X, ys, sigma=SIGMA).fit)
    table = pd.DataFrame(report.to_dict())
    assert table.status.tolist() == ["CONVERGED", "CONVERGED", "NONFINITE_START"]
    assert_allclose(table["slope error"], WLS.bse[1] * np.array([1, 2, np.nan]))
    assert_allclose(report.loglik, [WLS.llf, WLS.llf - 10 * np.log(2), np.nan])
    assert "66.7%" in str(report) and f"{1.5 * WLS.params[1]:.5g}" in report._repr_html_()


@pytest.mark.parametrize("style", ["curve_fit", pytest.param("dict", marks=pytest.mark.slow)])
def test_the_curve_and_its_band(style):
    if style == "dict":
        fit = jn.least_squares(lambda p: (line(X, **p) - Y) / SIGMA, {"base": 0.0, "slope": 0.0})
    else:
        fit = jn.curve_fit(line, X, Y, sigma=SIGMA).fit
    x, y = np.append(X, 2.0), np.ma.array(np.append(Y, 9.0), mask=np.arange(11) == 10)
    ax = jn.plot.curve(line, fit, x, y, np.append(SIGMA, 1))
    drawn = {artist.get_label(): artist for artist in ax.get_children() + ax.containers}
    grid, values = drawn["fit"].get_data()
    expected = WLS.get_prediction(sm.add_constant(grid))
    assert_allclose(values, expected.predicted_mean)
    corners = drawn["95% confidence"].get_paths()[0].vertices
    for i in (0, len(grid) // 2, -1):
        ends = np.unique(corners[corners[:, 0] == grid[i], 1])
        assert_allclose(ends, expected.conf_int()[i], rtol=1e-7)
    assert drawn["left out"].lines[0].get_ydata().tolist() == [9]
    assert_allclose(ax.figure.axes[1].lines[0].get_ydata(), WLS.wresid)
    plt.close("all")


def band(ax, name, x):
    """Its lower and upper edge, at points through which it is drawn."""
    corners = next(a for a in ax.collections if name in a.get_label()).get_paths()[0].vertices
    edges = [corners[corners[:, 0] == each, 1] for each in x]
    plt.close("all")
    return np.array([[edge.min(), edge.max()] for edge in edges])


@pytest.mark.parametrize("kind", ["plain", "relative", "absolute"])
def test_the_prediction_band(kind):
    sigma = None if kind == "plain" else SIGMA
    fit = jn.curve_fit(line, X, Y, sigma=sigma, absolute_sigma=kind == "absolute").fit
    weights = np.ones(10) if sigma is None else SIGMA**-2
    expected = sm.WLS(Y, sm.add_constant(X), weights).fit().get_prediction(weights=weights)
    ends = expected.conf_int(obs=True)
    if kind == "absolute":
        half = 1.959964 * (expected.var_pred_mean / WLS.scale + SIGMA**2) ** 0.5
        ends = expected.predicted_mean[:, None] + half[:, None] * [-1, 1]
    ax = jn.plot.curve(line, fit, X, Y, sigma, prediction=True)
    assert_allclose(band(ax, "95% prediction", X), ends, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("height", "likelihood"), [(9, "normal"), (9, "poisson"), (900, "poisson")]
)
def test_the_prediction_band_covers_new_points(height, likelihood):
    decay, t = lambda t, height, rate: height * np.exp(-rate * t), np.linspace(0, 3, 15)
    rng, mean = np.random.default_rng(0), np.tile(decay(t, height, 1), (60, 101, 1))
    sigma = None if likelihood == "poisson" else 0.2 + 0.1 * t
    y, inside = rng.poisson(mean) if sigma is None else rng.normal(mean, sigma), []
    fits = jn.curve_fit(decay, t, y[:, 0], (height, 1), sigma, likelihood=likelihood).fit
    for i, (old, *new) in enumerate(y):
        fit = jax.tree.map(operator.itemgetter(i), fits)
        ends = band(jn.plot.curve(decay, fit, t, old, sigma, prediction=True), "prediction", t)
        inside.append((ends[:, 0] <= new) & (new <= ends[:, 1]))
    assert 0.93 < np.mean(inside) < 0.97


def test_wrong_calls():
    fit = jn.curve_fit(line, X, Y, sigma=SIGMA).fit
    batch = jax.tree.map(lambda leaf: leaf[None], fit)
    for call, text in [
        (lambda: jn.summary(fit.x), "fit must be"),
        (lambda: jn.summary(fit, level=95), "level must"),
        (lambda: jax.jit(jn.summary)(fit), "not available under jit"),
        (lambda: jn.plot.curve(line, batch, X, Y), "draws one fit"),
        (lambda: jn.plot.curve(line, fit, X, Y[1:]), "one length"),
        (lambda: jn.plot.curve(line, fit, X, Y, SIGMA[1:]), "sigma must be"),
        (lambda: jn.plot.curve(line, fit, X, Y, prediction=True), "Pass the fit's sigma"),
    ]:
        with pytest.raises((TypeError, ValueError), match=text):
            call()
