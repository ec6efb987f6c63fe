"""Finds out, after training by gradients, whether an earlier policy or a sharper one is better than the last."""

from typing import Any, NamedTuple

import numpy as np

from udrl.agents.policies import AgentPolicy, MlpPolicy
from udrl.agents.trainers.gradients import GradientSource
from udrl.agents.trainers.steps import SHARPENING, weights_of
from udrl.errors import CouplingError
from udrl.estimators.tuning.pilot import CHAINS

_UPDATES_PER_PERIOD = 16
# An earlier policy is simulated beside the last if the record puts it ahead by the first of these, in standard
# errors, and takes its place if that run does by the second.
_SUSPECT, _PROVEN = 2.0, 3.0
_PLAUSIBLE = 1.0
# The length of that run beside the training, and of a second one if the first leaves that plausible.
_SHARES_OF_WORK = (0.02, 0.15)


class _Period(NamedTuple):
    weights: dict[str, Any]
    cost: float
    stderr: float

    @classmethod
    def of(cls, weights: dict[str, Any], costs: Any) -> "_Period":
        return cls(weights, float(np.mean(costs)), float(np.std(costs) / np.sqrt(len(costs))))

    def lead_over(self, other: "_Period") -> float:
        return (other.cost - self.cost) / max(float(np.hypot(self.stderr, other.stderr)), 1e-300)


class Hindsight:
    def __init__(self, policy: AgentPolicy, source: GradientSource) -> None:
        self._policy, self._source = policy, source
        averages = [costs.mean() for costs in np.array_split(source.first_costs, CHAINS)]
        self._periods = [_Period.of(weights_of(policy), averages)]
        self._costs: list[float] = []

    def note(self, cost: float) -> None:
        self._costs.append(cost)
        if len(self._costs) % _UPDATES_PER_PERIOD == 0:
            self._periods.append(_Period.of(weights_of(self._policy), self._costs[-_UPDATES_PER_PERIOD:]))

    def restore_best(self) -> None:
        if not self._costs:
            return
        last = _Period.of(weights_of(self._policy), self._costs[-_UPDATES_PER_PERIOD:])
        suspects = [period for period in self._periods if period.lead_over(last) > _SUSPECT]
        if not suspects:
            return
        first, best = self._periods[0], min(suspects, key=lambda period: period.cost + period.stderr)
        candidates = [best, first] if suspects[0] is first and best is not first else [best]
        winner = last
        try:
            for share in _SHARES_OF_WORK:
                final = self._measured(last, share)
                leader = min(
                    (self._measured(each, share) for each in candidates), key=lambda period: period.cost
                )
                if leader.lead_over(final) > _PROVEN:
                    winner = leader
                if not _PLAUSIBLE < leader.lead_over(final) <= _PROVEN:
                    break
        finally:
            self._policy.load_state_dict(winner.weights)

    def try_sharper(self) -> bool:
        """Gradients fade as a softmax saturates, which leaves poor actions some chance.

        Some best policy is deterministic, so the sharper form is kept unless it is behind. Returns whether it was.
        """
        policy, share = self._policy, _SHARES_OF_WORK[-1]
        assert isinstance(policy, MlpPolicy)
        winner = soft = _Period.of(weights_of(policy), self._source.chain_averages(share))
        try:
            policy.sharpen(SHARPENING)
            self._source.check_pairs()
            sharp = _Period.of(weights_of(policy), self._source.chain_averages(share))
            if soft.lead_over(sharp) < _PLAUSIBLE:
                winner = sharp
        except CouplingError:
            pass  # it is unstable, or could not be evaluated
        finally:
            policy.load_state_dict(winner.weights)
        return winner is not soft

    def _measured(self, period: _Period, share: float) -> _Period:
        self._policy.load_state_dict(period.weights)
        return _Period.of(period.weights, self._source.chain_averages(share))
