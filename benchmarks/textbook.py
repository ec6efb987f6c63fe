"""Train on textbook problems with one set of defaults, and evaluate exactly."""

import statistics
import time

from common import exact_cost, run_parts
from problems import FINITE, regulator

import udrl
from udrl.agents import UnbiasedPG

TIMESTEPS, SEEDS = 20_000_000, range(5)
EVALUATION_SEED = 1000


def row(name, env, optimum, cost_of):
    gaps, times = [], []
    for seed in SEEDS:
        began = time.process_time()
        agent = UnbiasedPG("MlpPolicy", env, seed=seed, n_jobs=1).learn(TIMESTEPS)
        times.append(time.process_time() - began)
        gaps.append(max(cost_of(env, agent) - optimum, 0) / abs(optimum))
    cells = [f"{optimum:.6g}", f"{statistics.median(gaps):.3%}", f"{max(gaps):.3%}", f"{max(times):.0f} s"]
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def finite():
    for name, make in FINITE.items():
        env = make()
        row(name, env, udrl.optimal(env).mean, exact_cost)


def simulated_cost(env, agent):
    return udrl.stationary_mean(udrl.closed_loop(env, agent), seed=EVALUATION_SEED).interval()[1]


def regulators():
    """Their cost is the upper end of an unbiased 95% interval."""
    for size in (1, 8):
        row(f"LQR, dimension {size}", *regulator(size), simulated_cost)


if __name__ == "__main__":
    run_parts(__doc__, finite, regulators)
