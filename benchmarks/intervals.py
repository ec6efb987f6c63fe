"""How often the 95% intervals cover the exact answer, in 400 runs at the default settings."""

import joblib
import numpy as np
from common import UNEQUAL_RATES, neural_n_model, run_parts

import udrl
from udrl.envs import EhrenfestChain, IsingChain, MM1Chain

RUNS = 400


def covered(chain, truth, seed):
    (low, high), (lows, highs) = (
        call(chain, seed=seed).interval() for call in (udrl.stationary_mean, udrl.gradient)
    )
    return np.append(low <= truth.mean <= high, (lows <= truth.gradient) & (truth.gradient <= highs))


def report(chain):
    truth = udrl.exact(chain)
    shares = np.mean(
        joblib.Parallel(-1)(joblib.delayed(covered)(chain, truth, seed) for seed in range(RUNS)), axis=0
    )
    print(
        f"mean {shares[0]:.1%}; gradient {shares[1:].mean():.1%} over its entries, {shares[1:].min():.1%} at the worst",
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
