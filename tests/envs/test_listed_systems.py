"""TabularEnv and OutcomeEnv, forbidden actions, and several choices at once."""

import itertools

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
import torch
from gymnasium.envs.toy_text import FrozenLakeEnv
from gymnasium.utils.env_checker import check_env
from helpers import assert_agrees, randomized
from stable_baselines3.common.env_checker import check_env as check_env_for_sb3

import udrl
from udrl.agents import UnbiasedPG
from udrl.core.vetting.settings import VettingSettings
from udrl.envs import OutcomeEnv, StepEnv, TabularEnv

pytestmark = pytest.mark.filterwarnings("ignore:.*(Box|render|spec|symmetric|float32).*:UserWarning")

RNG = np.random.default_rng(0)
# In 64ths, so that a step function with finite noise can have the same law.
SUMS = (1 + RNG.multinomial(59, RNG.dirichlet(np.full(5, 0.5), (3, 5)))).cumsum(axis=2)
P = np.diff(SUMS, prepend=0) / 64
R = RNG.normal(size=(5, 3))


def average_reward(chances):
    """By the eigenvector, for a [state, action] policy."""
    matrix = np.einsum("sa,ast->st", chances, P)
    values, vectors = np.linalg.eig(matrix.T)
    law = vectors[:, values.real.argmax()].real
    return law @ (chances * R).sum(axis=1) / law.sum()


def best_reward(allowed):
    policies = itertools.product(*map(np.flatnonzero, allowed))
    return max(average_reward(np.eye(3)[list(policy)]) for policy in policies)


NAMES, SHUFFLED = list("edcba"), [3, 0, 4, 1, 2]
FRAMES = [pd.DataFrame(part, NAMES, NAMES) for part in P]


@pytest.mark.parametrize(
    "arguments",
    [
        {"transitions": P, "rewards": R},
        {"transitions": P.tolist(), "costs": -R, "start": 4},
        {"transitions": [scipy.sparse.csr_matrix(part) for part in P], "rewards": scipy.sparse.csr_array(R)},
        {"transitions": P, "rewards": np.repeat(R.T[:, :, None], 5, axis=2)},
        {
            "transitions": [
                FRAMES[0].iloc[:, SHUFFLED],
                FRAMES[1].iloc[SHUFFLED],
                FRAMES[2].add_prefix("to "),
            ],
            "rewards": pd.DataFrame(R, NAMES).iloc[SHUFFLED, ::-1],
        },
        {"transitions": [pd.DataFrame(part).iloc[SHUFFLED].rename(columns=str) for part in P], "rewards": R},
        {
            "transitions": np.ma.array(P),
            "rewards": [scipy.sparse.csr_array(np.tile(r, (5, 1)).T) for r in R.T],
        },
    ],
)
def test_every_layout_gives_the_best_of_all_policies(arguments):
    assert udrl.optimal(TabularEnv(**arguments)).mean == pytest.approx(-best_reward(np.ones((5, 3))))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"transitions": P.swapaxes(0, 1), "rewards": R}, r"shape \(5, 3, 5\).*swapaxes"),
        ({"transitions": P.swapaxes(1, 2), "rewards": R}, r"Row 0 of transitions\[0\].*transpose"),
        (
            {"transitions": P * (1 + 0.1 * (np.arange(5) == 3)[:, None]), "rewards": R},
            r"Row 3 .* sums to 1.1",
        ),
        ({"transitions": P - np.eye(5), "rewards": R}, r"transitions\[0\]\[0, 0\].*rates"),
        ({"transitions": P[0], "rewards": R}, r"shape \(5, 5\)"),
        ({"transitions": P, "rewards": R.T}, r"shape \(3, 5\).*rewards.T"),
        ({"transitions": P, "rewards": np.where(R[1, 2] == R, np.nan, R)}, r"rewards\[1, 2\] is nan"),
        ({"transitions": P, "rewards": np.ma.masked_equal(R, R[1, 2])}, r"rewards\[1, 2\] is nan, or masked"),
        ({"transitions": P, "rewards": R, "allowed": np.ma.array(R < 99, mask=R[1, 2] == R)}, "masked"),
        ({"transitions": P, "rewards": scipy.sparse.eye_array(10**6)}, r"shape \(1000000, 1000000\)"),
        ({"transitions": FRAMES, "costs": pd.Series(R[:, 0], list("edcbz"))}, r"labels of costs.*'z'"),
        ({"transitions": P}, "either rewards or costs"),
        ({"transitions": P, "rewards": R, "start": 5}, "from 0 to 4"),
    ],
)
def test_mistakes_in_the_arrays_are_named(arguments, message):
    with pytest.raises(udrl.InputError, match=message):
        TabularEnv(**arguments)


@pytest.mark.parametrize(("name", "optimum"), [("FrozenLake", -0.017974), ("Taxi", -0.60673)])
def test_gymnasiums_tables_are_solved_and_learned(name, optimum):
    env = TabularEnv.from_gymnasium(
        gym.make(max(each for each in gym.registry if each.startswith(f"{name}-")))
    )
    assert udrl.optimal(env).mean == pytest.approx(optimum, rel=1e-4)
    agent = UnbiasedPG("MlpPolicy", env, batch_size=5000, max_kl=0.1, seed=0).learn(400_000)
    assert udrl.exact(udrl.closed_loop(env, agent)).mean == pytest.approx(optimum, rel=1e-3)


def test_a_wrapper_that_changes_the_table_is_refused():
    with pytest.raises(udrl.UnsupportedError, match="TransformReward"):
        TabularEnv.from_gymnasium(
            gym.wrappers.TransformReward(gym.make("FrozenLake-v1"), lambda reward: -reward)
        )


class Lake(FrozenLakeEnv):
    """Its step or its reset is changed in one way."""

    def __init__(self, change):
        super().__init__()
        self.change = change

    def reset(self, **options):
        super().reset(**options)
        self.s += self.change == "start"
        return self.s, {}

    def step(self, action):
        slips = self.change == "odds" and self.np_random.random() < 0.5
        place, reward, *rest = super().step(0 if slips else action)
        extra = {"noise": self.np_random.uniform(-1, 1), "prize": reward, "toll": -0.1}
        return place, reward + extra.get(self.change, 0), *rest


@pytest.mark.parametrize(
    ("change", "message"),
    [("toll", "pays"), ("prize", "pays 2"), ("odds", "for a chance"), ("start", "reset")],
)
def test_a_subclass_that_leaves_its_table_is_refused(change, message, monkeypatch):
    monkeypatch.setattr("udrl.envs.custom.listed.published.VETTING", VettingSettings(long_trial=1000))
    with pytest.raises(udrl.UnsupportedError, match=f"does not follow its table P.*{message}"):
        TabularEnv.from_gymnasium(Lake(change))


def test_a_subclass_that_follows_its_table_on_average_is_solved(monkeypatch):
    monkeypatch.setattr("udrl.envs.custom.listed.published.VETTING", VettingSettings(long_trial=1000))
    assert udrl.optimal(TabularEnv.from_gymnasium(Lake("noise"))).mean == pytest.approx(-0.017974, rel=1e-4)


def test_masked_values_and_labels_go_with_allowed():
    allowed = pd.DataFrame(ALLOWED, NAMES).iloc[SHUFFLED]
    env = TabularEnv(FRAMES, np.ma.array(R, mask=~ALLOWED), allowed=allowed)
    assert udrl.optimal(env).mean == pytest.approx(-best_reward(ALLOWED))


# One problem in three forms. Action (a, b) is number 2a + b, and (1, 1) does not exist.
ALLOWED = RNG.random((5, 3)) < 0.6
ALLOWED[:, 1] = True


def is_allowed(state, action):
    return action[0] + action[1] < 2 and ALLOWED[state[0], 2 * action[0] + action[1]]


def cost(state, action):
    return -R[state[0], 2 * action[0] + action[1]]


def step(state, action, draw):
    return ((SUMS[2 * action[0] + action[1], state[0]] <= draw).sum(),)


def outcomes(state, action):
    return [(chance, following) for following, chance in enumerate(P[2 * action[0] + action[1], state[0]])]


FORMS = {
    "arrays": lambda: TabularEnv(
        np.concatenate([P, np.zeros((1, 5, 5))]),
        np.pad(R, ((0, 0), (0, 1))),
        allowed=np.pad(ALLOWED, ((0, 0), (0, 1))),
        actions=[2, 2],
    ),
    "outcomes": lambda: OutcomeEnv(outcomes, cost, [0], gym.spaces.MultiDiscrete([2, 2]), allowed=is_allowed),
    "step": lambda: StepEnv(step, cost, [0], [2, 2], dict.fromkeys(range(64), 1 / 64), allowed=is_allowed),
}


@pytest.fixture(scope="module", params=FORMS)
def env(request):
    return FORMS[request.param]()


def test_it_is_an_environment_with_masks(env):
    check_env(env, skip_render_check=True)
    check_env_for_sb3(env, warn=False)
    env.reset(seed=0)
    first, second, third = ALLOWED[0]
    assert env.action_masks().tolist() == [first or second, third, first or third, second]
    assert env.step([1, 1])[1] in R[0, ALLOWED[0]]


def test_the_solver_and_the_agent_keep_to_allowed_actions(env, tmp_path):
    best = -best_reward(ALLOWED)
    assert best > -best_reward(np.ones((5, 3))) + 0.01
    assert udrl.optimal(env).mean == pytest.approx(best)
    agent = UnbiasedPG("MlpPolicy", env, batch_size=1000, max_kl=0.1, seed=0)
    states = np.arange(5).repeat(50)[:, None]
    assert all(map(is_allowed, states, agent.predict(states)[0]))
    agent.learn(50_000).save(tmp_path / "agent")
    loaded = UnbiasedPG.load(tmp_path / "agent")
    assert udrl.exact(udrl.closed_loop(env, loaded)).mean == pytest.approx(best, rel=1e-4)
    with pytest.raises(udrl.InputError, match="action_masks"):
        loaded.predict(np.array([0]))
    env.reset(seed=0)
    assert is_allowed([0], loaded.predict(np.array([0]), action_masks=env.action_masks())[0])
    with pytest.raises(udrl.InputError, match="not allowed"):
        udrl.stationary_mean(udrl.closed_loop(env, [1, 1]), seed=0)


def test_the_estimators_are_right_on_it(env):
    agent = randomized(UnbiasedPG("MlpPolicy", env, policy_kwargs={"net_arch": []}, seed=0))
    chain = udrl.closed_loop(env, agent)
    with torch.no_grad():
        truth = -average_reward(chain.controls(np.arange(5)[:, None]).numpy()[:, :3])
    exact, estimate = udrl.exact(chain), udrl.stationary_mean(chain, critic=False, seed=0)
    assert exact.mean == pytest.approx(truth) and estimate.settings["backend"] == "compiled"
    assert_agrees(estimate, truth, 0.05)
    assert_agrees(udrl.gradient(chain, "branch", replications=200, seed=0), exact.gradient, 0.05)


def test_outcomes_may_grow_in_number_and_follow_a_changed_value():
    survival = [0.5]

    def thinning(state, action):  # then two arrive, so the mean is 2 / (1 − survival)
        chances = scipy.stats.binom.pmf(np.arange(state[0] + 1), state[0], survival[0])
        return [(chance, count + 2) for count, chance in enumerate(chances) if chance > 1e-14]

    chain = udrl.closed_loop(OutcomeEnv(thinning, lambda state: state[0], [0], 1), 0)
    assert udrl.exact(chain).mean == pytest.approx(4)
    survival[0] = 0.9
    assert udrl.exact(chain).mean == pytest.approx(20)


def test_outcomes_follow_a_helper_that_is_defined_again():
    cheap, dear, prices = [2], [5], {"job": 1}
    holding, chosen, price = (lambda jobs: 2 * jobs), cheap, prices.get

    def cost(state):
        return holding(state[0]) + cheap[0] + dear[0] + chosen[0] + price("job")

    env = OutcomeEnv(lambda state, action: [(0.5, 0), (0.5, 1)], cost, [0], 1)
    assert udrl.optimal(env).mean == pytest.approx(11)
    holding = lambda jobs: 4 * jobs  # noqa: E731
    assert udrl.optimal(env).mean == pytest.approx(12)
    chosen = dear
    assert udrl.optimal(env).mean == pytest.approx(15)
    prices["job"] = 2
    assert udrl.optimal(env).mean == pytest.approx(16)


@pytest.mark.parametrize(
    ("listed", "message"),
    [
        (lambda state, action: [(0.5, 0), (0.4, 1)], r"state \[0\] and the action 0.*sum to 1"),
        (lambda state, action: [((0,), 0.5), ((1,), 0.5)], r"list of \(probability, next state\)"),
        (lambda state, action: [(1.0, np.random.randint(2))], "draws random numbers"),
        (lambda state, action: [(1.0, (0, 1))], "outcomes gave a state of another length"),
    ],
)
def test_mistakes_in_outcomes_are_named(listed, message):
    with pytest.raises(udrl.InputError, match=message):
        OutcomeEnv(listed, lambda state: 0, [0], 2)
