"""The report's columns against the textbook's formulas, solved and simulated."""

import json
import math

import numpy as np
import pytest
from networks import CLINIC, TANGLE
from scipy.stats import poisson

import udrl
from udrl.agents import UnbiasedPG
from udrl.envs import CrissCrossEnv, NetworkEnv, network_report, rule
from udrl.envs.queueing.network.reports import traffic
from udrl.estimators.driver import lagged

COLUMNS = ["jobs", "time", "wait", "throughput", "lost", "abandoned"]


def queue(arrival_rate, rate, count, **keys):
    jobs = {"arrival_rate": arrival_rate, **keys}
    return NetworkEnv({"classes": {"a": jobs}, "servers": {"s": {"rates": {"a": rate}, "count": count}}})


def report_of(env, **options):
    return network_report(env, rule(env, "cmu"), **options)


def figures(arrival_rate, rate, count, wait, lost=0.0, abandoned=0.0):
    admitted = arrival_rate * (1 - lost)
    throughput = admitted * (1 - abandoned)
    jobs = admitted * wait + throughput / rate
    values = [jobs, jobs / admitted, wait, throughput, lost, abandoned]
    return dict(zip(COLUMNS, values, strict=True)) | {"utilization": throughput / rate / count}


def erlang_b(load, count):
    return poisson.pmf(count, load) / poisson.cdf(count, load)


def loss_system(service_scv=1):
    """Erlang's loss formula holds whatever the law of service."""
    return queue(8, 2, 5, buffer=5, service_scv=service_scv), figures(8, 2, 5, 0.0, lost=erlang_b(4, 5))


def delay_system():
    blocking = erlang_b(8, 10)
    delayed = blocking / (1 - 0.8 * (1 - blocking))
    return queue(16, 2, 10), figures(16, 2, 10, delayed / (20 - 16))


def impatient_system():
    """Palm's: with all servers busy, j wait with a weight of λ^j / Π (cμ + iθ)."""
    weights = np.cumprod(22 / (20 + 1.5 * np.arange(1, 200)))
    waiting = weights @ np.arange(1, 200) / (1 / erlang_b(11, 10) + weights.sum())
    return queue(22, 2, 10, abandonment_rate=1.5), figures(
        22, 2, 10, waiting / 22, abandoned=1.5 * waiting / 22
    )


def pollaczek_khinchine(scv):
    return queue(1.2, 2, 1, service_scv=scv), figures(1.2, 2, 1, 0.6 / 0.4 * (1 + scv) / 2 / 2)


FORMULAS = {
    "Erlang B": loss_system,
    "Erlang B, variable": lambda: loss_system(3),
    "Erlang C": delay_system,
    "Erlang A": impatient_system,
    "M/G/1, steady": lambda: pollaczek_khinchine(0.5),
    "M/G/1, variable": lambda: pollaczek_khinchine(4),
}


def only_row(report):
    return report.classes.loc["a"].to_dict() | report.servers.loc["s"].to_dict()


def assert_close(report, truth, precision):
    """Every figure is within 4.5 standard errors, which are within `precision` unless it is marked as rare."""
    for found, known in [(report.classes, truth.classes), (report.servers, truth.servers)]:
        for column in {*COLUMNS, "utilization"} & {*found}:
            stderr, is_usual = (
                found[f"{column}_stderr"],
                [(name, column) not in report.rare for name in found.index],
            )
            assert (abs(found[column] - known[column]) <= 4.5 * stderr + 1e-9).all(), column
            assert (stderr <= precision * known[column])[is_usual].all(), column


@pytest.mark.parametrize("name", FORMULAS)
def test_small_queues_are_solved_exactly(name):
    env, truth = FORMULAS[name]()
    report = report_of(env)
    assert report.estimate is None and "exact" in str(report)
    assert {column: only_row(report)[column] for column in truth} == pytest.approx(truth, rel=1e-6, abs=1e-12)


@pytest.mark.parametrize("name", FORMULAS)
def test_simulation_agrees_with_the_formulas(name):
    env, truth = FORMULAS[name]()
    report = report_of(env, exact=False, replications=2000)
    row = only_row(report)
    assert report.bias is None
    for column, value in truth.items():
        assert row[column] == pytest.approx(value, abs=4.5 * row[f"{column}_stderr"]), column
        assert value == 0 or row[f"{column}_stderr"] < 0.03 * value, column


def test_pairs_remove_the_bias_of_a_bad_start(monkeypatch):
    env, truth = impatient_system()
    chain, request = udrl.closed_loop(env, [0]), traffic.Request(4000, None, None, 0, 1, "auto")

    def errors():
        found, _ = traffic.simulated_traffic(chain, request, coupled=True, start=[0], k=0, L=60, m=2)
        assert found.jobs.stderr < 0.01 * truth["jobs"]
        return abs(found.jobs.mean - truth["jobs"]) / found.jobs.stderr

    assert errors() < 4.5
    monkeypatch.setattr(lagged, "correction_weight", lambda j, m: 0.0)
    assert errors() > 20


def test_a_pool_of_hundreds_is_exact():
    blocking = erlang_b(480, 500)
    wait = blocking / (1 - 0.96 * (1 - blocking)) / 20
    assert report_of(queue(480, 1, 500)).classes.loc["a", "wait"] == pytest.approx(wait, rel=1e-6)


def test_a_loss_that_was_never_seen_gets_a_bound():
    env, lost = queue(4, 1, 19, buffer=19), erlang_b(4, 19)
    report = report_of(env, exact=False, replications=200)
    figure = report.to_dict()["classes"]["a"]["lost"]
    assert figure["mean"] == 0 < lost < figure["interval"][1] < 0.01
    assert figure["rare"] and ("a", "lost") in report.rare and "*±" in str(report)
    assert report.to_dict()["classes"]["a"]["abandoned"]["interval"] == [0, 0]  # it cannot happen
    assert report_of(env).classes.loc["a", "lost"] == pytest.approx(lost, rel=1e-6)


def test_a_class_that_no_job_enters_has_no_times():
    network = {"classes": {"a": {"arrival_rate": 1}, "b": {}}, "servers": {"s": {"rates": {"a": 2, "b": 1}}}}
    report = report_of(NetworkEnv(network))
    assert math.isnan(report.classes.loc["b", "wait"]) and "no job was seen" in str(report)
    assert json.loads(json.dumps(report.to_dict(), allow_nan=False))["classes"]["b"]["time"] is None


@pytest.mark.filterwarnings("ignore:.*draws its route again")
@pytest.mark.parametrize("kind", ["rule", "function", "agent"])
def test_any_policy_on_a_network_with_loops_and_blocking(kind):
    env = NetworkEnv(TANGLE)
    policy = {
        "rule": lambda: rule(env, "maxweight"),
        "function": lambda: lambda jobs: [int(jobs[1] > 1), int(jobs[2] == 0), int(jobs[1] > 0)],
        "agent": lambda: UnbiasedPG("MlpPolicy", env, seed=0),
    }[kind]()
    truth = network_report(env, policy)
    assert truth.estimate is None
    assert truth.cost == pytest.approx(truth.classes["jobs"] @ [1, 2, 1])
    report = network_report(env, policy, exact=False, replications=1000)
    assert not report.rare
    assert_close(report, truth, 0.1)


@pytest.mark.filterwarnings("ignore:.*draws its route again")
def test_every_key_at_once_with_and_without_pairs():
    env = NetworkEnv(CLINIC)
    truth = report_of(env, exact=True)
    a, b, c = (truth.classes.loc[name] for name in "abc")
    abandonments = b.abandoned * b.throughput / (1 - b.abandoned)
    assert truth.cost == pytest.approx(a.jobs + b.jobs + 2 * c.jobs + 2 * 2.0 * a.lost + 4 * abandonments)
    assert_close(report_of(env, exact=False), truth, 0.1)
    biased = report_of(env, exact=False, coupled=False, replications=100)
    assert_close(biased, truth, 0.1)
    assert biased.bias and biased.to_dict()["bias"] and "biased" in str(biased)


def test_the_criss_cross_has_its_loads_and_cobhams_waits():
    env = CrissCrossEnv("IM")
    report = network_report(env, rule(env, "priority", ["3", "1"]))
    # Class 3 has an M/M/1 queue of its own, and together with class 1 it makes another.
    for name, jobs in [("3", 0.3 / 0.7), ("1", 0.6 / 0.4 - 0.3 / 0.7)]:
        row = report.classes.loc[name]
        assert abs(row.wait - (jobs - 0.3) / 0.6) < 4.5 * row.wait_stderr < 0.1 * row.wait
    assert (abs(report.servers.utilization - [0.6, 0.4]) < 4.5 * report.servers.utilization_stderr).all()


def test_threads_change_nothing_and_rtol_is_the_costs():
    env = CrissCrossEnv("IL")
    one, two = (report_of(env, rtol=0.002, n_jobs=n_jobs) for n_jobs in (1, 2))
    assert one.classes.equals(two.classes)
    assert 0.0005 < 2 * one.estimate.stderr / one.cost < 0.0025


def test_the_table_fits_80_columns():
    name = "callers who ask about something that takes long to say"
    jobs = {"arrival_rate": 3e7, "buffer": 12, "abandonment_rate": 1e3}
    env = NetworkEnv({"classes": {name: jobs}, "servers": {name: {"rates": {name: 1e7}, "count": 6}}})
    for exact in (True, False):
        text = str(report_of(env, exact=exact, replications=100))
        assert name in text and max(map(len, text.splitlines())) <= 80


@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        ("udrl/NModel-v0", {}, "for queueing networks"),
        ("udrl/CrissCross-v0", {"exact": "yes"}, "exact='yes'"),
        ("udrl/CrissCross-v0", {"replications": 1}, "replications=1"),
    ],
)
def test_mistakes_are_named(env, options, message):
    with pytest.raises(udrl.UdrlError, match=message):
        network_report(env, [0, 0], **options)
