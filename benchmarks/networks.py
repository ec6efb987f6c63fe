"""Train on the criss-cross network, and evaluate on fresh seeds beside the built-in rules."""

import time

import gymnasium as gym
from common import run_parts

import udrl
from udrl.agents import UnbiasedPG
from udrl.envs import rule

# From Dai & Gluzman, "Queueing network controls via deep reinforcement learning". BH is approximate.
CRISS_CROSS_OPTIMA = {"IL": 0.671, "BL": 0.843, "IM": 2.084, "BM": 2.829, "IH": 9.970, "BH": 15.2}
EVALUATION_SEED = 1000  # not the training seed


def evaluate(env, policy, replications):
    """The cost, as a number and as text with its 95% half-width."""
    chain = udrl.closed_loop(env, policy)
    try:
        estimate = udrl.stationary_mean(chain, replications=replications, seed=EVALUATION_SEED, n_jobs=-1)
    except udrl.CouplingError:
        return float("inf"), "unstable"
    return estimate.mean, f"{estimate.mean:.4f} ± {estimate.interval()[1] - estimate.mean:.4f}"


def train(label, env, estimator, steps, reference, replications):
    began = time.perf_counter()
    agent = UnbiasedPG("MlpPolicy", env, estimator, seed=0).learn(steps)
    seconds = time.perf_counter() - began
    cost, shown = evaluate(env, agent, replications)
    print(
        f"{label}, {estimator}, {steps:.2g} events, {seconds:.0f} s: "
        f"{shown}, {cost / reference - 1:+.2%} on {reference}",
        flush=True,
    )


def rules(env, replications):
    policies = {name: rule(env, name) for name in ("priority", "cmu", "maxweight", "proportional")}
    for name, policy in policies.items():
        _, shown = evaluate(env, policy, replications)
        print(f"  {name}: {shown}", flush=True)


def criss_cross():
    for regime, optimum in CRISS_CROSS_OPTIMA.items():
        env = gym.make("udrl/CrissCross-v0", regime=regime)
        steps = 1e8 if regime.endswith("H") else 3e6  # heavy traffic mixes slowly
        train(regime, env, "auto", steps, optimum, replications=1000)
        rules(env, replications=200)


if __name__ == "__main__":
    run_parts(__doc__, criss_cross)
