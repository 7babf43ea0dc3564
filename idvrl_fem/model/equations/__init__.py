"""The built-in equations. Importing them makes their `type` known to problem files."""

from idvrl_fem.model.equations.diffusive import (
    AllenCahn,
    Burgers,
    KuramotoSivashinsky,
    Nagumo,
)
from idvrl_fem.model.equations.flow import NavierStokes
from idvrl_fem.model.equations.transport import Heat, System
from idvrl_fem.model.equations.waves import Beam, KortewegDeVries, Schrodinger, Wave

__all__ = [
    "AllenCahn",
    "Beam",
    "Burgers",
    "Heat",
    "KortewegDeVries",
    "KuramotoSivashinsky",
    "Nagumo",
    "NavierStokes",
    "Schrodinger",
    "System",
    "Wave",
]
