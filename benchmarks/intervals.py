"""Whether error bars are true: how often intervals cover the exact answer, and errors beside the spread over seeds."""

import time
import warnings
from functools import cache, partial

import gymnasium as gym
import joblib
import numpy as np
import scipy.stats
import textbook
from common import UNEQUAL_RATES, neural_n_model, run_parts
from own import problems

import udrl
from udrl.envs import (
    CrissCrossEnv,
    EhrenfestChain,
    IsingChain,
    MM1Chain,
    NetworkEnv,
    NModelEnv,
    OutcomeEnv,
    StepEnv,
    TabularEnv,
    rule,
)
from udrl.estimators.settings import RUN

RUNS = 400
SEEDS = range(1000, 1030)


def covers(estimate, truth):
    low, high = estimate.interval()
    return (low <= truth) & (truth <= high)


def one_run(chain, truth, seed):
    """Whether the mean is covered, and which entries of the gradient are."""
    mean, gradient = udrl.stationary_mean(chain, seed=seed), udrl.gradient(chain, seed=seed)
    return covers(mean, truth.mean), covers(gradient, truth.gradient)


def report(chain):
    truth = udrl.exact(chain)
    runs = joblib.Parallel(-1)(joblib.delayed(one_run)(chain, truth, seed) for seed in range(RUNS))
    means, gradients = zip(*runs, strict=True)
    entries = np.mean(gradients, axis=0)
    print(
        f"mean {np.mean(means):.1%}; gradient {entries.mean():.1%} over its entries, {entries.min():.1%} at the worst",
        flush=True,
    )


def mm1():
    report(MM1Chain())


def ehrenfest():
    report(EhrenfestChain(rates=UNEQUAL_RATES))


def ising():
    report(IsingChain(field=np.full((4, 4), 0.1)))


def n_model():
    report(neural_n_model())


def under(make, policy):
    return lambda: udrl.closed_loop(make(), policy)


@cache
def reorder_point():
    """(s, S) = (6, 40), with Poisson demand and backlogs without a limit."""

    def cost(x, order, demand):
        return 64 * (order > 0) + max(x[0] + order - demand, 0) + 9 * max(demand - x[0] - order, 0)

    env = StepEnv(lambda x, order, demand: (x[0] + order - demand,), cost, [0], 61, scipy.stats.poisson(10))
    return udrl.closed_loop(env, lambda x: min(40 - x[0], 60) if x[0] <= 6 else 0)


def birth_and_death(births, deaths, cost, **bounds):
    def outcomes(state, action):
        up, down = births(state[0]), deaths(state[0])
        return [(up, state[0] + 1), (1 - up - down, state[0]), (down, state[0] - 1)]

    return udrl.closed_loop(OutcomeEnv(outcomes, lambda state: cost(state[0]), [0], 1, low=0, **bounds), 0)


def queue(cost=float):
    return birth_and_death(lambda jobs: 0.35, lambda jobs: 0.5 * (jobs > 0), cost)


def repair_shop():
    return birth_and_death(lambda down: 0.01 * (6 - down), lambda down: 0.1 * min(down, 2), float, high=6)


def loss_system():
    return birth_and_death(
        lambda busy: 0.3 * (busy < 10), lambda busy: 0.05 * busy, lambda busy: busy + 50.0 * (busy == 10)
    )


def random_table(states=200):
    rng = np.random.default_rng(0)
    moves = rng.dirichlet(np.full(states, 0.1), (1, states))
    return udrl.closed_loop(TabularEnv(moves, costs=rng.exponential(size=(states, 1))), 0)


def weather():
    moves = np.array([[[0.7, 0.2, 0.1], [0.3, 0.5, 0.2], [0.2, 0.4, 0.4]]])
    return udrl.closed_loop(TabularEnv(moves, costs=np.array([[0.0], [1.0], [5.0]])), 0)


@cache
def autoregression():
    env = StepEnv(lambda x, a, w: (0.8 * x[0] + w,), lambda x: x[0] ** 2, [0.0], 1, scipy.stats.norm())
    return udrl.closed_loop(env, 0)


def dam():
    def step(level, action, inflow):
        return (min(max(level[0] + inflow - 1.0, 0.0), 10.0),)

    def cost(level, action, inflow):
        return 5 * max(1 - level[0] - inflow, 0) + max(level[0] + inflow - 11, 0)

    return udrl.closed_loop(StepEnv(step, cost, [5.0], 1, scipy.stats.gamma(2, scale=0.5)), 0)


def lognormal_waits():
    def step(wait, action, times):
        return (max(wait[0] + times[0] - times[1], 0.0),)

    times = [scipy.stats.lognorm(0.7, scale=0.5), scipy.stats.expon()]
    return udrl.closed_loop(StepEnv(step, lambda wait: wait[0], [0.0], 1, times), 0)


def network(classes, servers):
    env = NetworkEnv({"classes": classes, "servers": servers})
    return udrl.closed_loop(env, rule(env, "cmu"))


def line(stations=6):
    classes = {f"c{k}": {"routing": {f"c{k + 1}": 1}} for k in range(stations)}
    classes["c0"]["arrival_rate"], classes[f"c{stations - 1}"] = 0.6, {}
    return network(classes, {f"s{k}": {"rates": {f"c{k}": 1}} for k in range(stations)})


def call_centre():
    calls = {"arrival_rate": 9, "abandonment_rate": 0.5, "abandonment_cost": 4}
    return network({"calls": calls}, {"agents": {"rates": {"calls": 1}, "count": 10}})


def small_buffer():
    return network({"a": {"arrival_rate": 0.8, "buffer": 12, "loss_cost": 20}}, {"s": {"rates": {"a": 1}}})


def criss_cross():
    env = CrissCrossEnv("IL")
    return udrl.closed_loop(env, rule(env, "cmu"))


def frozen_lake():
    return udrl.closed_loop(TabularEnv.from_gymnasium(gym.make("FrozenLake-v1")), 2)


def mean_of(make, **options):
    return make, partial(udrl.stationary_mean, **options)


def gradient_of(make, **options):
    return make, partial(udrl.gradient, **options)


BUS_ENGINE = under(textbook.bus_engine, lambda mileage: int(mileage[0] >= 74))
LOST_SALES = under(partial(textbook.lost_sales, 2), lambda stock: min(max(16 - stock.sum(), 0), 12))
DUAL_SOURCING = under(textbook.dual_sourcing, lambda x: [min(max(4 - x[0], 0), 4), int(x.sum() < 7)])
ORDINARY = {
    "(s, S)": mean_of(reorder_point),
    "(s, S), no critic": mean_of(reorder_point, critic=False),
    "(s, S), 100 replications": mean_of(reorder_point, critic=False, replications=100),
    "Lost sales": mean_of(LOST_SALES),
    "Dual sourcing": mean_of(DUAL_SOURCING, critic=False),
    "Small inventory": mean_of(under(textbook.small_inventory, lambda x: 3 * (x[0] == 0)), critic=False),
    "Bus engine": mean_of(BUS_ENGINE, replications=200),
    "Access control": mean_of(under(textbook.access_control, lambda x: int(x[0] > 3 - x[1]))),
    "River swim": mean_of(under(textbook.river_swim, 1), critic=False),
    "Frozen lake": mean_of(frozen_lake, critic=False),
    "Random table": mean_of(random_table),
    "Weather": mean_of(weather),
    "Weather, in Python": mean_of(weather, critic=False, backend="batched", replications=100),
    "Queue": mean_of(queue),
    "Queue, squared cost": mean_of(partial(queue, np.square), critic=False),
    "Queue, P(over 10)": mean_of(queue, f=lambda jobs: jobs[:, 0] > 10),
    "Repair shop": mean_of(repair_shop),
    "Repair shop, no critic": mean_of(repair_shop, critic=False),
    "Loss system": mean_of(loss_system),
    "Autoregression": mean_of(autoregression),
    "Autoregression, P(over 4)": mean_of(autoregression, f=lambda x: x[:, 0] > 4),
    "Dam": mean_of(dam),
    "Lognormal services": mean_of(lognormal_waits),
    "M/M/1 waits": mean_of(partial(MM1Chain, 5, 7), critic=False),
    "M/M/1 waits, gradient": gradient_of(partial(MM1Chain, 5, 7)),
    "N-model": mean_of(under(partial(NModelEnv, load=0.7), 1)),
    "Ehrenfest": mean_of(partial(EhrenfestChain, rates=UNEQUAL_RATES)),
    "Ising": mean_of(partial(IsingChain, 3)),
    "Criss-cross": mean_of(criss_cross),
    "Six stations in line": mean_of(line, critic=False, replications=200),
    "Call centre": mean_of(call_centre),
    "Small buffer": mean_of(small_buffer),
    "Twelve parts": mean_of(lambda: udrl.closed_loop(*problems.parts(12)), replications=200),
}


def ordinary():
    """The reported error is a root mean square. A run is flagged if it warns, or another method takes over."""
    warnings.simplefilter("ignore", udrl.UdrlWarning)
    print("| Problem | Mean | Reported error | Spread | Ratio | Flagged runs | Seconds |")
    for name, (make, call) in ORDINARY.items():
        chain = make()
        call(chain, seed=0, progress=False)  # it compiles
        began = time.process_time()
        runs = [call(chain, seed=seed, progress=False) for seed in SEEDS]
        seconds = (time.process_time() - began) / len(runs)
        means = np.array([np.ravel(run.mean)[0] for run in runs])
        reported = np.sqrt(np.mean([np.ravel(run.stderr)[0] ** 2 for run in runs]))
        spread = np.hypot(means.std(ddof=1), RUN.least_error * means.mean())
        flagged = sum(
            bool(run.warnings or run.biased) or run.method not in ("lagged coupling", "branch")
            for run in runs
        )
        print(
            f"| {name} | {means.mean():.5g} | {reported:.2g} | {spread:.2g} | {reported / spread:.2f} | {flagged} "
            f"| {seconds:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    run_parts(__doc__, mm1, ehrenfest, ising, n_model, ordinary)
