"""The agent says how it trained, and it is true."""

import io
import json

import numpy as np
import pytest
from stable_baselines3.common.logger import configure

import udrl
from udrl.agents import UnbiasedPG
from udrl.envs import CrissCrossEnv, EhrenfestEnv, NModelEnv, OutcomeEnv
from udrl.simulation.backend import Backend


def machine():
    def outcomes(state, repairs):
        age = 0 if repairs else state[0]
        return [(0.1 * age, [0]), (1 - 0.1 * age, [min(age + 1, 10)])]

    return OutcomeEnv(outcomes, lambda state, repairs: 2 if repairs else state[0], [0], 2)


def excess(env, agent):
    return udrl.exact(udrl.closed_loop(env, agent)).mean / udrl.optimal(env).mean - 1


@pytest.fixture
def simulated(monkeypatch):
    """Counts the steps that any back end takes."""
    counts, count_steps = [], Backend._count_steps

    def counting(backend, steps):
        counts.append(steps)
        count_steps(backend, steps)

    monkeypatch.setattr(Backend, "_count_steps", counting)
    return counts


@pytest.mark.parametrize("options", [{}, {"start": [0, 0]}, {"backend": "compiled"}])
def test_a_built_in_system_is_simulated_whatever_the_options(simulated, options):
    agent = UnbiasedPG("MlpPolicy", NModelEnv(load=0.5), batch_size=20_000, seed=0, **options)
    assert agent.method is None
    agent.learn(200_000)
    assert (agent.method, agent.bias) == ("branch", None)
    assert f"{agent.num_timesteps:,} simulated transitions" in agent.summary
    assert sum(simulated) >= agent.num_timesteps


@pytest.mark.parametrize(
    ("env", "options"),
    [
        (machine, {}),
        (machine, {"start": [3], "backend": "batched"}),
        (lambda: NModelEnv(load=0.5), {"estimator": "exact"}),
    ],
)
def test_a_table_simulates_nothing_and_says_so(simulated, env, options, tmp_path):
    agent = UnbiasedPG("MlpPolicy", env(), batch_size=5000, seed=0, **options)
    agent.set_logger(configure(str(tmp_path), ["json", "log"]))
    agent.learn(500_000)
    assert (agent.method, simulated) == ("exact", [])
    assert "nothing simulated" in agent.summary and "transitions" not in agent.summary
    assert json.loads((tmp_path / "progress.json").read_text().splitlines()[-1])["train/method"] == "exact"
    assert f"Training by exact, since {agent.reason}" in (tmp_path / "log.txt").read_text()
    assert excess(env(), agent) < 0.002


def test_a_network_can_be_trained_on_its_table():
    env = CrissCrossEnv(regime="IL")
    agent = UnbiasedPG("MlpPolicy", env, "exact", batch_size=5000, max_kl=0.05, seed=0).learn(150_000)
    assert udrl.exact(udrl.closed_loop(env, agent)).mean == pytest.approx(0.671, abs=0.002)


def test_exact_never_gives_way_to_a_gradient():
    with pytest.raises(udrl.UnsupportedError, match="finitely many actions"):
        UnbiasedPG("MlpPolicy", EhrenfestEnv(), "exact").learn(1000)


def test_a_saved_agent_remembers_how_it_was_trained():
    agent, file = UnbiasedPG("MlpPolicy", machine(), batch_size=1000, seed=0).learn(5000), io.BytesIO()
    agent.save(file)
    loaded = UnbiasedPG.load(file)
    assert (loaded.method, loaded.reason, loaded.summary) == ("exact", agent.reason, agent.summary)


def test_training_fails_if_forks_tell_nothing(monkeypatch):
    """Pairs whose sums are noise must spoil it. A table would not notice."""
    env, meet = NModelEnv(load=0.7), Backend.meet

    def trained():
        agent = UnbiasedPG("MlpPolicy", env, batch_size=40_000, seed=0).learn(1_600_000)
        agent.policy.soften()  # even a faint leaning is a good policy once it is made sure
        agent.policy.sharpen(3)
        return agent

    def broken(backend, *arguments, **options):
        sums, times = meet(backend, *arguments, **options)
        return np.full_like(sums, 1e4) * backend.rng.standard_normal(len(sums)), times

    assert excess(env, trained()) < 0.003
    monkeypatch.setattr(Backend, "meet", broken)
    assert excess(env, trained()) > 0.01
