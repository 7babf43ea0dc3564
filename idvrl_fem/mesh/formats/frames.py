"""Local systems of coordinates, with angles in degrees."""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.errors import InputError


@dataclass(frozen=True)
class Frame:
    """The rows of `axes` are its x, y and z."""

    origin: Floats = field(default_factory=lambda: np.zeros(3))
    axes: Floats = field(default_factory=lambda: np.eye(3))

    @classmethod
    def along(cls, origin: Floats, x: Floats, z: Floats) -> "Frame":
        """`x` need not be at right angles to `z`."""
        axes = np.array([np.cross(np.cross(z, x), z), np.cross(z, x), z])
        lengths = np.linalg.norm(axes, axis=1, keepdims=True)
        if not (lengths > 0).all():
            raise InputError("the points that define a system of coordinates lie on one line")
        return cls(origin, axes / lengths)

    def turned(self, start: Floats, end: Floats, angle: float) -> "Frame":
        """About the line from `start` to `end`."""
        axis = (end - start) / (np.linalg.norm(end - start) or 1.0)
        turn = Rotation.from_rotvec(angle * axis, degrees=True)
        return Frame(start + turn.apply(self.origin - start), turn.apply(self.axes))

    def place(self, local: Floats) -> Floats:
        return self.origin + local @ self.axes


def from_cylindrical(radius: Floats, angle: Floats, height: Floats) -> Floats:
    angle = np.radians(angle)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])


def from_spherical(radius: Floats, longitude: Floats, latitude: Floats) -> Floats:
    latitude = np.radians(latitude)
    return from_cylindrical(radius * np.cos(latitude), longitude, radius * np.sin(latitude))
