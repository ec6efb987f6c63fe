"""One column of a real log through the command, with defaults: how well the model reproduces it, and how fast.

python benchmarks/logs/series.py FILE COLUMN [further options of udrl sensitivity]
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import udrl
from udrl.learned import DynamicsModel


def run_command(log, column, options):
    """The report as JSON, the model, and how long they took."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "udrl", "sensitivity", log, "--state", column, "--cost", "1"]
        started = time.perf_counter()
        subprocess.run([*command, "--seed", "0", "--out", folder, *options], check=True, capture_output=True)
        used = resource.getrusage(resource.RUSAGE_CHILDREN)
        took = f"{time.perf_counter() - started:.0f} s, {used.ru_utime + used.ru_stime:.0f} CPU s"
        report = json.loads((Path(folder) / "report.json").read_text(encoding="utf-8"))
        return report, DynamicsModel.load(Path(folder) / "model.zip"), took


def excess(model, function):
    """By how much the long-run mean of a function of the column exceeds the log's."""
    report = udrl.sensitivity(model, None, lambda x, _: function(x[:, 0]), replications=400, seed=0)
    performance, logged = report.performance, report.logged
    return f"{performance.mean / logged - 1:+.1%} ± {100 * performance.stderr / logged:.1f}"


def main(log, column, options):
    warnings.simplefilter("ignore", udrl.UdrlWarning)
    report, model, took = run_command(log, column, options)
    values, (low, high) = model.data.states[:, 0], report["interval"]
    top = np.quantile(values, 0.9)
    # Where the top tenth is all one value, nothing lies above it, so that value is counted.
    is_high = np.greater if top < values.max() else np.greater_equal
    print(
        f"{column}: {model.kind}, {took}; the log's mean {values.mean():.4g}, the model's "
        f"{report['performance']['mean']:.4g} in {low:.4g} to {high:.4g}; second moment {excess(model, np.square)}; "
        f"share above the 90th percentile {excess(model, lambda x: 1.0 * is_high(x, top))}"
    )
    if profile := report["backtest"]["columns"][0]["profile"]:
        gaps = np.array(profile["model"], float) / np.array(profile["log"], float) - 1
        print(f"The largest gap in the cycle's profile is {np.nanmax(abs(gaps)):.1%}.")
    print(report["verdict"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log")
    parser.add_argument("column")
    arguments, options = parser.parse_known_args()
    main(arguments.log, arguments.column, options)
