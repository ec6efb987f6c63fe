"""How much of a call of `learn` is left, in timesteps and in seconds."""

import math
import time

from udrl.agents.settings import TRAINING
from udrl.errors import InputError
from udrl.support.validation import positive_number, whole_number

#: What SB3 is told where only the seconds count.
_ENDLESS = 1 << 62


class Budget:
    """Whichever of the two is further along sets the progress."""

    def __init__(self, timesteps: int | None, seconds: float | None) -> None:
        if timesteps is None and seconds is None:
            raise InputError(
                "Say how long to train: give total_timesteps, seconds or both, as in learn(seconds=60)."
            )
        self.timesteps = _ENDLESS if timesteps is None else whole_number("total_timesteps", timesteps)
        self.seconds = math.inf if seconds is None else positive_number("seconds", seconds)
        self._called = time.monotonic()
        self.training_ends = self._called + (1 - TRAINING.measuring_share) * self.seconds
        #: By `time.monotonic`. An update that is still running then is given up.
        self.time_limit = self._called + self.seconds
        self.begin(0)

    def part(self, of_whole: float, of_rest: float, kept: float) -> "Budget":
        """A share of the whole timesteps, and one of the rest of the seconds, beside a share of them that is kept."""
        timesteps = None if self.timesteps == _ENDLESS else math.ceil(of_whole * self.timesteps)
        rest = (1 - kept) * self.seconds - (time.monotonic() - self._called)
        return Budget(timesteps, None if self.seconds == math.inf else max(of_rest * rest, 1e-3))

    def begin(self, pilot_work: int) -> None:
        """The schedules start once the trainer is ready."""
        self._began, self._pilot_work = time.monotonic(), pilot_work

    def remaining(self, work: int) -> float:
        return max(1 - max(work / self.timesteps, self._share_of_time()), 0.0)

    def expected_timesteps(self, work: int) -> float:
        """In the whole call."""
        if self.seconds == math.inf:
            return self.timesteps
        done, share = work - self._pilot_work, self._share_of_time()
        if done:
            return min(self.timesteps, done / share)
        pilot_speed = self._pilot_work / (self._began - self._called) if self._pilot_work else math.inf
        return min(self.timesteps, min(TRAINING.first_speed, pilot_speed) * self.seconds)

    def given(self, work: int) -> str:
        """The limit that was reached, as an argument of `learn`."""
        return (
            f"total_timesteps={self.timesteps:,}" if work >= self.timesteps else f"seconds={self.seconds:g}"
        )

    def scaled(self, work: int, factor: float) -> str:
        """The same, for this many times the training that was done."""
        if work >= self.timesteps:
            return f"total_timesteps={self._pilot_work + factor * (work - self._pilot_work):.0e}"
        training = time.monotonic() - self._began
        return f"seconds={math.ceil(self._began - self._called + factor * training)}"

    def _share_of_time(self) -> float:
        if self.training_ends <= self._began:
            return 1.0
        return max(time.monotonic() - self._began, 1e-9) / (self.training_ends - self._began)
