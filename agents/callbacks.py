"""Makes SB3's callbacks count transitions.

They count their own calls and expect one per environment step, while an update here takes thousands
of steps. Left alone, `EvalCallback` and `CheckpointCallback` would silently never fire.
"""

from stable_baselines3.common.callbacks import BaseCallback, CallbackList, ProgressBarCallback


def _account_for(callback: BaseCallback, steps: int, n_envs: int) -> dict[BaseCallback, int]:
    """Set each callback's counter so that its next call fires if `steps` passed a multiple of its period.

    Returns the true counts, to be put back after that call. The period is any attribute named `*_freq`.
    """
    if isinstance(callback, CallbackList):
        return {
            each: count
            for child in callback.callbacks
            for each, count in _account_for(child, steps, n_envs).items()
        }
    if isinstance(callback, ProgressBarCallback):
        callback.pbar.update(min(steps, callback.pbar.total - callback.pbar.n) - n_envs)
    before, after = callback.n_calls, callback.n_calls + max(1, steps // n_envs)
    periods = [
        value
        for name, value in vars(callback).items()
        if name.endswith("_freq") and isinstance(value, int | float)
    ]
    passed = [period for period in periods if period > 0 and after // period > before // period]
    callback.n_calls = int(after // max(passed) * max(passed) if passed else after) - 1
    return {callback: after}


def call(callback: BaseCallback, steps: int, n_envs: int) -> bool:
    """One call for this many transitions. False asks training to stop."""
    counts = _account_for(callback, steps, n_envs)
    go_on = callback.on_step()
    for each, count in counts.items():
        each.n_calls = count
    return go_on
