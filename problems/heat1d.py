"""Hold three spots of a rod at set temperatures."""

from idvrl_fem import (
    Actuator,
    Dirichlet,
    Heat,
    Problem,
    Target,
    Training,
    box,
    run_from_command_line,
)

POINTS, STEP = 64, 0.01
# The paper's κ = 100 for each grid point and step, as a density in space and time.
WEIGHT = 100 * (POINTS - 1) / STEP
SPOTS = {"left": (0.2, 1.0), "centre": (0.5, 0.5), "right": (0.8, 1.0)}

problem = Problem(
    name="heat1d",
    mesh=box(size=[1.0], points=POINTS),
    equation=Heat(diffusivity=1.0),
    duration=1.0,
    time_step=STEP,
    boundaries=[Dirichlet(on="boundary", value=0.0)],
    actuators=[Actuator(name=name, center=x, width=0.1) for name, (x, _) in SPOTS.items()],
    targets=[
        Target(name=name, lower=x - 0.02, upper=x + 0.02, value=value, weight=WEIGHT)
        for name, (x, value) in SPOTS.items()
    ],
    training=Training(rollouts=100),
    fits_any_mesh=True,
)

if __name__ == "__main__":
    run_from_command_line(problem)
