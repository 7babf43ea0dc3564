"""Stop a voltage front before it reaches the end of an axon."""

from idvrl_fem import Actuator, Nagumo, Problem, Start, Target, Training, box, run_from_command_line

LENGTH, POINTS, STEP = 5.0, 64, 0.01
# The paper's κ = 0.001 for each grid point and step, as a density in space and time.
WEIGHT = 1e-3 * (POINTS - 1) / LENGTH / STEP

problem = Problem(
    name="nagumo1d",
    mesh=box(size=[LENGTH], points=POINTS),
    equation=Nagumo(diffusivity=1.0, threshold=-0.5),
    duration=3.5,
    time_step=STEP,
    start=Start(value="1 / (1 + exp(-(2 - x) / sqrt(2)))"),
    actuators=[Actuator(center=x * LENGTH, width=0.1 * LENGTH) for x in (0.7, 0.8, 0.9)],
    targets=[Target(name="end", lower=0.7 * LENGTH, upper=0.99 * LENGTH, value=0, weight=WEIGHT)],
    training=Training(rollouts=50, time_input=True),
    fits_any_mesh=True,
)

if __name__ == "__main__":
    run_from_command_line(problem)
