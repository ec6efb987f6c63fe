"""Time to come within 2% of the N-model's optimum, against a tuned SB3 PPO, over several seeds.

Times are this process's CPU seconds, on one thread, so other work on the machine matters little.
The clock stops while a snapshot of the policy is evaluated exactly.
"""

import argparse
import json
import math
import statistics
import time
from functools import partial
from pathlib import Path

import threadpoolctl
import torch
from common import FIGURES, N_MODEL, exact_cost
from stable_baselines3.common.callbacks import BaseCallback
from tuned_ppo import CANDIDATES, make_ppo, ppo_cost

import udrl
from udrl.agents import UnbiasedPG
from udrl.support.plotting import new_figure, save_figure

TOLERANCE = 0.02
TIMESTEPS = {"auto": 1e8, "exact": 1e8, "skeleton": 2e9, "reinforce": 2e9}
LABELS = {
    "auto": "udrl, unbiased gradient (the default)",
    "exact": "udrl, solved on a table",
    "skeleton": "udrl, the paper's gradient",
    "reinforce": "REINFORCE",
}
SEARCH_SEED = 1000  # not among those that are measured
# Each snapshot comes 15% later than the last, or 20 seconds if that is sooner.
SNAPSHOT_GROWTH, LONGEST_GAP = 1.15, 20


class Curve(BaseCallback):
    """Records exact costs against training time, and stops the training at the limit or the goal."""

    def __init__(self, cost_of, goal, first_snapshot, limit, stop_at_goal=True):
        super().__init__()
        self.cost_of, self.goal, self.limit, self.stop_at_goal = cost_of, goal, limit, stop_at_goal
        self.due = first_snapshot
        self.times, self.costs = [], []
        self.began = time.process_time()

    def elapsed(self):
        return time.process_time() - self.began

    def arrival(self):
        """When a snapshot first met the goal. Infinite if none did."""
        met = [seconds for seconds, cost in zip(self.times, self.costs, strict=True) if cost <= self.goal]
        return min(met, default=math.inf)

    def _snapshot(self):
        seconds = self.elapsed()
        self.times.append(seconds)
        self.costs.append(self.cost_of(self.model))
        self.due = min(SNAPSHOT_GROWTH * seconds, seconds + LONGEST_GAP, self.limit)
        self.began = time.process_time() - seconds  # the evaluation is off the clock

    def _is_over(self):
        arrived = self.stop_at_goal and self.arrival() < math.inf
        return arrived or max(self.times, default=0) >= self.limit

    def _on_step(self):
        if self.elapsed() < min(self.due, self.limit):
            return True
        self._snapshot()
        return not self._is_over()

    def _on_training_end(self):
        if not self._is_over():
            self._snapshot()


def train_ppo(settings, seed, goal, limit, first_snapshot=5):
    curve = Curve(ppo_cost, goal, first_snapshot, limit)
    model = make_ppo(settings, seed, share_of_time_left=lambda: 1 - curve.elapsed() / limit)
    model.learn(10**10, curve)  # the curve ends it
    return curve


def train_udrl(estimator, seed, goal, limit):
    # Seed 0 is the one in the picture, so it runs on to show where it ends.
    curve = Curve(partial(exact_cost, N_MODEL), goal, first_snapshot=0.1, limit=limit, stop_at_goal=seed > 0)
    UnbiasedPG("MlpPolicy", N_MODEL, estimator, seed=seed, n_jobs=1).learn(TIMESTEPS[estimator], curve)
    return curve


def search(goal, seconds):
    """The candidate that meets the goal first, or else the one that ends lowest."""
    scores = []
    for settings in CANDIDATES:
        curve = train_ppo(settings, SEARCH_SEED, goal, seconds, first_snapshot=seconds / 2)
        scores.append((curve.arrival(), curve.costs[-1]))
        print(
            f"PPO's search, off the clock: {json.dumps(settings)} ends at {curve.costs[-1]:.2f}", flush=True
        )
    chosen = CANDIDATES[scores.index(min(scores))]
    print(f"To skip the search next time: --ppo-settings '{json.dumps(chosen)}'", flush=True)
    return chosen


def shown(seconds):
    return f"{seconds:.3g} s" if seconds < math.inf else "never"


def print_run(name, seed, curve):
    print(
        f"{name}, seed {seed}: within {TOLERANCE:.0%}: {shown(curve.arrival())}; "
        f"best cost {min(curve.costs):.3f}, and {curve.costs[-1]:.3f} at the end, "
        f"after {shown(curve.times[-1])} and {curve.model.num_timesteps:.2g} timesteps",
        flush=True,
    )


def print_table(curves):
    """A run that never arrived counts as slower than any that did."""
    print(f"\n| Learner | Seeds that came within {TOLERANCE:.0%} | Median time | Range |\n|---|--:|--:|--:|")
    for name, runs in curves.items():
        times = [curve.arrival() for curve in runs]
        arrived = sum(seconds < math.inf for seconds in times)
        median = shown(statistics.median(times))
        extremes = f"{shown(min(times))} to {shown(max(times))}" if arrived else ""
        print(f"| {name} | {arrived} of {len(times)} | {median} | {extremes} |")


def print_ratio(ppo_curves, auto_curves):
    auto = [curve.arrival() for curve in auto_curves]
    if math.inf in auto:
        print("\nNo ratio is given, since a run of auto never arrived.")
        return
    ppo = [min(curve.arrival(), curve.times[-1]) for curve in ppo_curves]
    print(
        f"\nPPO's median is {statistics.median(ppo) / statistics.median(auto):.0f} times auto's. "
        f"Over all pairs of runs the ratio is {min(ppo) / max(auto):.0f} to {max(ppo) / min(auto):.0f}."
    )
    if any(curve.arrival() == math.inf for curve in ppo_curves):
        print("These are lower bounds: a run of PPO that never arrived counts as arriving at its limit.")


def draw(curves, optimum, path):
    figure, axes = new_figure("CPU seconds", "exact long-run cost", "Training on the N-model, seed 0")
    bottom, top = 55, 90
    for name, runs in curves.items():
        # An unstable policy's infinite cost is drawn as a line that leaves the picture.
        axes.semilogx(runs[0].times, [min(cost, 2 * top) for cost in runs[0].costs], label=name)
    axes.axhline(optimum, color="black", linewidth=0.8, linestyle="--", label="optimum")
    axes.set_ylim(bottom, top)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2, frameon=False)
    save_figure(figure, path)


def parse_arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--seeds", type=int, default=5, help="runs of each learner")
    parser.add_argument("--limit", type=float, default=420, help="seconds a run; PPO's rate falls over them")
    parser.add_argument("--search-seconds", type=float, default=60, help="for each of PPO's candidates")
    parser.add_argument(
        "--ppo-settings", type=json.loads, help="JSON, as the search prints it; skips the search"
    )
    parser.add_argument(
        "--also",
        nargs="*",
        choices=["exact", "skeleton", "reinforce"],
        default=["exact", "skeleton", "reinforce"],
        help="beside auto",
    )
    parser.add_argument(
        "--figure", type=Path, default=FIGURES / "training.png", help="where the picture goes"
    )
    return parser.parse_args()


def main():
    arguments = parse_arguments()
    torch.set_num_threads(1)
    threadpoolctl.threadpool_limits(1)
    optimum = udrl.optimal(N_MODEL).mean
    goal = (1 + TOLERANCE) * optimum

    settings = arguments.ppo_settings or search(goal, arguments.search_seconds)
    learners = {"SB3 PPO": partial(train_ppo, settings)}
    for estimator in ("auto", *arguments.also):
        # Compile first, as any second run would have.
        UnbiasedPG("MlpPolicy", N_MODEL, estimator, batch_size=1, n_jobs=1).learn(1)
        learners[LABELS[estimator]] = partial(train_udrl, estimator)

    curves = {name: [] for name in learners}
    for seed in range(arguments.seeds):
        for name, train in learners.items():
            curves[name].append(train(seed, goal, arguments.limit))
            print_run(name, seed, curves[name][-1])

    print_table(curves)
    print_ratio(curves["SB3 PPO"], curves[LABELS["auto"]])
    draw(curves, optimum, arguments.figure)


if __name__ == "__main__":
    main()
