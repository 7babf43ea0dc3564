"""The names of a run folder's files."""

from pathlib import Path

RECORD = "run.json"
SUMMARY = "summary.json"
MESH = "mesh.safetensors"
POLICY = "policy.safetensors"
CHECKPOINT = "checkpoint.safetensors"
DECISIONS = "decisions.txt"
FIELDS = "fields.safetensors"
SCENE = "scene.safetensors"
SERIES = "fields.pvd"
SERIES_FRAMES = "paraview"
REPORT = "report.html"
CURVE_TABLE, CONTROL_TABLE, TARGET_TABLE = "learning_curve.csv", "controls.csv", "targets.csv"
CURVE_CHART, CONTROL_CHART, PROFILE_CHART = "learning_curve.png", "controls.png", "profile.png"
COURSE_TABLE, COURSE_CHART, RANGE_CHART = "errors.csv", "errors.png", "ranges.png"
PLACE_CHART, STEP_CHART = "places.png", "steps.png"
LOG_TABLE = "log.csv"
FITTED, FITTED_MESH, FIT_TABLE, FIT_CHART = "fitted.toml", "fitted.msh", "fit.csv", "fit.png"
READING_TABLE, READING_CHART = "readings.csv", "readings.png"
PICTURE, ANIMATION = "field.png", "field.gif"

CHECKSUMS = "checksums.json"
# Where a job builds its results, and where they wait once they are whole.
ASIDE, READY = ".next", ".ready"

STATE = (MESH, RECORD, CHECKPOINT, DECISIONS, POLICY)
OWN_FORMATS = (*STATE, FIELDS, SCENE, CHECKSUMS, SUMMARY)
OF_RUNS = (
    *(SERIES, REPORT, CURVE_TABLE, CONTROL_TABLE, TARGET_TABLE, COURSE_TABLE, CURVE_CHART),
    *(CONTROL_CHART, PROFILE_CHART, PICTURE, ANIMATION, COURSE_CHART, RANGE_CHART, PLACE_CHART),
)
MARKERS = {kind: f"{SERIES_FRAMES}/{kind}s.vtu" for kind in ("actuator", "sensor", "target")}
OTHER_FORMATS = (
    *(*OF_RUNS, STEP_CHART, READING_TABLE, READING_CHART, LOG_TABLE, *MARKERS.values()),
    *(FITTED, FITTED_MESH, FIT_TABLE, FIT_CHART),
)


def file_in(run: Path, name: str) -> Path:
    """Results that are whole count, also if they have not all been moved in yet."""
    ready = run / READY
    return (
        ready / name if (ready / name).exists() or (ready / f".no-{name}").exists() else run / name
    )
