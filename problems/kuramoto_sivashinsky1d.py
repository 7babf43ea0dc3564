"""Suppress the chaos of a flame front on a ring of length 22."""

from idvrl_fem import (
    Actuator,
    KuramotoSivashinsky,
    Noise,
    Periodic,
    Problem,
    Start,
    Target,
    Training,
    box,
    run_from_command_line,
)

LENGTH = 22.0

problem = Problem(
    name="kuramoto_sivashinsky1d",
    mesh=box(size=[LENGTH], points=65),
    equation=KuramotoSivashinsky(),
    duration=30.0,
    time_step=0.1,
    boundaries=[Periodic()],
    start=Start(value="cos(2 * pi * x / 22) * (1 + sin(2 * pi * x / 22))", warm_up=200.0),
    noise=Noise(rho=1000.0),
    actuators=[Actuator(center=(k + 0.5) * LENGTH / 8, width=0.8) for k in range(8)],
    targets=[Target(name="flat front", value=0.0)],
    training=Training(rollouts=64),
    fits_any_mesh=True,
)

if __name__ == "__main__":
    run_from_command_line(problem)
