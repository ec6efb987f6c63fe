"""Train on queueing networks with the defaults, and evaluate without bias beside the best rule.

Every run uses all the cores that it may, and its results do not depend on their number.
"""

import statistics
import time
import warnings
from functools import partial

import gymnasium as gym
import numpy as np
from common import run_parts

import udrl
from udrl.agents import UnbiasedPG
from udrl.envs import rate_sensitivity, rule
from udrl.estimators.tuning.paths import run_on
from udrl.estimators.tuning.settling import settled_pilot
from udrl.simulation.choice import open_backend

# From Dai & Gluzman, "Queueing network controls via deep reinforcement learning". BH is approximate.
CRISS_CROSS_OPTIMA = {"IL": 0.671, "BL": 0.843, "IM": 2.084, "BM": 2.829, "IH": 9.970, "BH": 15.2}
EVENTS, SEEDS = 100_000_000, (0, 1, 2)
EVALUATION_SEED = 1000  # not among those of the training
# Pairs take millions of events to meet on 30 classes, so few replications have to do there.
# In the second family they do not meet at all.
LARGEST = {1: {"replications": 16, "m": 3}, 2: {"replications": 40, "coupled": False}}  # by the family
FULL_START = 10  # jobs per class, several times the usual
SCREENING_EVENTS = 50_000  # for each of the pilot's chains


def line(classes, family=1):
    return gym.make("udrl/Reentrant-v0", stations=classes // 3, family=family)


def evaluate(env, policy, seed, **options):
    """The estimate, and its seconds."""
    if env.observation_space.shape[0] >= 30:
        options |= LARGEST[env.spec.kwargs["family"]]
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=udrl.UdrlWarning):
        chain = udrl.closed_loop(env, policy)
        estimate = udrl.stationary_mean(
            chain, seed=EVALUATION_SEED + seed, n_jobs=-1, progress=False, **options
        )
    return estimate, time.perf_counter() - began


def shown(estimate, digits=2):
    return f"{estimate.mean:.{digits}f} ± {estimate.stderr:.{digits}f}"


def rough_cost(env, policy):
    """By plain simulation, only to pick the rule that is worth evaluating."""
    backend = open_backend(udrl.closed_loop(env, policy), "auto", np.random.default_rng(0))
    try:
        pilot = settled_pilot(backend, backend.chain.start, max_steps=10**6)
    except udrl.CouplingError:
        return float("inf")
    return run_on(backend, pilot, int(SCREENING_EVENTS * backend.pace), 64).states.sum(axis=1).mean()


def best_rule(env):
    size = env.observation_space.shape[0]
    # The best static order on six classes, repeated at each two stations.
    repeated = [before + place for before in range(0, size, 6) for place in (2, 3, 1, 6, 5, 4)]
    rules = {"priority": rule(env, "priority", [job for job in repeated if job <= size])}
    rules |= {
        "last buffer first": rule(env, "priority"),
        "cmu": rule(env, "cmu"),
        "maxweight": rule(env, "maxweight"),
    }
    name = min(rules, key=lambda each: rough_cost(env, rules[each]))
    options = {} if size <= 6 else {"replications": 40}
    return f"{name}, {shown(evaluate(env, rules[name], 0, **options)[0])}"


def train(classes, family=1, estimator="damped"):
    env, estimates, times = line(classes, family), [], []
    UnbiasedPG("MlpPolicy", line(6), estimator, batch_size=1).learn(1)  # compile first
    for seed in SEEDS:
        began = time.perf_counter()
        agent = UnbiasedPG("MlpPolicy", env, estimator, seed=seed).learn(EVENTS)
        times.append(time.perf_counter() - began)
        estimate, seconds = evaluate(env, agent, seed, replications=None if classes in (6, 21) else 100)
        estimates.append(estimate)
        print(
            f"  seed {seed}: {times[-1]:.0f} s, {shown(estimate)}, evaluated in {seconds:.0f} s", flush=True
        )
    if estimate.biased:  # the start's bias has opposite signs from these two
        for jobs in (0, FULL_START):
            print(f"  from {jobs} jobs a class: {shown(evaluate(env, agent, 0, start=[jobs] * classes)[0])}")
    _, median, worst = sorted(estimates, key=lambda estimate: estimate.mean)
    cells = [family, classes, estimator, shown(median), shown(worst), f"{max(times):.0f} s", best_rule(env)]
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def six_seeds():
    """The spread on 21 classes."""
    env, estimates = line(21), []
    for seed in range(101, 107):
        began = time.perf_counter()
        agent = UnbiasedPG("MlpPolicy", env, "damped", seed=seed).learn(EVENTS)
        seconds = time.perf_counter() - began
        estimates.append(evaluate(env, agent, seed)[0])
        print(f"  seed {seed}: {seconds:.0f} s, {shown(estimates[-1])}", flush=True)
    print("|", " | ".join(shown(each) for each in sorted(estimates, key=lambda each: each.mean)), "|")


def criss_cross():
    for regime, optimum in CRISS_CROSS_OPTIMA.items():
        env = gym.make("udrl/CrissCross-v0", regime=regime)
        events = 1e8 if regime.endswith("H") else 4e6  # heavy traffic mixes slowly
        began = time.perf_counter()
        agent = UnbiasedPG("MlpPolicy", env, seed=0).learn(events)
        seconds = time.perf_counter() - began
        costs = [shown(evaluate(env, policy, 0)[0], 4) for policy in (agent, rule(env, "proportional"))]
        print(f"| {regime} | {costs[0]} | {seconds:.0f} s | {optimum} | {costs[1]} |", flush=True)


def time_variance(call):
    """CPU seconds × total variance: the median of the seeds, after a call that compiles."""
    call(replications=100, seed=EVALUATION_SEED)
    products = []
    for seed in SEEDS:
        began = time.process_time()
        gradient = call(replications=200, seed=seed)
        products.append((time.process_time() - began) * np.square(gradient.stderr).sum())
    return statistics.median(products)


def efficiency():
    """On six classes at the starting policy, against `branch` with its critic."""
    env = line(6)
    agent = UnbiasedPG("MlpPolicy", env, seed=0)
    chain = udrl.closed_loop(env, agent)
    calls = {
        "policy gradient": partial(udrl.gradient, chain),
        "rate_sensitivity": lambda **options: rate_sensitivity(env, agent, **options).gradient,
    }
    for name, call in calls.items():
        branch, costate = (
            time_variance(partial(call, method=method, critic=True, progress=False))
            for method in ("branch", "costate")
        )
        print(
            f"{name}: branch {branch:.3g}, costate {costate:.3g}, {branch / costate:.0f} times lower",
            flush=True,
        )


def scaling():
    """CPU time per event of `damped` training, once the pilot is over."""
    for classes in (6, 6, 21, 60):  # the first compiles
        agent, clock = (
            UnbiasedPG("MlpPolicy", line(classes), "damped", batch_size=125_000, seed=0, n_jobs=1),
            [],
        )

        def note(local, _, clock=clock):
            clock.append((time.process_time(), local["self"].num_timesteps))
            return len(clock) < 40

        agent.learn(EVENTS, note)
        seconds, events = np.subtract(clock[-1], clock[0])
        weights = sum(parameter.numel() for parameter in agent.policy.parameters())
        print(
            f"{classes} classes: {1e9 * seconds / events:.0f} ns per event, {weights:,} weights", flush=True
        )


def part(name, *arguments):
    function = partial(train, *arguments)
    function.__name__ = name
    return function


if __name__ == "__main__":
    first = [part(str(classes), classes) for classes in (6, 9, 12, 15, 18, 21, 30)]
    second = [part(f"second-{classes}", classes, 2) for classes in (6, 12, 21, 30)]
    run_parts(
        __doc__, six_seeds, criss_cross, *first, *second, part("unbiased", 6, 1, "auto"), efficiency, scaling
    )
