import ast

import idvrl_fem
from tests.helpers import ROOT

LAYERS = [
    "mesh",
    "model",
    "spaces",
    "compute",
    "plant",
    "discretize",
    "forms",
    "simulation",
    "learning",
    "results",
    "export",
    "jobs",
    "workflows",
    "cli",
]
CONTINUOUS = ("mesh", "model", "spaces", "discretize", "forms")
UNKNOWN_TO = {
    "plant": CONTINUOUS,
    "simulation": CONTINUOUS,
    "learning": ("mesh", "spaces", "plant", "discretize", "forms", "simulation"),
}


def imports():
    """Each package under idvrl_fem, with each module that it imports."""
    for path in (ROOT / "idvrl_fem").glob("*/**/*.py"):
        layer = path.relative_to(ROOT).parts[1]
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield from ((layer, [*node.module.split("."), alias.name]) for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from ((layer, alias.name.split(".")) for alias in node.names)


def test_imports_run_one_way():
    for layer, module in imports():
        if module[0] == "idvrl_fem" and module[1:] and module[1] in LAYERS:
            assert LAYERS.index(module[1]) <= LAYERS.index(layer), (layer, module)
            assert module[1] not in UNKNOWN_TO.get(layer, ()), (layer, module)
        if module[0] in ("firedrake", "skfem", "ufl", "irksome", "pyop2"):
            assert layer in ("spaces", "forms"), (layer, module)
        assert module[0] != "pickle"


def test_the_public_api_is_the_documented_one():
    manual = (ROOT / "docs/python-api.md").read_text("utf-8")
    for name in set(idvrl_fem.__all__) - set(LAYERS) - {"errors"}:
        assert f"`{name}" in manual
        assert getattr(idvrl_fem, name).__name__ == name
