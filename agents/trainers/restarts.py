"""Starts afresh, from the policy as it is by then, when the system's form turns out to be wrong or a table fills."""

from collections.abc import Callable
from typing import Any, TypeVar

from udrl.agents.trainers.trainer import Handover, Trainer
from udrl.core.chains.controlled import ControlledChain
from udrl.core.vetting.systems import restarting
from udrl.simulation.table import TableFullError

_Result = TypeVar("_Result")


class Restarting(Handover):
    def __init__(self, chain: ControlledChain, open_trainer: Callable[[bool], Trainer]) -> None:
        """`open_trainer` takes whether the chains may run on a table."""
        self._chain, self._open, self._earlier_work, self._allows_table = chain, open_trainer, 0, True
        chain.catch_up()
        super().__init__(self._repeated(lambda: open_trainer(self._allows_table)))

    @property
    def work(self) -> int:
        return self._earlier_work + self._trainer.work

    def update(self, work: float, remaining: float) -> dict[str, Any]:
        return self._restarted(lambda: self._trainer.update(work, remaining))

    def finish(self) -> bool:
        return self._restarted(lambda: self._trainer.finish()) or self._has_handed_over

    def _restarted(self, call: Callable[[], _Result]) -> _Result:
        has_failed = False

        def attempt() -> _Result:
            nonlocal has_failed
            if has_failed:
                self._trainer, self._earlier_work = self._open(self._allows_table), self.work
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
