"""Heat a rod through its two ends, under noise there and inside."""

from idvrl_fem import Actuator, Heat, Problem, Target, Training, box, run_from_command_line

POINTS, STEP = 64, 0.01
# The paper's κ = 0.001 for each grid point and step, as a density in space and time.
WEIGHT = 1e-3 * (POINTS - 1) / STEP

problem = Problem(
    name="heat1d_boundary",
    mesh=box(size=[1.0], points=POINTS),
    equation=Heat(diffusivity=1.0),
    duration=1.5,
    time_step=STEP,
    actuators=[Actuator(name="left", boundary="xmin"), Actuator(name="right", boundary="xmax")],
    # The open interval: the paper's sum leaves the two end points out.
    targets=[Target(name="inside", lower=1e-6, upper=1 - 1e-6, value=3.0, weight=WEIGHT)],
    training=Training(rollouts=200, time_input=True),
    fits_any_mesh=True,
)

if __name__ == "__main__":
    run_from_command_line(problem)
