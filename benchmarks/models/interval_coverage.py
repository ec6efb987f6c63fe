"""How often a report's 95% intervals hold the real system's cost, worst case and derivatives.

A weight changes the model's step in some way: it moves the mean and the spread of a Gaussian step, and tilts the odds
of any other. The real system's gradient is the derivative of its cost when its own step is changed in that way.

python benchmarks/models/interval_coverage.py [--data-sets N] [--systems NAME ...]
"""

import argparse
import time
import warnings
from collections import Counter, defaultdict
from functools import partial

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.signal
import torch
from scipy.stats import norm

import udrl
from udrl.learned import Transitions

KL = 1e-3


class Chain:
    """A real system on a grid of values, which may differ with the time of a cycle. It is solved by dense algebra."""

    def __init__(self, values, kernel, costs, actions=None):
        """`values` and `costs` are [times, grid]. The kernel and the policy's actions are the same at every time."""
        self.values, costs, self.actions = np.atleast_2d(values), np.atleast_2d(costs), actions
        self.kernel = kernel / kernel.sum(axis=1, keepdims=True)
        self.law = np.linalg.matrix_power(self.kernel, 1 << 12)[len(kernel) // 2]
        self.cost = (costs @ self.law).mean()
        self.to_go = np.zeros(costs.shape)
        for _ in range(1000):
            self.to_go = costs - self.cost + np.roll(self.to_go, -1, axis=0) @ self.kernel.T
        self.surprises = self.centered(self.to_go)

    def mean(self, steps):
        """Of [times, from, to], given the time and the state."""
        return (self.kernel * steps).sum(axis=-1, keepdims=True)

    def long_run(self, steps):
        return (self.mean(steps)[..., 0] @ self.law).mean()

    def centered(self, reached):
        return reached[:, None] - self.mean(reached[:, None])

    def figures(self, report):
        """The derivatives are in the changes that the report's family offers."""
        worst_case = self.cost + np.sqrt(2 * KL * self.long_run(self.surprises**2))
        derivatives = getattr(self, report.model.kind)(report)
        return {"performance": self.cost, "worst_case": worst_case} | derivatives

    def gaussian(self, report):
        slopes = np.array(list(map(np.gradient, self.to_go, self.values)))[:, None]
        widening = slopes * self.centered(self.values)
        times, _ = np.indices(self.values.shape)
        states = np.column_stack([self.values.ravel(), times.ravel()])
        in_mean, in_log_std = (
            (self.mean(each)[..., 0] * self.law).ravel() / len(self.values)
            for each in (self.following(slopes), self.following(widening))
        )
        return gaussian_derivatives(report.model, states, in_mean, in_log_std)

    def following(self, steps):
        """From steps by the time at which they end, to steps by the time at which they begin."""
        return np.roll(steps, -1, axis=0)

    def tilted_gradient(self, model, values):
        """The model sees each point of the grid as that entry of `values`."""
        effects = self.law[:, None] * self.kernel * self.surprises[0]
        distinct, positions = np.unique(values, return_inverse=True)
        merged = np.eye(len(distinct))[positions]
        effects = merged.T @ effects @ merged
        before, after = effects.nonzero()
        actions = None if self.actions is None else self.actions[before]
        log_densities = model.log_density(distinct[before], actions, distinct[after])
        return gradient(log_densities @ torch.tensor(effects[before, after]), model)

    def categorical(self, report):
        steps = self.values[:, None] - self.values[:, :, None]
        return {
            "log_odds": [self.long_run(self.surprises * (steps == each)) for [each] in report.increments],
            "gradient": self.tilted_gradient(report.model, self.values[0]),
        }

    def binned(self, report):
        deviation = self.centered(self.values)
        variance = self.mean(deviation**2)
        square = deviation**2 - variance - deviation * self.mean(deviation**3) / variance
        widening = 2 * variance * square / np.maximum(self.mean(square**2), 0.1 * variance**2)
        [column] = report.model.module.columns
        levels = column.bins.levels(self.values)
        ranges = column.ranges.numpy()[levels][:, None]
        return {
            "mean_shift": self.long_run(self.surprises * deviation / variance),
            "noise_scale": self.long_run(self.surprises * widening),
            "log_odds": [
                self.long_run(self.surprises * (ranges == at)) for at in range(column.ranges[-1] + 1)
            ],
            "gradient": self.tilted_gradient(report.model, column.bins.centers[levels[0]]),
        }


def gradient(value, model):
    parts = torch.autograd.grad(value, list(model.parameters()), materialize_grads=True)
    return torch.cat([part.reshape(-1) for part in parts]).numpy()


def gaussian_derivatives(model, states, in_mean, in_log_std):
    """From the cost's derivatives in the mean and in the log standard deviation of the step from each state."""
    states = torch.tensor(states[:, : model.data.states.shape[1]])
    law = model.module.law(states, states[:, :0])
    change = law.mean[:, 0] @ torch.tensor(in_mean) + law.std[:, 0].log() @ torch.tensor(in_log_std)
    return {"mean_shift": in_mean.sum(), "noise_scale": in_log_std.sum(), "gradient": gradient(change, model)}


def reactor_step(x):
    """The mean and the standard deviation of a nonlinear step with state-dependent noise."""
    return 0.5 * x + 0.4 * np.sin(2 * x) + 0.3, 0.5 + 0.2 * np.tanh(x)


def reactor(seed, steps=2000):
    """A log, a policy and a cost."""
    rng, path = np.random.default_rng(seed), [1.0]
    for _ in range(steps):
        path.append(rng.normal(*reactor_step(path[-1])))
    return Transitions(path[:-1], None, path[1:]), None, lambda states, actions: states[:, 0] ** 2


def real_reactor():
    grid = np.linspace(-6, 8, 561)
    return Chain(grid, norm.pdf(grid, *reactor_step(grid[:, None])), grid**2)


ARRIVAL, SERVICE = 0.25, np.array([0.3, 0.6])


def queue(seed, steps=5000):
    """Logged under a coin flip, and judged under another policy: fast service from two jobs on."""
    rng, lengths = np.random.default_rng(seed), [0]
    actions = rng.integers(2, size=steps)
    for service, event in zip(SERVICE[actions], rng.random(steps), strict=True):
        arrived, served = event < ARRIVAL, ARRIVAL <= event < ARRIVAL + service
        lengths.append(max(lengths[-1] + int(arrived) - int(served), 0))
    data = Transitions(lengths[:-1], actions, lengths[1:])
    return data, lambda jobs: (jobs[:, 0] >= 2).astype(int), lambda jobs, fast: jobs[:, 0] + fast[:, 0]


def real_queue():
    jobs = np.arange(60)
    fast = (jobs >= 2).astype(int)
    kernel = ARRIVAL * np.eye(60, k=1) + SERVICE[fast][:, None] * np.eye(60, k=-1)
    return Chain(jobs, kernel + np.diag(1 - kernel.sum(axis=1)), jobs + fast, fast)


def series(values, cost, **options):
    """A log of one column, no policy, and a cost of its value."""
    data = Transitions.from_frame(pd.DataFrame({"x": values}), "x", **options)
    return data, None, lambda states, actions: cost(states[:, 0])


SLOPES = (1.2, -0.4)


def second_order(seed, lags, steps=2000):
    noise = np.random.default_rng(seed).standard_normal(steps + 100)
    return series(
        1 + scipy.signal.lfilter([1], [1, -SLOPES[0], -SLOPES[1]], noise)[100:], np.square, lags=lags
    )


class RealSecondOrder:
    """The cost-to-go is a quadratic in the last two values, less their mean of 1."""

    def figures(self, report):
        step, noise = np.array([SLOPES, [1, 0]]), np.diag([1.0, 0])
        covariance = scipy.linalg.solve_discrete_lyapunov(step, noise)
        curvature = scipy.linalg.solve_discrete_lyapunov(step.T, noise)[0]
        cost, slope = 1 + covariance[0, 0], 2 / (1 - sum(SLOPES))
        variance = slope**2 + 4 * curvature @ (covariance - noise) @ curvature + 2 * curvature[0] ** 2
        # The long run, by Gauss-Hermite quadrature.
        nodes, shares = np.polynomial.hermite_e.hermegauss(40)
        shares = np.outer(shares, shares).ravel() / shares.sum() ** 2
        deviations = np.dstack(np.meshgrid(nodes, nodes)).reshape(-1, 2) @ np.linalg.cholesky(covariance).T
        in_mean = shares * (slope + 2 * deviations @ step.T @ curvature)
        derivatives = gaussian_derivatives(report.model, 1 + deviations, in_mean, shares * 2 * curvature[0])
        return {"performance": cost, "worst_case": cost + np.sqrt(2 * KL * variance)} | derivatives


WET_AFTER, MEAN_RAIN = (0.2, 0.6), 8.0


def rain(seed, steps=2000):
    """Wet days come in spells, and bring an exponential amount."""
    rng, wet = np.random.default_rng(seed), [False]
    for draw in rng.random(steps):
        wet.append(draw < WET_AFTER[int(wet[-1])])
    return series(wet * rng.exponential(MEAN_RAIN, steps + 1), lambda amount: amount)


def real_rain():
    amounts = np.append(0, np.arange(0.05, 120, 0.1))
    sizes = np.exp(-amounts[1:] / MEAN_RAIN)
    after = np.array([[1 - wet, *(wet * sizes / sizes.sum())] for wet in WET_AFTER])
    return Chain(amounts, after[1 * (amounts > 0)], amounts)


STARTS, GOES_ON = 0.05, 0.85


def counter(seed, steps=5000):
    """The length of the present spell."""
    counts = [0]
    for draw in np.random.default_rng(seed).random(steps):
        counts.append(counts[-1] + 1 if draw < (GOES_ON if counts[-1] else STARTS) else 0)
    return series(counts, lambda count: count)


def real_counter():
    counts = np.arange(150)
    goes_on = np.where(counts, GOES_ON, STARTS)[:, None]
    kernel = goes_on * (counts == np.minimum(counts + 1, 149)[:, None]) + (1 - goes_on) * (counts == 0)
    return Chain(counts, kernel, counts)


HOURS = np.arange(24)
DAY = 5 + 40 * np.exp(-((HOURS - 8) ** 2) / 4) + 50 * np.exp(-((HOURS - 17) ** 2) / 10)
PERSISTENCE, VOLATILITY = 0.7, 0.2


def daily(seed, cycle, days=100):
    """Two rush hours, times a lognormal factor that persists."""
    noise = np.random.default_rng(seed).normal(0, VOLATILITY * (1 - PERSISTENCE**2) ** 0.5, 24 * (days + 1))
    factors = np.exp(scipy.signal.lfilter([1], [1, -PERSISTENCE], noise)[24:])
    return series(np.tile(DAY, days) * factors, lambda load: load, cycle=cycle)


def real_daily():
    factors = np.linspace(-6, 6, 241) * VOLATILITY
    kernel = norm.pdf(factors, PERSISTENCE * factors[:, None], VOLATILITY * (1 - PERSISTENCE**2) ** 0.5)
    loads = DAY[:, None] * np.exp(factors)
    return Chain(loads, kernel, loads)


SYSTEMS = {
    "reactor": (reactor, real_reactor),
    "queue": (queue, real_queue),
    "ar2-one-lag": (partial(second_order, lags=1), RealSecondOrder),
    "ar2-two-lags": (partial(second_order, lags=2), RealSecondOrder),
    "rain": (rain, real_rain),
    "counter": (counter, real_counter),
    "daily": (partial(daily, cycle=24), real_daily),
}


def trial(logged, real, seed):
    """Remarks on one data set's report, and by how many half-widths each interval's centre misses the truth."""
    data, policy, cost = logged(seed)
    model = udrl.learned.fit_dynamics(data, seed=seed)
    report = udrl.sensitivity(model, policy, cost, kl=KL, replications=400, seed=seed)
    remarks = [
        model.kind,
        *["back-test failed"] * bool(report.backtest.findings),
        *["warned"] * bool(report.warnings),
    ]
    misses = {}
    for figure, truth in real.figures(report).items():
        low, high = report.interval(of=figure)
        gaps, widths = np.ravel(low + high - 2 * np.array(truth)), np.ravel(high - low)
        misses[figure] = gaps[widths > 0] / widths[widths > 0]
    return remarks, misses


def coverage(data_sets, systems, first_seed):
    """A figure with several entries, as the log odds are, counts each one that can affect the model."""
    warnings.simplefilter("ignore", udrl.UdrlWarning)
    for name in systems:
        logged, real = SYSTEMS[name]
        misses, counts, real, started = defaultdict(list), Counter(), real(), time.process_time()
        for seed in range(first_seed, first_seed + data_sets):
            remarks, found = trial(logged, real, seed)
            counts.update(remarks)
            for figure, each in found.items():
                misses[figure].extend(each)
        print(f"{name}: {dict(counts)}, {(time.process_time() - started) / data_sets:.1f} CPU s each")
        for figure, each in misses.items():
            errors = 1.96 * np.array(each)
            print(
                f"  {figure}: {np.mean(np.abs(each) <= 1):.0%} of {len(each)} covered. The miss averages "
                f"{errors.mean():+.2f} standard errors, with a spread of {errors.std():.2f}",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=100)
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=list(SYSTEMS))
    parser.add_argument("--first-seed", type=int, default=30_000)
    coverage(**vars(parser.parse_args()))
