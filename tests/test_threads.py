import os
import subprocess
import sys

import pytest
import torch
from threadpoolctl import threadpool_limits

from coagfrag_torch import threads as policy


@pytest.fixture
def four_threads():
    torch.get_num_threads()  # torch sets OpenMP's count when it is first asked
    with threadpool_limits(4, user_api="openmp"):
        yield
    policy.pin_threads(None)


@pytest.mark.parametrize(("idle", "taken"), [(8, 4), (2, 2), (1, 1)])
def test_threads_are_taken_only_where_they_pay_and_are_idle(four_threads, monkeypatch, idle, taken):
    monkeypatch.setattr(policy, "idle_cores", lambda: idle)
    with policy.threads(pay=False):
        assert torch.get_num_threads() == 1
        with policy.threads(pay=True):
            assert torch.get_num_threads() == taken
    assert torch.get_num_threads() == 4


def test_a_number_that_the_user_gives_is_kept(four_threads):
    policy.pin_threads(3)
    with policy.threads(pay=False):
        assert torch.get_num_threads() == 3


def on_two_threads(program):
    environment = os.environ | {"OMP_NUM_THREADS": "2", "PYTHONWARNINGS": "ignore"}
    environment["OMP_WAIT_POLICY"] = "passive"  # or an idle thread spins on the other worker's core
    done = subprocess.run(
        [sys.executable, "-c", program],
        capture_output=True,
        text=True,
        timeout=240,
        env=environment,
    )
    assert done.returncode == 0 and "MKL" not in done.stdout, done.stdout + done.stderr


@pytest.mark.slow
def test_the_host_is_left_as_it_was():
    on_two_threads("""
import logging, multiprocessing, os, random, threading, warnings
import matplotlib.figure, numpy, torch
from coagfrag_torch import Mill, read_spectra, reconstruct

def state():
    return [
        torch.get_num_threads(), torch.get_default_dtype(), torch.is_grad_enabled(),
        torch.get_rng_state().tolist(), numpy.random.get_state()[1].tolist(), random.getstate(),
        dict.copy(matplotlib.rcParams), list(warnings.filters), dict(os.environ),
        logging.root.level, list(logging.root.handlers), threading.enumerate(),
        multiprocessing.get_start_method(allow_none=True),
    ]

before = state()
reconstruct(Mill(), read_spectra("example:mill").select(times=(0, 30)), progress=True).plot()
assert state() == before
matrices = torch.eye(200) + torch.rand(8, 200, 200, dtype=torch.float64) / 200
assert (torch.linalg.inv(matrices) @ matrices - torch.eye(200)).abs().max() < 1e-9
""")


@pytest.mark.slow
def test_large_batched_systems_are_solved_after_the_user_has_set_the_threads():
    on_two_threads("""
import torch
from coagfrag_torch import linear
torch.set_num_threads(2)
matrices = torch.eye(200) + torch.rand(2, 4, 200, 200, dtype=torch.float64) / 200
assert (linear.inverse(matrices) @ matrices - torch.eye(200)).abs().max() < 1e-9
assert (linear.solve(matrices, matrices) - torch.eye(200)).abs().max() < 1e-9
""")


@pytest.mark.slow
def test_a_batch_with_unknown_rates_ends_on_two_threads_that_the_user_has_set():
    on_two_threads("""
import torch
from coagfrag_torch import Model, Noise, reconstruct, simulate, threads
torch.set_num_threads(2)
threads.pin_threads(2)
model = Model(diffusion=0.04)
data = simulate(model, "sine", torch.linspace(2 / 60, 2, 60))
reconstruct(model, data, noise=Noise(0.05, 0, 3), unknown=["diffusion"]).raise_for_status()
""")


def test_a_load_that_was_just_judged_is_not_waited_for_again(monkeypatch):
    waits = []
    monkeypatch.setattr(policy, "_POLICY", policy._Policy())
    monkeypatch.setattr(policy, "_SHORTEST", 5.0)
    monkeypatch.setattr(policy.time, "sleep", waits.append)
    assert policy.idle_cores() == policy.idle_cores() >= 1
    assert waits == [5.0]
