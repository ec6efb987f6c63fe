"""Work × total variance of `auto`, against the paper's estimator at its best L. Lower is better."""

import numpy as np
from common import UNEQUAL_CENTRE, UNEQUAL_RATES, neural_n_model, run_parts, work_variance

import udrl
from udrl.envs import EhrenfestChain, IsingChain, MM1Chain


def measure(label, chain, method, seeds=2, **options):
    estimates = [udrl.gradient(chain, method, seed=seed, n_jobs=-1, **options) for seed in range(seeds)]
    product, error = work_variance(estimates)
    print(
        f"{label:>24}: {product:.3g} ± {error:.1g}, from {estimates[0].work:.2g} transitions a run",
        flush=True,
    )
    return product


def against_skeleton(chain, lags, replications):
    # With many blocks the burn-in costs the paper's estimator next to nothing.
    best = min(
        measure(f"skeleton, L={L}", chain, "skeleton", L=L, m=100, replications=replications) for L in lags
    )
    measure("branch", chain, "branch")
    auto = measure("auto", chain, "auto")
    print(f"auto is {best / auto:.3g} times lower than the best skeleton")


def n_model():
    against_skeleton(neural_n_model(), (150, 300, 600, 1200, 2400), 400)


def ising():
    against_skeleton(IsingChain(16, field=np.full((16, 16), 0.1)), (2000, 4000, 8000), 120)


def mm1():
    against_skeleton(MM1Chain(), (500, 1000, 1500, 3000), 400)


def ehrenfest():
    chain = EhrenfestChain(rates=UNEQUAL_RATES)
    phantom = measure("phantom", chain, "phantom", cycles=20, replications=120, z=UNEQUAL_CENTRE)
    auto = measure("auto", chain, "auto")
    print(f"auto is {phantom / auto:.3g} times lower than the phantom estimator")


if __name__ == "__main__":
    run_parts(__doc__, n_model, ising, ehrenfest, mm1)
