"""Every example in the README, the manual and the docstrings runs, and the manual is complete."""

import doctest
import importlib.util
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxnewton as jn

pytestmark = pytest.mark.usefixtures("quick_compilation")

plt.switch_backend("Agg")

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PUBLIC = {
    name: getattr(module, name) for module in (jn, jn.optax, jn.plot) for name in module.__all__
}
page_name = lambda page: page.name


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=page_name)
def test_examples_run_and_their_assertions_hold(page):
    lacks = lambda block: "import xarray" in block and not importlib.util.find_spec("xarray")
    code = "\n".join(block for block in BLOCK.findall(page.read_text()) if not lacks(block))
    assert "assert " in code
    exec(compile(code, page.name, "exec"), {})


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_example(name):
    names = {"jn": jn, "jax": jax, "jnp": jnp, "np": np}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert attempted and not failed


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / (file or page.name)
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_manual_lists_every_name_and_status():
    reference = (ROOT / "docs" / "reference.md").read_text()
    assert [name for name in PUBLIC if not re.search(rf"[`.]{name}[`(]", reference)] == []
    rows = re.findall(r"\| `(\w+)` \| (\d+) \|", (ROOT / "docs" / "statuses.md").read_text())
    assert {name: int(value) for name, value in rows} == {s.name: s.value for s in jn.Status}
