"""The native path is on wherever it is installed, and what it compiles can be seen."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import compilations, skip_without_native_path

import jaxnewton as jn

skip_without_native_path()


@pytest.fixture(autouse=True)
def natively(monkeypatch):
    monkeypatch.setenv("JAXNEWTON_PLAIN", "0")


def test_the_native_path_is_on():
    """The package falls back in silence, so every other test of a solve would pass without it."""
    with compilations() as seen:
        assert jn.minimize(lambda x: np.float64(0.731) * x * x, 1.0).success
    assert "LLVM" in seen
    solve = jax.jit(lambda x0: jn.minimize(jnp.cosh, x0).x)
    assert "custom_call @jaxnewton_" in solve.lower(1.0).as_text()


def test_a_compilation_is_explained(monkeypatch, caplog):
    monkeypatch.setenv("JAXNEWTON_EXPLAIN", "1")
    monkeypatch.setenv("JAXNEWTON_CACHE_DIR", "")
    assert jn.minimize(lambda x: jnp.cosh(x - 0.4321) + x**6, 1.0).success
    assert any("compiled" in line and "gradient" in line for line in caplog.messages)
