import ast
import graphlib
import re
from functools import cache

import pytest

import idvrl_fem
from tests.helpers import ROOT

PACKAGE = ROOT / "idvrl_fem"
# The manual's table gives the order.
LAYERS = re.findall(r"(?m)^\| `(\w+)` \|", (ROOT / "docs/architecture.md").read_text("utf-8"))
CONTINUOUS = ("mesh", "model", "spaces", "discretize", "forms")
PLANTS = (*CONTINUOUS, "plant", "simulation", "optimum")
UNKNOWN_TO = {
    "plant": CONTINUOUS,
    "simulation": CONTINUOUS,
    "optimum": CONTINUOUS,
    "rollout": PLANTS,
    "policy": PLANTS,
    "learning": PLANTS,
    "evaluation": CONTINUOUS,
}


@cache
def imports():
    """Each module, with all that it imports: also within functions, and for types alone."""
    found = {}
    for path in PACKAGE.glob("*/**/*.py"):
        name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        found[name] = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                found[name] |= {f"{node.module}.{alias.name}" for alias in node.names}
            elif isinstance(node, ast.Import):
                found[name] |= {alias.name for alias in node.names}
    return {
        name: {it if it in found else it.rpartition(".")[0] or it for it in used}
        for name, used in found.items()
    }


def test_the_manual_lists_every_package_and_each_has_tests():
    assert sorted(LAYERS) == sorted(it.parent.name for it in PACKAGE.glob("*/__init__.py"))
    assert [it for it in LAYERS if not any((ROOT / "tests" / it).rglob("test_*.py"))] == []
    assert [it.name for it in PACKAGE.glob("*.py")] == ["__init__.py"]


def test_imports_run_one_way():
    for name, used in imports().items():
        layer = name.split(".")[1]
        for module in (it.split(".") for it in used):
            if module[0] == "idvrl_fem" and module[1:]:
                assert LAYERS.index(module[1]) <= LAYERS.index(layer), (name, module)
                assert module[1] not in UNKNOWN_TO.get(layer, ()), (name, module)
            if module[0] in (
                "firedrake",
                "skfem",
                "ufl",
                "irksome",
                "pyop2",
                "dolfinx",
                "basix",
                "ffcx",
            ):
                assert layer in ("spaces", "forms"), (name, module)
            assert module[0] != "pickle"


def test_no_imports_go_round_in_a_circle():
    graphlib.TopologicalSorter(imports()).prepare()
    closed = imports() | {"idvrl_fem.model.checks": {"idvrl_fem.model.problem"}}
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(closed).prepare()


def test_a_simulator_is_asked_only_through_its_protocols():
    for path in PACKAGE.rglob("*.py"):
        if path.name != "black_box.py":  # It names what a user's simulator lacks.
            assert not re.search(r"(get|has)attr\([\w.]*simulator", path.read_text("utf-8")), path


def test_the_public_api_is_the_documented_one():
    manual = (ROOT / "docs/python-api.md").read_text("utf-8")
    for name in idvrl_fem.__all__:
        assert f"`{name}" in manual
        assert getattr(idvrl_fem, name).__name__ == name


def test_the_version_is_the_same_everywhere():
    version = idvrl_fem.__version__
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert re.search(r"## (\S+)", (ROOT / "docs/versions.md").read_text("utf-8"))[1] == version
