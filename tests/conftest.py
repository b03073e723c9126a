import contextlib
import gc
import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
# The tests are mostly compilation, and their workers already fill the cores.
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")
# Tracing makes many objects that last, and collecting among them took a twentieth of the time.
gc.set_threshold(50_000)

# The workers, the processes that tests start and later runs share what is compiled, by us and by
# XLA. Both caches go by content, so neither can hide a change. Delete the folder for a cold run.
CACHES = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxnewton-tests")
MOST_XLA_FILES = 30_000
os.environ["JAXNEWTON_CACHE_DIR"] = str(CACHES / "native")


def pytest_configure(config):
    xla = CACHES / "xla"
    with contextlib.suppress(OSError):  # Without a folder the tests are only slower.
        CACHES.mkdir(0o700, parents=True, exist_ok=True)
        xla.mkdir(exist_ok=True)
        # JAX's own limit would list the folder at every write.
        if not hasattr(config, "workerinput"):
            for file in sorted(xla.iterdir(), key=os.path.getmtime)[:-MOST_XLA_FILES]:
                file.unlink()
        for name, value in [
            ("jax_compilation_cache_dir", str(xla)),
            ("jax_persistent_cache_min_compile_time_secs", 0),
        ]:
            jax.config.update(name, value)
            os.environ[name.upper()] = str(value)


@pytest.fixture
def no_leaks():
    # Each check collects garbage. Freezing what earlier tests left behind keeps that quick.
    gc.freeze()
    with jax.checking_leaks():
        yield
    gc.unfreeze()


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    """Hundreds of executables would reach the limit on a process's memory mappings."""
    yield
    jax.clear_caches()


@pytest.fixture(scope="module")
def quick_compilation():
    """For tests of how the parts fit together. The numerical core is tested fully optimised."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
