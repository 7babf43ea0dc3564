"""Hold a bright soliton, whose place and phase would drift under noise."""

from idvrl_fem import (
    Actuator,
    Noise,
    Periodic,
    Problem,
    Schrodinger,
    Sensors,
    Start,
    Target,
    Training,
    box,
    run_from_command_line,
)

SOLITON = "1 / cosh(x - 10)"

problem = Problem(
    name="schrodinger1d",
    mesh=box(size=[20.0], points=129),
    equation=Schrodinger(potential=0.5),
    duration=12.0,
    time_step=0.05,
    boundaries=[Periodic()],
    start=Start(value={"re": SOLITON}),
    noise=Noise(rho=200.0, correlation_length=0.7),
    actuators=[
        Actuator(name=f"{field} at {x}", field=field, center=x, width=0.8)
        for field in ("re", "im")
        for x in (8.5, 10, 11.5)
    ],
    targets=[
        Target(name="real part", field="re", lower=7, upper=13, value=SOLITON, weight=5.0),
        Target(name="imaginary part", field="im", lower=7, upper=13, value=0.0, weight=5.0),
    ],
    sensors=Sensors(lattice=33),
    training=Training(rollouts=64),
    fits_any_mesh=True,
)

if __name__ == "__main__":
    run_from_command_line(problem)
