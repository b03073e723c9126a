import gc
import os

import jax
import pytest

jax.config.update("jax_enable_x64", True)
# The tests are mostly compilation, and their workers already fill the cores.
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")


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
