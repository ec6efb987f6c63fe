"""Speed and memory, each beside a peer in the same run. Run it on an idle machine."""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import gymnasium as gym
import numba
import numpy as np
import torch
from common import neural_n_model, run_parts

import udrl
from udrl.envs import IsingChain, MM1Chain


def rate(run):
    """Transitions per second: the better of two, after one run that compiles."""
    rates = []
    for _ in range(3):
        began = time.perf_counter()
        rates.append(run() / (time.perf_counter() - began))
    return max(rates[1:])


def compare(label, ours, peer):
    print(f"{label}: {ours:.3g} against {peer:.3g} transitions/s, a ratio of {ours / peer:.3g}", flush=True)


@numba.njit(nogil=True)
def plain_mm1(steps, rng):
    wait = total = 0.0
    for _ in range(steps):
        wait = max(wait + rng.standard_exponential() / 5.2 - rng.standard_exponential() / 5.0, 0.0)
        total += wait
    return steps if total > 0 else 0


@numba.njit
def plain_n_model(steps, helping, rng):
    x1 = x2 = total = 0
    for _ in range(steps):
        total += 10 * x1 + x2
        u = rng.random() * 4.03
        if u < 1.17:
            x1 += 1
        elif u < 1.53:
            x2 += 1
        elif u < 2.53:
            x1 -= x1 > 0
        else:
            share = 0.0 if x1 < 2 else 1.0 if x2 == 0 else helping[min(x1, 199), min(x2, 799)]
            if u < 2.53 + 0.5 * share:
                x1 -= 1
            elif u >= 3.03 + share:
                x2 -= x2 > 0
    return steps if total > 0 else 0


def throughput():
    """Whole calls of udrl, pilot and all, against loops that only simulate."""
    rng, chain = np.random.Generator(np.random.SFC64(0)), neural_n_model()
    helping = chain.controls(np.indices((200, 800)).reshape(2, -1).T)[:, 0].detach().numpy().reshape(200, 800)
    peers = {
        "M/M/1": (MM1Chain(), rate(lambda: plain_mm1(10**8, rng))),
        "N-model": (chain, rate(lambda: plain_n_model(5 * 10**7, helping, rng))),
    }
    for name, (each, peer) in peers.items():
        for label, call, options in [
            ("mean", udrl.stationary_mean, {"critic": False}),
            ("mean with a critic", udrl.stationary_mean, {}),
            ("skeleton gradient", udrl.gradient, {"method": "skeleton"}),
            ("auto gradient", udrl.gradient, {}),
        ]:
            ours = rate(lambda: call(each, replications=10_000, seed=0, **options).work)  # noqa: B023
            compare(f"{name}, {label}, against a plain numba loop", ours, peer)


def against_gymnasium():
    env, chain = gym.make("udrl/NModel-v0"), neural_n_model()
    policy, rng = chain.controller.module, np.random.default_rng(0)

    @torch.no_grad()
    def stepping():
        jobs, _ = env.reset(seed=0)
        for _ in range(5000):
            helping = policy(torch.tensor(jobs, dtype=torch.float32)).softmax(dim=0)[0].item()
            jobs = env.step(int(rng.random() >= helping))[0]
        return 5000

    compare(
        "N-model, against stepping the environment",
        rate(lambda: udrl.stationary_mean(chain, seed=0).work),
        rate(stepping),
    )


def ising():
    options = {"critic": False, "L": 50_000, "replications": 400, "seed": 0}
    small, large = (
        rate(lambda side=side: udrl.stationary_mean(IsingChain(side), **options).work) for side in (4, 32)
    )
    compare("Ising 32×32 against 4×4", large, small)


def threads():
    def plain(count):
        with ThreadPoolExecutor(count) as pool:
            return sum(pool.map(plain_mm1, [5 * 10**7] * 2, map(np.random.default_rng, range(2))))

    compare(
        "What the machine allows: a plain loop on two threads", rate(lambda: plain(2)), rate(lambda: plain(1))
    )
    for name, chain in (("M/M/1", MM1Chain()), ("N-model", neural_n_model())):
        results = {}

        def run(n_jobs, chain=chain, results=results):
            results[n_jobs] = udrl.gradient(chain, replications=10_000, seed=0, n_jobs=n_jobs)
            return results[n_jobs].work

        compare(f"{name} gradient, two threads against one", rate(lambda: run(2)), rate(lambda: run(1)))
        print("  identical results:", np.array_equal(results[1].samples, results[2].samples))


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
    theirs, ours = np.min([list(map(float, in_new_process(code).split())) for _ in range(5)], axis=0)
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
    in_new_process(code)
    print("compiler passes in a second process:", in_new_process(code).strip())


def memory():
    code = """
import resource, udrl, common, udrl.estimators.api, udrl.envs.n_model
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
udrl.gradient(common.neural_n_model({widths}), {method!r}, replications={replications}, seed=0, n_jobs=2)
after = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print((after - before) // 1024, "MB above imports of", before // 1024, "MB")
"""
    for widths, counts in (((16,), (10_000, 100_000)), ((314, 314), (10_000,))):
        weights = sum(parameter.numel() for parameter in neural_n_model(widths).parameters())
        for method in ("auto", "skeleton"):
            for count in counts:
                used = in_new_process(code.format(widths=widths, method=method, replications=count)).strip()
                print(f"{weights:,} weights, {method}, {count:,} replications: {used}", flush=True)


if __name__ == "__main__":
    run_parts(__doc__, throughput, against_gymnasium, ising, threads, start_up, memory)
