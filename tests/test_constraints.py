"""General constraints: known minima, the verdict, and the ways to write them."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from compiling import nothing_compiles, skip_without_native_path
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxnewton as jn
from benchmarks import curves, cutest_constrained
from benchmarks.constrained import by_nnls, spectra
from jaxnewton import Constraint, Status

square = lambda x: jnp.sum(x * x)
CIRCLE = Constraint(square, 1, 1)
TOTAL = Constraint(jnp.sum, 1, 1)

# Hock and Schittkowski (1981), problem 71.
hs71 = lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]
HS71_FORMS = {
    "ours": [Constraint(jnp.prod, 25), Constraint(square, 40, 40)],
    "objects": [
        NonlinearConstraint(np.prod, 25, np.inf),
        NonlinearConstraint(lambda x: np.dot(x, x), 40, 40),
    ],
    "dicts": [
        {"type": "ineq", "fun": lambda x, least: np.prod(x) - least, "args": (25,)},
        {
            "type": "eq",
            "fun": lambda x: np.array([np.square(x).sum() - 40]),
            "jac": lambda x: 2 * x,
        },
    ],
}


def solve_hs71(constraints, fun=hs71, **options):
    start, bounds = [1.0, 5.0, 5.0, 1.0], [(1, 5)] * 4
    return jn.minimize(fun, start, bounds=bounds, constraints=constraints, **options)


def assert_solves_hs71(res):
    assert res.success
    assert res.violation < 1e-12
    assert_allclose(res.x, [1, 4.7429996, 3.8211500, 1.3794083], atol=1e-7)
    assert_allclose(np.hstack(res.multipliers), [0.5522937, -0.1614686], atol=1e-7)


@pytest.mark.parametrize("form", HS71_FORMS)
def test_hs71_in_each_form(form):
    res = solve_hs71(HS71_FORMS[form])
    assert_solves_hs71(res)
    assert_array_equal(res.active_mask, [-1, 0, 0, 0])
    assert_allclose(res.jac, jax.grad(hs71)(res.x))


def test_a_constraint_that_cannot_be_traced_is_differenced():
    product = lambda x: math.prod(map(float, x))
    with pytest.warns(UserWarning, match=r"constraints\[0\] cannot be traced"):
        assert_solves_hs71(solve_hs71([Constraint(product, 25), Constraint(square, 40, 40)]))


@pytest.mark.parametrize("jac", ["fd", lambda x: np.asarray(jax.grad(hs71)(x))])
def test_an_objective_that_cannot_be_traced(jac):
    assert_solves_hs71(solve_hs71(HS71_FORMS["ours"], lambda x: float(hs71(x)), jac=jac))


@pytest.mark.parametrize("options", [{"jac": "fd"}, {"hess": "fd"}, {"hess": jax.hessian(hs71)}])
@pytest.mark.slow
def test_other_derivatives_of_the_objective(options):
    assert_solves_hs71(solve_hs71(HS71_FORMS["ours"], **options))


@pytest.mark.parametrize("matrix", [np.array, scipy.sparse.csr_array])
def test_scipys_linear_constraint_reads_the_flattened_x(matrix):
    fun = lambda p: (p["a"] - 3) ** 2 + (p["b"] - 4) ** 2
    limit = LinearConstraint(matrix([[1.0, 1.0]]), -np.inf, 1)
    res = jn.minimize(fun, {"a": 5.0, "b": 5.0}, constraints=limit)
    assert_allclose([res.x["a"], res.x["b"]], [0, 1], atol=1e-15)
    assert_allclose(res.multipliers, np.array([-6.0]), strict=True)


def test_no_constraints_is_the_plain_solve():
    res = jn.minimize(square, jnp.ones(2), constraints=())
    assert res.success and res.multipliers is None and res.violation is None


@pytest.mark.parametrize("start", [[0.5**0.5] * 2, [0.0, 0.0], [300.0, -1.0], [1e-9, 1e-9]])
def test_the_circle_from_its_maximum_its_centre_and_afar(start):
    res = jn.minimize(jnp.sum, start, constraints=CIRCLE)
    assert res.success
    assert_allclose(res.x, [-(0.5**0.5)] * 2, rtol=1e-8)
    assert_allclose(res.multipliers, -(0.5**0.5), rtol=1e-8)


@pytest.mark.parametrize("axis", [1, 2])
def test_a_saddle_and_a_maximum_on_the_sphere_are_left(axis):
    res = jn.minimize(lambda x: jnp.sum(jnp.arange(3) * x * x), np.eye(3)[axis], constraints=CIRCLE)
    assert res.success
    assert_allclose(np.abs(res.x), [1, 0, 0], atol=1e-8)


@pytest.mark.parametrize("bounds", [None, jn.Bounds(0)])
@pytest.mark.slow
def test_the_table_of_greatest_entropy_with_a_redundant_sum(bounds):
    rows, columns = np.array([0.2, 0.3, 0.5]), np.array([0.1, 0.2, 0.3, 0.4])
    sums = [
        Constraint(lambda p: p.sum(1), rows, rows),
        Constraint(lambda p: p.sum(0), columns, columns),
    ]
    negentropy = lambda p: jnp.sum(p * jnp.log(p))
    res = jn.minimize(negentropy, np.full((3, 4), 0.5), bounds=bounds, constraints=sums)
    assert res.success
    assert_allclose(res.x, np.outer(rows, columns), rtol=1e-9)
    assert [m.shape for m in res.multipliers] == [(3,), (4,)]
    assert_allclose(np.add.outer(*res.multipliers), 1 + np.log(res.x), rtol=1e-7)


def test_the_same_circle_twice():
    twice = [CIRCLE, Constraint(jnp.linalg.norm, 1, 1)]
    res = jn.minimize(lambda x: 3 * x[0] + 4 * x[1], [2.0, 0.5], constraints=twice)
    assert res.success
    assert_allclose(res.x, [-0.6, -0.8], rtol=1e-8)


NO_STRICT_MINIMA = {
    "level on the circle": (square, CIRCLE, [0.3, 2.0], Status.SINGULAR),
    "level on a line": (lambda x: jnp.sum(x) ** 2, TOTAL, [0.3, 2.0], Status.SINGULAR),
    "a face": (jnp.sum, Constraint(jnp.sum, 1), [0.3, 2.0], Status.SINGULAR),
    "quartic": (lambda x: x[0] ** 4, TOTAL, [0.3, 2.0], Status.SINGULAR),
    "unbounded": (lambda x: x[0], TOTAL, [0.3, 2.0], Status.NO_MINIMUM),
    "an asymptote": (lambda x: jnp.exp(-x[0]), TOTAL, [0.3, 2.0], Status.NO_MINIMUM),
    "a hyperbola": (lambda x: x[0], Constraint(jnp.prod, 1), [1.0, 2.0], None),
    "an inflection": (
        lambda x: x[1],
        Constraint(lambda x: x[1] - x[0] ** 3, 0, 0),
        [1.0, 1.0],
        Status.NO_MINIMUM,
    ),
    "a constraint that only seems to bind": (
        lambda x: x[0] + x[1] ** 2,
        Constraint(lambda x: (x[0] - 1) ** 2, 0),
        [2.0, 1.0],
        None,
    ),
}


@pytest.mark.parametrize("name", NO_STRICT_MINIMA)
def test_what_is_no_strict_minimum_is_no_success(name):
    fun, constraint, start, status = NO_STRICT_MINIMA[name]
    res = jn.minimize(fun, start, constraints=constraint)
    assert not res.success
    assert status is None or res.status == status


def test_contradictory_constraints_are_named_and_missed_least():
    def budget(x):
        return jnp.sum(x)

    both = [Constraint(jnp.sum, lower=2), Constraint(budget, upper=1)]
    res = jn.minimize(square, [0.0, 0.0], constraints=both)
    assert res.status == Status.INFEASIBLE and not res.success
    assert_allclose(res.violation, 0.5, rtol=1e-6)
    assert "constraints[0] (sum) is 0.5 below" in res.message
    assert "constraints[1] (budget) is 0.5 above" in res.message
    assert np.isnan(jn.standard_errors(res)).all()


def test_two_discs_that_do_not_meet():
    discs = [Constraint(lambda x, c=c: square(x - jnp.array([c, 0])), upper=1) for c in (-2.0, 2.0)]
    res = jn.minimize(lambda x: x[1], [0.5, 3.0], constraints=discs)
    assert res.status == Status.INFEASIBLE
    assert 3 - 1e-9 <= res.violation < 4


def test_an_infeasible_member_does_not_disturb_its_batch():
    fit = lambda total: jn.minimize(
        square, [0.2, 0.1], bounds=jn.Bounds(0, 1), constraints=Constraint(jnp.sum, total, total)
    )
    totals = np.array([1.0, 3.0, 0.5, np.nan, -1.0, 2.0])
    res = jax.vmap(fit)(totals)
    assert_array_equal(res.status, [0, Status.INFEASIBLE, 0, Status.INVALID_BOUNDS, 22, 0])
    assert_allclose(res.x[res.success], [[0.5, 0.5], [0.25, 0.25], [1, 1]], rtol=1e-15)
    assert_allclose(res.violation[np.array([1, 4])], 1)
    assert "constraints (sum) is 1 below" in res.message and "a side is NaN" in res.message


def test_the_objective_need_only_be_finite_where_the_constraints_hold():
    barrier = lambda x: square(x - 1) - jnp.log(1.5 - jnp.sum(x))
    res = jn.minimize(barrier, [3.0, 2.0], constraints=Constraint(jnp.sum, upper=0.5))
    assert res.success
    assert_allclose(res.x, 0.25)


def test_a_constraint_that_is_not_finite_at_the_start_is_named():
    res = jn.minimize(jnp.sum, [-1.0, 1.0], constraints=Constraint(lambda x: jnp.log(x[0]), 0))
    assert res.status == Status.NONFINITE_START
    assert "of constraints is not finite" in res.message


@pytest.mark.parametrize("lower", [None, 2])
def test_a_norm_from_zero_where_it_has_no_gradient(lower):
    limit = Constraint(jnp.linalg.norm, lower, 2)
    res = jn.minimize(lambda x: square(x - jnp.array([3, 4])), [0.0, 0.0], constraints=limit)
    assert res.success
    assert_allclose(res.x, [1.2, 1.6], rtol=1e-8)


def test_an_infinite_slope_on_a_bound():
    fun = lambda x: jnp.sqrt(x[0]) + (x[1] - 2) ** 2
    res = jn.minimize(fun, [0.5, 0.5], bounds=jn.Bounds(0), constraints=TOTAL)
    assert res.success
    assert_array_equal(res.x, [0, 1])


def test_the_verdict_does_not_depend_on_units():
    def fit(sx, sf, sc):
        limits = [
            Constraint(lambda u: sc[0] * jnp.prod(u / sx), 25 * sc[0]),
            Constraint(lambda u: sc[1] * square(u / sx), 40 * sc[1], 40 * sc[1]),
        ]
        start, bounds = jnp.array([1.0, 5, 5, 1]) * sx, jn.Bounds(sx, 5 * sx)
        return jn.minimize(lambda u: sf * hs71(u / sx), start, bounds=bounds, constraints=limits)

    units = 10 ** np.random.default_rng(0).uniform(-12, 12, (200, 7))
    sx, sf, sc = units[:, :4], units[:, 4], units[:, 5:]
    res = jax.vmap(fit)(sx, sf, sc)
    assert res.success.all()
    assert_allclose(res.x / sx, np.tile([1, 4.7429996, 3.8211500, 1.3794083], (200, 1)), atol=1e-7)
    assert_allclose(res.multipliers[0] * sc[:, 0] / sf, 0.5522937, atol=1e-7)


def test_nor_does_that_of_infeasibility():
    def fit(sx, sf, sc, gap):
        limits = [
            Constraint(lambda u: sc[0] * square(u / sx), upper=sc[0]),
            Constraint(lambda u: sc[1] * jnp.sum(u / sx), sc[1] * (2**0.5 + gap)),
        ]
        return jn.minimize(lambda u: sf * square(u / sx - 3), jnp.zeros(2), constraints=limits)

    units = 10 ** np.random.default_rng(1).uniform(-9, 9, (200, 5))
    gaps = np.resize([1, -1, 1e-4, -1e-4], 200)
    res = jax.vmap(fit)(units[:, :2], units[:, 2], units[:, 3:], gaps)
    assert_array_equal(res.status, np.where(gaps > 0, Status.INFEASIBLE, Status.CONVERGED))


def unmix(pure, mixed, by_bounds=True):
    signs = {"bounds": jn.Bounds(0), "constraints": TOTAL}
    signs = signs if by_bounds else {"constraints": [TOTAL, Constraint(lambda p: p, 0)]}
    start = np.full(6, 1 / 6, pure.dtype)
    return jax.vmap(lambda y: jn.least_squares(lambda p: pure @ p - y, start, **signs))(mixed)


@pytest.mark.parametrize("by_bounds", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_unmixing_agrees_with_nnls_and_has_its_zeros(by_bounds):
    pure, _, mixed = spectra(2000, 0.01)
    res, expected = unmix(pure, mixed, by_bounds), by_nnls(pure, mixed)
    assert res.success.all()
    assert_allclose(res.x, expected, atol=1e-12)
    assert_array_equal(res.x == 0, expected == 0)
    if not by_bounds:
        assert_array_equal(res.multipliers[1] > 0, expected == 0)
        assert (res.multipliers[1] >= 0).all()


def test_exact_data_have_exact_zeros_though_nothing_pushes_them():
    pure, shares, mixed = spectra(2000, 0)
    res = unmix(pure, mixed)
    assert res.success.all()
    assert_allclose(res.x, shares, atol=1e-12)
    assert_array_equal(res.x == 0, shares == 0)


@pytest.mark.slow
def test_unmixing_in_float32():
    pure, _, mixed = spectra(2000, 0.01)
    res = unmix(pure.astype(np.float32), mixed.astype(np.float32))
    assert res.success.all() and res.x.dtype == res.multipliers.dtype == np.float32
    assert_allclose(res.x, by_nnls(pure, mixed), atol=2e-5)


def test_new_data_and_new_sides_compile_nothing():
    skip_without_native_path()
    fit = lambda side: jn.minimize(jnp.sum, [1.0, 0.0], constraints=Constraint(square, upper=side))
    fit(2.0)
    with nothing_compiles():
        res = fit(8)
    assert_allclose(res.x, -2)


def convex_problems(count, n, m, seed):
    """A quadratic with a softplus, in a polytope and a ball, on a plane. Zero is feasible."""
    rng = np.random.default_rng(seed)
    normal = lambda *shape: rng.normal(size=(count, *shape))
    return normal(n, n), 3 * normal(n), normal(m, n), rng.uniform(0, 2, (count, m)), 5 * normal(n)


@pytest.mark.parametrize(
    ("n", "m"),
    [
        (3, 60),
        pytest.param(8, 5, marks=pytest.mark.slow),
        pytest.param(12, 300, marks=pytest.mark.slow),
    ],
)
def test_random_convex_problems_agree_with_scipy(n, m):
    def parts(xp, root, pull, rows, sides):
        fun = lambda x: xp.sum((root @ x) ** 2) / 2 + xp.logaddexp(0, x).sum() + pull @ x
        limits = [
            NonlinearConstraint(lambda x: rows @ x - sides, -np.inf, 0),
            NonlinearConstraint(lambda x: x @ x, -np.inf, 1),
            NonlinearConstraint(lambda x: x[0] - 2 * x[1], 0, 0),
        ]
        return fun, {"constraints": limits, "bounds": [(-0.5, None)] * n}

    def ours(*problem):
        fun, options = parts(jnp, *problem[:-1])
        return jn.minimize(fun, problem[-1], **options)

    problems = convex_problems(30, n, m, n)
    res = jax.vmap(ours)(*problems)
    assert res.success.all() and res.violation.max() < 1e-12
    for k, problem in enumerate(zip(*problems, strict=True)):
        fun, options = parts(np, *problem[:-1])
        theirs = scipy.optimize.minimize(fun, np.zeros(n), method="SLSQP", tol=1e-13, **options)
        assert_allclose(res.fun[k], theirs.fun, atol=1e-7)
        assert_allclose(res.x[k], theirs.x, atol=1e-4)


def test_random_linear_programs_agree_with_scipy():
    """Each row is there twice, and a third pass through the origin, so vertices are degenerate."""
    _, cost, rows, sides, starts = convex_problems(100, 3, 30, 4)
    sides = np.where(np.arange(30) % 10, sides, 0)
    rows, sides = np.hstack([rows, 3 * rows]), np.hstack([sides, 3 * sides])
    fit = lambda c, a, b, x0: jn.minimize(
        lambda x: c @ x, x0, constraints=Constraint(lambda x: a @ x, upper=b)
    )
    res = jax.vmap(fit)(cost, rows, sides, starts)
    assert res.success.all()
    for k, (c, a, b) in enumerate(zip(cost, rows, sides, strict=True)):
        assert_allclose(res.x[k], scipy.optimize.linprog(c, a, b, bounds=(None, None)).x, atol=1e-9)
        assert_allclose(res.multipliers[k] @ a, c, atol=1e-9)


@pytest.mark.slow
def test_the_plain_path_and_xla_give_the_native_answer(monkeypatch):
    starts = np.random.default_rng(3).uniform(1, 5, (12, 4))
    fit = lambda x0, **options: jn.minimize(
        hs71, x0, bounds=jn.Bounds(1, 5), constraints=HS71_FORMS["ours"], **options
    )
    native = jax.vmap(fit)(starts)
    watched = jax.vmap(lambda x0: fit(x0, history=True, maxiter=100))(starts)
    monkeypatch.setenv("JAXNEWTON_PLAIN", "1")
    plain = jax.jit(jax.vmap(fit))(starts)
    assert native.success.all()
    for other in (watched, plain):
        assert_array_equal(other.status, native.status)
        assert_allclose(other.x, native.x, rtol=1e-8)
    assert_array_equal(watched.history.x[np.arange(12), watched.nit], watched.x)


@pytest.mark.slow
def test_it_lowers_for_cuda():
    fit = lambda r: jn.minimize(jnp.sum, jnp.ones(2), constraints=Constraint(square, upper=r)).x[0]
    program = jax.jit(jax.vmap(jax.value_and_grad(fit)))
    text = jax.export.export(program, platforms=["cuda"])(jnp.ones(8)).mlir_module()
    assert "stablehlo.while" in text and "custom_call" not in text


def test_multistart_finds_the_lower_of_two_minima():
    fun = lambda x: x[0] / 10 - x[0] ** 2
    best, results = jn.multistart(fun, [[2.0, 1.0], [-1.0, 3.0]], constraints=CIRCLE)
    assert results.success.all()
    assert_allclose(results.x, [[1, 0], [-1, 0]], atol=1e-8)
    assert_allclose([best.fun, best.multipliers], [-1.1, -1.05])


@pytest.mark.parametrize("stop", [jn.Stop(gtol=1e-3), jn.Stop(xtol=1e3), jn.Stop(ftol=1e3)])
@pytest.mark.slow
def test_a_stopping_rule_waits_for_feasibility(stop):
    res = jn.minimize(lambda x: 1e-6 * x[0], [-3.0, 1.0], constraints=CIRCLE, stop=stop)
    assert res.success and res.violation < 1e-14


@pytest.mark.slow
def test_a_small_gradient_on_the_way_to_a_vertex_is_no_success():
    """The multipliers of the vertex balance a linear objective wherever the iterate is."""
    fit = lambda start: jn.minimize(
        jnp.sum, start, constraints=Constraint(lambda x: x**3, 1), stop=jn.Stop(gtol=0.1)
    )
    res = jax.vmap(fit)(np.random.default_rng(0).uniform(2, 9, (20, 2)))
    assert res.success.all()
    assert_allclose(res.x, 1)


def test_a_result_pickles_without_its_functions():
    res = solve_hs71([Constraint(lambda x: jnp.prod(x), 25), Constraint(square, 40, 40)])
    loaded = pickle.loads(pickle.dumps(res))
    assert_solves_hs71(loaded)
    assert repr(jn.summary(loaded)) == repr(jn.summary(res))


@pytest.mark.slow
def test_under_strict_promotion():
    def fit(side):
        disc = Constraint(square, upper=side)
        return jn.least_squares(lambda x: x - 2, jnp.ones(2, jnp.float32), constraints=disc)

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        slope = jax.grad(lambda side: fit(side).x[0])(jnp.float32(2))
        errors = jax.jit(jn.standard_errors)(fit(2))
    assert_allclose(slope, 1 / 4, rtol=1e-5)
    assert_allclose(errors, 1, rtol=1e-5)


def test_laplace_refuses_them():
    with pytest.raises(ValueError, match="laplace takes no constraints"):
        jn.laplace(square, jnp.ones(2), constraints=TOTAL)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["HS15", "HS33", "HS54", "HS55", "HS61", "HS106", "HS114"])
def test_hock_and_schittkowskis_problems(name):
    problem = cutest_constrained.load(name)
    res = jn.minimize(problem.fun, problem.x0, bounds=problem.bounds, constraints=problem.limit)
    assert res.success and res.violation < 1e-9
    assert cutest_constrained.is_solved(res.fun, cutest_constrained.BEST[name])


@pytest.mark.parametrize("name", ["Michaelis-Menten", "decay to a baseline"])
def test_an_inactive_constraint_costs_no_fit_from_a_start_of_ones(name):
    curve = curves.CURVES[name]
    x, y, truth = curves.simulate(curve, 40, 0)
    idle = Constraint(lambda p: p[0], upper=1e30)
    fit = lambda x, y: jn.least_squares(
        lambda p: curve.model(x, *p) - y, np.ones(truth.shape[1]), constraints=idle
    )
    assert_allclose(jax.vmap(fit)(x, y).fun, curves.values_by_scipy(curve, x, y, truth), rtol=1e-4)


WRONG = [
    (jnp.sum, {}, TypeError, "constraints must be a jaxnewton.Constraint"),
    ([TOTAL, (jnp.sum, 0, 1)], {}, TypeError, r"constraints\[1\] must be"),
    (Constraint(jnp.sum), {}, ValueError, "has no side"),
    (Constraint(1.0, 0), {}, TypeError, "fun of constraints must be a function"),
    (Constraint(jnp.sum, 2, 1), {}, ValueError, "lower side 2.0 and the upper side 1.0"),
    (Constraint(lambda x: x, [0, 2], 1), {}, ValueError, r"in entry \[1\]"),
    (Constraint(jnp.sum, np.nan), {}, ValueError, "lower side nan"),
    (Constraint(lambda x: x, np.zeros(3)), {}, ValueError, r"shape \(3,\), but its fun returns"),
    (Constraint(lambda x: x[0] > 0, 0), {}, TypeError, "array of bool"),
    (Constraint(lambda x: None, 0), {}, TypeError, "must return a real number"),
    (Constraint(lambda x: x[1] + x[2], 0), {}, IndexError, "An index into x0"),
    (LinearConstraint(np.ones(3), 0, 1), {}, ValueError, "3 columns, but x0 has 2"),
    ({"type": "le", "fun": jnp.sum}, {}, ValueError, '"eq" or "ineq"'),
    (TOTAL, {"method": jn.BFGS()}, ValueError, "method=BFGS does not take constraints"),
    (TOTAL, {"sparsity": "auto"}, ValueError, "Leave sparsity out"),
]


@pytest.mark.parametrize(("constraints", "options", "error", "text"), WRONG)
def test_a_wrong_call_is_named(constraints, options, error, text):
    with pytest.raises(error, match=text):
        jn.minimize(square, [1.0, 2.0], constraints=constraints, **options)
