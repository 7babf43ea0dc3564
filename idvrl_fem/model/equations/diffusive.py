"""Equations whose short waves are damped. Implicit Euler suits them."""

from idvrl_fem.model.equation import Equation, PointValues, Term
from idvrl_fem.model.spec import Number, Positive
from idvrl_fem.model.values import Coefficient
from idvrl_fem.runtime.arrays import Batch


class Burgers(Equation, name="burgers"):
    """u_t + u u_x = viscosity · u_xx. Keep the step below 2 · viscosity / u²."""

    dimensions = (1,)
    viscosity: Coefficient = 0.1

    def terms(self) -> list[Term]:
        return [Term("rate"), Term("diffusion", self.viscosity)]

    def source(self, at: PointValues) -> dict[str, Batch]:
        return {"u": -at.value() * at.derivative()}


class Nagumo(Equation, name="nagumo"):
    """u_t = diffusivity · Δu + u (1 − u)(u − threshold). Fronts advance if threshold < 1/2."""

    diffusivity: Coefficient = 1.0
    threshold: Number = -0.5

    def terms(self) -> list[Term]:
        return [Term("rate"), Term("diffusion", self.diffusivity)]

    def source(self, at: PointValues) -> dict[str, Batch]:
        u = at.value()
        return {"u": u * (1 - u) * (u - self.threshold)}


class AllenCahn(Equation, name="allen_cahn"):
    """u_t = diffusivity · Δu + u − u³. The mesh must resolve fronts of width √(2 diffusivity)."""

    diffusivity: Coefficient = 0.01

    def terms(self) -> list[Term]:
        return [Term("rate"), Term("diffusion", self.diffusivity)]

    def source(self, at: PointValues) -> dict[str, Batch]:
        u = at.value()
        return {"u": u * (1 - u * u)}


class KuramotoSivashinsky(Equation, name="kuramoto_sivashinsky"):
    """u_t + u u_x + u_xx + viscosity · u_xxxx = 0, with w = u_xx. Chaotic on a ring of 22."""

    fields = ("u", "w")
    dimensions = (1,)
    scheme = "midpoint"
    viscosity: Positive = 1.0

    def terms(self) -> list[Term]:
        return [
            Term("rate"),
            Term("value", of="w"),
            Term("diffusion", -self.viscosity, of="w"),
            Term("value", row="w"),
            Term("diffusion", row="w", of="u"),
        ]

    def flux(self, at: PointValues) -> dict[str, list[Batch]]:
        return {"u": [0.5 * at.value() ** 2]}
