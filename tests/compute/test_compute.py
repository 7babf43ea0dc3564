"""Every way to take a step gives the same step."""

import importlib
import tracemalloc

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import LaplacianNd

import idvrl_fem as iv
from idvrl_fem.compute import device, host, multigrid
from idvrl_fem.compute.choose import LinearSolver
from idvrl_fem.compute.factors import Factors
from idvrl_fem.compute.ordering import Dissection
from idvrl_fem.discretize.pointwise import Adder
from idvrl_fem.discretize.polynomial import polynomials_of
from idvrl_fem.plant.parts import StepContext
from idvrl_fem.rollout.rollouts import constant, roll_out
from idvrl_fem.runtime.threads import allowed_threads, one_thread_pool
from problems.heat2d import problem as heat2d
from tests.helpers import QUICK, film, rod, settings_for, simulate, simulator_of, trainer_of

CUDA = pytest.param(
    "cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
)


@settings(max_examples=30, deadline=None)
@given(st.integers(1, 60), st.sampled_from([32, 96]), st.integers(0, 10**6))
def test_kernels_match_dense_algebra(size, width, seed):
    rng, backend = np.random.default_rng(seed), host.Host(np.float64)
    # A shuffled diagonal and wild units force pivoting and equilibration.
    plain = (
        0.1 * sparse.random_array((size, size), density=0.1, rng=rng)
        + sparse.eye_array(size).tocsr()[rng.permutation(size)]
    )
    matrix = sparse.diags_array(10 ** rng.uniform(-6, 6, size)) @ plain
    x, offset = rng.normal(size=(size, width)), rng.normal(size=size)
    out = np.ones_like(x)
    backend.operator(matrix, offset)(x, out, True)
    np.testing.assert_allclose(out, matrix @ x + offset[:, None] + 1, rtol=1e-9, atol=1e-9)
    backend.solver(Factors(matrix))(matrix @ x, out)
    np.testing.assert_allclose(out, x, atol=1e-8)


def test_a_huge_factor_lets_go_of_scipys_copies_and_can_still_serve(monkeypatch):
    matrix = sparse.csr_array(
        LaplacianNd((60, 60), boundary_conditions="dirichlet").tosparse() * -1.0
    )
    x, held = np.random.default_rng(0).normal(size=(3600, 32)), []
    for huge in (np.inf, np.inf, 0):  # The first round compiles.
        monkeypatch.setattr("idvrl_fem.compute.factors._HUGE", huge)
        solver = LinearSolver(matrix, 2, "direct")
        tracemalloc.start()
        solver.on(host.Host("f4"))
        held.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
    assert held[1] - held[2] > 10 * solver.factors.entries
    out = np.empty_like(x)
    solver.on(host.Host("f8"))(matrix @ x, out)
    np.testing.assert_allclose([out, solver.solved(matrix @ x)], [x, x], atol=1e-9)


def rollouts_of(name, place="host", threads=1, steps=20, **changes):
    problem = importlib.import_module(f"problems.{name}").problem if isinstance(name, str) else name
    training = problem.training.replace(engine="skfem", **changes)
    start = problem.start.replace(warm_up=0)
    problem = problem.replace(training=training, duration=steps * problem.time_step, start=start)
    simulator = simulate(problem, place, threads)
    controls = np.random.default_rng(0).normal(size=(40, len(simulator.gram)))
    batch = roll_out(simulator, constant(controls), 7, range(40))
    return simulator.states()[simulator.plant.dynamics.evolving], batch.noise, batch.state_costs


def assert_close(first, second, tolerance):
    for ours, theirs in zip(first, second, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=tolerance * np.abs(theirs).max(), rtol=0)


@pytest.mark.parametrize(
    "name",
    ["heat2d", "burgers1d", "nagumo1d", "heat1d_boundary", "kdv1d", "beam1d", "navier_stokes2d"],
)
def test_automatic_precision_follows_double_precision(name):
    assert_close(
        rollouts_of(name, steps=50), rollouts_of(name, steps=50, precision="float64"), 5e-4
    )


def test_single_precision_is_the_default_unless_it_is_unsafe():
    def precision(size):
        mesh, training = iv.box(size=[size] * 3, points=3), iv.Training(engine="skfem")
        return simulator_of(mesh, iv.Heat(diffusivity=size**2), 1, 1, training).backend.dtype

    assert (precision(1e-3), precision(1e-9)) == (np.float32, np.float64)


SHAPED = {
    "noise": iv.Noise(gain="where(u > 0, 1, 0.5) + t", correlation_length=0.1),
    "sensors": {"points": [0.3], "noise": 0.1},
}


@pytest.mark.parametrize("place", ["cpu", CUDA])
@pytest.mark.parametrize("name", ["heat2d", "heat1d_boundary", "schrodinger1d", "shaped"])
def test_the_torch_path_matches_numpy(place, name):
    problem = rod(**SHAPED) if name == "shaped" else name
    assert_close(
        rollouts_of(problem, place, precision="float64"),
        rollouts_of(problem, precision="float64"),
        2e-5,
    )


@pytest.mark.parametrize("place", ["cpu", CUDA])
def test_the_torch_path_solves_large_systems(place, monkeypatch):
    monkeypatch.setattr(device, "DENSE_INVERSE_SIZE", 0)
    assert_close(rollouts_of("heat2d", place, solver="multigrid"), rollouts_of("heat2d"), 5e-4)
    if place == "cuda" or torch.backends.mkl.is_available():
        assert_close(rollouts_of("heat2d", place), rollouts_of("heat2d"), 5e-5)


def test_training_on_the_torch_path_follows_training_on_numpy():
    on_torch, on_numpy = trainer_of(rod(), device="cpu"), trainer_of(rod())
    np.testing.assert_allclose(
        [on_torch.step() for _ in range(5)], [on_numpy.step() for _ in range(5)], rtol=1e-3
    )


@pytest.mark.parametrize("place", [CUDA])
def test_a_whole_run_on_the_gpu(place):
    summary = iv.train(rod(), device=place, iterations=150, **QUICK).summary
    assert summary["device"] == "cuda"
    assert summary["objective"] < 1.1 * summary["optimal_objective"]


def test_threads_change_nothing(monkeypatch):
    monkeypatch.setattr(host, "_WORK_FOR_THREADS", 0)
    assert_close(rollouts_of("heat2d", threads=2), rollouts_of("heat2d"), 0)


@pytest.mark.parametrize(("width", "threads"), [(8, 1), (800, 2)])
def test_torch_has_several_threads_only_for_a_heavy_network(width, threads):
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        with one_thread_pool(torch.nn.Linear(width, width)), one_thread_pool():
            assert allowed_threads() == 2
        with one_thread_pool(torch.nn.Linear(width, width)):
            assert torch.get_num_threads() == threads
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize(
    ("solver", "petsc"),
    [
        ("multigrid", False),
        *(pytest.param(name, True, marks=pytest.mark.firedrake) for name in ("multigrid", "petsc")),
    ],
)
def test_iterative_solvers_match_the_direct_one(solver, petsc, monkeypatch):
    monkeypatch.setattr(multigrid, "has_petsc", lambda: petsc)
    mesh, more = (
        iv.box(size=[1.0, 2.0, 1.0], points=11),
        {"noise": iv.Noise(), "start": {"value": "300 + x"}},
    )
    direct, iterative = (
        film(simulator_of(mesh, iv.Heat(), 0.2, 0.1, settings_for("skfem", solver=name), **more), 3)
        for name in ("direct", solver)
    )
    np.testing.assert_allclose(iterative, direct, atol=1e-6)


def test_multigrid_in_single_precision_follows_the_direct_solver():
    plate = heat2d.replace(mesh=iv.box(size=[0.25, 0.25], points=60))
    single = rollouts_of(plate, solver="multigrid", precision="float32")
    assert_close(single, rollouts_of(plate, solver="direct", precision="float64"), 1e-3)


def test_a_solid_goes_iterative_only_if_its_factor_would_not_fit(monkeypatch):
    def method():
        mesh = iv.box(size=[1.0] * 3, points=26)
        return simulator_of(mesh, iv.Heat(), 0.1, 0.1, settings_for("fd")).plant.solver.method

    assert method() == "direct"
    monkeypatch.setattr("idvrl_fem.compute.choose.usable_memory", lambda: 2e8)
    assert method() == "multigrid"


def test_memory_does_not_grow_with_steps_times_nodes():
    """Over 100 steps, a finer mesh costs an iteration less than one more batch of fields.

    Both have more nodes in the target than the learner keeps errors of.
    """

    def peak(points):
        trainer = trainer_of(
            rod(mesh=iv.box(size=[1.0], points=points), duration=2.0), backend="fd"
        )
        trainer.step()
        tracemalloc.start()
        trainer.step()
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(20_001) - peak(1501) < 4 * 20_001 * 16


class Mixed(iv.Equation, name="test_mixed"):
    fields = ("a", "b")

    def terms(self):
        return [iv.Term("rate", row=name) for name in self.fields]

    def source(self, at):
        a, b = at.value("a"), at.value("b")
        return {"a": 2 - a**3 * b / 3, "b": np.float64(0.5) * a * at.derivative("b", 1) - b}

    def flux(self, at):
        return {"b": [at.value("a") ** 2, 1.5]}


@pytest.mark.parametrize(("dtype", "degree", "points"), [("f4", 2, 4), ("f8", 1, 9), ("f8", 2, 2)])
def test_fused_polynomials_match_the_plain_evaluation(dtype, degree, points):
    plant = simulator_of(
        *(iv.box(size=[1.0, 2.0], points=points), Mixed(), 1.0, 0.1),
        settings_for("skfem", degree=degree),
        boundaries=[iv.Dirichlet(on="xmin", field="a", value="1 + y")],
    ).plant
    terms, backend, found = plant.dynamics.terms, host.Host(dtype), []
    state = backend.constant(np.random.default_rng(0).normal(size=(plant.size, 64)))
    assert polynomials_of(Mixed(), [], ()) is not None
    for fuses in (True, False):
        found.append(backend.zeros(*state.shape) + 1)
        add = Adder(terms.scope, terms.places[0], backend, 0.7, 1.0, 0.1, fuses)
        add(state, StepContext(0.0, state, None), found[-1])
    np.testing.assert_allclose(*found, atol=100 * np.finfo(dtype).eps * np.abs(found[1]).max())


def test_a_factor_in_dissected_order_solves_and_has_the_size_foretold():
    matrix = simulator_of(
        iv.box(size=[1.0] * 3, points=21), iv.Heat(), 1.0, 1.0, settings_for("fd")
    ).plant.step_matrix
    matrix = sparse.diags_array(1 + np.arange(matrix.shape[0]) % 3.0) @ matrix
    factors, x = Factors(matrix), np.random.default_rng(0).normal(size=(matrix.shape[0], 32))
    out = np.empty_like(x)
    host.Host("f8").solver(factors)(matrix @ x, out)
    for found in (out, factors.solve(matrix @ x), factors.solve(matrix.T @ x, transposed=True)):
        np.testing.assert_allclose(found, x, atol=1e-7)
    assert Dissection(matrix).size(np.inf)[0] == factors.structure()[0].nnz + len(x)
