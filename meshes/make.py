"""Make the example meshes: `python meshes/make.py`. Needs `pip install gmsh`."""

import math
from collections.abc import Callable
from pathlib import Path

import gmsh

occ = gmsh.model.occ
Test = Callable[[float, float, float], bool]


def name_groups(dimension: int, tests: dict[str, Test]) -> None:
    """Put each entity into the first group whose test accepts its centre of mass."""
    occ.synchronize()
    members: dict[str, list[int]] = {name: [] for name in tests}
    for _, tag in gmsh.model.getEntities(dimension):
        centre = occ.getCenterOfMass(dimension, tag)
        if name := next((name for name, test in tests.items() if test(*centre)), None):
            members[name].append(tag)
    for name, tags in members.items():
        gmsh.model.addPhysicalGroup(dimension, tags, name=name)


def near(value: float, wanted: float) -> bool:
    return abs(value - wanted) < 1e-6


def anywhere(x: float, y: float, z: float) -> bool:
    return True


def l_shape() -> float:
    occ.cut([(2, occ.addRectangle(0, 0, 0, 1, 1))], [(2, occ.addRectangle(0.65, 0.65, 0, 1, 1))])
    name_groups(1, {"notch": lambda x, y, z: min(x, y) > 0.6, "rim": anywhere})
    name_groups(2, {"plate": anywhere})
    return 0.033


def plate_with_holes() -> float:
    """In millimetres."""
    holes = [(2, occ.addDisk(x, y, 0, 18, 18)) for x in (60, 240) for y in (45, 195)]
    occ.cut([(2, occ.addRectangle(0, 0, 0, 300, 240))], holes)
    name_groups(1, {"holes": lambda x, y, z: 1 < x < 299 and 1 < y < 239, "rim": anywhere})
    name_groups(2, {"plate": anywhere})
    return 9.0


def disc() -> float:
    occ.addDisk(0, 0, 0, 1, 1)
    name_groups(1, {"rim": anywhere})
    name_groups(2, {"plate": anywhere})
    return 0.06


def two_materials() -> float:
    left, right = (occ.addRectangle(x, 0, 0, 0.1, 0.1) for x in (0, 0.1))
    occ.fragment([(2, left)], [(2, right)])
    sides: dict[str, Test] = {
        "left": lambda x, y, z: near(x, 0),
        "right": lambda x, y, z: near(x, 0.2),
        "walls": lambda x, y, z: not near(x, 0.1),
    }
    name_groups(1, sides)
    name_groups(2, {"steel": lambda x, y, z: x < 0.1, "copper": anywhere})
    return 0.006


def bracket() -> float:
    foot, upright = occ.addBox(0, 0, 0, 0.08, 0.04, 0.012), occ.addBox(0, 0, 0, 0.012, 0.04, 0.06)
    body, _ = occ.fuse([(3, foot)], [(3, upright)])
    occ.cut(body, [(3, occ.addCylinder(0.055, 0.02, -1, 0, 0, 2, 0.009))])
    faces: dict[str, Test] = {
        "toe": lambda x, y, z: near(x, 0.08),
        "top": lambda x, y, z: near(z, 0.06),
        "back": lambda x, y, z: near(x, 0),
        "air": anywhere,
    }
    name_groups(2, faces)
    name_groups(3, {"aluminium": anywhere})
    return 0.005


def dome() -> float:
    ball = occ.addSphere(0, 0, 0, 1, angle1=0)
    occ.remove([(3, ball)])
    occ.remove([face for face in occ.getEntities(2) if near(occ.getCenterOfMass(*face)[2], 0)])
    name_groups(1, {"rim": lambda x, y, z: near(z, 0) and math.hypot(x, y) < 0.1})
    name_groups(2, {"shell": anywhere})
    return 0.09


def cylinder_channel(fineness: float = 1.0, length: float = 1.3) -> float:
    """Schäfer and Turek's channel. Theirs is 2.2 long; the control task needs less."""
    channel, cylinder = (
        occ.addRectangle(0, 0, 0, length, 0.41),
        occ.addDisk(0.2, 0.2, 0, 0.05, 0.05),
    )
    occ.cut([(2, channel)], [(2, cylinder)])
    sides: dict[str, Test] = {
        "inlet": lambda x, y, z: near(x, 0),
        "outlet": lambda x, y, z: near(x, length),
        "cylinder": lambda x, y, z: near(x, 0.2),
        "walls": anywhere,
    }
    name_groups(1, sides)
    name_groups(2, {"fluid": anywhere})
    gmsh.model.mesh.setSizeCallback(
        lambda dimension, tag, x, y, z, size: (
            min(0.016 + 0.2 * (math.hypot(x - 0.2, y - 0.2) - 0.05), 0.045) / fineness
        )
    )
    return 1.0


def cylinder_jets() -> float:
    """The whole channel, with two slots of 10° on the cylinder. The near wake sets the lift."""
    angles = [math.radians(it) for it in (0, 85, 95, 180, 265, 275)]
    rim = [occ.addPoint(0.2 + 0.05 * math.cos(it), 0.2 + 0.05 * math.sin(it), 0) for it in angles]
    channel, _ = occ.cut(
        [(2, occ.addRectangle(0, 0, 0, 2.2, 0.41))], [(2, occ.addDisk(0.2, 0.2, 0, 0.05, 0.05))]
    )
    occ.fragment(channel, [(0, it) for it in rim])
    sides: dict[str, Test] = {
        "inlet": lambda x, y, z: near(x, 0),
        "outlet": lambda x, y, z: near(x, 2.2),
        "jets": lambda x, y, z: near(x, 0.2),
        "cylinder": lambda x, y, z: x < 0.3,
        "walls": anywhere,
    }
    name_groups(1, sides)
    name_groups(2, {"fluid": anywhere})

    def size(dimension: int, tag: int, x: float, y: float, z: float, usual: float) -> float:
        wake = 0.017 * (1 + 7 * max(x - 0.42, 0) + 8 * max(0.15 - x, 0) + 2 * abs(y - 0.2))
        return min(0.0087 + 0.25 * (math.hypot(x - 0.2, y - 0.2) - 0.05), wake)

    gmsh.model.mesh.setSizeCallback(size)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    return 1.0


def write(geometry: Callable[[], float], path: Path) -> None:
    """Mesh what `geometry` builds, with the cell size that it returns."""
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        size = geometry()
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.model.mesh.generate(gmsh.model.getDimension())
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


if __name__ == "__main__":
    solids = l_shape, plate_with_holes, disc, two_materials, bracket, dome
    for shape in (*solids, cylinder_channel, cylinder_jets):
        write(shape, Path(__file__).with_name(shape.__name__ + ".msh"))
