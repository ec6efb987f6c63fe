"""Events per second, beside Ciw's on the same networks in the same run, on one core.

python benchmarks/service/against_ciw.py

An event is an arrival, a service or an abandonment. Ours are timed over a whole `stationary_mean`, with its
pilot, once the code is compiled. It has no critic, as Ciw has none. Ciw's are timed over its event loop alone.
"""

import time

import ciw
import numpy as np
from ciw.dists import Exponential

import udrl
from udrl.envs import CrissCrossEnv, NetworkEnv, rule

REPEATS = 3
CIW_ARRIVALS, OUR_EVENTS = 30_000, 10_000_000
# Of Ciw's run, at each end, which its mean leaves out.
MARGIN = 0.1
# Preempted jobs resume, as ours do.
RESUME = "resume"


def criss_cross():
    """Balanced, at medium load. Server 1 puts class 3 first."""
    env = CrissCrossEnv("BM")
    network = ciw.create_network(
        arrival_distributions={name: [Exponential(0.6), None] for name in "13"},
        service_distributions={name: [Exponential(2), Exponential(1)] for name in "13"},
        routing={"1": [[0.0, 1.0], [0.0, 0.0]], "3": [[0.0, 0.0], [0.0, 0.0]]},
        number_of_servers=[1, 1],
        priority_classes=({"3": 0, "1": 1}, [RESUME, False]),
    )
    return env, ["3", "1"], network, 1.2


def pool(**patient):
    """100 agents. Impatient callers come before patient classes, each given as (arrival rate, service rate)."""
    rates = {"calls": (85, 1), **patient}
    classes = {name: {"arrival_rate": arrivals} for name, (arrivals, _) in rates.items()}
    classes["calls"]["abandonment_rate"] = 2
    agents = {"count": 100, "rates": {name: service for name, (_, service) in rates.items()}}
    network = ciw.create_network(
        arrival_distributions={name: [Exponential(arrivals)] for name, (arrivals, _) in rates.items()},
        service_distributions={name: [Exponential(service)] for name, (_, service) in rates.items()},
        reneging_time_distributions={"calls": [Exponential(2)]} | {name: [None] for name in patient},
        number_of_servers=[100],
        priority_classes=({name: place for place, name in enumerate(rates)}, [RESUME]),
    )
    env = NetworkEnv({"classes": classes, "servers": {"agents": agents}})
    return env, list(rates), network, sum(arrivals for arrivals, _ in rates.values())


# Two classes run from a table of states, and more by compiled code.
NETWORKS = {
    "criss-cross": criss_cross,
    "pool, 2 classes": lambda: pool(mail=(15, 1.5)),
    "pool, 3 classes": lambda: pool(chat=(5, 1.25), mail=(9, 1.5)),
}


def theirs(network, arrival_rate, seed):
    """Events per second, and the mean number of jobs."""
    ciw.seed(seed)
    simulation, end = ciw.Simulation(network), CIW_ARRIVALS / arrival_rate
    began = time.process_time()
    simulation.simulate_until_max_time(end)
    seconds = time.process_time() - began
    visits = simulation.get_all_records(only=["service", "renege"])
    events = simulation.nodes[0].number_of_individuals + len(visits)
    first, last = MARGIN * end, (1 - MARGIN) * end
    stays = [visit.exit_date - visit.arrival_date for visit in visits if first < visit.arrival_date < last]
    return events / seconds, sum(stays) / (last - first)


def ours(chain, seed):
    began = time.process_time()
    estimate = udrl.stationary_mean(
        chain, budget=OUR_EVENTS, critic=False, seed=seed, n_jobs=1, progress=False
    )
    return estimate.work / (time.process_time() - began), estimate.mean


def main():
    print(f"Medians of {REPEATS}. The mean numbers of jobs show that the networks are the same.")
    print(
        f"{'network':<16}{'Ciw events/s':>14}{'udrl events/s':>15}{'ratio':>7}{'Ciw jobs':>10}{'udrl jobs':>11}"
    )
    for name, make in NETWORKS.items():
        env, order, network, arrival_rate = make()
        chain = udrl.closed_loop(env, rule(env, "priority", order))
        udrl.stationary_mean(chain, replications=100, critic=False, seed=0, progress=False)  # compiles
        runs = [(*theirs(network, arrival_rate, seed), *ours(chain, seed)) for seed in range(REPEATS)]
        their_speed, their_jobs, speed, jobs = np.median(runs, axis=0)
        speeds = f"{their_speed:>14,.0f}{speed:>15,.0f}{speed / their_speed:>7.0f}"
        print(f"{name:<16}{speeds}{their_jobs:>10.2f}{jobs:>11.2f}", flush=True)


if __name__ == "__main__":
    main()
