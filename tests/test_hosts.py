"""Where machine code cannot be had, jaxnewton imports, takes the plain path, and says why."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import HAS_NATIVE_PATH
from numpy.testing import assert_allclose

import jaxnewton as jn

native = pytest.mark.skipif(not HAS_NATIVE_PATH, reason="needs llvmlite and jaxnewton/_cpu")
SCRIPT = """
import os, jax, jax.numpy as jnp, llvmlite.binding as llvm
def failing(error):
    def fail(*_, **__):
        raise error
    return fail
{}
import jaxnewton as jn
solve = lambda x0: jn.minimize(lambda x: jnp.cosh(x - 2), x0).x
assert abs(solve(1.0) - 2) < 1e-4
assert "custom_call @jaxnewton_" not in jax.jit(solve).lower(1.0).as_text()
"""
# For each reason that is given, what stands in for such a host.
HOSTS = {
    "os.register_at_fork": "del os.register_at_fork",
    "executable memory": "llvm.check_jit_execution = failing(PermissionError())",
    "header cannot be read": "jax.ffi.include_dir = lambda: os.devnull",
    "out of registers": "llvm.parse_assembly = failing(RuntimeError('out of registers'))",
}


@native
@pytest.mark.slow
@pytest.mark.parametrize("reason", HOSTS)
def test_a_host_without_machine_code(reason):
    switches = {"JAXNEWTON_CACHE_DIR": "", "JAXNEWTON_EXPLAIN": "1", "JAXNEWTON_PLAIN": "0"}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT.format(HOSTS[reason])],
        cwd=Path(jn.__file__).parents[1],
        env={**os.environ, **switches},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    assert "the stages are JAX" in done.stderr and reason in done.stderr


@native
def test_xla_evaluates_an_objective_that_llvm_fails_on(monkeypatch, caplog):
    from jaxnewton._cpu.codegen import machine

    def compile_object(text, target, real=machine.compile_object):
        return real("not LLVM" if "@gradient_" in text else text, target)

    monkeypatch.setattr(machine, "compile_object", compile_object)
    monkeypatch.setenv("JAXNEWTON_EXPLAIN", "1")
    monkeypatch.setenv("JAXNEWTON_PLAIN", "0")
    assert_allclose(jn.minimize(lambda x: jnp.cosh(x - 0.8765), 1.0).x, 0.8765)
    assert "XLA evaluates" in caplog.text and "LLVM did not compile" in caplog.text


@native
@pytest.mark.parametrize(
    ("old", "new", "is_known"),
    [
        ("#define XLA_FFI_API_MINOR ", "#define XLA_FFI_API_MINOR 9", True),
        ("XLA_FFI_Attrs attrs;", "XLA_FFI_Attrs attrs; int64_t more;", True),
        ("#define XLA_FFI_API_MAJOR 0", "#define XLA_FFI_API_MAJOR 1", False),
        ("XLA_FFI_Args args;", "int64_t more; XLA_FFI_Args args;", False),
        ("void** args;", "void** args; int64_t more;", False),
        ("int minor_version;", "int64_t minor_version;", False),
        ("XLA_FFI_Extension_Metadata = 1", "XLA_FFI_Extension_Metadata = 12", False),
    ],
)
def test_the_ffi_header_is_checked(monkeypatch, tmp_path, old, new, is_known):
    from jaxnewton._cpu.codegen.runtime import ffi
    from jaxnewton._cpu.graph import Unsupported

    name, installed = "xla/ffi/api/c_api.h", ffi.version()
    header = Path(jax.ffi.include_dir(), name).read_text()
    assert old in header
    (tmp_path / name).parent.mkdir(parents=True)
    (tmp_path / name).write_text(header.replace(old, new))
    monkeypatch.setattr(jax.ffi, "include_dir", lambda: str(tmp_path))
    if is_known:
        assert ffi.version.__wrapped__() >= installed
    else:
        with pytest.raises(Unsupported, match="layout"):
            ffi.version.__wrapped__()


def test_cvxopt_is_given_no_buffer_of_64_bit_integers(monkeypatch):
    """On Windows their format is "q", which it refuses."""
    import cvxopt

    from jaxnewton._sparse.cholmod import analyse
    from jaxnewton._sparse.pattern import Pattern

    def as_on_windows(make):
        cast = lambda a: a.astype("q") if getattr(a, "dtype", None) == np.int64 else a
        return lambda *arguments: make(*map(cast, arguments))

    for name in ("matrix", "spmatrix"):
        monkeypatch.setattr(cvxopt, name, as_on_windows(getattr(cvxopt, name)))
    order, starts, _ = analyse(Pattern.of(6, np.arange(5), np.arange(1, 6)))
    # A tridiagonal matrix has an order without fill.
    assert sorted(order) == list(range(6)) and starts[-1] == 6 + 5
