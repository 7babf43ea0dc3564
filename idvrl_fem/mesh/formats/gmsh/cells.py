"""Gmsh's types of element."""

from idvrl_fem.runtime.errors import InputError

# For each kind of cell, Gmsh's type numbers with their node counts.
_NODE_COUNTS = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quad": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20},
    "tetra": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 137: 16},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125, 99: 32},
    "wedge": {6: 6, 13: 18, 18: 15, 90: 40, 91: 75},
    "pyramid": {7: 5, 14: 14, 19: 13, 118: 30, 119: 55},
}
_TYPES = {
    number: (kind, count)
    for kind, counts in _NODE_COUNTS.items()
    for number, count in counts.items()
}


def cell_type(number: int) -> tuple[str, int]:
    if number not in _TYPES:
        raise InputError(f"Gmsh's element type {number} is not read. Mesh with order 1 or 2")
    return _TYPES[number]
