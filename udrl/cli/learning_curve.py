"""The learning curve of `udrl train`: a progress bar while it runs, and a picture afterwards."""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import rich.progress
from rich.console import Console
from stable_baselines3.common.callbacks import BaseCallback

from udrl.cli.rows import Row
from udrl.support.plotting import literal, new_figure, save_figure
from udrl.support.progress import current_progress


class LearningCurve(BaseCallback):
    """Its bar is on standard error, so that it stays out of the JSON."""

    def __init__(self, reason: str | None) -> None:
        """`reason` is the command's for its choice of estimator, if it made one."""
        super().__init__()
        self._reason = reason
        self._told: str | None = None
        #: (timesteps, rough average cost) after each update.
        self.points: list[tuple[int, float]] = []
        self._console = Console(stderr=True)
        self._bar = rich.progress.Progress(
            *rich.progress.Progress.get_default_columns(), console=self._console
        )
        self._tenths = 0

    def plot(self, baselines: list[Row], path: Path) -> None:
        figure, axes = new_figure("timesteps", "long-run average cost")
        timesteps, costs = np.reshape(self.points, (-1, 2)).T
        axes.plot(timesteps, costs, label="in training (rough estimate)")
        for number, row in enumerate(baselines, start=1):
            if row.mean is not None:
                axes.axhline(row.mean, color=f"C{number}", linestyle="--", label=literal(row.label))
        axes.legend()
        save_figure(figure, path)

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
            self.points.append((self.num_timesteps, cost))
            self._bar.update(self._task, completed=done, description=f"cost about {cost:.4g}")
            # A log file shows no moving bar, so it gets a line now and then.
            tenths = min(int(10 * done), 9)  # the bar itself is printed at the end
            if not self._console.is_terminal and tenths > self._tenths:
                self._console.print(f"{tenths}0%: cost about {cost:.4g}")
            self._tenths = tenths
        return True

    def _on_training_end(self) -> None:
        self._bar.stop()
