"""The lockstep engine on problems of users' own, beside plain numba loops and udrl's special back ends."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import plain_loops
import problems
import torch

sys.path.insert(0, str(Path(__file__).parents[1]))
from common import N_MODEL, neural_n_model, run_parts

import udrl
from udrl.agents import UnbiasedPG
from udrl.envs import IsingChain, MM1Chain, ReentrantEnv, rule
from udrl.simulation.choice import open_backend
from udrl.simulation.lockstep.backend import open_lockstep
from udrl.support.threads import single_threaded

HAND_RULES = ("routing", "parts", "perishables", "calls", "day")
TRANSITIONS, SEEDS = 60_000_000, range(2000, 2007)


def timed(run, *arguments, **options):
    began = time.process_time()
    return run(*arguments, **options), time.process_time() - began


def efficiency():
    """CPU time × variance of whole calls, pilot and all, once both sides are compiled. The two take turns."""
    print(
        "| Problem | udrl | The plain loop | Seconds | Time × variance, over the loop's | With the defaults |"
    )
    for name in HAND_RULES:
        chain, peer = udrl.closed_loop(*getattr(problems, name)()), getattr(plain_loops, name)
        peer(1000, np.random.Generator(np.random.SFC64(0)))
        udrl.stationary_mean(chain, seed=0)
        rows = []
        for seed in SEEDS:
            ours, seconds = timed(udrl.stationary_mean, chain, budget=TRANSITIONS, seed=seed, progress=False)
            usual, usual_seconds = timed(udrl.stationary_mean, chain, seed=seed)
            rng = np.random.Generator(np.random.SFC64(seed))
            means, peer_seconds = timed(peer, TRANSITIONS // plain_loops.BATCHES, rng)
            theirs = means[1:].mean(), means[1:].var(ddof=1) / len(means[1:]), peer_seconds
            rows.append((ours.mean, ours.stderr**2, seconds, *theirs, usual.stderr**2, usual_seconds))
        mean, variance, seconds, peer_mean, peer_variance, peer_seconds, *usual = np.mean(rows, axis=0)
        figures = [
            f"{m:.4f} ± {(v / len(SEEDS)) ** 0.5:.4f}"
            for m, v in ((mean, variance), (peer_mean, peer_variance))
        ]
        ratios = np.array([variance * seconds, usual[0] * usual[1]]) / (peer_variance * peer_seconds)
        print(
            f"| {name} | {' | '.join(figures)} | {seconds:.1f} and {peer_seconds:.1f} | {ratios[0]:.2f} | "
            f"{ratios[1]:.1f}, in {usual[1]:.2f} s |",
            flush=True,
        )


def steps_per_second(backend, lanes, seconds=0.5):
    """Of the chain's own steps, idle ones too."""
    run, steps, taken = backend.begin(backend.copies(backend.chain.start, lanes)), 16, 0.0
    with single_threaded():
        backend.advance(run, steps)
        while taken < seconds:
            steps *= 2
            run, taken = timed(backend.advance, backend.begin(run.states), steps)
    return lanes * steps / taken


def lanes():
    """Lost sales with lead time 8, under networks with two hidden layers of 32."""
    env, _ = problems.lost_sales()
    torch.manual_seed(0)
    layers = [torch.nn.Linear(8, 32), torch.nn.ReLU(), torch.nn.Linear(32, 32), torch.nn.ReLU()]
    policies = {
        "the agent's network": UnbiasedPG("MlpPolicy", env, policy_kwargs={"net_arch": [32, 32]}, seed=0),
        "a torch module": torch.nn.Sequential(*layers, torch.nn.Linear(32, 13)),
    }
    for label, policy in policies.items():
        backend = open_backend(udrl.closed_loop(env, policy), "auto", np.random.default_rng(0))
        rates = [steps_per_second(backend, backend.batch_size) for _ in range(5)]
        print(f"{label}, {backend.batch_size} lanes: {np.median(rates):.3g} lane-steps a second", flush=True)


def special_back_ends():
    """Each beside the lockstep engine on the same chain, with as many chains as it likes."""
    line, (shop, shop_rule) = ReentrantEnv(), problems.lost_sales(lead_time=2)
    chains = {
        "N-model, a torch module": neural_n_model(),
        "N-model, the agent": udrl.closed_loop(N_MODEL, UnbiasedPG("MlpPolicy", N_MODEL)),
        "Lost sales with lead time 2, the agent": udrl.closed_loop(shop, UnbiasedPG("MlpPolicy", shop)),
        "Lost sales with lead time 2, a rule": udrl.closed_loop(shop, shop_rule),
        "M/M/1": MM1Chain(),
        "Ising 16×16": IsingChain(16),
        "Six classes, the agent": udrl.closed_loop(line, UnbiasedPG("MlpPolicy", line)),
        "Six classes, MaxWeight": udrl.closed_loop(line, rule(line, "maxweight")),
    }
    for label, chain in chains.items():
        special, general = (
            open_backend(chain, "auto", np.random.default_rng(0)),
            open_lockstep(chain, np.random.default_rng(0)),
        )
        rates = [steps_per_second(each, each.batch_size) for each in (special, general)]
        print(
            f"| {label} | {special.engine} | {rates[0]:.2g} | {rates[1]:.2g} | {rates[0] / rates[1]:.1f} |",
            flush=True,
        )


def in_new_process(code):
    command = [sys.executable, "-W", "ignore", "-c", code]
    return subprocess.run(
        command, cwd=Path(__file__).parent, capture_output=True, text=True, check=True
    ).stdout


def first_answer():
    """From making the environment to its first estimate, in a new process. udrl's own kernels are on disk."""
    code = """
import time, udrl, problems
udrl.stationary_mean, udrl.closed_loop
began = time.perf_counter()
udrl.stationary_mean(udrl.closed_loop(*problems.{name}()), seed=0)
print(time.perf_counter() - began)
"""
    for name in (*HAND_RULES, "lost_sales"):
        in_new_process(code.format(name=name))
        print(f"{name}: {float(in_new_process(code.format(name=name))):.1f} s", flush=True)


def sweep():
    """The memory that is kept for each environment, as its penalty changes. Linux only."""
    code = """
import gc, time, pathlib, udrl, problems
def resident():
    gc.collect()
    return int(pathlib.Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6
def run(penalties):
    for penalty in penalties:
        udrl.stationary_mean(udrl.closed_loop(*problems.lost_sales(penalty=penalty)), replications=100, seed=0)
run(range(1, 21))
before, began = resident(), time.process_time()
run(range(21, 121))
print(f"{(resident() - before) / 100:.3f} MB and {(time.process_time() - began) / 100:.2f} s for each of 100")
"""
    print(in_new_process(code).strip())


if __name__ == "__main__":
    run_parts(__doc__, efficiency, lanes, special_back_ends, first_answer, sweep)
