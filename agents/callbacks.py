"""Makes SB3's callbacks count transitions.

They count their own calls and expect one per environment step, while an update here takes thousands
of steps. Left alone, `EvalCallback` and `CheckpointCallback` would silently never fire.
"""

import dis
import numbers
import warnings

from stable_baselines3.common.callbacks import BaseCallback, CallbackList, ProgressBarCallback

from udrl.errors import UdrlWarning

_PERIOD_ENDINGS = ("freq", "frequency", "interval", "period", "every")


def warn_of_silent_ones(callback: BaseCallback, calls: int) -> None:
    """Warn of each callback that will not fire in a run that is worth this many calls."""
    if isinstance(callback, CallbackList):
        for child in callback.callbacks:
            warn_of_silent_ones(child, calls)
        return
    name, periods, divided = type(callback).__name__, _periods(callback), _divided_counters(callback)
    if "num_timesteps" in divided or (divided and not periods):
        message = (
            f"{name} waits for a counter to hit an exact multiple, but an update takes thousands of transitions, "
            "so it may never fire. Test self.n_calls % self.check_freq, or wrap it in EveryNTimesteps."
        )
    elif periods and all(_multiples(period, callback.n_calls, calls) == 0 for period in periods):
        message = f"{name} fires every {min(periods):,.0f} steps, and this run has only {calls:,}. Lower its period."
    else:
        return
    warnings.warn(message, UdrlWarning, stacklevel=4)


def _periods(callback: BaseCallback) -> list[float]:
    names = [name for name in dir(callback) if name.lower().endswith(_PERIOD_ENDINGS)]
    values = [getattr(callback, name) for name in names]
    return [float(value) for value in values if isinstance(value, numbers.Real) and float(value) > 0]


def _multiples(period: float, before: int, calls: int) -> int:
    return int((before + calls) // period - before // period)


def _divided_counters(callback: BaseCallback) -> set[str]:
    """Which of SB3's counters its `_on_step` takes a remainder of."""
    code = getattr(callback._on_step, "__code__", None)
    divided, latest = set(), None
    for instruction in dis.get_instructions(code) if code else ():
        if instruction.argval in ("n_calls", "num_timesteps"):
            latest = instruction.argval
        elif instruction.opname == "BINARY_OP" and instruction.argrepr == "%" and latest:
            divided.add(latest)
        elif not instruction.opname.startswith("LOAD"):
            latest = None
    return divided


def _account_for(callback: BaseCallback, steps: int, n_envs: int) -> dict[BaseCallback, int]:
    """Set each callback's counter so that its next call fires if `steps` passed a multiple of its period.

    Returns the true counts, to be put back after that call.
    """
    if isinstance(callback, CallbackList):
        return {
            each: count
            for child in callback.callbacks
            for each, count in _account_for(child, steps, n_envs).items()
        }
    if isinstance(callback, ProgressBarCallback):
        callback.pbar.update(min(steps, callback.pbar.total - callback.pbar.n) - n_envs)
    calls = max(1, steps // n_envs)
    passed = [period for period in _periods(callback) if _multiples(period, callback.n_calls, calls)]
    after = callback.n_calls + calls
    callback.n_calls = int(after // max(passed) * max(passed) if passed else after) - 1
    return {callback: after}


def call(callback: BaseCallback, steps: int, n_envs: int) -> bool:
    """One call for this many transitions. False asks training to stop."""
    counts = _account_for(callback, steps, n_envs)
    go_on = callback.on_step()
    for each, count in counts.items():
        each.n_calls = count
    return go_on
