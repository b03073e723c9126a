"""Several devices and several processes give the answers of one."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from two_processes import DATA, STARTS, fit, solve

TESTS = Path(__file__).parent
ENVIRONMENT = {**os.environ, "PYTHONPATH": str(TESTS.parent), "JAX_PLATFORMS": "cpu"}


@pytest.mark.slow
def test_four_devices():
    command = [sys.executable, "-m", "pytest", "-q", TESTS / "several_devices.py"]
    environment = {**ENVIRONMENT, "JAX_NUM_CPU_DEVICES": "4"}
    run = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=900)
    assert run.returncode == 0, run.stdout + run.stderr


@pytest.mark.slow
def test_two_processes_on_loopback(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    direct = {name: value for name, value in ENVIRONMENT.items() if "proxy" not in name.lower()}
    # With XLA's cache filled by an earlier run, the two wait for each other for ever.
    direct.pop("JAX_COMPILATION_CACHE_DIR", None)
    script = [sys.executable, TESTS / "two_processes.py", address, tmp_path]
    processes = [subprocess.Popen([*script, str(rank)], env=direct) for rank in range(2)]
    try:
        assert [process.wait(timeout=200) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    saved = [np.load(tmp_path / f"{rank}.npz") for rank in range(2)]
    shares = np.concatenate([part["share"] for part in saved])
    assert_allclose(shares, jax.vmap(solve)(STARTS), rtol=1e-7)
    assert_allclose([part["fit"] for part in saved], [fit(DATA)] * 2, rtol=1e-7)
