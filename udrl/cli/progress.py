"""The training progress bar, on standard error so that it stays out of the JSON."""

import sys
from typing import Any

import rich.progress
from rich.console import Console
from stable_baselines3.common.callbacks import BaseCallback

from udrl.support.progress import current_progress


class Progress(BaseCallback):
    def __init__(self, reason: str | None) -> None:
        """`reason` is the command's for its choice of estimator, if it made one."""
        super().__init__()
        self._reason = reason
        self._told: str | None = None
        #: (timesteps, rough average cost) after each update.
        self.curve: list[tuple[int, float]] = []
        self._console = Console(stderr=True)
        self._bar = rich.progress.Progress(
            *rich.progress.Progress.get_default_columns(), console=self._console
        )
        self._tenths = 0

    def _on_rollout_start(self) -> None:
        """The bar takes over once the method is known, which is after the pilot."""
        agent: Any = self.model
        if (reason := self._reason or agent.reason) != self._told:  # a warm-up or a trial may change it
            self._told = reason
            print(f"Training by {agent.method}, since {reason}. --estimator picks another.", file=sys.stderr)
        if not self._bar.tasks:
            current_progress().stage("")
            self._task = self._bar.add_task("training", total=1.0)
            self._bar.start()

    def _on_step(self) -> bool:
        if (cost := self.logger.name_to_value.get("train/average_cost")) is not None:
            done = 1 - self.model._current_progress_remaining
            self.curve.append((self.num_timesteps, cost))
            self._bar.update(self._task, completed=done, description=f"cost about {cost:.4g}")
            # A log file shows no moving bar, so it gets a line now and then.
            tenths = min(int(10 * done), 9)  # the bar itself is printed at the end
            if not self._console.is_terminal and tenths > self._tenths:
                self._console.print(f"{tenths}0%: cost about {cost:.4g}")
            self._tenths = tenths
        return True

    def _on_training_end(self) -> None:
        self._bar.stop()
