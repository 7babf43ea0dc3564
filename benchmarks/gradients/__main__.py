"""CPU time to come within 5% of the best known objective: ours, and that of gradients in JAX.

python -m benchmarks.gradients [--core N] [TASK ...]. It keeps to one core.
"""

import argparse
import os

parser = argparse.ArgumentParser()
parser.add_argument("--core", type=int, default=0)
parser.add_argument("tasks", nargs="*")
asked = parser.parse_args()
# The libraries size their pools of threads as they load.
os.environ["OMP_NUM_THREADS"] = "1"
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [asked.core])

from benchmarks.gradients.race import run  # noqa: E402

run(asked.tasks)
