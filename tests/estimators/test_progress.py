"""No call sits silent, and a pilot that gets nowhere stops and says what to do."""

import re

import numba
import numpy as np
import pytest
import scipy.stats
from stable_baselines3.common.callbacks import ConvertCallback

import udrl
from udrl.agents import UnbiasedPG
from udrl.envs import NModelEnv, StepEnv
from udrl.estimators.tuning import stability
from udrl.estimators.tuning.pilot import PilotRun
from udrl.support import progress
from udrl.support.progress import current_progress, shown_progress


@pytest.fixture
def heard(monkeypatch):
    """What the progress line says at the start of each pilot."""
    lines, run = [], PilotRun.run

    def listening(*arguments):
        lines.append(str(current_progress()))
        return run(*arguments)

    monkeypatch.setattr(PilotRun, "run", listening)
    return lines


def test_learn_tells_the_pilot_from_simulating(heard):
    def listen(*_):
        heard.append(str(current_progress()))
        return True

    UnbiasedPG("MlpPolicy", NModelEnv(load=0.5), batch_size=20_000, seed=0).learn(
        100_000, ConvertCallback(listen)
    )
    assert heard[0] == "in the pilot run"
    assert re.fullmatch(r"training by branch, \d+% done, about \d+ s left", heard[1])


def test_compiling_is_told_apart():
    with shown_progress(stage="in the pilot run") as line:
        during = []

        def noted():
            pass

        @numba.extending.overload(noted)
        def note():
            during.append(str(line))
            return lambda: 0

        numba.njit(lambda: noted())()
        assert (during[0], str(line)) == ("compiling", "in the pilot run")


def test_a_long_call_prints(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET", 0.0)
    udrl.exact(udrl.closed_loop(NModelEnv(load=0.7), 1))
    assert "udrl: 0 s, " in capsys.readouterr().err


def rotation():
    """An angle that noise turns by at most a radian. Shared noise keeps two of them apart for ever."""
    return StepEnv(
        lambda x, a, w: (x[0] + w) % (2 * np.pi), lambda x: x[0], [0.0], 1, scipy.stats.uniform(-1, 2)
    )


def test_a_pilot_past_its_budget_says_what_it_found(monkeypatch):
    chain, times = udrl.closed_loop(rotation(), 0), iter(range(10**9))
    for module in (stability, udrl.simulation.backend):  # each look at the clock takes a second
        monkeypatch.setattr(module, "working_seconds", lambda: next(times))
    found = r"budget of 30 s. In [\d,]+ steps, 0% of its pairs met.*max_steps.*coupled=False"
    with pytest.raises(udrl.CouplingError, match=found):
        udrl.stationary_mean(chain, seed=0)
    with pytest.raises(udrl.CouplingError, match="pairs met within 4,096 steps"):
        udrl.stationary_mean(chain, max_steps=4096, seed=0)


def test_any_system_can_do_without_pairs():
    chains = {np.pi: udrl.closed_loop(rotation(), 0), 0.5: udrl.envs.MM1Chain(arrival_rate=1, service_rate=2)}
    for truth, chain in chains.items():
        estimate = udrl.stationary_mean(chain, coupled=False, critic=False, seed=0)
        assert (estimate.biased, estimate.method) == (True, "time average")
        assert abs(estimate.mean - truth) < 4.5 * estimate.stderr < 0.03
