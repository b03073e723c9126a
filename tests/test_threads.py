"""The number of threads that a batch may use."""

import math
import os

import pytest

from jaxnewton._inputs.threads import cpu_quota, thread_limit


@pytest.mark.parametrize(
    "files, cores",
    [
        ({}, math.inf),
        ({"cpu.max": "max 100000"}, math.inf),
        ({"cpu.max": "150000 100000"}, 2),
        ({"jobs/cpu.max": "300000 100000", "jobs/ours/cpu.max": "800000 100000"}, 3),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, math.inf),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
    ],
)
def test_the_quota_of_a_container(tmp_path, files, cores):
    for name, text in {"membership": "0::/jobs/ours\n", **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cpu_quota(tmp_path, tmp_path / "membership") == cores


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="the system has no affinities")
def test_the_affinity_and_the_setting(monkeypatch):
    monkeypatch.delenv("JAXNEWTON_THREADS", raising=False)
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        assert thread_limit() == 1
    finally:
        os.sched_setaffinity(0, cores)
    monkeypatch.setenv("JAXNEWTON_THREADS", "7")
    assert thread_limit() == 7
    monkeypatch.setenv("JAXNEWTON_THREADS", "all")
    with pytest.raises(ValueError, match="JAXNEWTON_THREADS must be a whole number"):
        thread_limit()
