"""Speed and memory, each beside a peer in the same run. Run it on an idle machine."""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import gymnasium as gym
import numba
import numpy as np
import torch
from common import N_MODEL, UNEQUAL_RATES, neural_n_model, run_parts

import udrl
from udrl.envs import EhrenfestChain, IsingChain, MM1Chain

# The default N-model's rates. Server 2 works at HELP on class 1, and at SERVICE on class 2.
ARRIVAL_1, ARRIVAL_2, SERVICE, HELP = 1.17, 0.36, 1.0, 0.5
# The plain loop looks its policy up in a table of this many states.
ROWS, COLUMNS = 200, 800


def rate(run):
    """Transitions per second, of a function that returns how many it made."""
    began = time.perf_counter()
    return run() / (time.perf_counter() - began)


def compare(label, ours, peer, rounds=9):
    """A machine's speed drifts, so the two take turns, and each round gives a ratio of its own."""
    ours(), peer()  # compile
    rates = np.array([(rate(ours), rate(peer)) for _ in range(rounds)])
    low, middle, high = np.quantile(rates[:, 0] / rates[:, 1], [0, 0.5, 1])
    our_rate, peer_rate = np.median(rates, axis=0)
    print(
        f"{label}: {our_rate:.3g} against {peer_rate:.3g} transitions/s, "
        f"a median ratio of {middle:.3g} ({low:.3g} to {high:.3g})",
        flush=True,
    )


def work_of(call, chain, **options):
    return lambda: call(chain, seed=0, **options).work


@numba.njit(nogil=True)
def plain_mm1(steps, rng):
    """Lindley's recursion. The result depends on the total, so that the compiler cannot drop the loop."""
    wait = total = 0.0
    for _ in range(steps):
        wait = max(wait + rng.standard_exponential() / 5.2 - rng.standard_exponential() / 5.0, 0.0)
        total += wait
    return steps if total > 0 else 0


@numba.njit
def plain_n_model(steps, helping, rng):
    """`helping` is the policy's chance that server 2 serves class 1, in each state."""
    arrivals = ARRIVAL_1 + ARRIVAL_2
    server_2_from = arrivals + SERVICE  # its events come last in the clock's range
    clock = server_2_from + HELP + SERVICE
    x1 = x2 = total = 0
    for _ in range(steps):
        total += 10 * x1 + x2
        event = rng.random() * clock
        if event < ARRIVAL_1:
            x1 += 1
        elif event < arrivals:
            x2 += 1
        elif event < server_2_from:
            x1 -= x1 > 0
        else:
            if x1 < 2:
                share = 0.0
            elif x2 == 0:
                share = 1.0
            else:
                share = helping[min(x1, ROWS - 1), min(x2, COLUMNS - 1)]
            if event < server_2_from + HELP * share:
                x1 -= 1
            elif event >= server_2_from + HELP + SERVICE * share:
                x2 -= x2 > 0
    return steps if total > 0 else 0


def throughput():
    """Whole calls of udrl, pilot and all, against loops that only simulate."""
    rng, chain = np.random.Generator(np.random.SFC64(0)), neural_n_model()
    states = np.indices((ROWS, COLUMNS)).reshape(2, -1).T
    helping = chain.controls(states)[:, 0].detach().numpy().reshape(ROWS, COLUMNS)
    peers = {
        "M/M/1": (MM1Chain(), lambda: plain_mm1(10**8, rng)),
        "N-model": (chain, lambda: plain_n_model(5 * 10**7, helping, rng)),
    }
    for name, (each, peer) in peers.items():
        for label, call, options in [
            ("mean", udrl.stationary_mean, {"critic": False}),
            ("mean with a critic", udrl.stationary_mean, {}),
            ("auto gradient", udrl.gradient, {}),
            ("skeleton gradient", udrl.gradient, {"method": "skeleton"}),
        ]:
            ours = work_of(call, each, replications=10_000, **options)
            compare(f"{name}, {label}, against a plain numba loop", ours, peer, rounds=3)


def against_gymnasium():
    env, chain = gym.make(N_MODEL), neural_n_model()
    policy, rng = chain.controller.module, np.random.default_rng(0)

    @torch.no_grad()
    def stepping():
        jobs, _ = env.reset(seed=0)
        for _ in range(5000):
            helping = policy(torch.tensor(jobs, dtype=torch.float32)).softmax(dim=0)[0].item()
            jobs = env.step(int(rng.random() >= helping))[0]
        return 5000

    compare("N-model, against stepping the environment", work_of(udrl.stationary_mean, chain), stepping)


def ising():
    options = {"critic": False, "L": 50_000, "replications": 400}
    large, small = (work_of(udrl.stationary_mean, IsingChain(side), **options) for side in (32, 4))
    compare("Ising 32×32 against 4×4", large, small, rounds=3)


def threads():
    """Two threads against one, on whole calls of the default gradient."""

    def plain(count):
        with ThreadPoolExecutor(count) as pool:
            return sum(pool.map(plain_mm1, [5 * 10**7] * 2, map(np.random.default_rng, range(2))))

    compare("What the machine allows: a plain loop", partial(plain, 2), partial(plain, 1), rounds=15)
    for name, chain, replications, rounds in [
        ("M/M/1", MM1Chain(), 10_000, 15),
        ("N-model", neural_n_model(), 10_000, 15),
        ("Ehrenfest", EhrenfestChain(rates=UNEQUAL_RATES), 20_000, 9),
        ("Ising 16×16", IsingChain(16, field=np.full((16, 16), 0.1)), 1000, 5),
        ("M/M/1", MM1Chain(), 1000, 9),
        ("N-model", neural_n_model(), 1000, 9),
    ]:
        two_threads(f"{name}, {replications:,} replications", chain, replications, rounds)


def two_threads(label, chain, replications, rounds):
    outcomes, busy = set(), []

    def run(n_jobs):
        wall, processor = time.perf_counter(), time.process_time()
        estimate = udrl.gradient(chain, replications=replications, seed=0, n_jobs=n_jobs)
        if n_jobs == 2:
            busy.append((time.process_time() - processor) / (time.perf_counter() - wall))
        outcomes.add(estimate.samples.tobytes())
        return estimate.work

    compare(label, partial(run, 2), partial(run, 1), rounds)
    print(f"  cores kept busy: {np.median(busy):.2f}; identical results: {len(outcomes) == 1}", flush=True)


def in_new_process(code):
    command = [sys.executable, "-c", code]
    return subprocess.run(
        command, cwd=Path(__file__).parent, capture_output=True, text=True, check=True
    ).stdout


def start_up():
    code = """
from time import perf_counter as now
began = now()
import gymnasium
between = now()
import udrl
print(between - began, now() - between)
"""
    rounds = np.array([in_new_process(code).split() for _ in range(5)], dtype=float)
    theirs, ours = rounds.min(axis=0)
    print(f"import udrl adds {ours:.4f} s to gymnasium's {theirs:.3f} s")
    code = """
import udrl, common
from numba.core import event
with event.install_recorder("numba:run_pass") as recorder:
    from udrl.envs import CrissCrossEnv, EhrenfestChain, IsingChain, MM1Chain
    network = udrl.closed_loop(CrissCrossEnv(), udrl.agents.UnbiasedPG("MlpPolicy", CrissCrossEnv()))
    for chain in (common.neural_n_model(), MM1Chain(), IsingChain(), EhrenfestChain(), network):
        udrl.gradient(chain, replications=100, seed=0)
print(len(recorder.buffer))
"""
    in_new_process(code)  # fills the cache
    print("compiler passes in a second process:", in_new_process(code).strip())


def memory():
    """Linux only. getrusage would not do, since a new process inherits its parent's peak."""
    code = """
import re, pathlib, udrl, common
udrl.gradient, udrl.envs.NModelEnv  # these load on first use
def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1]) // 1024
before = peak()
udrl.gradient(common.neural_n_model({widths}), {method!r}, replications={replications}, seed=0, n_jobs=2)
print(peak() - before, "MB above imports of", before, "MB")
"""
    for widths, counts in (((16,), (10_000, 100_000)), ((314, 314), (10_000,))):
        weights = sum(parameter.numel() for parameter in neural_n_model(widths).parameters())
        for method in ("auto", "skeleton"):
            for count in counts:
                used = in_new_process(code.format(widths=widths, method=method, replications=count)).strip()
                print(f"{weights:,} weights, {method}, {count:,} replications: {used}", flush=True)


if __name__ == "__main__":
    run_parts(__doc__, throughput, against_gymnasium, ising, threads, start_up, memory)
