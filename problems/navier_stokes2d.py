"""Calm the vortex street behind a cylinder at Reynolds number 100."""

from idvrl_fem import (
    Actuator,
    Dirichlet,
    NavierStokes,
    Noise,
    Problem,
    Sensors,
    Start,
    Target,
    Training,
    read_mesh,
    run_from_command_line,
)

INFLOW = "6 * y * (0.41 - y) / 0.41^2"

problem = Problem(
    name="navier_stokes2d",
    mesh=read_mesh("cylinder_channel"),
    equation=NavierStokes(viscosity=0.001),
    duration=1.6,
    time_step=0.004,
    boundaries=[
        Dirichlet(on=["inlet", "walls", "cylinder"], value=0.0),
        Dirichlet(on="inlet", field="u", value=INFLOW),
    ],
    start=Start(value={"u": INFLOW}, warm_up=10.0),
    noise=Noise(rho=1e5),
    actuators=[Actuator(field="v", center=(x, 0.2), width=0.05) for x in (0.32, 0.44, 0.56)],
    targets=[
        Target(name="wake", field="v", lower=(0.4, 0.05), upper=(1.2, 0.36), value=0, weight=10)
    ],
    sensors=Sensors(points=[(x, y) for x in (0.3, 0.38, 0.46, 0.54, 0.62) for y in (0.16, 0.24)]),
    # Each iteration takes seconds, and later ones gain little.
    training=Training(iterations=25, rollouts=32),
)

if __name__ == "__main__":
    run_from_command_line(problem)
