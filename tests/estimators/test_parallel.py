import importlib
import multiprocessing
import os
import threading
from functools import partial

import dask
import joblib
import numpy as np
import pytest
import torch
from distributed import Client, LocalCluster
from distributed.utils import get_mp_context
from helpers import assert_agrees, n_model
from joblib.externals.loky import get_reusable_executor
from networks import ROUTED

import udrl
from udrl.agents import UnbiasedPG
from udrl.envs import IsingChain, MM1Chain, NetworkEnv, StepEnv
from udrl.simulation import table
from udrl.support.threads import single_threaded


def neural_n_model():
    torch.manual_seed(0)
    return n_model(
        torch.nn.Sequential(torch.nn.Linear(2, 16), torch.nn.Tanh(), torch.nn.Linear(16, 2)), load=0.7
    )


def assert_identical(first, second):
    assert np.array_equal(first.samples, second.samples)
    assert first.work == second.work


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (neural_n_model, {}),
        (neural_n_model, {"method": "skeleton"}),
        (lambda: udrl.closed_loop("udrl/CrissCross-v0", UnbiasedPG("MlpPolicy", "udrl/CrissCross-v0")), {}),
        (lambda: MM1Chain(1, 2), {"backend": "batched", "replications": 5000}),
    ],
)
def test_threads_give_the_serial_result(make, options):
    chain, threads = make(), torch.get_num_threads()
    assert_identical(*(udrl.gradient(chain, seed=3, n_jobs=n_jobs, **options) for n_jobs in (1, 2)))
    assert torch.get_num_threads() == threads


def test_threads_give_the_serial_result_when_units_outrun_the_table(monkeypatch):
    monkeypatch.setattr(table, "_MARGIN_STEPS", 0)
    found, preload = [], table.TableBackend.preload
    monkeypatch.setattr(
        table.TableBackend, "preload", lambda own, rows: found.append(rows) or preload(own, rows)
    )
    chain = n_model(load=0.8)
    serial, threaded = (udrl.gradient(chain, replications=4000, seed=3, n_jobs=n) for n in (1, 2))
    assert len(found[-1]) > 0  # the first units did leave the table
    assert_identical(serial, threaded)
    assert_agrees(serial, udrl.exact(chain).gradient, 0.02)


def test_the_margin_of_a_table_is_never_what_overfills_it(monkeypatch):
    chain = n_model(load=0.5)
    monkeypatch.setattr(table, "_MOST_ENTRIES", 1500 * chain.moves.count)
    estimate = udrl.stationary_mean(chain, rtol=0.005, critic=False, seed=0)
    assert_agrees(estimate, udrl.exact(chain).mean, 0.005)


def test_a_policy_need_only_be_defined_where_the_chains_go():
    def rule(jobs):
        return (jobs[:, 0] < 4).astype(int)

    lookup = rule(np.indices((45, 45)).reshape(2, -1).T).reshape(45, 45)
    estimate = udrl.stationary_mean(
        n_model(lambda jobs: lookup[tuple(jobs.T)], load=0.7), critic=False, replications=3000, seed=0
    )
    assert_agrees(estimate, udrl.exact(n_model(rule, load=0.7)).mean, 0.01)
    with pytest.raises(IndexError):
        udrl.stationary_mean(n_model(lambda jobs: lookup[:5, :5][tuple(jobs.T)], load=0.7), seed=0)


def test_different_seeds_share_no_stream():
    samples = [
        udrl.stationary_mean(MM1Chain(1, 2), critic=False, L=9, k=9, start=0, seed=seed).samples
        for seed in range(30)
    ]
    assert len(np.unique(samples)) == 30 * 40
    assert abs(np.corrcoef(np.ravel(samples[:-1]), np.ravel(samples[1:]))[0, 1]) < 4.5 / np.sqrt(29 * 40)


@pytest.fixture(scope="module")
def cluster():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    # A fork server imports udrl once, for both workers and for the one that replaces a killed one.
    method = "forkserver" if "forkserver" in multiprocessing.get_all_start_methods() else "spawn"
    with dask.config.set({"distributed.worker.multiprocessing-method": method}):
        if method == "forkserver":
            modules = ["distributed", "udrl.estimators.api", "udrl.core.closing", "udrl.agents"]
            get_mp_context().set_forkserver_preload(modules)
        with LocalCluster(**options) as local, Client(local) as client:
            yield client


def test_dask_gives_the_serial_result(cluster):
    own = StepEnv(lambda s, a, n: (min(max(s[0] + n - a, 0), 9),), lambda s: s[0], [0], 3, {0: 0.5, 1: 0.5})
    for chain in (neural_n_model(), IsingChain(3), udrl.closed_loop(own, torch.nn.Linear(1, 3))):
        serial = udrl.gradient(chain, replications=200, seed=3)
        with joblib.parallel_config(backend="dask"):
            assert_identical(udrl.gradient(chain, replications=200, seed=3, n_jobs=-1), serial)


def test_dask_survives_a_killed_worker(cluster, tmp_path):
    def waits(client_pid, folder, states):
        """f, except that a worker dies once some units are done."""
        if os.getpid() != client_pid:
            with (folder / "calls").open("a") as calls:
                calls.write(".")
            if (folder / "calls").stat().st_size > 4 and not (folder / "killed").exists():
                (folder / "killed").touch()
                os._exit(1)
        return states[:, 0]

    run = partial(
        udrl.stationary_mean, MM1Chain(1, 2), partial(waits, os.getpid(), tmp_path), critic=False, seed=3
    )
    serial = run()
    with joblib.parallel_config(backend="dask"):
        assert_identical(run(n_jobs=-1), serial)
    assert (tmp_path / "killed").exists()


def test_the_number_of_threads_follows_parallel_config():
    seen = set()

    def f(states):
        seen.add(threading.get_ident())
        return states[:, 0]

    with joblib.parallel_config(n_jobs=2):
        udrl.stationary_mean(MM1Chain(1, 4), f, replications=2100, backend="batched", critic=False, seed=0)
    assert seen - {threading.get_ident()}


@pytest.mark.parametrize("own_count", [None, 1, 3])
def test_calls_that_overlap_restore_torch_in_each_thread(own_count):
    entered, left, counts = threading.Event(), threading.Event(), []

    def other_call():
        torch.get_num_threads()  # a thread's first look at the count resets it
        if own_count:
            torch.set_num_threads(own_count)
        with single_threaded():
            counts.append(torch.get_num_threads())
            entered.set()
            left.wait()
        counts.append(torch.get_num_threads())

    other, usual = threading.Thread(target=other_call), torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        with single_threaded():
            other.start()
            entered.wait()
            counts.append(torch.get_num_threads())
        left.set()
        other.join()
        assert [*counts, torch.get_num_threads()] == [1, 1, own_count or 2, 2]
    finally:
        torch.set_num_threads(usual)


MODEL = """
import os
import torch

slope = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)

def sample(x, rng):
    return rng.normal(slope.item() * x)

def log_density(x, y):
    return -((y - slope * x) ** 2) / 2

def f(x):
    return x**2

def f_of_the_process(x):
    return x + os.getpid()
"""


def test_worker_processes_give_the_serial_result_or_say_why_not(tmp_path, monkeypatch):
    (tmp_path / "users_model.py").write_text(MODEL)
    monkeypatch.syspath_prepend(tmp_path)
    model = importlib.import_module("users_model")
    model.slope.data += 0.2  # which a worker's own import knows nothing of

    def gradient(f):
        chain = udrl.DensityChain(model.sample, model.log_density, f, 0.0, [model.slope])
        return udrl.gradient(chain, replications=2100, seed=0)

    tabulated = partial(udrl.stationary_mean, n_model(load=0.5), replications=100, seed=0)
    env = NetworkEnv(ROUTED)
    network = udrl.closed_loop(env, udrl.envs.rule(env, "cmu"))
    by_events = partial(udrl.stationary_mean, network, replications=100, seed=0)
    serial = gradient(model.f), tabulated(), by_events()
    try:
        # With max_nbytes=0 every array is a read-only map, as a large table would be.
        with joblib.parallel_config("loky", n_jobs=2, max_nbytes=0):
            assert_identical(gradient(model.f), serial[0])
            assert_identical(tabulated(), serial[1])
            assert_identical(by_events(), serial[2])
            with pytest.raises(udrl.InputError, match=r"worker process does not compute .* f differs"):
                gradient(model.f_of_the_process)
    finally:
        get_reusable_executor(reuse=True).shutdown()
