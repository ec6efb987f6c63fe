"""Train on queueing networks and evaluate on fresh seeds beside the built-in rules."""

import time

import gymnasium as gym
from common import run_parts

import udrl
from udrl.agents import UnbiasedPG
from udrl.envs import rule

# From Dai & Gluzman, "Queueing network controls via deep reinforcement learning". BH is approximate.
CRISS_CROSS_OPTIMA = {"IL": 0.671, "BL": 0.843, "IM": 2.084, "BM": 2.829, "IH": 9.970, "BH": 15.2}
THEIR_PPO = {2: 14.130, 4: 32.171, 7: 55.124}


def evaluate(env, policy, replications):
    try:
        estimate = udrl.stationary_mean(
            udrl.closed_loop(env, policy), replications=replications, seed=1000, n_jobs=-1
        )
    except udrl.CouplingError:
        return float("inf"), "unstable"
    return estimate.mean, f"{estimate.mean:.4f} ± {estimate.interval()[1] - estimate.mean:.4f}"


def train(label, env, estimator, steps, reference, replications):
    began = time.perf_counter()
    agent = UnbiasedPG("MlpPolicy", env, estimator, seed=0).learn(steps)
    seconds = time.perf_counter() - began
    cost, shown = evaluate(env, agent, replications)
    print(
        f"{label}, {estimator}, {steps:.2g} transitions, {seconds:.0f} s: "
        f"{shown}, {cost / reference - 1:+.2%} on {reference}",
        flush=True,
    )


def rules(env, replications):
    """Static priority is tried as last buffer first, and with each station's quickest or second class first."""
    size = env.observation_space.shape[0]
    orders = {
        "last buffer first": None,
        "2, 3, 1 | 6, 5, 4": [k + i for k in range(0, size, 6) for i in (2, 3, 1, 6, 5, 4) if k + i <= size],
    }
    policies = {f"priority ({name})": rule(env, "priority", order) for name, order in orders.items()}
    policies |= {name: rule(env, name) for name in ("cmu", "maxweight", "proportional")}
    print(
        "  "
        + "; ".join(f"{name} {evaluate(env, policy, replications)[1]}" for name, policy in policies.items()),
        flush=True,
    )


def criss_cross():
    for regime, optimum in CRISS_CROSS_OPTIMA.items():
        env = gym.make("udrl/CrissCross-v0", regime=regime)
        train(regime, env, "auto", 3e8 if regime.endswith("H") else 1e7, optimum, 4000)
        rules(env, 1000)


def reentrant(stations, steps, replications):
    env = gym.make("udrl/Reentrant-v0", stations=stations)
    train(f"{3 * stations} classes", env, "truncated", steps, THEIR_PPO[stations], 2 * replications)
    rules(env, replications)


def six():
    reentrant(2, 1e9, 1000)


def six_unbiased():
    train("6 classes", gym.make("udrl/Reentrant-v0", stations=2), "auto", 2e9, THEIR_PPO[2], 1600)


def twelve():
    reentrant(4, 5e8, 100)


def twenty_one():
    reentrant(7, 1.5e9, 100)


if __name__ == "__main__":
    run_parts(__doc__, criss_cross, six, six_unbiased, twelve, twenty_one)
