"""What the plots draw, read back from their Axes."""

import functools
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.collections import QuadMesh
from matplotlib.contour import ContourSet

import jaxnewton as jn
from jaxnewton import plot

pytestmark = pytest.mark.usefixtures("quick_compilation")

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


@pytest.fixture(autouse=True)
def offscreen():
    plt.switch_backend("agg")
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()  # Some mistakes show only when rendered.
    plt.close("all")


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def wells(x):
    """Two minima, the left one lower; NaN above x[1] = 1.5."""
    return (x[0] ** 2 - 1) ** 2 + x[0] / 4 + x[1] ** 2 + 0 * jnp.log(1.5 - x[1])


@functools.cache
def solved(**options):
    return jn.minimize(rosenbrock, [-1.2, 2.0], **{"history": True, **options})


def grid(columns=8, rows=6):
    return np.stack(np.meshgrid(np.linspace(-2, 2, columns), np.linspace(-2, 2, rows)), axis=-1)


@functools.cache
def batch():
    starts = grid().reshape(-1, 2)
    return jn.multistart(wells, starts, history=True, maxiter=50)[1], starts


def lines(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def only(ax, kind):
    return next(artist for artist in ax.collections if isinstance(artist, kind))


def test_convergence_draws_the_gradient_norm_of_each_iterate():
    res = solved(maxiter=5)
    ax = plot.convergence(res)
    steps, norms = ax.lines[0].get_data()
    np.testing.assert_array_equal(steps, np.arange(6))
    np.testing.assert_array_equal(norms, res.history.grad_norm[:6])
    assert (ax.get_xlabel(), ax.get_yscale()) == ("iteration", "log")
    assert legend(ax) == ["MAXITER"]


def test_compared_results_are_labelled_and_differ_without_colour():
    ax = plot.convergence({"full": solved(), "cut": solved(maxiter=5)})
    assert legend(ax)[:2] == ["full", "cut (MAXITER)"]
    ax = plot.convergence([solved()] * 9)
    assert legend(ax)[:9] == [f"result {i}" for i in range(9)]
    assert len({(line.get_linestyle(), line.get_marker()) for line in ax.lines[:9]}) == 9


def test_a_gradient_of_exactly_zero_stays_in_view():
    ax = plot.convergence(jn.minimize(lambda x: (x - 2) ** 2, 0.0, history=True))
    [(step, height)] = lines(ax)["exactly zero"]
    assert step == 1
    assert 0 < ax.get_ylim()[0] < height < ax.lines[0].get_ydata()[0]


@pytest.mark.slow
def test_convergence_of_a_batch_is_its_median_in_a_band():
    res, starts = batch()
    inside = starts[:, 1] < 1.5
    ax = plot.convergence(res)
    median = ax.lines[0].get_ydata()
    first = np.linalg.norm(jax.vmap(jax.grad(wells))(starts[inside]), axis=1)
    assert len(median) == res.nit.max() + 1
    assert np.isfinite(median).all()
    assert np.quantile(first, 0.45) <= median[0] <= np.quantile(first, 0.55)
    band = ax.collections[0].get_paths()[0].vertices
    assert band[band[:, 0] == 0, 1].min() < median[0] < band[:, 1].max()
    assert legend(ax)[0] == f"median of {len(starts)}, {np.sum(~inside)} failed"


def test_a_start_outside_the_domain_is_drawn_as_a_failure():
    res = jn.minimize(lambda x: jnp.sum(jnp.sqrt(x)), [-1.0, -1.0], history=True)
    assert legend(plot.convergence(res)) == ["NONFINITE_START"]
    drawn = lines(plot.path(lambda x: jnp.sum(jnp.sqrt(x)), res))
    np.testing.assert_array_equal(drawn["end (NONFINITE_START)"], [[-1, -1]])


def test_path_marks_the_shifted_and_the_halved_steps():
    res = solved()
    x, _, _, shift, length = (np.asarray(rows)[: res.nit + 1] for rows in res.history)
    drawn = lines(plot.path(rosenbrock, res))
    np.testing.assert_array_equal(drawn["iterates"], x)
    np.testing.assert_array_equal(drawn["start"], [[-1.2, 2.0]])
    np.testing.assert_array_equal(drawn["minimum"], [res.x])
    np.testing.assert_array_equal(drawn["shifted step"], x[1:][shift[1:] > 0])
    halved = np.isin(length, 0.5 ** np.arange(1, 60))
    np.testing.assert_array_equal(drawn["halved step"], x[halved])
    np.testing.assert_array_equal(drawn["shortened step"], x[1:][((length < 1) & ~halved)[1:]])


def test_a_short_step_that_is_no_halving_is_not_called_one():
    res = solved(method=jn.FixedStep(0.3), maxiter=3)
    assert legend(plot.path(rosenbrock, res))[2:] == ["shortened step", "end (MAXITER)"]


def test_contours_are_level_sets_for_a_pytree_with_args_and_aux():
    def fun(p, centre, kind):
        assert kind == "bowl"
        return (p["a"] - centre[0]) ** 2 + 3 * (p["b"][0] - centre[1]) ** 2, {"copy": p}

    args = (np.array([1.0, -2.0]), "bowl")
    res = jn.minimize(fun, {"a": 3.0, "b": [0.0]}, args, has_aux=True, history=True)
    ax = plot.path(fun, res, args)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b[0]")
    contours = ax.collections[-1]
    a, b = contours.get_paths()[5].vertices.T
    np.testing.assert_allclose(fun({"a": a, "b": [b]}, *args)[0], contours.levels[5], rtol=1e-3)


def test_path_keeps_limits_that_were_set_and_skips_points_outside_the_domain():
    _, ax = plt.subplots()
    ax.set(xlim=(-3, 3), ylim=(-2, 4))
    assert plot.path(wells, jax.tree.map(lambda leaf: leaf[0], batch()[0]), ax=ax) is ax
    assert (ax.get_xlim(), ax.get_ylim()) == ((-3, 3), (-2, 4))
    filled = np.concatenate([band.vertices for band in only(ax, ContourSet).get_paths()])
    np.testing.assert_allclose([filled.min(0), filled.max(0)], [[-3, -2], [3, 1.5]], atol=0.05)


def test_basins_shades_each_cell_by_its_minimum_in_any_order():
    res, starts = batch()
    expected = np.where(res.success, res.x[:, 0] > 0, 2)
    order = np.random.default_rng(0).permutation(len(starts))
    ax = plot.basins(jax.tree.map(lambda leaf: leaf[order], res), starts[order])
    mesh = only(ax, QuadMesh)
    np.testing.assert_array_equal(mesh.get_array(), expected.reshape(grid().shape[:2]))
    lightness = mesh.to_rgba(np.arange(3))[:, :3] @ [0.2126, 0.7152, 0.0722]
    assert np.all(np.diff(lightness) < -0.2)
    minima = jn.distinct_minima(res)
    np.testing.assert_allclose([text.xy for text in ax.texts], minima.x, atol=1e-6)
    assert legend(ax)[0] == f"0: f = {minima.fun[0]:.4g} ({np.sum(expected == 0)} starts)"
    assert legend(ax)[2] == f"failed ({np.sum(starts[:, 1] > 1.5)} starts)"


def test_basins_takes_a_nested_vmap_over_a_pytree_without_history():
    starts = {"u": grid()[..., 0], "v": grid()[..., 1]}
    solve = lambda x0: jn.minimize(lambda p: wells([p["u"], p["v"]]), x0)
    res = jax.vmap(jax.vmap(solve))(starts)
    ax = plot.basins(res, starts)
    expected = np.where(res.success, res.x["u"] > 0, 2)
    np.testing.assert_array_equal(only(ax, QuadMesh).get_array(), expected)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("start of u", "start of v")


def test_a_list_of_scattered_starts_gets_a_shape_for_each_minimum():
    starts = [[-1.5, 0.3], [1.2, -0.4], [0.1, 1.9], [-0.9, 1.0]]
    ax = plot.basins(jn.multistart(wells, starts)[1], starts)
    drawn = [group.get_offsets().tolist() for group in ax.collections]
    assert drawn == [[starts[0], starts[3]], [starts[1]], [starts[2]]]
    assert len({group.get_paths()[0].vertices.tobytes() for group in ax.collections}) == 3


def test_many_minima_share_a_shade_and_none_leaves_only_failures():
    starts = 4 * grid().reshape(-1, 2)
    _, res = jn.multistart(lambda x: jnp.sum(x**2 / 50 - jnp.cos(3 * x)), starts)
    ax = plot.basins(res, starts)
    assert legend(ax)[-1].startswith(f"{len(jn.distinct_minima(res)) - len(ax.texts)} higher")
    res, starts = batch()
    failures = jax.tree.map(lambda leaf: leaf[-3:], res)
    assert legend(plot.basins(failures, starts[-3:])) == ["failed (3 starts)"]


def test_the_given_axes_is_used_and_returned():
    _, (left, right) = plt.subplots(1, 2)
    assert plot.convergence(solved(), left) is left
    assert plot.basins(*batch(), right) is right
    assert left.has_data() and right.has_data() and len(plt.get_fignums()) == 1


def one_parameter():
    return jn.minimize(lambda x: (x - 2) ** 2, 0.0, history=True)


WRONG_CALLS = [
    (lambda: plot.convergence(solved(history=False)), ValueError, "results .*history=True"),
    (lambda: plot.convergence({"a": solved(history=False)}), ValueError, r"results\['a'\] has no"),
    (lambda: plot.convergence([]), ValueError, "results is empty"),
    (lambda: plot.convergence([solved(), 1.0]), TypeError, r"results\[1\] must be a Result"),
    (lambda: plot.convergence(solved(), "left"), TypeError, "ax must be"),
    (lambda: jax.jit(plot.convergence)(solved()), TypeError, "outside jit"),
    (lambda: plot.path(rosenbrock, solved(history=False)), ValueError, "result .*history=True"),
    (lambda: plot.path(solved(), rosenbrock), TypeError, "fun must be"),
    (lambda: plot.path(wells, batch()[0]), ValueError, "result is a batch"),
    (lambda: plot.path(jnp.cos, one_parameter()), ValueError, "two parameters.* has 1"),
    (lambda: plot.path(lambda x, data: x @ data, solved()), TypeError, "same fun and args"),
    (lambda: plot.basins(solved(), grid()), ValueError, "results is one solve"),
    (lambda: plot.basins((solved(), batch()[0]), grid()), TypeError, "results must be a Result"),
    (lambda: plot.basins(batch()[0], batch()[1].T), ValueError, "starts must hold two numbers"),
]


@pytest.mark.parametrize(("call", "kind", "words"), WRONG_CALLS)
def test_a_wrong_call_names_the_argument_and_opens_no_figure(call, kind, words):
    with pytest.raises(kind, match=words):
        call()
    assert not plt.get_fignums()


@pytest.mark.slow
def test_without_matplotlib_the_error_gives_the_install_command():
    code = "import sys; sys.modules['matplotlib'] = None; import jaxnewton; jaxnewton.plot"
    run = subprocess.run(
        [sys.executable, "-c", code], cwd=Path(__file__).parents[1], capture_output=True, text=True
    )
    last = run.stderr.splitlines()[-1]
    assert last.startswith("ImportError") and 'pip install ".[plot]"' in last


@pytest.mark.slow
def test_path_draws_the_box_of_a_least_squares_fit():
    residuals = lambda x: jnp.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]])
    fit = jn.least_squares(
        residuals, [-1.2, 1.0], bounds=jn.Bounds(upper=[0.5, None]), history=True
    )
    ax = jn.plot.path(residuals, fit)
    (side,) = (line for line in ax.lines if line.get_label() == "bounds")
    assert list(side.get_xdata()) == [0.5, 0.5]
    assert ax.get_xlim()[1] > 0.5
    assert ax.collections
    assert len(jn.plot.convergence(fit).lines[0].get_xdata()) == fit.nit + 1


def test_a_path_shows_the_edge_of_its_constraint_and_what_that_rules_out():
    fun, limit = lambda x: x @ x, jn.Constraint(jnp.sum, lower=1)
    ax = jn.plot.path(fun, jn.minimize(fun, [-1.0, -2.0], constraints=limit, history=True))
    edge, hatched = ax.collections[-2:]
    np.testing.assert_allclose(edge.get_paths()[0].vertices.sum(1), 1)
    assert hatched.get_paths()[0].contains_point((0.3, 0.3))
    assert not hatched.get_paths()[0].contains_point((0.7, 0.7))
    assert "constraints" in [text.get_text() for text in ax.get_legend().get_texts()]
