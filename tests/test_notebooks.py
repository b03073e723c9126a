"""The notebooks and the quickstart run, and what is saved with them is fit to publish."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import nbformat
import numpy as np
import pytest
import statsmodels.api as sm
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("file", NOTEBOOKS, ids=lambda file: file.stem)


def environment():
    """Imports this checkout, installed or not, and leaves the kernel its inline figures."""
    paths = [str(ROOT), *filter(None, [os.environ.get("PYTHONPATH")])]
    inherited = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    quick = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    return {**inherited, **quick, "PYTHONPATH": os.pathsep.join(paths)}


def execute(notebook, folder):
    with tempfile.TemporaryDirectory() as sockets:
        # Parallel workers could race for the same TCP ports.
        local = {"transport": "ipc", "ip": f"{sockets}/kernel"} if os.name == "posix" else {}
        # With no folders to search, the only kernel is the running interpreter.
        manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), **local)
        client = NotebookClient(notebook, km=manager, timeout=300, record_timing=False)
        return client.execute(cwd=str(folder), env=environment(), cleanup_kc=True)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def figures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.mark.slow
@each_notebook
def test_notebook_runs_and_its_own_checks_hold(file, tmp_path):
    saved = nbformat.read(file, as_version=4)
    assert any("assert" in cell.source for cell in saved.cells if cell.cell_type == "code")
    fresh = execute(nbformat.read(file, as_version=4), tmp_path)
    assert figures(fresh) == figures(saved) > 0


@each_notebook
def test_saved_notebook_is_a_small_clean_run_from_top_to_bottom(file):
    notebook = nbformat.read(file, as_version=4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert file.stat().st_size < 300_000
    assert not any(cell.metadata for cell in notebook.cells)
    for output in outputs(notebook):
        assert output.output_type != "error" and output.get("name") != "stderr"
        text = output.get("text", "") + output.get("data", {}).get("text/plain", "")
        assert not re.search(r"/\w+/\w+|\d\d:\d\d:\d\d|0x[0-9a-f]{6}", text)


@pytest.mark.slow
def test_quickstart_agrees_with_statsmodels_and_needs_no_extra(tmp_path):
    code = (
        "import runpy, sys\n"
        "sys.modules.update(dict.fromkeys(['matplotlib', 'statsmodels', 'cvxopt', 'numba']))\n"
        "print(*runpy.run_path(sys.argv[1], run_name='__main__')['counts'])"
    )
    command = [sys.executable, "-c", code, ROOT / "notebooks" / "quickstart.py"]
    run = subprocess.run(command, cwd=tmp_path, env=environment(), capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    counts = np.array(run.stdout.splitlines()[-1].split(), float)
    design = sm.add_constant(np.arange(1.0, len(counts) + 1))
    glm = sm.GLM(counts, design, sm.families.Poisson()).fit()
    a = np.exp(glm.params[0])
    printed = np.array(re.findall(r"= (\S+), standard error (\S+)", run.stdout), float)
    np.testing.assert_allclose(printed[:, 0], [a, glm.params[1]], rtol=1e-6)
    np.testing.assert_allclose(printed[:, 1], glm.bse * [a, 1], rtol=1e-3)
    assert "10000 of 10000" in run.stdout
