"""Equations that carry waves. They use the midpoint rule, since implicit Euler damps waves."""

from idvrl_fem.model.algebra import combined
from idvrl_fem.model.conditions import Dirichlet
from idvrl_fem.model.equation import Equation, PointValues, Term
from idvrl_fem.model.spec import Names, NotNegative, Number, Positive
from idvrl_fem.model.values import Coefficient
from idvrl_fem.runtime.arrays import Batch


class Wave(Equation, name="wave"):
    """density · u_tt + damping · u_t = ∇·(stiffness ∇u) + force, with the velocity v = u_t.

    The forces are balanced in u's own row, so that conditions and actuators all name u.
    """

    fields = ("u", "v")
    forced_fields = ("u",)
    scheme = "midpoint"
    stiffness: Coefficient = 1.0
    density: Coefficient = 1.0
    damping: Coefficient = 0.0
    force: Coefficient = 0.0

    def terms(self) -> list[Term]:
        return [
            Term("rate", self.density, of="v"),
            Term("value", self.damping, of="v"),
            Term("diffusion", self.stiffness),
            Term("rate", row="v", of="u"),
            Term("value", -1.0, row="v"),
        ]

    def formulas(self) -> dict[str, Coefficient]:
        return {"u": self.force}


class KortewegDeVries(Equation, name="kdv"):
    """u_t + 6 u u_x + u_xxx = viscosity · u_xx, with w = u_xx, on a periodic interval.

    Its soliton is (c/2) sech²(√c (x − c t)/2).
    """

    fields = ("u", "w")
    dimensions = (1,)
    scheme = "midpoint"
    viscosity: NotNegative = 0.0

    def terms(self) -> list[Term]:
        return [
            Term("rate"),
            Term("derivative", of="w"),
            Term("diffusion", self.viscosity),
            Term("value", row="w"),
            Term("diffusion", row="w", of="u"),
        ]

    def flux(self, at: PointValues) -> dict[str, list[Batch]]:
        return {"u": [3 * at.value() ** 2]}


class Schrodinger(Equation, name="schrodinger"):
    """i ψ_t + Δψ/2 + focusing · |ψ|² ψ = potential · ψ, with ψ = re + i im.

    With a potential of 1/2, the bright soliton sech(x) stands still, phase included.
    """

    fields = ("re", "im")
    scheme = "midpoint"
    shown_name = "modulus"
    focusing: Number = 1.0
    potential: Coefficient = 0.0

    def terms(self) -> list[Term]:
        return [
            Term("rate", row="re"),
            Term("diffusion", -0.5, row="re", of="im"),
            Term("value", combined("-V", V=self.potential), row="re", of="im"),
            Term("rate", row="im"),
            Term("diffusion", 0.5, row="im", of="re"),
            Term("value", self.potential, row="im", of="re"),
        ]

    def source(self, at: PointValues) -> dict[str, Batch]:
        re, im = at.value("re"), at.value("im")
        turning = self.focusing * (re * re + im * im)
        return {"re": -turning * im, "im": turning * re}

    def shown(self, at: PointValues) -> Batch:
        return (at.value("re") ** 2 + at.value("im") ** 2) ** 0.5


class Beam(Equation, name="beam"):
    """Euler-Bernoulli: density · y_tt + damping · y_t + stiffness · y_xxxx = 0.

    The fields are the deflection y, its velocity v, and the bending moment. Forces act on v.
    `clamped`, `pinned` and `free` name the ends. An end that is not named slides without turning.
    """

    fields = ("y", "v", "moment")
    forced_fields = ("v",)
    dimensions = (1,)
    scheme = "midpoint"
    shown_name = "deflection"
    stiffness: Positive = 1.0
    density: Coefficient = 1.0
    damping: Coefficient = 0.0
    clamped: Names = ()
    pinned: Names = ()
    free: Names = ()

    def terms(self) -> list[Term]:
        return [
            Term("rate", row="y"),
            Term("value", -1.0, row="y", of="v"),
            Term("rate", self.density, row="v"),
            Term("value", self.damping, row="v"),
            Term("diffusion", -1.0, row="v", of="moment"),
            Term("value", 1 / self.stiffness, row="moment"),
            Term("diffusion", row="moment", of="y"),
        ]

    def conditions(self) -> list[Dirichlet]:
        # Zero slope and zero shear are the natural conditions of this mixed form.
        held = self.pinned + self.clamped
        ends = {"y": held, "v": held, "moment": self.pinned + self.free}
        return [Dirichlet(on=on, field=field) for field, on in ends.items() if on]
