"""Damp a soliton that runs round a ring-shaped channel."""

from idvrl_fem import (
    Actuator,
    KortewegDeVries,
    Noise,
    Periodic,
    Problem,
    Start,
    Target,
    Training,
    box,
    run_from_command_line,
)

LENGTH = 20.0

problem = Problem(
    name="kdv1d",
    mesh=box(size=[LENGTH], points=129),
    equation=KortewegDeVries(),
    duration=5.0,
    time_step=0.02,
    boundaries=[Periodic()],
    start=Start(value="1 / cosh((x - 5) / sqrt(2))^2"),
    noise=Noise(rho=2000.0, correlation_length=0.5),
    actuators=[Actuator(center=(k + 0.5) * LENGTH / 8, width=1.0) for k in range(8)],
    targets=[Target(name="calm surface", value=0.0, weight=5.0)],
    training=Training(rollouts=32),
    fits_any_mesh=True,
)

if __name__ == "__main__":
    run_from_command_line(problem)
