"""Tries a user's step and cost, and keeps what that shows true from one call to the next."""

import numpy as np

from udrl.core.stacks.probes import random_actions, reachable_states
from udrl.core.system import System
from udrl.core.vetting.settings import VETTING
from udrl.envs.custom.code.runner import LARGE_INTEGER, Runner
from udrl.envs.custom.code.trials import try_functions
from udrl.envs.custom.smooth import GaussianStep


class Findings:
    """All forms of a system share it, and its runner. So what one of them finds out holds for the others."""

    def __init__(self, runner: Runner) -> None:
        self._runner, self._code, self._noise = runner, runner.code, runner.noise
        #: None unless the states are continuous and the noise is Gaussian.
        self.gaussian: GaussianStep | None = None
        #: Whether that noise is simply added, to a step that is smooth in a continuous action.
        self.is_smooth = False
        #: Whether draws would miss much of the cost, so that each step averages it over the noise.
        self.averages_cost = False

    def establish(self, system: System) -> None:
        """Try the functions from the start, compile them, and try them on the states that the system reaches."""
        runner, start, action = self._runner, self._code.start[None], self._code.first_action
        self._try(start, VETTING.rows)
        # Trials let errors pass. Here a bug in the functions shows, in Python and with an ordinary traceback.
        runner.costs(runner.steps(start, action, self._noise.draw(1, np.random.default_rng(0))), action)
        runner.compile()
        states = reachable_states(system)
        states = states[(abs(states) <= LARGE_INTEGER).all(axis=1)] if states.dtype.kind == "i" else states
        if runner.compiled is not None:
            self._try(np.concatenate([start, states]), VETTING.compared_rows)
        self._measure_noise(states)

    def refresh(self, system: System) -> None:
        """Catch up with any change to the noise, or to what the functions read."""
        runner, layouts = self._runner, self._noise.layouts
        has_new_noise, now = self._noise.refresh(), runner.take_snapshot()
        if now.contents != runner.snapshot.contents or layouts != self._noise.layouts:
            runner.load()
            self.establish(system)
        elif has_new_noise:
            runner.version += 1
            self._measure_noise(reachable_states(system))
        elif not now.is_complete:  # something may have changed unseen
            runner.version += 1
            if runner.compiled is not None:
                runner.compile()  # which only reads the values again

    def hold_at(self, states: np.ndarray) -> bool:
        """False if compiled code or smoothness was found wrong at these states, and has now been given up."""
        return self._is_still_smooth(states) & self._noise.vet() & self._try(states, VETTING.rows)

    def _try(self, states: np.ndarray, count: int) -> bool:
        agrees = try_functions(self._runner, *self._rows(states, max(count, len(states))))
        if agrees or self._runner.compiled is None:
            return True
        self._runner.give_up()
        return False

    def _measure_noise(self, states: np.ndarray) -> None:
        is_gaussian = self._noise.gaussian is not None and states.dtype.kind == "f"
        self.gaussian = GaussianStep(self._runner) if is_gaussian else None
        self.is_smooth = is_gaussian and not (self._code.cost_reads_noise or self._code.actions.finite)
        self._is_still_smooth(states)
        self.averages_cost = self._has_rare_costs(states)

    def _is_still_smooth(self, states: np.ndarray) -> bool:
        if not (self.gaussian and self.is_smooth):
            return True
        try:
            self.is_smooth = self.gaussian.has_smooth_density(*self._rows(states, len(states)))
        except Exception:  # the functions need not take every action everywhere
            self.is_smooth = False
        return self.is_smooth

    def _has_rare_costs(self, states: np.ndarray) -> bool:
        values, chances, _ = self._runner.cost_table
        if not (is_rare := chances < VETTING.rare_value).any():
            return False
        count = max(VETTING.compared_rows // len(values), 1)
        states, actions = (each.repeat(len(values), axis=0) for each in self._rows(states, count))
        try:
            costs = self._runner.paid(states, actions, np.concatenate([values] * count)).reshape(count, -1)
        except Exception:  # as above
            return True
        parts = abs(costs[~np.isinf(costs).all(axis=1)]) * chances
        return not (parts[:, is_rare].sum() <= VETTING.rare_share * parts.sum() < np.inf)

    def _rows(self, states: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """So many of the states in turn, each with a random action."""
        actions = random_actions(self._code.actions, count, np.random.default_rng(0))
        return states[np.arange(count) % len(states)], self._code.actions.checked(actions, count)
