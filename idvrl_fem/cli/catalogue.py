"""What comes with the package."""

import importlib
import pkgutil

from idvrl_fem.model.problem import Problem
from idvrl_fem.runtime.shipped import shipped_folder


def _names() -> list[str]:
    return [module.name for module in pkgutil.iter_modules([str(shipped_folder("problems"))])]


def built_in(name: str) -> Problem | None:
    return importlib.import_module(f"problems.{name}").problem if name in _names() else None


def listing() -> str:
    lines = ["Problems, for `python -m problems.NAME` or `idvrl train NAME`:"]
    lines += [
        f"  {name:24}{importlib.import_module(f'problems.{name}').__doc__}" for name in _names()
    ]
    lines.append("\nProblem files, for `idvrl train NAME`:")
    for path in sorted(shipped_folder("examples").glob("*.toml")):
        lines.append(f"  {path.stem:24}{path.read_text('utf-8').splitlines()[0].lstrip('# ')}")
    meshes = sorted(path.stem for path in shipped_folder("meshes").glob("*.msh"))
    return "\n".join([*lines, "\nMeshes, for `--mesh NAME`:", "  " + ", ".join(meshes)])
