"""What a run records so that it can be repeated."""

import platform
import shlex
import sys
from importlib import metadata
from pathlib import Path
from typing import Any

from idvrl_fem import __version__
from idvrl_fem.model.settings import Training

_PACKAGES = (
    "numpy",
    "scipy",
    "numba",
    "torch",
    "scikit-fem",
    "firedrake",
    "fenics-dolfinx",
    "pyvista",
)


def installed_version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def _command() -> str:
    if Path(sys.argv[0]).stem == "idvrl":
        return shlex.join(["idvrl", *sys.argv[1:]])
    return shlex.join(["python", *sys.orig_argv[1:]])


def provenance(settings: Training) -> dict[str, Any]:
    versions = {name: version for name in _PACKAGES if (version := installed_version(name))}
    return {
        "command": _command(),
        "versions": {"Python": platform.python_version(), "idvrl-fem": __version__, **versions},
        "training": settings.model_dump(mode="json"),
    }
