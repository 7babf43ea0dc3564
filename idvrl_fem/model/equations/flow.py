"""Incompressible flow."""

from idvrl_fem.model.equation import Equation, PointValues, Term
from idvrl_fem.model.spec import Positive
from idvrl_fem.runtime.arrays import Batch


class NavierStokes(Equation, name="navier_stokes"):
    """(u, v)_t + (u, v)·∇(u, v) + ∇p = viscosity · Δ(u, v), with no divergence, in 2D.

    Taylor-Hood elements. A boundary with no condition is an outflow. Keep the step below a third
    of the smallest cell divided by the largest speed.
    """

    fields = ("u", "v", "p")
    lower_order_fields = ("p",)
    dimensions = (2,)
    scheme = "midpoint"
    shown_name = "vorticity"
    viscosity: Positive

    def terms(self) -> list[Term]:
        # A trace of compressibility fixes the pressure's constant in an enclosed flow.
        terms = [Term("value", 1e-12 / self.viscosity, row="p")]
        for axis, velocity in enumerate("uv"):
            terms += [
                Term("rate", row=velocity),
                Term("diffusion", self.viscosity, row=velocity),
                Term("weak_derivative", row=velocity, of="p", axis=axis),
                Term("derivative", row="p", of=velocity, axis=axis),
            ]
        return terms

    def source(self, at: PointValues) -> dict[str, Batch]:
        u, v = at.value("u"), at.value("v")
        return {name: -(u * at.derivative(name, 0) + v * at.derivative(name, 1)) for name in "uv"}

    def shown(self, at: PointValues) -> Batch:
        return at.derivative("v", 0) - at.derivative("u", 1)
