"""Cut a cylinder's drag with two jets, as Rabault and others did (J. Fluid Mech. 865, 2019)."""

import numpy as np

import idvrl_fem as iv

INFLOW = "6 * y * (0.41 - y) / 0.41^2"
# The radial speed, over the radius. What one jet blows, the other sucks.
JET = "flow * sign(y - 0.2) * 9 / 0.05^2 * cos(18 * asin((x - 0.2) / 0.05))"
NEAR = "exp((0.05 - hypot(x - 0.2, y - 0.2)) / 0.05)"
BODY = ["cylinder", "jets"]

ANGLES = np.radians(np.arange(0, 360, 10))
RINGS = [(0.2 + r * np.cos(it), 0.2 + r * np.sin(it)) for r in (0.07, 0.1) for it in ANGLES]
WAKE = [(x, y) for x in np.linspace(0.325, 0.65, 9) for y in np.linspace(0.05, 0.35, 7)]
BESIDE = [(x, y) for x in (0.15, 0.2, 0.25, 0.3) for y in (0.05, 0.08, 0.32, 0.35)]

problem = iv.Problem(
    name="cylinder_jets",
    mesh=iv.read_mesh("cylinder_jets"),
    equation=iv.NavierStokes(viscosity=0.001),
    duration=3.0,
    time_step=0.025 / 12,
    boundaries=[
        iv.Dirichlet(on="jets", field="u", value=f"{JET} * (x - 0.2)"),
        iv.Dirichlet(on="jets", field="v", value=f"{JET} * (y - 0.2)"),
        iv.Dirichlet(on=["inlet", "walls", "cylinder"], value=0.0),
        iv.Dirichlet(on="inlet", field="u", value=INFLOW),
    ],
    start=iv.Start(
        value={"u": f"{INFLOW} * (1 - {NEAR})", "v": f"{NEAR} * (1 - {NEAR})"}, warm_up=8.0
    ),
    noise=iv.Noise(rho=np.inf),
    actuators=[iv.Actuator(name="flow", min=-0.01, max=0.01, price=10.0)],
    # No control brings the drag below that of the steady flow, 2.93.
    targets=[
        iv.Target(name="drag", measure="force", field="u", boundary=BODY, scale=20, value=2.9),
        iv.Target(
            name="lift", measure="force", field="v", boundary=BODY, scale=20, value=0, weight=0.05
        ),
    ],
    sensors=iv.Sensors(fields="p", points=[*RINGS, *WAKE, *BESIDE]),
    control=iv.Control(period=0.025, lag=0.005),
    training=iv.Training(iterations=8, rollouts=32),
)

if __name__ == "__main__":
    iv.run_from_command_line(problem)
