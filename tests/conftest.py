import gc
import importlib.util
import os

import pytest
from hypothesis import HealthCheck, settings

if "PYTEST_XDIST_WORKER" in os.environ:  # Each worker has one core.
    os.environ["OMP_NUM_THREADS"] = "1"
# On the tests' meshes, optimising Firedrake's own C takes far longer than running it.
os.environ.setdefault("PYOP2_CFLAGS", "-O0")
os.environ.setdefault("LOOPY_NO_CACHE", "1")  # Firedrake keeps the results itself.
gc.set_threshold(100_000)  # Compilers make many objects, and each full sweep also meets torch's.

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=5000,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


LIBRARIES = [pytest.param(it, marks=getattr(pytest.mark, it)) for it in ("firedrake", "dolfinx")]


def pytest_collection_modifyitems(items):
    """Where one library is required, the other's tests are run in an environment of their own."""
    others = [it for it in ("firedrake", "dolfinx") if not _is_required(it)]
    if len(others) == 1:
        items[:] = [it for it in items if not it.get_closest_marker(others[0])]


def _is_required(library):
    return bool(os.environ.get(f"IDVRL_REQUIRE_{library.upper()}"))


def pytest_runtest_setup(item):
    for library in ("firedrake", "dolfinx"):
        if item.get_closest_marker(library) and not importlib.util.find_spec(library):
            if _is_required(library):
                pytest.fail(f"{library} is required here, and is not installed")
            pytest.skip(f"{library} is not installed")


@pytest.fixture
def gmsh():
    try:
        import gmsh
    except (ImportError, OSError):
        pytest.skip("Gmsh is not installed, or lacks its system libraries")
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield gmsh
    gmsh.finalize()


@pytest.fixture
def forms():
    """It imports Firedrake, which is slow, and may be absent."""
    return importlib.import_module("tests.ufl_models")


@pytest.fixture(params=LIBRARIES)
def kit(request):
    return getattr(importlib.import_module("tests.scripts"), request.param.title())()


@pytest.fixture
def few_rollouts(monkeypatch):
    """Evaluation stops at an error of 3%, for tests that need no precise objective."""
    for name in ("_PRECISION", "_PRECISION_BESIDE_OPTIMUM"):
        monkeypatch.setattr(f"idvrl_fem.evaluation.rollouts.{name}", 0.03)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
