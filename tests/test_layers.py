"""Imports go one way, and only to JAX's public modules."""

import graphlib
import re
from pathlib import Path

import jaxnewton

LAYERS = """_status _inputs _tracing _curvature _problem _sparse _steps _certificate _methods
    _cpu _results _run _mixed _curve_fit _api"""
RANK = {name: i for i, name in enumerate([*LAYERS.split(), "optax", "plot", "__init__"])}
PACKAGE = Path(jaxnewton.__file__).parent


def test_each_layer_imports_only_those_below():
    for file in PACKAGE.rglob("*.py"):
        layer, source = file.relative_to(PACKAGE).parts[0].removesuffix(".py"), file.read_text()
        imported = re.findall(r"^\s*from jaxnewton(?:\.| import )(\w+)", source, re.MULTILINE)
        assert [name for name in imported if RANK[name] > RANK[layer]] == [], file
        assert "jax._src" not in source, file


def test_no_modules_import_each_other():
    name = lambda file: ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts)
    sources = {name(file): file.read_text() for file in PACKAGE.rglob("*.py")}
    imports = {}
    for module, source in sources.items():
        statements = re.findall(r"from (jaxnewton[\w.]*) import (\([^)]*\)|.*)", source)
        named = {
            f"{base}.{word}" for base, words in statements for word in re.findall(r"\w+", words)
        }
        by_name = re.findall(r'import_module\("([\w.]+)"', source)
        imports[module] = {*named, *by_name, *(base for base, _ in statements)} & sources.keys()
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(sources)
