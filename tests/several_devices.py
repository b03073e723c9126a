"""Tests on four CPU devices. JAX fixes their number as it starts, so test_devices.py runs this."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose
from problems import himmelblau, logistic, logistic_data

import jaxnewton as jn

pytestmark = pytest.mark.usefixtures("quick_compilation")

STARTS = np.random.default_rng(0).uniform(-5, 5, (64, 2))
COLLECTIVES = re.compile("all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter")
each_kind = pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)


def line(kind):
    return jax.make_mesh((4,), ("d",), axis_types=(kind,))


def spread(tree, mesh, *spec):
    return jax.device_put(tree, NamedSharding(mesh, P(*spec)))


def solve(x0):
    return jn.minimize(himmelblau, x0)


def fit(data, penalty=1.0, **options):
    fun = lambda w: logistic(w, *data) + penalty * jnp.sum(w**2)
    return jn.minimize(fun, jnp.zeros(3), **options)


@jax.jit
@jax.value_and_grad
def sum_of_fits(penalty, data):
    return jnp.sum(jax.vmap(lambda d: fit(d, penalty).x)(data))


@functools.cache
def fit_of_all_rows():
    return fit(logistic_data(400, 3))


def assert_same(found, expected):
    assert np.all(found.success)
    assert_allclose(found.x, expected.x, rtol=1e-7)
    assert_allclose(found.hess_inv, expected.hess_inv, rtol=1e-6)


@each_kind
def test_each_device_solves_its_own_starts(kind):
    starts = spread(STARTS, line(kind), "d")
    batch = jax.jit(jax.vmap(solve))
    assert not COLLECTIVES.search(batch.lower(starts).compile().as_text())
    found = batch(starts)
    assert found.x.sharding.shard_shape(found.x.shape) == (16, 2)
    assert_same(found, batch(STARTS))


@each_kind
def test_sharded_data_sets_and_their_gradient_under_set_mesh(kind):
    data = logistic_data(40, 3, (32,))
    expected = sum_of_fits(1.0, data)
    with jax.set_mesh(line(kind)):
        found = sum_of_fits(1.0, spread(data, line(kind), "d"))
    assert_allclose(found, expected, rtol=1e-7)


@each_kind
def test_nested_batches_on_a_grid_of_devices(kind):
    mesh = jax.make_mesh((2, 2), ("a", "b"), axis_types=(kind, kind))
    batch, starts = jax.jit(jax.vmap(jax.vmap(solve))), STARTS.reshape(2, 32, 2)
    assert_same(batch(spread(starts, mesh, "a", "b")), batch(starts))


@each_kind
@pytest.mark.parametrize("method", [jn.Newton(), jn.NewtonCG()], ids=str)
def test_rows_spread_over_devices(kind, method):
    data = logistic_data(400, 3)
    with jax.set_mesh(line(kind)):
        found = fit(spread(data, line(kind), "d"), method=method)
    assert found.success
    assert_allclose(found.x, fit_of_all_rows().x, rtol=1e-7)


@each_kind
def test_a_batch_that_shares_spread_rows(kind):
    data, penalties = logistic_data(400, 3), np.linspace(1, 2, 8)
    batch = jax.jit(jax.vmap(fit, (None, 0)))
    with jax.set_mesh(line(kind)):
        found = batch(spread(data, line(kind), "d"), penalties)
    assert_same(found, batch(data, penalties))


@pytest.mark.parametrize("check_vma", [True, False])
def test_a_batch_inside_shard_map(check_vma):
    mesh = line(AxisType.Auto)
    specs = {"in_specs": P("d"), "out_specs": P("d"), "check_vma": check_vma}
    mapped = jax.jit(jax.shard_map(jax.vmap(solve), mesh=mesh, **specs))
    assert_same(mapped(spread(STARTS, mesh, "d")), jax.vmap(solve)(STARTS))


@pytest.mark.parametrize("method", [jn.Newton(), jn.BFGS()], ids=str)
def test_a_fit_and_its_gradient_on_each_device_of_a_shard_map(method):
    data = logistic_data(40, 3, (4,))
    one = lambda d, penalty: fit(d, penalty, method=method).x
    mapped = jax.shard_map(
        lambda d, penalty: one((d[0][0], d[1][0]), penalty),
        mesh=line(AxisType.Auto),
        in_specs=(P("d"), P()),
        out_specs=P("d"),
    )
    total = lambda f: jax.jit(jax.value_and_grad(lambda penalty: jnp.sum(f(data, penalty))))(1.0)
    assert_allclose(total(mapped), total(jax.vmap(one, (0, None))), rtol=1e-6)


def test_each_device_of_a_shard_map_has_its_own_constraint():
    def corner(sides):
        disc = jn.Constraint(lambda x: jnp.sum(x * x), upper=sides[0])
        return jn.minimize(jnp.sum, jnp.array([1.0, 0.3]), constraints=disc).x[:1]

    mapped = jax.shard_map(corner, mesh=line(AxisType.Auto), in_specs=P("d"), out_specs=P("d"))
    sides = jnp.array([2.0, 8, 18, 32])
    x, pull_back = jax.vjp(jax.jit(mapped), sides)
    assert_allclose(x, [-1, -2, -3, -4])
    assert_allclose(pull_back(jnp.ones(4))[0], 1 / (4 * x))


def test_an_objective_that_sums_over_devices_inside_shard_map():
    data = logistic_data(400, 3)

    def together(data):
        fun = lambda w: jax.lax.psum(logistic(w, *data), "d") + jnp.sum(w**2)
        return jn.minimize(fun, jnp.zeros(3))

    mapped = jax.shard_map(together, mesh=line(AxisType.Auto), in_specs=P("d"), out_specs=P())
    assert_same(jax.jit(mapped)(data), fit_of_all_rows())


@each_kind
def test_multistart(kind):
    with jax.set_mesh(line(kind)):
        best, results = jn.multistart(himmelblau, spread(STARTS, line(kind), "d"))
    assert best.success and best.fun == np.min(results.fun)
    assert len(jn.distinct_minima(results).counts) == 4


def test_an_unchecked_sum_over_devices_is_refused():
    def together(rows):
        return jn.minimize(lambda w: jax.lax.psum(jnp.sum((rows - w) ** 2), "d"), 0.0).x

    specs = {"in_specs": P("d"), "out_specs": P(), "check_vma": False}
    with pytest.raises(ValueError, match="check_vma=True"):
        jax.shard_map(together, mesh=line(AxisType.Auto), **specs)(jnp.arange(8.0))
