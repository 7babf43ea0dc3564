"""A regulator's linearised plant and controller, as files for MATLAB and python-control."""

import io

import numpy as np
from scipy.io import savemat

from idvrl_fem.runtime.arrays import Arrays
from idvrl_fem.runtime.errors import InputError

_HEADER = b"MATLAB 5.0 MAT-file, written by idvrl-fem".ljust(116)  # SciPy's has the date.


def mat_files(stored: Arrays, period: float, name: str) -> dict[str, bytes]:
    """`stored` has the arrays of the run's results."""
    if "plant.A" not in stored:
        raise InputError(
            "this run holds no linearised plant. That needs a regulator: a policy that does not "
            "see the time, on a problem that does not change in time. If the run is one, but of "
            "an earlier release, run `idvrl evaluate` and export its result"
        )
    point = {it: stored[f"point.{it}"][:, None] for it in ("u0", "y0", "r0")} | {"Ts": period}
    files = {}
    for part, file in (("plant", "plant.mat"), ("controller", f"{name}.mat")):
        matrices = {it: stored[f"{part}.{it}"] for it in "ABCD"}
        if part == "controller":
            count = len(stored["point.y0"])
            if not len(matrices["A"]):  # Not every reader takes empty matrices.
                rows, columns = matrices["D"].shape
                matrices |= {
                    "A": np.zeros((1, 1)),
                    "B": np.zeros((1, columns)),
                    "C": np.zeros((rows, 1)),
                }
            for key in "BD":
                matrices[key], matrices[f"{key}r"] = np.split(matrices[key], [count], axis=1)
        savemat(content := io.BytesIO(), matrices | point)
        files[file] = _HEADER + content.getvalue()[len(_HEADER) :]
    return files


def mat_description(name: str) -> list[str]:
    return [
        "",
        f"plant.mat and {name}.mat",
        "Both are discrete, with the period Ts. They hold for small changes from the operating",
        "point: the controls u0, the readings y0 and the set-points r0, with the ranges at their",
        "middles. The plant has the hold, the delay and all lags: x' = A x + B u, and y = C x.",
        "The controller is z' = A z + B y + Br r, and u = C z + D y + Dr r.",
        "There is no hidden minus sign, so close the loop with positive feedback.",
    ]
