"""Hold five patches of a plate at set temperatures."""

from idvrl_fem import (
    Actuator,
    Dirichlet,
    Heat,
    Problem,
    Start,
    Target,
    Training,
    box,
    run_from_command_line,
)

SIDE, POINTS, STEP = 0.25, 32, 0.02
# κ = 1000 for each grid point and step, as a density in space and time.
WEIGHT = 1000 * ((POINTS - 1) / SIDE) ** 2 / STEP
PATCHES = {
    "centre": (0.5, 0.5, 0.5),
    "left": (0.2, 0.5, 1.0),
    "right": (0.8, 0.5, 1.0),
    "bottom": (0.5, 0.2, 1.0),
    "top": (0.5, 0.8, 1.0),
}

problem = Problem(
    name="heat2d",
    mesh=box(size=[SIDE, SIDE], points=POINTS),
    equation=Heat(diffusivity=1.0),
    duration=1.0,
    time_step=STEP,
    boundaries=[Dirichlet(on="boundary", value=0.0)],
    start=Start(noise=0.1),
    actuators=[
        Actuator(name=name, center=(x * SIDE, y * SIDE), width=0.1 * SIDE)
        for name, (x, y, _) in PATCHES.items()
    ],
    targets=[
        Target(
            name=name,
            lower=((x - 0.02) * SIDE, (y - 0.02) * SIDE),
            upper=((x + 0.02) * SIDE, (y + 0.02) * SIDE),
            value=value,
            weight=WEIGHT,
        )
        for name, (x, y, value) in PATCHES.items()
    ],
    training=Training(rollouts=50),
    fits_any_mesh=True,
)

if __name__ == "__main__":
    run_from_command_line(problem)
