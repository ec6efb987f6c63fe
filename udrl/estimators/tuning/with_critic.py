"""The base of the methods that can sum the residual of a critic in place of f."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from udrl.compiled.states import distinct
from udrl.core.chains.base import Chain, evaluate, one_value_each
from udrl.core.chains.eventful import EventLoop
from udrl.errors import InputError, UnsupportedError
from udrl.estimators.critics.critic import (
    Critic,
    Residual,
    SuccessorCritic,
    fit_critic,
    most_piecewise_dimensions,
)
from udrl.estimators.critics.equations import ChannelEquations
from udrl.estimators.driver.lagged import LaggedMethod
from udrl.estimators.driver.method import option
from udrl.estimators.driver.pilot_result import PilotResult, Plan
from udrl.estimators.settings import PILOT, RUN
from udrl.estimators.tuning.paths import stride_over_cycle
from udrl.simulation.backend import Backend, StateFunction


def critic_choice(name: str, value: Any) -> Any:
    if not (isinstance(value, bool | np.bool_) or callable(value)):
        raise InputError(f"{name}={value!r} must be None, True, False or a function of states.")
    return value if callable(value) else bool(value)


def quadratic_choice(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(
            f'{name}={value!r} must be None, True or False. For a critic of your own, use "branch".'
        )
    return bool(value)


@dataclass(frozen=True, kw_only=True, eq=False)
class CriticMethod(LaggedMethod):
    keeps_phase = True
    #: Whether slower features in more dimensions pay, as they do when pairs run until they meet.
    rich_critic: ClassVar[bool] = False
    #: Whether it needs a critic with `gains`, however few the dimensions.
    quadratic_critic: ClassVar[bool] = False

    #: None takes one if it helps, True insists, False declines, and a function of states is one.
    critic: bool | StateFunction | None = option(critic_choice)
    #: The critic that was chosen.
    fitted: Critic | None = None
    #: Steps between the states at which costly functions are evaluated.
    stride: int = 1
    #: How many estimates were tuned before this one.
    estimates: int = 0

    def pair_time(self, pilot: PilotResult) -> float:
        """How long the pairs that it runs stay apart, or 0 if that is not known."""
        return 0.0

    def fits_critic(self, backend: Backend, pilot: PilotResult) -> bool:
        chain = backend.chain
        if self.critic is None and _entries_listed_anew(backend) > self._affordable_entries(pilot):
            return False
        knows_drifts = chain.moves is not None or chain.moments(chain.start[None]) is not None
        return self.critic in (None, True) and knows_drifts

    def _affordable_entries(self, pilot: PilotResult) -> float:
        meeting_time = float(pilot.meeting_times.mean()) if self.differentiates else 0.0
        return max(RUN.most_successor_entries, RUN.entries_per_meeting_step * meeting_time)

    def tuned(self, backend: Backend, pilot: PilotResult, plan: Plan) -> Self:
        method = super().tuned(backend, pilot, plan)
        stride = backend.stride_for(self.pair_time(pilot) or pilot.meeting_times.mean())
        method = replace(
            method, stride=min(stride, method.L), fitted=self._chosen_critic(backend, pilot, plan)
        )
        return method if backend.clock is None else method._in_cycles(backend.period)

    def _in_cycles(self, period: int) -> Self:
        """The lag is a whole number of cycles, and the states that it samples fall on all times of the cycle alike."""
        stride = stride_over_cycle(min(self.stride, self.L // period), period)
        lag = stride * period * math.ceil(self.L / (stride * period))
        return replace(self, L=lag, block_length=lag, stride=stride)

    def carried_over(self, tuned: Self) -> Self:
        return replace(self, fitted=tuned.fitted, estimates=self.estimates + 1)

    def summand(self, chain: Chain) -> tuple[StateFunction, int]:
        f = self.function(chain)
        return f if self.fitted is None else Residual(f, self.fitted), self.stride

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"critic": self.fitted is not None}

    def _chosen_critic(self, backend: Backend, pilot: PilotResult, plan: Plan) -> Critic | None:
        chain, f = backend.chain, self.function(backend.chain)
        if callable(self.critic):
            if chain.moves is None:
                raise UnsupportedError(
                    "Your own critic needs a chain with finitely many moves. Pass critic=None."
                )
            return SuccessorCritic(chain, partial(one_value_each, "critic", self.critic))
        if not (self.critic or self.fits_critic(backend, pilot)):
            return None
        if self._keeps_last_choice(backend, plan):
            return self.fitted
        critic = self._new_critic(backend, f, pilot.states)
        if critic is None and self.critic:
            raise UnsupportedError(
                "A critic needs exact expectations, from finitely many moves or the moments of a step, and "
                "this chain gives neither or has too many coordinates. Pass critic=None."
            )
        # Repeated estimates remember single states, which leaves no paths to judge it by.
        if critic is None or self.critic or plan.repeated or plan.resumed:
            return critic
        return critic if _helps(backend, f, critic, pilot.states) else None

    def _keeps_last_choice(self, backend: Backend, plan: Plan) -> bool:
        if self.fitted is None:  # if there was an earlier call, its pilot found that a critic does not help
            return plan.resumed and self.estimates > 0
        is_slow_to_fit = _entries_listed_anew(backend) > 0 or backend.chain.start.dtype.kind == "f"
        is_due = self.estimates % RUN.uses_of_slow_critic == 0
        return (plan.resumed or (plan.repeated and is_slow_to_fit)) and not is_due

    def _new_critic(self, backend: Backend, f: StateFunction, states: np.ndarray) -> Critic | None:
        chain = backend.chain
        is_large = len(chain.start) > most_piecewise_dimensions(self.rich_critic)
        if isinstance(chain, EventLoop) and (is_large or self.quadratic_critic):
            return ChannelEquations.of(chain, f, states).critic(chain)
        return fit_critic(chain, f, states, backend.rng, self.rich_critic)


def _entries_listed_anew(backend: Backend) -> int:
    """The numbers in a state's successors, if a critic has to list them each time. Otherwise 0."""
    chain, moves = backend.chain, backend.chain.moves
    if moves is None or backend.tabulates or chain.moments(chain.start[None]) is not None:
        return 0
    return moves.count * len(chain.start)


def _helps(backend: Backend, f: StateFunction, critic: Critic, sample: np.ndarray) -> bool:
    """Whether the averages of the pilot's chains vary less with the critic than without."""
    paths = sample.reshape(PILOT.chains, -1, sample.shape[1])
    states = paths[:, :: 1 + paths.shape[1] // RUN.judged_states].reshape(-1, sample.shape[1])
    states, position = distinct(states) if backend.tabulates else (states, np.arange(len(states)))

    residual = Residual(f, critic)

    def variance(function: StateFunction) -> float:
        values = evaluate(backend.chain, function, states)[position].reshape(PILOT.chains, -1)
        if backend.tabulates or not backend.sums_exactly(residual):
            return values.mean(axis=1).var()
        # A sum over every step has none of the noise of sampling, which the two halves do not share.
        return np.cov(values[:, ::2].mean(axis=1), values[:, 1::2].mean(axis=1))[0, 1]

    return variance(residual) < variance(f)
