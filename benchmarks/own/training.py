"""Train on problems that no table holds, for a fixed time and with the defaults, and evaluate without bias.

Each run has a process of its own, so its time includes compiling the problem's functions. Runs that have one
core share the machine. The seconds cover making the environment and the agent, and any imitation, as well as `learn`.
"""

import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import joblib
import other_kinds
import problems

import udrl
from udrl.agents import UnbiasedPG

sys.path.append(str(Path(__file__).parents[1]))
from common import run_parts

SEEDS, EVALUATION_SEED = (201, 202, 203), 1000
#: Deep Controlled Learning's costs, by the demand, the penalty and the lead time.
LOST_SALES = {
    ("Poisson", 4, 8): 4.951,
    ("Poisson", 9, 10): 7.676,
    ("Poisson", 39, 8): 12.811,
    ("geometric", 4, 6): 10.753,
    ("geometric", 19, 8): 25.074,
    ("geometric", 39, 10): 34.292,
}
PERISHABLES = 24.783


class Case(NamedTuple):
    name: str
    make: Any  # gives the environment and a hand rule
    seconds: float
    estimator: str = "any"
    policy: str = "MlpPolicy"
    imitates: bool = False
    evaluation: Any = None  # options of `stationary_mean`
    cores: int = 1


def estimate(env, policy, seed, options, cores=1):
    with warnings.catch_warnings(action="ignore", category=udrl.UdrlWarning):
        chain = udrl.closed_loop(env, policy)
        run = partial(udrl.stationary_mean, chain, seed=EVALUATION_SEED + seed, n_jobs=cores, progress=False)
        try:
            return run(**(options or {"budget": 50_000_000}))
        except udrl.CouplingError:
            print("  Pairs do not meet, so the next cost is from plain runs, and is biased.", flush=True)
            return run(coupled=False, critic=False, replications=200)


def train(case, seed):
    began = time.perf_counter()
    env, rule = case.make()
    agent = UnbiasedPG(case.policy, env, case.estimator, seed=seed, n_jobs=case.cores)
    if case.imitates:
        agent.imitate(rule)
    agent.learn(seconds=case.seconds - (time.perf_counter() - began))
    seconds = time.perf_counter() - began
    cost = estimate(env, agent, seed, case.evaluation, case.cores)
    print(f"  {case.name}, seed {seed}: {shown(cost)} in {seconds:.0f} s. {agent.summary}", flush=True)
    return cost.mean, shown(cost), seconds, agent.method


def shown(cost):
    return f"{cost.mean:.7g} ± {cost.stderr:.2g}"


def table(cases):
    """Prints each case's method, its median and worst cost, and its longest time."""
    at_once = max(joblib.cpu_count() // max(case.cores for case in cases), 1)
    with ProcessPoolExecutor(at_once, get_context("spawn"), max_tasks_per_child=1) as pool:
        runs = [[pool.submit(train, case, seed) for seed in SEEDS] for case in cases]
        for case, futures in zip(cases, runs, strict=True):
            results = sorted(future.result() for future in futures)
            _, costs, seconds, methods = zip(*results, strict=True)
            cells = [
                case.name,
                " and ".join(set(methods)),
                costs[len(costs) // 2],
                costs[-1],
                f"{max(seconds):.0f} s",
            ]
            print("|", " | ".join(cells), "|", flush=True)


def inventory():
    cases = [
        Case(
            f"{demand}, {penalty}, {lead} (DCL {cost})",
            partial(problems.lost_sales, lead, penalty, demand),
            60,
            "auto",
        )
        for (demand, penalty, lead), cost in LOST_SALES.items()
    ]
    *easier, geometric_19, geometric_39 = cases
    harder = {"cores": 2, "evaluation": {"budget": 200_000_000}}
    table([case._replace(**harder) for case in (geometric_19, geometric_39)])
    table([*easier, Case(f"Perishables (DCL {PERISHABLES})", problems.perishables, 60, "auto")])


def from_scratch_and_from_rule(name, make, seconds, **options):
    return [
        Case(f"{name}, from scratch", make, seconds, **options),
        Case(f"{name}, from the rule", make, seconds, imitates=True, **options),
    ]


def routing():
    table(from_scratch_and_from_rule("Routing", problems.routing, 60))


def parts():
    options = {"evaluation": {"budget": 8_000_000}}
    table([
        case
        for count in (12, 20)
        for case in from_scratch_and_from_rule(f"{count} parts", partial(problems.parts, count), 50, **options)
    ])  # fmt: skip


def lattice():
    return gym.make("udrl/Ising-v0", side=16), None


def ising():
    options = {"replications": 64, "m": 2}
    table(
        [
            Case(f"Ising, {policy}", lattice, 90, policy=policy, evaluation=options)
            for policy in ("CnnPolicy", "MlpPolicy")
        ]
    )


def others():
    """Problems that the defaults were not tuned on."""
    table(
        [
            Case(name, make, 30, evaluation={"budget": 20_000_000})
            for name, make in other_kinds.PROBLEMS.items()
        ]
    )


def rules():
    """The hand rules, each at the best of a grid of its parameters."""
    for name, (env, family, grid) in other_kinds.families().items():
        best = min(grid, key=lambda values: other_kinds.rough_cost(env, family(*values)))
        print(f"| {name} | {best} | {shown(estimate(env, family(*best), 0, None))} |", flush=True)


if __name__ == "__main__":
    run_parts(__doc__, inventory, routing, parts, ising, others, rules)
