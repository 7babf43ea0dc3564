"""Schäfer and Turek's case 2D-1: steady flow past a cylinder at Reynolds number 20."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import idvrl_fem as iv
from benchmarks.tables import record
from idvrl_fem.discretize.build import discretize, space_for
from idvrl_fem.rollout.rollouts import constant, roll_out
from idvrl_fem.simulation.simulator import FieldSimulator
from meshes.make import cylinder_channel, write

DRAG, PRESSURE_DROP, VISCOSITY = 5.5795, 0.11752, 0.001
INFLOW = "1.2 * y * (0.41 - y) / 0.41^2"


def measure(mesh: iv.Mesh, engine: str) -> list[str]:
    problem = iv.Problem(
        mesh=mesh,
        equation=iv.NavierStokes(viscosity=VISCOSITY),
        duration=14.0,
        time_step=0.008,
        boundaries=[
            iv.Dirichlet(on=["inlet", "walls", "cylinder"]),
            iv.Dirichlet(on="inlet", field="u", value=INFLOW),
        ],
        start=iv.Start(value={"u": INFLOW}),
        noise=iv.Noise(rho=1e40),
        actuators=[iv.Actuator(formula=1.0)],
        targets=[iv.Target(boundary="outlet", value=0.0)],
        training=iv.Training(engine=engine),
    )
    space = space_for(problem)
    simulator = FieldSimulator(discretize(problem, space))
    roll_out(simulator, constant(np.zeros((1, 1))), 0, range(1))
    u, v, p = simulator.plant.display.nodal_values(simulator.states())[:, :, 0]

    # The force is the momentum equation's residual at the cylinder's nodes.
    at = space.quadrature
    advection = (at.values @ u) * (space.gradient(0) @ u) + (at.values @ v) * (
        space.gradient(1) @ u
    )
    residual = VISCOSITY * space.assemble("stiffness") @ u - space.assemble("derivative").T @ p
    force = -(residual + at.load(advection))[
        np.unique(space.nodes_of(mesh.facets("cylinder")))
    ].sum()
    drag = 2 * force / (0.2**2 * 0.1)
    front, back = space.probe(np.array([[0.15, 0.2], [0.25, 0.2]]), reach=1e-3)[0] @ p
    errors = drag / DRAG - 1, (front - back) / PRESSURE_DROP - 1
    if max(map(abs, errors)) > 0.01:
        raise SystemExit(
            f"{engine}: drag {drag} and pressure drop {front - back} are off by over 1%"
        )
    return [
        engine,
        f"{len(mesh.cells):,}",
        f"{drag:.4f} ({errors[0]:+.2%})",
        f"{front - back:.5f} ({errors[1]:+.2%})",
    ]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        write(partial(cylinder_channel, fineness=2.0, length=2.2), Path(scratch, "channel.msh"))
        channel = iv.read_mesh(Path(scratch, "channel.msh"))
    header = ["engine", "triangles", f"drag ({DRAG})", f"pressure drop ({PRESSURE_DROP})"]
    record("schaefer_turek", header, (measure(channel, name) for name in ("firedrake", "skfem")))
