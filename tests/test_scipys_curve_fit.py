"""The installed SciPy's own tests of `curve_fit`, with ours in its place."""

import pytest
import scipy.optimize

import jaxnewton as jn

theirs = pytest.importorskip("scipy.optimize.tests.test_minpack")

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:The model cannot be compiled"),
    pytest.mark.usefixtures("quick_compilation"),
]

# docs/migration.md gives the reason for each.
ABOUT_MINPACK = ["test_gh4555", "test_gh4555b"]


@pytest.fixture(autouse=True)
def ours_in_its_place(monkeypatch, request):
    if request.node.originalname in ABOUT_MINPACK:
        pytest.skip("It is about MINPACK's internals.")
    monkeypatch.setattr(theirs, "curve_fit", jn.curve_fit)
    monkeypatch.setattr(scipy.optimize, "curve_fit", jn.curve_fit)


class TestCurveFit(theirs.TestCurveFit):
    pass
