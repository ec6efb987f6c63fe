import gymnasium as gym
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from helpers import UNEQUAL_RATES, SoftThreshold, n_model

import udrl
from udrl.envs import EhrenfestChain, IsingChain, MM1Chain
from udrl.envs.queueing.n_model import best_threshold, threshold_policy
from udrl.solvers.constant import best_constant_action
from udrl.solvers.evaluation import solve
from udrl.solvers.graph import closed_classes
from udrl.solvers.linear.equations import Equations
from udrl.solvers.listing import SystemLister
from udrl.solvers.region import Region

HEAVY = {"load": 0.95, "holding_costs": (3, 1)}


@pytest.mark.parametrize(
    ("policy", "options", "cost", "digits"),
    [
        (threshold_policy(4), {}, 59.9582, 4),
        (lambda x: np.full((len(x), 2), 0.5), {}, 81.632, 3),
        (1, {}, 85.463, 3),
        (threshold_policy(11), HEAVY, 47.241, 3),
    ],
)
def test_n_model_policies(policy, options, cost, digits):
    answer = udrl.exact(n_model(policy, **options))
    assert answer.mean == pytest.approx(cost, abs=10.0**-digits)
    assert 0 < answer.edge_mass < 1e-9


@pytest.mark.parametrize(("options", "cost", "tolerance"), [({}, 57.3183, 1e-4), (HEAVY, 46.165, 1e-3)])
def test_n_model_optimum(options, cost, tolerance):
    optimum = udrl.optimal(gym.make("udrl/NModel-v0", **options))
    assert optimum.mean == pytest.approx(cost, abs=tolerance)
    assert optimum.edge_mass < 1e-9
    if not options:
        assert udrl.exact(n_model(optimum.policy)).mean == pytest.approx(cost, abs=1e-3)


def test_best_threshold():
    assert best_threshold(n_model().system) == 4


def test_n_model_gradient():
    answer = udrl.exact(n_model(SoftThreshold()))
    assert answer.mean == pytest.approx(62.20451, abs=1e-5)
    assert 0 < answer.edge_mass < 1e-9
    gradient = answer.gradient
    assert gradient == pytest.approx([-18.97257, -26.07895, -2.55157], rel=1e-5)
    step = np.array([1e-5, 0, 0])
    above, below = (udrl.exact(n_model(SoftThreshold([0.5, -0.05, -2.0] + s * step))).mean for s in (1, -1))
    assert gradient[0] == pytest.approx((above - below) / 2e-5, rel=1e-6)


def cut_n_model(radius):
    region, box = Region(SystemLister(n_model().system)), (np.zeros(2, int), np.array(radius))
    region.explore(*box)
    model = region.model(*box)
    return model, [model.process.moves[action::2] for action in range(2)]


def mixed(moves, shares):
    return (moves[0] * (1 - shares[:, None]) + moves[1] * shares[:, None]).tocsr()


def stationary_law(model, moves):
    moves.eliminate_zeros()
    return Equations(moves, closed_classes(moves), model.states).law()


def discounted_gains(model, moves, shares, discount):
    """How much less is to be paid after action 1 than after action 0, if it is taken with these chances."""
    chain = mixed(moves, shares)
    matrix = scipy.sparse.diags_array(1 - discount + discount * chain.sum(axis=1)) - discount * chain
    values = scipy.sparse.linalg.spsolve(matrix.tocsc(), model.states @ [10.0, 1.0])
    contrast = moves[0] - moves[1]
    return contrast @ values - contrast.sum(axis=1) * values


def discount_optimal_actions(model, moves, discount):
    actions = threshold_policy(4)(model.states)
    while True:
        gain = discounted_gains(model, moves, actions, discount)
        better = np.where(abs(gain) < 1e-7, actions, gain > 0)
        if (better == actions).all():
            return actions
        actions = better


def test_discounting_optimizes_the_wrong_thing():
    model, moves = cut_n_model([100, 350])

    def stationary(discount):
        return stationary_law(model, mixed(moves, discount_optimal_actions(model, moves, discount)))

    assert stationary(0.998) @ model.states @ [10, 1] == pytest.approx(59.653, abs=2e-3)
    assert stationary(0.99)[model.at_edge].sum() > 0.01


def test_what_discounted_reinforce_converges_to():
    chain, (model, moves) = n_model(), cut_n_model([110, 370])
    shares = chain.controls(model.states)[:, 1]
    gains = discounted_gains(model, moves, shares.detach().numpy(), 0.998)
    law = stationary_law(model, mixed(moves, shares.detach().numpy()))
    (-shares @ torch.tensor(law * gains)).backward()
    assert chain.parameters()[0].grad.tolist() == pytest.approx([-21.55, -39.68, -3.11], rel=3e-3)


def test_a_frozen_policy_prints_no_gradient():
    policy = SoftThreshold()
    assert "gradient" in repr(udrl.exact(n_model(policy, load=0.3)))
    assert "gradient" not in repr(udrl.exact(n_model(policy.requires_grad_(False), load=0.3)))


def test_mm1():
    answer = udrl.exact(MM1Chain(arrival_rate=5, service_rate=5.2))
    assert (answer.mean, *answer.gradient) == pytest.approx((4.807692, -24.963018), abs=1e-6)


@pytest.mark.parametrize("method", [udrl.exact, solve])
def test_ehrenfest(method):
    answer = method(EhrenfestChain(particles=25, rates=UNEQUAL_RATES, thresholds=[6] * 5))
    assert answer.mean == pytest.approx(1.909279, abs=1e-6)
    assert answer.gradient == pytest.approx([-0.016559, -0.181976, 0.324967, 0.059735, -0.109498], abs=1e-6)
    assert answer.edge_mass == 0


def test_ehrenfest_at_equal_rates_is_flat():
    answer = udrl.exact(EhrenfestChain())
    assert answer.mean == pytest.approx(1.916553, abs=1e-6)
    assert answer.gradient == pytest.approx(np.zeros(5), abs=1e-9)


@pytest.mark.parametrize(
    ("side", "mean", "uniform", "corner"),
    [
        (2, 0.215259, 2.147218, 0.536804),
        (3, 0.675809, 6.717570, 0.667688),
        (4, 1.487627, 14.717537, 0.735416),
    ],
)
def test_ising(side, mean, uniform, corner):
    answer = udrl.exact(IsingChain(side=side, beta=0.3, field=np.full((side, side), 0.1)))
    assert (answer.mean, answer.gradient.sum(), answer.gradient[0]) == pytest.approx(
        (mean, uniform, corner), abs=1e-6
    )


def test_ising_formula_matches_the_dynamics_in_an_uneven_field():
    torch.manual_seed(0)
    chain = IsingChain(side=3, field=torch.nn.Linear(2, 1).double())
    formula, solved = udrl.exact(chain), solve(chain)
    assert abs(formula.mean) > 0.1
    assert (formula.mean, *formula.gradient) == pytest.approx((solved.mean, *solved.gradient), rel=1e-8)


def test_the_best_constant_field_beats_the_obvious_ones():
    env = gym.make("udrl/Ising-v0")
    centre = np.pad(np.full((2, 2), 0.4), 1).ravel()
    best, *others = (
        udrl.exact(udrl.closed_loop(env, field)).mean
        for field in (best_constant_action(env.unwrapped.system), centre, np.full(16, 0.1))
    )
    assert best <= min(others) + 1e-6


def test_refusals():
    with pytest.raises(udrl.UnstableError, match="unstable"):
        udrl.exact(n_model(0))
    with pytest.raises(udrl.UnsupportedError, match="too many"):
        udrl.exact(IsingChain(side=20))
    with pytest.raises(udrl.UnsupportedError, match="finite noise"):
        udrl.optimal(gym.make("udrl/Ising-v0"))


def test_a_long_line_is_refused_before_all_its_actions_are_listed(monkeypatch):
    monkeypatch.setattr(SystemLister, "__call__", None)
    with pytest.raises(udrl.UnsupportedError, match=r"too many states near its start.*600,000 states"):
        udrl.optimal(udrl.envs.ReentrantEnv(stations=7))


def test_a_million_actions_are_refused_from_a_stated_limit():
    env = udrl.envs.StepEnv(lambda x, a, w: w, lambda x: x[:, 0], [0], 10**6, {0: 1.0}, batched=True)
    with pytest.raises(udrl.UnsupportedError, match="500,000 can be listed"):
        udrl.optimal(env)
    with pytest.raises(udrl.UnsupportedError, match="limit is 65,536"):
        udrl.closed_loop(env, 0)
    with pytest.raises(udrl.UnsupportedError, match="limit is 65,536"):
        udrl.agents.UnbiasedPG("MlpPolicy", env)
