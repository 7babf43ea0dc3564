"""Speed a viscous flow up, slow it down, and speed it up again."""

from idvrl_fem import (
    Actuator,
    Burgers,
    Dirichlet,
    Problem,
    Target,
    Training,
    box,
    run_from_command_line,
)

POINTS, STEP = 64, 0.01
# The paper's κ = 100 for each grid point and step, as a density in space and time.
WEIGHT = 100 * (POINTS - 1) / STEP
SPOTS = {"upstream": (0.2, 2.0), "centre": (0.5, 1.0), "downstream": (0.8, 2.0)}

problem = Problem(
    name="burgers1d",
    mesh=box(size=[1.0], points=POINTS),
    equation=Burgers(viscosity=0.1),
    duration=1.0,
    time_step=STEP,
    boundaries=[Dirichlet(on="boundary", value=1.0)],
    actuators=[Actuator(center=x, width=0.1) for x in (0.2, 0.3, 0.5, 0.7, 0.8)],
    targets=[
        Target(name=name, lower=x - 0.02, upper=x + 0.02, value=value, weight=WEIGHT)
        for name, (x, value) in SPOTS.items()
    ],
    training=Training(rollouts=100),
    fits_any_mesh=True,
)

if __name__ == "__main__":
    run_from_command_line(problem)
