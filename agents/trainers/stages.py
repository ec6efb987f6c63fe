"""The trainers of one call, one after another.

A trainer may hand over: a warm-up once the policy is stable, and the pathwise one if a jump appears. And training
starts afresh, from the policy as it is by then, when the system's form turns out to be wrong or a table fills.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from udrl.agents.policies import AgentPolicy
from udrl.agents.trainers.steps import weights_of
from udrl.agents.trainers.trainer import Trainer
from udrl.core.chains.controlled import ControlledChain
from udrl.core.vetting.systems import restarting
from udrl.errors import CouplingError
from udrl.simulation.table import TableFullError

_Result = TypeVar("_Result")


class Stages:
    """`trainer` is the present one."""

    def __init__(
        self, policy: AgentPolicy, chain: ControlledChain, open_trainer: Callable[[bool], Trainer]
    ) -> None:
        """`open_trainer` takes whether the chains may run on a table."""
        self._policy, self._chain, self._open, self._allows_table = policy, chain, open_trainer, True
        self._first_weights, self._earlier_work = weights_of(policy), 0
        self._earlier_summaries: list[str] = []
        chain.catch_up()
        self.trainer = self._first = self._repeated(lambda: open_trainer(self._allows_table))

    @property
    def work(self) -> int:
        return self._earlier_work + self.trainer.work

    def summary(self) -> str:
        return ". ".join([self.trainer.summary(), *reversed(self._earlier_summaries)])

    def update(self, work: float, remaining: float) -> dict[str, Any]:
        figures = self._restarted(lambda: self.trainer.update(work, remaining))
        self._follow_handover()
        return figures

    def finish(self) -> bool:
        """False if nothing was gained. If no stable policy was found, it puts back the first and raises."""
        try:
            has_gained = self._restarted(lambda: self.trainer.finish())
        except CouplingError:
            self._policy.load_state_dict(self._first_weights)
            raise
        return self.finish() if self._follow_handover() else has_gained or self.trainer is not self._first

    def _follow_handover(self) -> bool:
        if (handover := self.trainer.handover) is None:
            return False
        self.trainer, self._earlier_work = handover.successor, self.work
        self._earlier_summaries.append(handover.summary)
        return True

    def _restarted(self, call: Callable[[], _Result]) -> _Result:
        """Each attempt after the first has a new trainer."""
        has_failed = False

        def attempt() -> _Result:
            nonlocal has_failed
            if has_failed:
                self.trainer, self._earlier_work = self._open(self._allows_table), self.work
            has_failed = True
            return call()

        return self._repeated(attempt)

    def _repeated(self, attempt: Callable[[], _Result]) -> _Result:
        in_any_form = restarting(lambda _: attempt(), catches_up=False)
        try:
            return in_any_form(self._chain)
        except TableFullError:
            self._allows_table = False
        return in_any_form(self._chain)
