"""A job leaves its caller's settings alone, and does not depend on them."""

import logging
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import idvrl_fem as iv
from tests.helpers import ENGINES, QUICK, ROOT, complaints, python, rod

SCRIPT = """
import logging.config, random, sys, numpy as np, torch, idvrl_fem as iv
from tests.helpers import rod
iv.train, iv.export_policy
logging.config.dictConfig({"version": 1})
logging.disable(logging.CRITICAL)

def state():
    draws = random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
    return draws, logging.root.handlers[:], logging.root.level, logging.root.manager.disable

before = state()
problem = rod(actuators=[iv.Actuator(formula=1, min=0, max=1)],
              targets=[iv.Target(value=10.0, tolerance=0.1)])
run = iv.train(problem, iterations=2, engine=sys.argv[1], verbose=False)
iv.export_policy(run, "out", to="c")
assert "misses its tolerance" in " ".join(run.summary["warnings"])
assert state() == before
"""


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
def test_logging_and_random_numbers_are_the_callers(engine):

    done = python("-c", SCRIPT, engine, PYTHONPATH=str(ROOT))
    assert done.returncode == 0, done.stderr
    assert "misses its tolerance" in done.stderr


@pytest.mark.usefixtures("few_rollouts")
def test_runs_in_threads_keep_their_own_warnings(monkeypatch):
    monkeypatch.setattr(logging.root.manager, "disable", logging.CRITICAL)

    def run(name):
        weak = iv.Actuator(formula=1, min=0, max=1)
        problem = rod(actuators=[weak], targets=[iv.Target(name=name, value=9.0, tolerance=0.1)])
        return " ".join(complaints(iv.train(problem, name, iterations=3, **QUICK).summary))

    with ThreadPoolExecutor(2) as pool:
        said = list(pool.map(run, ["first", "second"]))
    assert [("'first'" in it, "'second'" in it) for it in said] == [(True, False), (False, True)]


@pytest.mark.usefixtures("few_rollouts")
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_it_trains_where_the_caller_has_turned_gradients_off(mode):
    options = QUICK | {"iterations": 2, "update": "paper"}
    network = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(64, 2))
    first = network[1].weight.clone()
    with mode():
        iv.train(rod(), network=network, **options)
        assert not torch.is_grad_enabled()
    assert not torch.equal(network[1].weight, first)
