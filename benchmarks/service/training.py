"""`udrl train` with its defaults on the example networks, and by how much it beats each rule.

python benchmarks/service/training.py [five_by_five] [hospital] [call_centre]
"""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import udrl
from udrl.agents import UnbiasedPG
from udrl.envs import NetworkEnv, rule

EXAMPLES = Path(__file__).parents[2] / "examples" / "networks"
#: A difference of fewer standard errors is measured again, with common random numbers.
CLEAR = 4
#: The same for every policy, so that their replications pair up. On the hospital k is about 100 days.
PAIRED = {"coupled": False, "replications": 160, "k": 20_000, "L": 20_000, "m": 6, "seed": 1000}


def cpu_seconds():
    return os.times().children_user + os.times().children_system


def train(file, folder):
    """What the command prints. It evaluates every policy on other random numbers than it trained on."""
    command = [sys.executable, "-m", "udrl", "train", file, "--out", folder, "--json"]
    began, cpu_before = time.perf_counter(), cpu_seconds()
    summary = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    print(
        f"\n{file.stem}: {summary['estimator']}, {summary['transitions']:.1e} events, trained in "
        f"{summary['seconds']:.0f} s. With the comparison: {time.perf_counter() - began:.0f} s, and "
        f"{cpu_seconds() - cpu_before:.0f} s of CPU."
    )
    return summary


def paired_costs(env, policy, start):
    chain = udrl.closed_loop(env, policy)
    return udrl.stationary_mean(chain, start=start, critic=True, n_jobs=-1, progress=False, **PAIRED).samples


def compare(file, summary):
    env, (trained, *rules) = NetworkEnv(file), summary["policies"]
    start = [round(row["jobs"]["mean"]) for row in trained["report"]["classes"].values()]
    own_costs = None
    for row in [trained, *rules]:
        if row["error"]:
            print(f"  {row['policy']:<13} {row['error']}")
            continue
        line = f"  {row['policy']:<13} {row['mean']:.3f} ± {row['stderr']:.3f}"
        line += f" (biased: {row['report']['bias']})" if row["report"]["bias"] else " (unbiased)"
        if row is not trained:
            gain, stderr = row["mean"] - trained["mean"], math.hypot(row["stderr"], trained["stderr"])
            line += f", won by {gain:.3f} ± {stderr:.3f}, or {gain / row['mean']:.1%}"
            if abs(gain) < CLEAR * stderr:
                if own_costs is None:
                    own_costs = paired_costs(env, UnbiasedPG.load(summary["files"]["policy"]), start)
                gains = paired_costs(env, rule(env, row["policy"]), start) - own_costs
                stderr = gains.std(ddof=1) / math.sqrt(len(gains))
                line += f"; in paired time averages (biased by their start) {gains.mean():.3f} ± {stderr:.3f}"
        print(line, flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["five_by_five", "hospital", "call_centre"]:
        with tempfile.TemporaryDirectory() as folder:
            file = EXAMPLES / f"{name}.toml"
            compare(file, train(file, folder))
