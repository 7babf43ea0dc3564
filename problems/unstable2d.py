"""Hold a reacting plate at rest, although three of its modes grow."""

from idvrl_fem import (
    Actuator,
    Dirichlet,
    Heat,
    Noise,
    Problem,
    Start,
    Target,
    Training,
    read_mesh,
    run_from_command_line,
)

HEATERS = [(0.25, 0.25), (0.5, 0.5), (0.75, 0.3), (0.3, 0.75)]

problem = Problem(
    name="unstable2d",
    mesh=read_mesh("l_shape"),
    # A negative loss is a reaction that feeds on the field itself.
    equation=Heat(diffusivity=0.05, loss=-3.5),
    duration=3.0,
    time_step=0.05,
    boundaries=[Dirichlet(on="boundary", value=0.0)],
    start=Start(value="0.3 * sin(2 * pi * x) * sin(pi * y)"),
    noise=Noise(rho=10.0, correlation_length=0.05),
    actuators=[Actuator(center=center, width=0.1) for center in HEATERS],
    targets=[Target(name="at rest", value=0.0, weight=20.0)],
    training=Training(time_input=True),
    fits_any_mesh=True,
)

if __name__ == "__main__":
    run_from_command_line(problem)
