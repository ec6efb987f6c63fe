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
        #: (timesteps, rough average cost) after each update.
        self.curve: list[tuple[int, float]] = []
        self._console = Console(stderr=True)
        self._bar = rich.progress.Progress(
            *rich.progress.Progress.get_default_columns(), console=self._console
        )
        self._tenths = 0

    def _on_rollout_start(self) -> None:
        """The bar takes over once the method is known, which is after the pilot."""
        if self._bar.tasks:
            return
        current_progress().stage("")
        agent: Any = self.model
        choice = (
            f"Training by {agent.method}, since {self._reason or agent.reason}. --estimator picks another."
        )
        print(choice, file=sys.stderr)
        self._task = self._bar.add_task("training", total=self.locals["total_timesteps"])
        self._bar.start()

    def _on_step(self) -> bool:
        if (cost := self.logger.name_to_value.get("train/average_cost")) is not None:
            self.curve.append((self.num_timesteps, cost))
            self._bar.update(self._task, completed=self.num_timesteps, description=f"cost about {cost:.4g}")
            # A log file shows no moving bar, so it gets a line now and then.
            tenths = 10 * self.num_timesteps // self.locals["total_timesteps"]
            tenths = min(tenths, 9)  # the bar itself is printed at the end
            if not self._console.is_terminal and tenths > self._tenths:
                self._console.print(f"{tenths}0%: cost about {cost:.4g}")
            self._tenths = tenths
        return True

    def _on_training_end(self) -> None:
        self._bar.stop()
