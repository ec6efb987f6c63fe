"""Train on queueing networks and evaluate on fresh seeds beside the built-in rules."""

import time

import gymnasium as gym
from common import run_parts

import udrl
from udrl.agents import UnbiasedPG
from udrl.envs import rule

# From Dai & Gluzman, "Queueing network controls via deep reinforcement learning". BH is approximate.
CRISS_CROSS_OPTIMA = {"IL": 0.671, "BL": 0.843, "IM": 2.084, "BM": 2.829, "IH": 9.970, "BH": 15.2}
THEIR_PPO = {2: 14.130, 4: 32.171, 7: 55.124}  # by the number of stations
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
        f"{label}, {estimator}, {steps:.2g} transitions, {seconds:.0f} s: "
        f"{shown}, {cost / reference - 1:+.2%} on {reference}",
        flush=True,
    )


def rules(env, replications):
    """Static priority is tried as last buffer first, and with each station's quickest or second class first."""
    size = env.observation_space.shape[0]
    # The same order at each two stations, which have six classes.
    repeated = [before + place for before in range(0, size, 6) for place in (2, 3, 1, 6, 5, 4)]
    orders = {"last buffer first": None, "2, 3, 1 | 6, 5, 4": [job for job in repeated if job <= size]}
    policies = {f"priority ({name})": rule(env, "priority", order) for name, order in orders.items()}
    policies |= {name: rule(env, name) for name in ("cmu", "maxweight", "proportional")}
    for name, policy in policies.items():
        _, shown = evaluate(env, policy, replications)
        print(f"  {name}: {shown}", flush=True)


def criss_cross():
    for regime, optimum in CRISS_CROSS_OPTIMA.items():
        env = gym.make("udrl/CrissCross-v0", regime=regime)
        steps = 3e8 if regime.endswith("H") else 1e7  # heavy traffic mixes slowly
        train(regime, env, "auto", steps, optimum, replications=4000)
        rules(env, replications=1000)


def reentrant(stations, steps, replications):
    env = gym.make("udrl/Reentrant-v0", stations=stations)
    train(f"{3 * stations} classes", env, "truncated", steps, THEIR_PPO[stations], 2 * replications)
    rules(env, replications)


def six():
    reentrant(stations=2, steps=1e9, replications=1000)


def six_unbiased():
    env = gym.make("udrl/Reentrant-v0", stations=2)
    train("6 classes", env, "auto", 2e9, THEIR_PPO[2], replications=1600)


def twelve():
    reentrant(stations=4, steps=5e8, replications=100)


def twenty_one():
    reentrant(stations=7, steps=1.5e9, replications=100)


if __name__ == "__main__":
    run_parts(__doc__, criss_cross, six, six_unbiased, twelve, twenty_one)
