"""How often the 95% intervals cover the exact answer, in 400 runs at the default settings."""

import joblib
import numpy as np
from common import UNEQUAL_RATES, neural_n_model, run_parts

import udrl
from udrl.envs import EhrenfestChain, IsingChain, MM1Chain

RUNS = 400


def covers(estimate, truth):
    low, high = estimate.interval()
    return (low <= truth) & (truth <= high)


def one_run(chain, truth, seed):
    """Whether the mean is covered, and which entries of the gradient are."""
    mean, gradient = udrl.stationary_mean(chain, seed=seed), udrl.gradient(chain, seed=seed)
    return covers(mean, truth.mean), covers(gradient, truth.gradient)


def report(chain):
    truth = udrl.exact(chain)
    runs = joblib.Parallel(-1)(joblib.delayed(one_run)(chain, truth, seed) for seed in range(RUNS))
    means, gradients = zip(*runs, strict=True)
    entries = np.mean(gradients, axis=0)
    print(
        f"mean {np.mean(means):.1%}; gradient {entries.mean():.1%} over its entries, {entries.min():.1%} at the worst",
        flush=True,
    )


def mm1():
    report(MM1Chain())


def ehrenfest():
    report(EhrenfestChain(rates=UNEQUAL_RATES))


def ising():
    report(IsingChain(field=np.full((4, 4), 0.1)))


def n_model():
    report(neural_n_model())


if __name__ == "__main__":
    run_parts(__doc__, mm1, ehrenfest, ising, n_model)
