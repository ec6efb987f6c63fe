"""How near the agent's defaults come to the optimum, by exact evaluation."""

import time

import gymnasium as gym
import joblib
import numpy as np
from common import exact_cost, run_parts

from udrl.agents import UnbiasedPG
from udrl.solvers.constant import best_constant_action

OPTIMUM, BEST_THRESHOLD, HEAVY_OPTIMUM = 57.3183, 59.9582, 46.165  # tests/test_exact.py derives them


def train(name, options, steps, seed, estimator="auto"):
    env, began = gym.make(name, **options), time.perf_counter()
    agent = UnbiasedPG("MlpPolicy", env, estimator, seed=seed, n_jobs=1).learn(steps)
    seconds = time.perf_counter() - began
    return exact_cost(env, agent), seconds, agent.num_timesteps


def over_seeds(label, reference, seeds, name, options, steps, estimator="auto"):
    """Each run has one core."""
    runs = joblib.Parallel(-1)(
        joblib.delayed(train)(name, options, steps, seed, estimator) for seed in range(seeds)
    )
    costs, seconds, transitions = np.array(runs).T
    gaps = (costs - reference) / abs(reference)
    print(f"{label}: costs {np.round(costs, 3).tolist()}")
    print(
        f"  against {reference:.4f}: median {np.median(gaps):+.2%}, worst {gaps.max():+.2%}; "
        f"{np.median(seconds):.0f} s a run, at most {transitions.max():.3g} transitions",
        flush=True,
    )
    return costs


def default():
    over_seeds("auto", OPTIMUM, 10, "udrl/NModel-v0", {}, 1e8)


def reinforce():
    for steps in (1e8, 2e9):  # the budgets of `auto` and of `skeleton`
        over_seeds(f"reinforce, {steps:.0e}", OPTIMUM, 4, "udrl/NModel-v0", {}, steps, "reinforce")


def heavy():
    over_seeds("load 0.95", HEAVY_OPTIMUM, 2, "udrl/NModel-v0", {"load": 0.95, "holding_costs": (3, 1)}, 4e8)


def skeleton():
    costs = over_seeds("skeleton", OPTIMUM, 10, "udrl/NModel-v0", {}, 2e9, "skeleton")
    print(
        f"  {(costs < BEST_THRESHOLD).sum()} of 10 beat the best threshold; {np.isinf(costs).sum()} are unstable"
    )


def continuous():
    for name in ("udrl/Ehrenfest-v0", "udrl/Ising-v0"):
        constant = exact_cost(name, best_constant_action(gym.make(name).unwrapped.system))
        over_seeds(f"{name}, against the best constant action", constant, 2, name, {}, 1e7)


if __name__ == "__main__":
    run_parts(__doc__, default, reinforce, heavy, skeleton, continuous)
