"""Benchmarks. Run each from the repository root, as `python -m benchmarks.NAME`."""

import os

# A first call must not gain from an earlier run, unless a benchmark gives it a cache on purpose.
os.environ.setdefault("JAXNEWTON_CACHE_DIR", "")
