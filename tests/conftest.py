import gc
import os
import tempfile

import jax
import pytest

jax.config.update("jax_enable_x64", True)
# The tests are mostly compilation, and their workers already fill the cores.
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")


def pytest_configure(config):
    """The workers, and processes that tests start, share a cache that is new for each run."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="jaxnewton-tests-", ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ["JAXNEWTON_CACHE_DIR"] = folder.name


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
