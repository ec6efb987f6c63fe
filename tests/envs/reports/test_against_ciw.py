"""The report against Ciw, which simulates each job, on networks where the two mean the same.

There each class has one server or pool, and only arrivals from outside meet a limit. A class that can be
preempted is patient, and in a pool it has exponential times.
"""

import copy
import math

import ciw
import numpy as np
import pandas as pd
import pytest

from udrl.envs import NetworkEnv, network_report, rule

# Classes are listed from the most urgent down.
SHARED_POOL = {
    "classes": {
        "urgent": {"arrival_rate": 2.5, "arrival_scv": 4, "service_scv": 0.5, "abandonment_rate": 1},
        "routine": {"arrival_rate": 1.2},
    },
    "servers": {"agents": {"count": 3, "rates": {"urgent": 1.5, "routine": 2}}},
}
WARD = {
    "classes": {
        "triage": {"arrival_rate": 3, "arrival_scv": 0.25, "buffer": 3, "routing": {"care": 0.7}},
        "care": {"service_scv": 4, "abandonment_rate": 0.5, "routing": {"scan": 0.4}},
        "scan": {"service_scv": 0.25, "routing": {"care": 0.3}},
    },
    "servers": {
        "nurses": {"count": 2, "rates": {"triage": 1.8}},
        "doctors": {"count": 3, "rates": {"care": 0.8}},
        "scanner": {"rates": {"scan": 1.5}},
    },
}
REENTRY = {
    "classes": {
        "finish": {"service_scv": 0.2},
        "bake": {"abandonment_rate": 0.8, "routing": {"finish": 0.9}},
        "prepare": {"arrival_rate": 1, "arrival_scv": 0.2, "service_scv": 2, "routing": {"bake": 1}},
    },
    "servers": {
        "cook": {"rates": {"prepare": 3, "finish": 3}},
        "ovens": {"count": 2, "rates": {"bake": 0.6}},
    },
}
GONE = "gone"  # the class of a job on its way out
ARRIVALS, BATCHES = 12_000, 30


def law(rate, scv):
    if scv <= 1:
        return ciw.dists.Gamma(1 / scv, scv / rate)
    short = (1 + math.sqrt((scv - 1) / (scv + 1))) / 2
    shares = [short, 1 - short]
    return ciw.dists.MixtureDistribution(
        [ciw.dists.Exponential(2 * share * rate) for share in shares], shares
    )


def in_ciw(network):
    classes, servers = network["classes"], list(network["servers"].values())
    names = [*classes, GONE]

    def at_own_node(make):
        return {
            k: [make(classes[k], s["rates"][k]) if k in s["rates"] else None for s in servers] for k in names
        }

    def next_classes(name):
        routing = classes.get(name, {}).get("routing", {})
        return dict.fromkeys(names, 0.0) | routing | {GONE: 1.0 - sum(routing.values())}

    def room(server):
        buffer = classes[next(iter(server["rates"]))].get("buffer", math.inf)
        return buffer - server.get("count", 1)

    def given(key, scv_key=None):
        return at_own_node(lambda own, _: law(own[key], own.get(scv_key, 1)) if key in own else None)

    is_preempted = {k for s in servers for k in sorted(s["rates"], key=names.index)[1:]}
    return ciw.create_network(
        arrival_distributions=given("arrival_rate", "arrival_scv"),
        service_distributions=at_own_node(lambda own, rate: law(rate, own.get("service_scv", 1))),
        reneging_time_distributions=given("abandonment_rate"),
        number_of_servers=[s.get("count", 1) for s in servers],
        queue_capacities=[room(s) for s in servers],
        class_change_matrices=[{k: {j: float(p) for j, p in next_classes(k).items()} for k in names}]
        * len(servers),
        routing={k: [[float(k in s["rates"]) for s in servers]] * len(servers) for k in names},
        priority_classes=({k: int(k in is_preempted) for k in names}, ["resume"] * len(servers)),
    )


class Node(ciw.Node):
    def accept(self, next_individual, completed=False):
        # Ciw looks for a job that abandons in the queue of the priority that it had at its last node.
        next_individual.prev_priority_class = next_individual.priority_class
        super().accept(next_individual, completed)


def ciw_batches(network):
    """The figures in each batch of arrivals but the first and the last, by (column, name)."""
    end = ARRIVALS / sum(own.get("arrival_rate", 0) for own in network["classes"].values())
    length = end / (BATCHES + 2)
    ciw.seed(0)
    simulation = ciw.Simulation(in_ciw(network), node_class=Node)
    simulation.simulate_until_max_time(end)
    records = pd.DataFrame(simulation.get_all_records())
    kind = records.record_type
    parts = pd.DataFrame({each: kind == each for each in ("service", "renege", "rejection")})
    parts["time"] = (records.exit_date - records.arrival_date) * (parts.service | parts.renege)
    parts["served"] = (records.exit_date - records.service_start_date).fillna(0)
    sums = parts.groupby([records.arrival_date // length, records.original_customer_class]).sum()
    sums = sums.unstack().loc[1:BATCHES]
    entries = sums.service + sums.renege
    busy = {
        name: sums.served[list(s["rates"])].sum(axis=1) / s.get("count", 1)
        for name, s in network["servers"].items()
    }
    figures = {
        "jobs": sums.time / length,
        "time": sums.time / entries.mean(),
        "wait": (sums.time - sums.served) / entries.mean(),
        "throughput": sums.service / length,
        "lost": sums.rejection / (entries + sums.rejection).mean(),
        "abandoned": sums.renege / entries.mean(),
        "utilization": pd.DataFrame(busy) / length,
    }
    return pd.concat(figures, axis=1)


def worst_gap(network, batches):
    """In standard errors."""
    env = NetworkEnv(network)
    report = network_report(
        env, rule(env, "priority", list(network["classes"])), exact=False, replications=400
    )
    gaps = []
    for (column, name), values in batches.items():
        row = (report.servers if column == "utilization" else report.classes).loc[name]
        stderr = np.hypot(row[f"{column}_stderr"], values.sem())
        assert stderr <= 0.12 * values.mean(), (column, name)
        gaps.append(abs(row[column] - values.mean()) / (stderr or 1e-12))
    return max(gaps)


@pytest.mark.parametrize("network", [SHARED_POOL, WARD, REENTRY], ids=["shared pool", "ward", "re-entry"])
def test_every_figure_agrees_and_would_not_with_exponential_times(network):
    batches = ciw_batches(network)
    assert worst_gap(network, batches) < 4.5
    exponential = copy.deepcopy(network)
    for own in exponential["classes"].values():
        own.update(arrival_scv=1, service_scv=1)
    assert worst_gap(exponential, batches) > 6
