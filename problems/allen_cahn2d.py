"""Swap the two phases in the arms of an L-shaped plate, under coloured noise."""

from idvrl_fem import (
    Actuator,
    AllenCahn,
    Noise,
    Problem,
    Start,
    Target,
    Training,
    read_mesh,
    run_from_command_line,
)

HEATERS = [(0.85, 0.15), (0.85, 0.5), (0.5, 0.15), (0.15, 0.85), (0.5, 0.85), (0.15, 0.5)]

problem = Problem(
    name="allen_cahn2d",
    mesh=read_mesh("l_shape"),
    equation=AllenCahn(diffusivity=0.002),
    duration=5.0,
    time_step=0.05,
    start=Start(value="tanh((y - x) / 0.09)"),
    noise=Noise(rho=200.0, correlation_length=0.06),
    actuators=[Actuator(center=center, width=0.15) for center in HEATERS],
    targets=[
        Target(name="right arm", lower=(0.65, 0.05), upper=(0.95, 0.55), value=1.0, weight=20.0),
        Target(name="upper arm", lower=(0.05, 0.65), upper=(0.55, 0.95), value=-1.0, weight=20.0),
    ],
    training=Training(rollouts=32),
    fits_any_mesh=True,
)

if __name__ == "__main__":
    run_from_command_line(problem)
