"""What the benchmarks share."""

import argparse
import math
from pathlib import Path

import numpy as np
import torch

import udrl

FIGURES = Path(__file__).parents[1] / "docs" / "figures"
N_MODEL = "udrl/NModel-v0"
# Ehrenfest's gradient is 0 at equal rates. The state is about the likeliest under these.
UNEQUAL_RATES, UNEQUAL_CENTRE = [1, 0.8, 0.6, 1.1, 0.9], [4, 5, 7, 4, 5]


def run_parts(description, *parts):
    """A command that runs the parts that are named, or all of them."""
    names = {part.__name__.replace("_", "-"): part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of: {', '.join(names)}")
    chosen = parser.parse_args().parts or list(names)
    if unknown := set(chosen) - set(names):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    for name in chosen:
        print(f"\n## {name}", flush=True)
        names[name]()


class LogInputs(torch.nn.Module):
    def forward(self, jobs):
        return jobs.log1p() - 1


def neural_n_model(widths=(16,)):
    """The default N-model under an untrained tanh network."""
    torch.manual_seed(0)
    layers = [LogInputs()]
    for inputs, outputs in zip((2, *widths), (*widths, 2), strict=True):
        layers += [torch.nn.Linear(inputs, outputs), torch.nn.Tanh()]
    policy = torch.nn.Sequential(*layers[:-1])  # the logits get no tanh
    return udrl.closed_loop(N_MODEL, policy)


def exact_cost(env, policy):
    """Infinite for a policy that the solver refuses, as it does an unstable one."""
    try:
        return udrl.exact(udrl.closed_loop(env, policy)).mean
    except udrl.UdrlError:
        return math.inf


def work_variance(estimates, coordinates=slice(None)):
    """Work × total variance, pooled over independent estimates, and its own standard error.

    Work includes the pilot and the critic. Each estimate's groups must be of equal size.
    """
    terms = []
    for estimate in estimates:
        samples = estimate.samples[:, coordinates].reshape(len(estimate.samples), -1)
        squared_distances = np.square(samples - samples.mean(axis=0)).sum(axis=1)
        terms.append(estimate.work * squared_distances / (len(samples) - 1))
    terms = np.concatenate(terms)
    return terms.mean(), terms.std(ddof=1) / math.sqrt(len(terms))
