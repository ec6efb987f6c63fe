"""The table that a Gymnasium environment publishes as `P`, held to what its steps do."""

import copy
import warnings
from collections import Counter, defaultdict
from typing import Any

import gymnasium
import numpy as np
import scipy.sparse
from gymnasium import spaces

from udrl.core.stacks.layers import is_transparent, layers, runs_only
from udrl.core.stacks.scripted import quietly
from udrl.core.vetting.chance import beyond_chance
from udrl.core.vetting.settings import VETTING
from udrl.core.vetting.streams import kept_streams
from udrl.errors import UdrlWarning, UnsupportedError
from udrl.support.tolerances import CERTAIN, SINGLE_ROUNDING

# These are written to follow their tables, or have no step at all.
_FOLLOWERS = {"gymnasium": {"Env", "FrozenLakeEnv", "CliffWalkingEnv", "TaxiEnv"}}

#: (state, action) -> (next state, whether the episode ends) -> the rewards that came with it.
_Steps = dict[tuple[int, int], dict[tuple[int, bool], list[float]]]


def published_arrays(env: gymnasium.Env) -> tuple[list[scipy.sparse.coo_array], np.ndarray, int]:
    """The transitions, the rewards and the likeliest start of its continuing task."""
    base: Any = env.unwrapped
    is_finite = all(
        isinstance(space, spaces.Discrete) for space in (base.observation_space, base.action_space)
    )
    if not (is_finite and hasattr(base, "P")):
        raise UnsupportedError(f"{base} publishes no table P over Discrete spaces. Describe it with StepEnv.")
    if changers := [layer for layer in layers(env) if layer is not base and not is_transparent(layer)]:
        raise UnsupportedError(f"{type(changers[0]).__name__} may change what P says. Pass env.unwrapped.")
    if getattr(base, "fickle_passenger", False):
        raise UnsupportedError("With fickle_passenger, Taxi's step does not follow its P. Leave that out.")
    first = _start_distribution(base)
    if not runs_only(base, _FOLLOWERS):
        _check_steps(base, first)
    return *_arrays_of(base.P, first, int(base.action_space.n)), int(first.argmax())


def _check_steps(env: Any, first: np.ndarray) -> None:
    name = type(env).__name__
    try:
        with kept_streams(), quietly():
            starts, steps = _tried(copy.deepcopy(env))
    except Exception as error:
        message = f"A copy of {name} could not be stepped ({error!r}), so its table P is taken on trust."
        warnings.warn(message, UdrlWarning, stacklevel=4)
        return
    difference = _other_odds("reset leads to", starts, dict(enumerate(first.tolist())))
    if difference := difference or _other_moves(env.P, steps) or _other_rewards(env.P, steps):
        raise UnsupportedError(
            f"{name} does not follow its table P: {difference}. Put that into P, or pass the environment itself to "
            "udrl.closed_loop or UnbiasedPG, which run its step."
        )


def _tried(env: Any) -> tuple[Counter[Any], _Steps]:
    """Where its episodes began, and what random actions did."""
    rng, count = np.random.default_rng(0), int(env.action_space.n)
    starts: Counter[Any] = Counter()
    steps: _Steps = defaultdict(lambda: defaultdict(list))

    def step(state: int, action: int) -> tuple[int, bool]:
        following, reward, ends, *others = env.step(action)
        steps[state, action][int(following), bool(ends)].append(float(reward))
        return int(following), bool(ends or (len(others) > 1 and others[0]))

    env.reset(seed=0)
    state, is_over, can_be_placed = 0, True, True
    for number, action in enumerate(rng.integers(count, size=VETTING.long_trial).tolist()):
        if is_over or number % VETTING.draws == 0:  # in case its episodes never end
            starts[state := int(env.reset()[0])] += 1
        state, is_over = step(state, action)
        can_be_placed &= np.array_equal(getattr(env, "s", -1), state)  # where Gymnasium's own keep it
    waiting = list(starts) if can_be_placed else []
    reached = set(waiting)
    for state in waiting:  # it grows as we go
        for action in list(range(count)) * VETTING.tries:
            env.reset()
            env.s = state
            step(state, action)
            new = {following for _, following, _, ends in env.P[state][action] if not ends} - reached
            reached |= new
            waiting += new
    return starts, steps


def _other_moves(table: Any, steps: _Steps) -> str | None:
    for (state, action), outcomes in steps.items():
        chances: dict[Any, float] = defaultdict(float)
        for chance, following, _, ends in table[state][action]:
            chances[int(following), bool(ends)] += chance
        counts = Counter({outcome: len(rewards) for outcome, rewards in outcomes.items()})
        what = f"action {action} in state {state} gives (next state, terminated) ="
        if difference := _other_odds(what, counts, chances):
            return difference
    return None


def _other_odds(what: str, counts: Counter[Any], chances: dict[Any, float]) -> str | None:
    outcomes, trials = list(counts.keys() | chances.keys()), counts.total()
    seen = np.array([counts[outcome] for outcome in outcomes])
    stated = np.array([chances.get(outcome, 0.0) for outcome in outcomes])
    is_odd = beyond_chance(seen, trials, stated)
    if not is_odd[odd := is_odd.argmax()]:
        return None
    return f"{what} {outcomes[odd]} in {seen[odd]} of {trials} trials, for a chance of {stated[odd]:.3g}"


def _other_rewards(table: Any, steps: _Steps) -> str | None:
    """A table may list only the mean of a reward that is random."""
    gaps, is_random, example = [], False, None
    for (state, action), outcomes in steps.items():
        for outcome, rewards in outcomes.items():
            listed = [
                (p, reward) for p, to, reward, ends in table[state][action] if (to, ends) == outcome and p
            ]
            chances, values = np.array(listed, np.float64).T
            mean, paid = np.average(values, weights=chances), np.array(rewards)
            gaps.append(paid - mean)
            share = SINGLE_ROUNDING
            is_listed = np.isclose(paid[:, None], values, rtol=share, atol=share**2).any(axis=1)
            if not is_listed.all():
                is_random |= bool(np.ptp(paid) > 0)
                example = f"action {action} in state {state} pays {paid.mean():g}, where P has {mean:g}"
    pooled = np.concatenate(gaps)
    is_chance = is_random and abs(pooled.mean()) <= CERTAIN * pooled.std() / np.sqrt(len(pooled))
    return None if is_chance else example


def _start_distribution(env: Any) -> np.ndarray:
    for name in ("initial_state_distrib", "isd"):
        if hasattr(env, name):
            return np.asarray(getattr(env, name), np.float64)
    starts = {int(env.reset(seed=seed)[0]) for seed in range(VETTING.rows)}
    if len(starts) > 1:
        raise UnsupportedError(f"{env} starts at random. Give it an attribute initial_state_distrib.")
    return 1.0 * (np.arange(env.observation_space.n) == starts.pop())


def _arrays_of(
    table: Any, first: np.ndarray, actions: int
) -> tuple[list[scipy.sparse.coo_array], np.ndarray]:
    count, starts = len(first), np.flatnonzero(first).tolist()
    transitions, rewards = [], np.zeros((count, actions))
    for action in range(actions):
        entries: list[tuple[int, int, float]] = []
        for state in range(count):
            for chance, following, reward, ends in table[state][action]:
                rewards[state, action] += chance * reward
                entries += (
                    [(state, k, chance * first[k]) for k in starts] if ends else [(state, following, chance)]
                )
        rows, columns, chances = zip(*entries, strict=True)
        transitions.append(scipy.sparse.coo_array((chances, (rows, columns)), (count, count)))
    return transitions, rewards
