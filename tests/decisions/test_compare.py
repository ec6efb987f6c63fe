"""Paired differences, and verdicts on them."""

from html.parser import HTMLParser

import numpy as np
import pytest
import scipy.stats
from helpers import assert_agrees, errors
from learned_systems import first_column, queue_log
from networks import CLINIC
from ordinary_envs import Queue, long_run_cost, queue_moves
from shop import METRICS, reorder, shop, truth

import udrl
from udrl.decisions.verdicts import holm_adjusted
from udrl.envs import NetworkEnv, NModelEnv, StepEnv, rule
from udrl.estimators.methods.mean import Mean
from udrl.estimators.results import with_error
from udrl.learned import LearnedEnv, fit_dynamics

RULES = {"old": reorder(8, 3), "new": reorder(8, 4), "same": reorder(8, 3)}
GAP = truth(RULES["new"])["cost"] - truth(RULES["old"])["cost"]


@pytest.fixture
def no_critic(monkeypatch):
    """On systems so small it would be exact, and leave no noise to share."""
    monkeypatch.setattr(Mean, "fits_critic", lambda *_: False)


def sharing_gain(result, first, second):
    separate = result.estimate(first).stderr ** 2 + result.estimate(second).stderr ** 2
    return separate / result.difference(first, second).stderr ** 2


def test_a_small_system_is_solved():
    result = udrl.compare(shop(), RULES, metrics=METRICS, seed=0)
    difference = result.difference("new", "old")
    assert difference.mean == pytest.approx(GAP) and difference.method == "exact solve"
    assert result.table.loc["new", "fill rate"] == pytest.approx(truth(RULES["new"])["fill rate"])
    assert result.table["verdict"].tolist() == ["best", "worse", "no clear difference"]
    assert "The figures are exact." in repr(result)
    assert repr(difference).splitlines()[1].strip() == f"{GAP:.6g}"


@pytest.mark.usefixtures("no_critic")
@pytest.mark.parametrize("backend", ["auto", "lockstep"])
def test_differences_are_paired(backend):
    options = {"exact": False, "replications": 1000, "backend": backend, "seed": 0}
    result = udrl.compare(shop(), RULES, metrics=METRICS, **options)
    assert_agrees(result.difference("new", "old"), GAP, 0.03)
    fill_rates = [truth(RULES[name])["fill rate"] for name in ("new", "old")]
    assert_agrees(result.difference("new", "old", "fill rate"), fill_rates[0] - fill_rates[1], 0.05)
    assert sharing_gain(result, "new", "old") > 4
    assert with_error(result.estimate("new").mean, result.estimate("new").stderr) in repr(result)
    # Runs that never part say nothing of what a parting would bring, so they do not give 0 ± 0.
    assert result.difference("same", "old").mean == 0 and sharing_gain(result, "same", "old") < 1.01
    real = result.differences.set_index(["metric", "first", "second"])["real"]
    assert real["cost", "new", "old"] and not real["cost", "same", "old"] and len(real) == 9


@pytest.mark.usefixtures("no_critic")
def test_the_start_leaves_no_bias_in_a_difference():
    """The burn-in is cut to nothing, so only the corrections stand between the start and the answer."""
    chains = [udrl.closed_loop(NModelEnv(load=0.5), action) for action in (0, 1)]
    options = {"metrics": {}, "start": [12, 12], "k": 0, "L": 64, "m": 4, "replications": 4000, "seed": 0}
    answer = udrl.exact(chains[1]).mean
    assert_agrees(udrl.stationary_mean(chains[1], **options), answer, 0.06)
    assert errors(udrl.stationary_mean(chains[1], coupled=False, **options), answer) > 50


@pytest.mark.filterwarnings("ignore:.*the real share")
@pytest.mark.usefixtures("no_critic")
def test_networks_share_their_events():
    """Its channels cannot all ring in one step, so the chains are slowed for that."""
    env = NetworkEnv(CLINIC)
    rules = {name: rule(env, name) for name in ("cmu", "maxweight")}
    assert env.system.channels().ceilings.sum() > 1
    answers = [udrl.exact(udrl.closed_loop(env, each)).mean for each in rules.values()]
    result = udrl.compare(env, rules, exact=False, budget=2e6, seed=0)
    assert_agrees(result.estimate("cmu"), answers[0], 0.005)
    assert_agrees(result.difference("cmu", "maxweight"), answers[0] - answers[1], 0.2)
    assert sharing_gain(result, "cmu", "maxweight") > 3


def test_an_ordinary_environment_shares_its_noise():
    rules = {level: lambda jobs, level=level: int(jobs >= level) for level in (1, 2)}
    result = udrl.compare(Queue(), rules, replications=520, seed=0)
    first, second = (long_run_cost(*queue_moves(each)) for each in rules.values())
    assert abs(result.difference(1, 2).mean - (first - second)) < 4.5 * result.difference(1, 2).stderr < 0.1
    assert sharing_gain(result, 1, 2) > 3


def test_an_unstable_policy_is_a_row_and_systems_can_be_compared(tmp_path):
    calm = udrl.closed_loop(NModelEnv(load=0.5), 1)
    result = udrl.compare(NModelEnv(load=1.2), {"overloaded": 1, "calm": calm}, seed=0)
    assert result.table["verdict"].to_dict() == {"overloaded": "unstable", "calm": "best"}
    assert np.isnan(result.table.loc["overloaded", "cost"]) and "unstable" in repr(result)
    result.save(tmp_path / "page.html")
    assert "<td>unstable</td>" in (tmp_path / "page.html").read_text(encoding="utf-8")
    with pytest.raises(udrl.UnstableError, match="'overloaded' has no long-run average"):
        result.difference("calm", "overloaded")


def test_holms_method_keeps_false_alarms_to_their_share():
    assert holm_adjusted([0.04, 0.01, 0.03]).tolist() == pytest.approx([0.06, 0.03, 0.06])
    p_values = scipy.stats.uniform().rvs((4000, 10), random_state=0)
    assert np.mean([holm_adjusted(row).min() < 0.05 for row in p_values]) == pytest.approx(0.05, abs=0.015)


def test_the_page_keeps_names_as_text(tmp_path):
    class Reader(HTMLParser):
        def handle_starttag(self, tag, attributes):
            tags.add(tag)

        def handle_data(self, data):
            texts.append(data)

    name, tags, texts = '<script>alert("x")</script> & 急', set(), []
    result = udrl.compare(NModelEnv(load=0.3), {name: 0, "other": 1}, metrics={"<img>": lambda jobs: jobs[0]})
    result.save(tmp_path / "page.html")
    for page in ((tmp_path / "page.html").read_text(encoding="utf-8"), result._repr_html_()):
        Reader().feed(page)
    assert "svg" in tags and not {"script", "img"} & tags and texts.count(name) == 4


def test_bad_arguments_are_named():
    with pytest.raises(udrl.InputError, match="must be a dict by name"):
        udrl.compare(NModelEnv(), [0, 1])
    with pytest.raises(udrl.InputError) as caught:
        udrl.compare(NModelEnv(), {"odd": 7})
    assert "for the policy 'odd'" in caught.value.__notes__[0]
    with pytest.raises(udrl.InputError, match="'c' is not one of the policies: 'a'"):
        udrl.compare(NModelEnv(load=0.3), {"a": 1}).difference("a", "c")


@pytest.mark.usefixtures("no_critic")
def test_policies_meet_the_same_noise_at_the_same_time_of_day():
    """Arrivals come only in the first half of the day. One policy pays 1 more for each of them."""

    def step(state, surcharge, coin):
        hour = state[:, 0]
        arrival = coin * (hour < 4)
        return ((hour + 1) % 8, arrival), state[:, 1] * (10 + surcharge) + 3 * surcharge * (hour == 6)

    env = StepEnv(step, None, [0, 0], 2, {0: 0.5, 1: 0.5}, batched=True)
    result = udrl.compare(env, {"plain": 0, "dear": 1}, exact=False, replications=100, seed=0)
    assert_agrees(result.difference("dear", "plain"), 1 / 4 + 3 / 8, 0.01)
    assert sharing_gain(result, "dear", "plain") > 100


@pytest.mark.filterwarnings("ignore::udrl.UdrlWarning")
def test_a_learned_model_has_metrics_like_its_cost():
    env = LearnedEnv(fit_dynamics(queue_log(2000, capacity=5), max_epochs=0, seed=0), first_column)
    policies = {"slow": 0, "fast when busy": lambda jobs: int(jobs[0] > 1)}
    metrics = {"fast": lambda jobs, action: action[:, 0], "busy": lambda jobs: jobs[:, 0] > 1}
    result = udrl.compare(env, policies, metrics=metrics, exact=False, seed=0)
    busy = udrl.exact(udrl.closed_loop(env, policies["fast when busy"]), metrics=metrics).metrics["busy"]
    assert busy > 0.05
    assert_agrees(result.difference("fast when busy", "slow", "fast"), busy, 0.01)
