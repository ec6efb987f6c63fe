"""How near the agent's defaults come to the optimum, by exact evaluation."""

import time

import gymnasium as gym
import joblib
import numpy as np
from common import N_MODEL, exact_cost, run_parts

from udrl.agents import UnbiasedPG
from udrl.solvers.constant import best_constant_action

# tests/solvers/test_exact.py derives them.
OPTIMUM, BEST_THRESHOLD, HEAVY_OPTIMUM = 57.3183, 59.9582, 46.165
FIRST_SEED = 1000


def train(name, options, steps, seed, estimator):
    env = gym.make(name, **options)
    # Load the libraries and the kernels first.
    UnbiasedPG("MlpPolicy", env, estimator, batch_size=1, n_jobs=1).learn(1)
    began = time.process_time()
    agent = UnbiasedPG("MlpPolicy", env, estimator, seed=seed, n_jobs=1).learn(steps)
    seconds = time.process_time() - began
    return exact_cost(env, agent), seconds, agent.num_timesteps


def over_seeds(label, reference, *, seeds, steps, name=N_MODEL, estimator="auto", **options):
    """Each run has one core. The options are the environment's."""
    runs = joblib.Parallel(-1)(
        joblib.delayed(train)(name, options, steps, seed, estimator)
        for seed in range(FIRST_SEED, FIRST_SEED + seeds)
    )
    costs, seconds, transitions = np.array(runs).T
    gaps = (costs - reference) / abs(reference)
    print(f"{label}: costs {np.round(costs, 3).tolist()}")
    print(
        f"  against {reference:.4f}: median {np.median(gaps):+.3%}, worst {gaps.max():+.3%}; "
        f"{np.median(seconds):.1f} s a run, at most {seconds.max():.1f} s and {transitions.max():.3g} timesteps",
        flush=True,
    )
    return costs


def default():
    over_seeds("auto", OPTIMUM, seeds=10, steps=1e8)


def table():
    over_seeds("exact", OPTIMUM, seeds=10, steps=1e8, estimator="exact")


def reinforce():
    for steps in (1e8, 2e9):  # the budgets of `auto` and of `skeleton`
        over_seeds(f"reinforce, {steps:.0e}", OPTIMUM, seeds=4, steps=steps, estimator="reinforce")


def heavy():
    over_seeds("load 0.95", HEAVY_OPTIMUM, seeds=2, steps=4e8, load=0.95, holding_costs=(3, 1))


def skeleton():
    costs = over_seeds("skeleton", OPTIMUM, seeds=10, steps=2e9, estimator="skeleton")
    better, unstable = (costs < BEST_THRESHOLD).sum(), np.isinf(costs).sum()
    print(f"  {better} of {len(costs)} beat the best threshold; {unstable} are unstable")


def continuous():
    for name in ("udrl/Ehrenfest-v0", "udrl/Ising-v0"):
        constant = exact_cost(name, best_constant_action(gym.make(name).unwrapped.system))
        over_seeds(f"{name}, against the best constant action", constant, seeds=2, steps=1e7, name=name)


if __name__ == "__main__":
    run_parts(__doc__, default, table, reinforce, heavy, skeleton, continuous)
