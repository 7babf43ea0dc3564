"""Damp a cantilever that is released from a bend."""

from idvrl_fem import (
    Actuator,
    Beam,
    Noise,
    Problem,
    Sensors,
    Start,
    Target,
    Training,
    box,
    run_from_command_line,
)

problem = Problem(
    name="beam1d",
    mesh=box(size=[1.0], points=33),
    equation=Beam(clamped="xmin", free="xmax"),
    duration=4.0,
    time_step=0.02,
    start=Start(value={"y": "0.05 * x^2 * (3 - x)"}),
    noise=Noise(rho=2000.0, correlation_length=0.05),
    actuators=[Actuator(center=x, width=0.08) for x in (0.5, 0.9)],
    targets=[Target(name="straight", field="y", value=0.0, weight=200.0)],
    sensors=Sensors(lattice=9),
    training=Training(rollouts=64),
    fits_any_mesh=True,
)

if __name__ == "__main__":
    run_from_command_line(problem)
