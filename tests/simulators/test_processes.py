"""Python holds the GIL, so an ordinary environment's copies are spread over processes."""

import os
import threading
from dataclasses import replace

import joblib
import pytest
import torch
from ordinary_envs import Queue, rule

import udrl
from udrl.agents import UnbiasedPG
from udrl.agents.trainers.sources import sharing
from udrl.estimators.driver.processes import run_tasks


def dying_queue(folder):
    """The first worker that gets far enough dies. Each leaves a mark."""
    caller = os.getpid()

    class Dying(Queue):
        def note(self, cost):
            if (
                os.getpid() != caller
                and self.uniform() < 0.002
                and not os.path.exists(f"{folder}/{os.getpid()}")
            ):
                is_first = not os.listdir(folder)
                open(f"{folder}/{os.getpid()}", "w").close()
                if is_first:
                    os._exit(1)

    return Dying()


def test_processes_give_the_serial_estimate_though_one_dies(tmp_path):
    chain = udrl.closed_loop(dying_queue(str(tmp_path)), rule)
    serial, spread = (udrl.stationary_mean(chain, replications=200, seed=0, n_jobs=n) for n in (1, 2))
    assert serial.mean == spread.mean
    assert len(os.listdir(tmp_path)) > 1


def test_what_cannot_be_sent_runs_at_home():
    here = threading.local()  # which no pickle takes
    chain = udrl.closed_loop(Queue, lambda jobs: getattr(here, "action", 1))
    with pytest.warns(udrl.UdrlWarning, match="cannot be sent.*in this process alone"):
        spread = udrl.stationary_mean(chain, replications=100, seed=0, n_jobs=2)
    assert spread.mean == udrl.stationary_mean(chain, replications=100, seed=0).mean


def weights(env):
    agent = UnbiasedPG("MlpPolicy", env, seed=0, n_jobs=2, batch_size=2500).learn(36_000)
    assert agent._n_updates > 2  # so the workers have had to follow the weights
    return torch.nn.utils.parameters_to_vector(agent.policy.parameters())


@pytest.mark.filterwarnings("ignore::udrl.UdrlWarning")
def test_training_in_workers_is_training_at_home(monkeypatch):
    from distributed import Client

    monkeypatch.setattr(sharing, "TRAINERS", replace(sharing.TRAINERS, seconds_alone=float("inf")))
    at_home = weights(Queue)
    monkeypatch.setattr(sharing, "TRAINERS", replace(sharing.TRAINERS, seconds_alone=0))
    run_tasks(int, [(), ()], 2, lambda: None)  # waits for the workers
    assert torch.equal(weights(Queue), at_home)
    with Client(processes=False, n_workers=2, dashboard_address=None), joblib.parallel_config("dask"):
        assert torch.equal(weights(Queue), at_home)
