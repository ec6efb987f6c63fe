"""Ordinary environments give the exact answer however they keep their state and draw their noise."""

import functools
import pickle
import random
import threading
import time
from collections import deque
from dataclasses import dataclass

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
import scipy.stats
import torch
from ordinary_envs import QUEUE_COST, ROOM, Queue, Timed, long_run_cost, queue_moves, rule, stationary

import udrl
from udrl.envs import SimulatorEnv

SHARED_RNG, LOG, SHARED = np.random.default_rng(0), [], {"jobs": 0}


def assert_cost(env, expected, policy=rule, replications=200, **options):
    estimate = udrl.stationary_mean(
        udrl.closed_loop(env, policy), replications=replications, seed=0, **options
    )
    assert estimate.stderr < 0.04 * abs(expected)
    assert estimate.mean == pytest.approx(expected, abs=4.5 * estimate.stderr)
    return estimate


class OwnGenerator(Queue):
    def begin(self, seed):
        self.rng = np.random.default_rng(seed)

    def uniform(self):
        return self.rng.random()


class OldGenerators(Queue):
    def __init__(self):
        self.sources = [np.random.RandomState(1).rand, random.Random(1).random]

    def uniform(self):
        return (self.sources[0]() + self.sources[1]()) % 1


class GlobalGenerators(Queue):
    def uniform(self):
        return (np.random.rand() + random.random() + torch.rand(()).item() + SHARED_RNG.random()) % 1


class ByScipy(Queue):
    def begin(self, seed):
        self.law = scipy.stats.uniform()

    def uniform(self):
        return self.law.rvs()


class ByClosure(Queue):
    def __init__(self):
        self.uniform = lambda: self.np_random.random()
        self.lock = threading.Lock()


class WithRecords(Timed):
    def begin(self, seed):
        super().begin(seed)
        self.history, self.totals, self.recent = [], {"cost": 0.0, "worst": 0.0}, deque(maxlen=50)

    def note(self, cost):
        super().note(cost)
        self.history.append({"time": self.time, "cost": cost})
        self.totals["cost"] += cost
        self.totals["worst"] = max(self.totals["worst"], cost)
        self.recent.append(cost)
        LOG.append(cost)
        print(cost)

    def endings(self):
        return False, len(self.history) >= 3


@dataclass
class Job:
    size: float = 1.0


@dataclass
class Station:
    waiting: deque
    served: int = 0


class WithObjects(Queue):
    """Its reset builds the station anew."""

    def begin(self, seed):
        self.stations = [Station(deque())]

    def reset(self, *, seed=None, options=None):
        self.begin(seed)
        return super().reset(seed=seed)

    @property
    def jobs(self):
        return round(sum(job.size for job in self.stations[0].waiting))

    @jobs.setter
    def jobs(self, count):
        station = self.stations[0]
        while len(station.waiting) > count:
            station.waiting.popleft()
            station.served += 1
        station.waiting.extend(Job() for _ in range(count - len(station.waiting)))


class WithView(Queue):
    def __init__(self):
        self.state = np.zeros(3, int)
        self.last = self.state[2:]

    jobs = property(lambda self: int(self.state[2]), lambda self, count: self.last.fill(count))


class InGlobal(Queue):
    jobs = property(lambda self: SHARED["jobs"], lambda self, count: SHARED.update(jobs=count))


class InClass(Queue):
    count = 0
    jobs = property(lambda self: InClass.count, lambda self, count: setattr(InClass, "count", count))


class InHistory(Queue):
    def __init__(self):
        self.lengths = [0]

    jobs = property(lambda self: self.lengths[-1], lambda self, count: self.lengths.append(count))


class InWords(Queue):
    jobs = property(
        lambda self: len(self.word or ""), lambda self, count: setattr(self, "word", "x" * count or None)
    )


WAYS = [Queue, OwnGenerator, OldGenerators, GlobalGenerators, ByClosure, WithRecords, WithObjects, WithView]


@pytest.mark.parametrize("kind", [*WAYS, InGlobal, InClass, InHistory, InWords])
def test_each_way_gives_the_exact_cost_and_leaves_all_as_it_was(kind, capsys):
    env = kind()
    env.reset(seed=3)
    np.random.standard_normal()  # which leaves another one waiting

    def everything():
        fields = {name: value for name, value in vars(env).items() if name not in ("uniform", "lock")}
        streams = np.random.get_state(), random.getstate(), torch.get_rng_state().numpy(), SHARED_RNG
        return pickle.dumps([fields, streams, LOG, SHARED, InClass.count])

    before = everything()
    assert_cost(env, QUEUE_COST, replications=100, m=6)
    assert everything() == before
    assert capsys.readouterr().out == ""


class Untidy(Queue):
    """It has a generator in a default argument, a history in a deque, an open file and a window."""

    def __init__(self, file):
        self.file, self.render_mode, self.lengths = file, "human", deque([0])

    jobs = property(lambda self: self.lengths[-1], lambda self, count: self.lengths.append(count))

    def uniform(self, rng=np.random.Generator(np.random.Philox(0))):  # noqa: B008
        return rng.random()

    def note(self, cost):
        assert self.render_mode is None
        self.file.write("a step")


def test_a_copy_writes_to_no_file_and_draws_no_picture(tmp_path):
    with open(tmp_path / "log", "w") as file:
        assert SimulatorEnv(Untidy(file)).state_names == ["Untidy.lengths"]
        assert file.tell() == 0


def test_scipy_draws_the_noise():
    assert_cost(ByScipy(), QUEUE_COST, replications=200, m=2)


def test_records_are_no_part_of_the_state():
    assert SimulatorEnv(WithRecords).state_names == ["WithRecords.jobs"]
    assert SimulatorEnv(WithObjects).state_names == ["WithObjects.stations[0].waiting"]


class Recounts(Timed):
    """It goes through all its past steps, for a figure that nothing depends on."""

    def note(self, cost):
        self.time += 1
        self.tenths = sum(1 for _ in range(0, self.time, 10))


class PaysAtTheEnd(Timed):
    def begin(self, seed):
        self.time, self.owed = 0, 0.0

    def step(self, action):
        seen, reward, *_ = super().step(action)
        self.owed -= reward
        return seen, -self.owed * (self.time == 100), self.time == 100, False, {}


def test_a_record_may_be_slow_when_it_is_large_and_a_total_may_matter_only_at_the_end():
    assert SimulatorEnv(Recounts).state_names == ["Recounts.jobs"]
    assert "PaysAtTheEnd.owed" in SimulatorEnv(PaysAtTheEnd).state_names


def test_a_seed_fixes_the_result():
    one, other = (
        udrl.stationary_mean(udrl.closed_loop(GlobalGenerators, rule), replications=100, m=1, seed=5)
        for _ in range(2)
    )
    assert one.mean == other.mean


class Hidden(Queue):
    """Arrivals come in spells, which the observation does not show."""

    def begin(self, seed):
        self.is_busy = False

    arrival = property(lambda self: 0.8 if self.is_busy else 0.1)

    def note(self, cost):
        self.is_busy ^= self.np_random.random() < 0.2


def test_equal_observations_are_not_taken_for_equal_states():
    (calm, costs), (busy, _) = (queue_moves(arrival=rate) for rate in (0.1, 0.8))
    moves = np.block([[0.8 * calm, 0.2 * calm], [0.2 * busy, 0.8 * busy]])
    env = SimulatorEnv(Hidden)
    assert env.state_names == ["Hidden.is_busy", "Hidden.jobs"]
    assert_cost(env, long_run_cost(moves, np.tile(costs, 2)), replications=100, m=1)


class Weekly(Timed):
    arrival = property(lambda self: 0.9 if self.time % 7 < 2 else 0.2)


class WarmsUp(Timed):
    def cost(self, action):
        return super().cost(action) * (self.time >= 20)


def test_a_counter_counts_by_its_remainder_or_past_its_warm_up():
    days = [queue_moves(arrival=0.9 if day < 2 else 0.2) for day in range(7)]
    law, total = stationary(np.linalg.multi_dot([moves for moves, _ in days])), 0.0
    for moves, costs in days:
        law, total = law @ moves, total + law @ costs
    assert_cost(Weekly, total / 7)
    assert_cost(WarmsUp, QUEUE_COST)


def episode_cost(steps):
    moves, costs = queue_moves()
    return np.mean([np.linalg.matrix_power(moves, step)[0] @ costs for step in range(steps)])


class Logged(Timed):
    """Its log has room for one episode."""

    def begin(self, seed):
        self.time, self.log = 0, np.zeros(6)

    def note(self, cost):
        self.log[self.time] = cost
        self.time += 1


class Freezes(Timed):
    def step(self, action):
        return (self.jobs, 0.0, False, True, {}) if self.time >= 6 else super().step(action)

    def endings(self):
        return False, self.time >= 6


class Terminates(Timed):
    def endings(self):
        return self.time >= 6, False


class DrawsItsRate(Queue):
    def begin(self, seed):
        self.arrival = self.np_random.choice([0.2, 0.5, 0.6, 0.9])


def test_a_time_limit_plays_no_part_where_the_environment_can_step_past_it():
    assert abs(episode_cost(6) - QUEUE_COST) > 0.2 * QUEUE_COST
    estimate = assert_cost(gym.wrappers.TimeLimit(Timed(), 6), QUEUE_COST)
    assert "time limit plays no part" in str(estimate)


@pytest.mark.parametrize("make", [lambda: gym.wrappers.TimeLimit(Logged(), 6), Freezes])
def test_otherwise_episodes_follow_one_another(make):
    estimate = assert_cost(make, episode_cost(6))
    assert "episodes that follow one another" in estimate.to_dict()["long_run"]


class Yearly(Timed):
    def __init__(self):
        self.rates = np.linspace(0.2, 0.6, 87_600)

    arrival = property(lambda self: self.rates[self.time])

    def endings(self):
        return False, self.time == len(self.rates)


def test_a_limit_is_found_that_no_trial_run_gets_to():
    assert "episodes that follow one another" in SimulatorEnv(Yearly).long_run


class DrawsItsSeason(Queue):
    def begin(self, seed):
        self.season = str(self.np_random.choice(["spring", "summer", "fall", "winter"]))

    arrival = property(lambda self: self.season.count("r") / 2)


def test_a_limit_counts_if_reset_draws_something_other_than_a_number():
    assert (
        "reset draws DrawsItsSeason.season"
        in SimulatorEnv(gym.wrappers.TimeLimit(DrawsItsSeason(), 6)).long_run
    )


def test_a_termination_leads_to_a_reset():
    assert_cost(Terminates, episode_cost(6))


def test_what_reset_draws_is_averaged_over_episodes():
    expected = []
    for moves, costs in (queue_moves(arrival=rate) for rate in (0.2, 0.5, 0.6, 0.9)):
        expected += [np.linalg.matrix_power(moves, step)[0] @ costs for step in range(6)]
    assert_cost(gym.wrappers.TimeLimit(DrawsItsRate(), 6), np.mean(expected), replications=250)


class NoNoise(Queue):
    def step(self, action):
        self.jobs = (self.jobs + 1) % (ROOM + 1)
        return self.jobs, -self.cost(action), False, False, {}


def test_an_environment_without_noise_gets_the_average_of_its_cycle():
    estimate = udrl.stationary_mean(udrl.closed_loop(NoNoise, rule), replications=100, seed=0)
    assert estimate.mean == pytest.approx(2 + 2 * 3 / 5)


class RareFine(Queue):
    """Random actions hardly ever find the fine, which depends on a level that looks like a record."""

    observation_space = gym.spaces.MultiDiscrete([ROOM + 1, 41])

    def observe(self):
        return self.jobs, self.streak

    def begin(self, seed):
        self.streak, self.level = 0, 0.5

    def cost(self, action):
        self.streak = min(self.streak + 1, 40) if action == int(self.jobs >= 2) else 0
        fine = 10 * self.level if self.streak == 40 else 0.0
        self.level = 1 + self.np_random.random()
        return super().cost(action) + fine


class LateChange(RareFine):
    """What seems to be a constant changes, but only under the rule."""

    def begin(self, seed):
        self.streak, self.prices = 0, {"fine": 0}

    def cost(self, action):
        self.streak = min(self.streak + 1, 40) if action == int(self.jobs >= 2) else 0
        fine = self.prices["fine"]
        if self.streak == 40:
            self.prices["fine"] = 30.5 * (self.np_random.random() < 0.5)
        return Queue.cost(self, action) + fine


class LargeTable(LateChange):
    """The same, in a table that is too large to be compared after every step."""

    def begin(self, seed):
        self.streak, self.prices = 0, dict.fromkeys(["fine", *range(100)], 0)


class Ages(RareFine):
    """Only an old one pays the fine."""

    def begin(self, seed):
        self.streak = self.age = 0

    def cost(self, action):
        self.streak = min(self.streak + 1, 40) if action == int(self.jobs >= 2) else 0
        self.age += 1
        return Queue.cost(self, action) + 15 * (self.streak == 40 and self.age > 10**8)


def test_a_drift_that_shows_only_under_the_policy_is_refused_on_the_way():
    chain = udrl.closed_loop(Ages, lambda seen: rule(seen[0]))
    with pytest.raises(udrl.UnsupportedError, match=r"Ages\.age moves one way only"):
        udrl.stationary_mean(chain, replications=100, m=1, seed=0)


class Wears(Queue):
    """Its list of faults looks like a record, until that is long."""

    def begin(self, seed):
        self.faults = []

    def cost(self, action):
        self.faults = [*self.faults, "fault"][-40:] if action == int(self.jobs >= 2) else []
        return super().cost(action) + 15 * (len(self.faults) == 40)


def test_a_list_that_matters_only_when_it_is_long_is_state():
    assert_cost(Wears, QUEUE_COST + 15, replications=100, m=1)


@pytest.mark.parametrize(
    ("kind", "fine", "name"),
    [(RareFine, 15, "level"), (LateChange, 15.25, "prices.fine"), (LargeTable, 15.25, "prices")],
)
def test_state_that_shows_only_under_the_policy_is_found_on_the_way(kind, fine, name):
    env = SimulatorEnv(kind)
    assert f"{kind.__name__}.{name}" not in env.state_names
    assert_cost(env, QUEUE_COST + fine, lambda seen: rule(seen[0]), replications=100, m=1)
    assert f"{kind.__name__}.{name}" in env.state_names


def test_a_later_change_of_settings_is_followed():
    env = Queue()
    chain = udrl.closed_loop(env, rule)
    env.arrival = 0.7
    estimate = udrl.stationary_mean(chain, replications=300, seed=0)
    assert estimate.mean == pytest.approx(long_run_cost(*queue_moves(arrival=0.7)), abs=4.5 * estimate.stderr)
    assert abs(estimate.mean - QUEUE_COST) > 10 * estimate.stderr


class Engine:
    """Stands for a handle to compiled code, whose state no copy reaches."""

    def __init__(self):
        self._box = [0]

    def __reduce__(self):
        raise TypeError("cannot pickle")


class OnEngine(Timed):
    def __init__(self):
        self.engine = Engine()

    jobs = property(
        lambda self: self.engine._box[0], lambda self, count: self.engine._box.__setitem__(0, count)
    )


def test_get_state_and_set_state_serve_one_that_cannot_be_copied():
    env = OnEngine()
    env.jobs = 3
    with pytest.raises(udrl.UnsupportedError, match=r"cannot be copied, since it holds a Engine.*get_state"):
        udrl.closed_loop(env, rule)
    with pytest.raises(udrl.InputError, match=r"where a copy does not reach.*get_state"):
        udrl.closed_loop(OnEngine, rule)
    assert_cost(
        SimulatorEnv(env, lambda env: env.jobs, lambda env, jobs: setattr(env, "jobs", jobs)), QUEUE_COST
    )
    assert env.jobs == 3


class WithConstantEngine(Queue):
    def __init__(self):
        self.engine = Engine()


def test_a_factory_makes_one_that_cannot_be_copied_again_in_another_process():
    system = SimulatorEnv(WithConstantEngine).system
    steps = [
        each.step(np.tile(system.start, (3, 1)), np.zeros(3, int), np.random.default_rng(0))
        for each in (system, pickle.loads(cloudpickle.dumps(system)))
    ]
    assert np.array_equal(*steps)


class ByTheClock(Timed):
    """Jobs leave at fixed times, three steps after they came."""

    def begin(self, seed):
        self.time, self.due = 0, []

    def step(self, action):
        self.time += 1
        self.due = [time for time in self.due if time > self.time] + [self.time + 3] * (self.uniform() < 0.4)
        return len(self.due), -float(len(self.due)), False, False, {}


def test_they_can_leave_a_clock_out():
    with pytest.raises(udrl.UnsupportedError, match=r"ByTheClock.time moves one way only.*get_state"):
        SimulatorEnv(ByTheClock)
    env = SimulatorEnv(
        ByTheClock,
        get_state=lambda env: [time - env.time for time in env.due],
        set_state=lambda env, due: vars(env).update(time=0, due=due),
    )
    assert_cost(env, 3 * 0.4)


class Unseeded(Queue):
    def uniform(self):
        return np.random.default_rng().random()


class Drifts(Timed):
    arrival = property(lambda self: 0.4 + 0.5 * (self.time > 10**6))


@functools.cache
def late_arrivals():
    """Its first call is slow, as one is that loads a file."""
    deadline = time.thread_time() + 0.1
    while time.thread_time() < deadline:
        pass
    return 0.4


class PausesAndDrifts(Timed):
    arrival = property(
        lambda self: 0.4 if self.time < 20_000 else late_arrivals() + 0.5 * (self.time > 10**8)
    )


def with_clock_in_its_state():
    return SimulatorEnv(
        Timed,
        get_state=lambda env: {"jobs": env.jobs, "time": env.time},
        set_state=lambda env, state: vars(env).update(state),
    )


class Switches(Timed):
    def note(self, cost):
        self.time += 1
        if self.time == 54_321:
            self.arrival = 0.9


class Learns(Queue):
    def __init__(self):
        self.counts = np.ones(2)

    def cost(self, action):
        self.counts[action] += 1
        return super().cost(action) * self.counts[action] / self.counts.sum()


class OneEpisode(Terminates):
    def begin(self, seed):
        self.time, self.np_random = 0, np.random.default_rng(42)


class OldGym(Queue):
    def step(self, action):
        return super().step(action)[:4]


class Misdeclared(Queue):
    def observe(self):
        return [self.jobs, 0]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (Unseeded, "noise that udrl cannot control.*self.np_random"),
        (Drifts, "Drifts.time moves one way only.*drifts"),
        (PausesAndDrifts, "PausesAndDrifts.time moves one way only"),
        (with_clock_in_its_state, "get_state.* moves one way only"),
        (Switches, "Switches.time moves one way only"),
        (Learns, "Learns.counts moves one way only.*learns"),
        (
            lambda: gym.wrappers.NormalizeReward(Queue()),
            "NormalizeReward.return_rms.count moves one way only",
        ),
        (DrawsItsRate, "reset draws DrawsItsRate.arrival.*time limit"),
        (OneEpisode, "seeds its noise with a fixed number"),
        (OldGym, "not .observation, reward, terminated, truncated, info"),
        (Misdeclared, "does not fit its observation_space"),
        (lambda: 3, "Got a int where an environment is needed"),
        ("NoSuch-v0", "Gymnasium has no environment 'NoSuch-v0'"),
    ],
)
def test_what_has_no_answer_is_refused_with_its_cause(make, message):
    with pytest.raises((udrl.InputError, udrl.UnsupportedError), match=message):
        udrl.closed_loop(make, 0)


class Spins(gym.Env):
    observation_space, action_space = gym.spaces.Box(-1, 1, (1,)), gym.spaces.Discrete(1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.angle = 0.5
        return np.cos([self.angle], dtype=np.float32), {}

    def step(self, action):
        self.angle += 2 * self.np_random.normal()
        return np.cos([self.angle]).astype(np.float32), -1 - np.cos(self.angle), False, False, {}


def test_an_angle_is_kept_within_one_turn():
    system, rng = SimulatorEnv(Spins).system, np.random.default_rng(0)
    states = np.tile(system.start, (100, 1))
    for _ in range(10):
        states = system.step(states, np.zeros(100, int), rng)
    assert 3 < abs(states[:, -1]).max() <= np.pi
    assert states[:, 0] == pytest.approx(np.cos(states[:, -1]), abs=1e-6)


class PaysRarelyByFlag(gym.Env):
    observation_space, action_space = gym.spaces.Box(0, 40, (1,), np.int64), gym.spaces.Discrete(1)

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.jobs, self.is_storm = 0, False
        return np.array([0]), {}

    def step(self, action):
        cost = self.jobs + 1e9 * (self.jobs == 30 and self.is_storm)
        self.is_storm = bool(self.np_random.random() < 0.5)
        self.jobs = int(np.clip(self.jobs + (1 if self.np_random.random() < 1 / 3 else -1), 0, 40))
        return np.array([self.jobs]), -cost, False, False, {}


def test_a_flag_that_matters_only_in_a_rare_state_is_state():
    assert "PaysRarelyByFlag.is_storm" in SimulatorEnv(PaysRarelyByFlag()).state_names
