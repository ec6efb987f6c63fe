"""Wang & Rhee's four experiments: work × variance of H4 against L, beside the baselines.

As in the paper, k = L and m = 100, and the pilot's work is left out. Errors are 90% half-widths.
"""

import dataclasses
import warnings

import numpy as np
import torch
from common import FIGURES, UNEQUAL_CENTRE, UNEQUAL_RATES, neural_n_model, run_parts, work_variance
from matplotlib.figure import Figure

import udrl
from udrl.envs import EhrenfestChain, IsingChain, MM1Chain
from udrl.estimators.driver.job import GROUPS
from udrl.support.plotting import save_figure

Z_90 = 1.645  # standard errors in a 90% half-width
LAST_PARAMETER, ALL_PARAMETERS = slice(-1, None), slice(None)


def measure(chain, method, coordinates, replications, seeds=1, **options):
    """Prints one row of a table. Returns work × variance and its half-width."""
    with warnings.catch_warnings(action="ignore", category=udrl.UdrlWarning):
        runs = [
            udrl.gradient(chain, method, replications=replications, seed=seed, n_jobs=-1, **options)
            for seed in range(seeds)
        ]
    runs = [dataclasses.replace(run, work=run.work - run.pilot_work) for run in runs]
    product, error = work_variance(runs, coordinates)
    samples = np.concatenate([run.samples[:, coordinates] for run in runs])[:, -1]
    size = {name: value for name, value in options.items() if name in ("L", "cycles", "horizon")}
    work = np.mean([run.work for run in runs]) / replications
    half_width = Z_90 * samples.std(ddof=1) / len(samples) ** 0.5
    print(
        f"{method:>16} {size!s:>20}  work {work:>10,.0f}  "
        f"work × variance {product:.3g} ± {Z_90 * error:.2g}  "
        f"estimate {samples.mean():.4g} ± {half_width:.2g}",
        flush=True,
    )
    return product, Z_90 * error


def panel(axes, title, chain, lags, baselines, coordinates=LAST_PARAMETER, replications=400, **options):
    """Draws H4 against L, with a level line for `auto` and for each of `baselines`, which `measure` gave.

    By default only the last parameter counts, as in the paper.
    """
    print(f"{title}: the exact derivative is {udrl.exact(chain).gradient[coordinates][-1]:.5g}")
    curve = [measure(chain, "h4", coordinates, replications, L=L, k=L, m=100, **options) for L in lags]
    products, errors = np.transpose(curve)
    # On a log scale, error bars and bands must stop short of 0.
    axes.errorbar(lags, products, np.minimum(errors, 0.8 * products), marker="o", capsize=2, label="H4")
    levels = baselines | {"auto": measure(chain, "auto", coordinates, replications=1000)}
    for number, (method, (level, error)) in enumerate(levels.items(), start=1):
        axes.axhline(level, color=f"C{number}", linestyle="--", label=method)
        axes.axhspan(max(level - error, 0.2 * level), level + error, color=f"C{number}", alpha=0.12)
    axes.set(xscale="log", yscale="log", xlabel="L", ylabel="work × variance", title=title)
    axes.legend(fontsize="small")


def panels(count):
    figure = Figure(figsize=(4.8 * count, 3.8), layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False)[0]


def mm1():
    chain, baselines = MM1Chain(), {}
    # `total` is about the cycles or steps to spend on each size.
    for method, name, sizes, total in [
        ("ipa", "cycles", (100, 200, 500, 1000, 2000, 5000, 10_000, 40_000), 8e6),
        ("phantom", "cycles", (100, 200, 500, 1000, 2000, 3000), 4e4),
        ("regenerative", "cycles", (1000, 2000, 3000, 5000, 10_000, 20_000, 40_000), 4e6),
        ("likelihood-ratio", "horizon", (2000, 5000, 10_000, 20_000, 50_000, 100_000, 500_000), 6e7),
    ]:
        # The paper's likelihood ratio starts from an empty queue, with no warm-up.
        options = {"start": 0, "k": 0} if name == "horizon" else {"z": 0}
        for size in sizes:
            # `work_variance` needs equal groups.
            count = GROUPS * int(np.clip(total / size / GROUPS, 1, 400))
            level = measure(chain, method, ALL_PARAMETERS, count, **{name: size}, **options)
            if size <= 100_000:  # the sizes that the paper plots are the largest of these
                baselines[method] = level
    figure, (axes,) = panels(1)
    lags = (30, 100, 200, 500, 1000, 1500, 3000, 10_000)
    panel(axes, "M/M/1", chain, lags, baselines, replications=600, seeds=3, start=0, z=0)
    print("With z left to the pilot:")
    measure(chain, "h4", ALL_PARAMETERS, 600, seeds=3, L=1000, k=1000, m=100, start=0)
    save_figure(figure, FIGURES / "paper-mm1.png")


def ehrenfest():
    figure, (left, right) = panels(2)
    for axes, title, rates, z in [
        (left, "Ehrenfest, equal rates", [1] * 5, [5] * 5),
        (right, "Ehrenfest, unequal rates", UNEQUAL_RATES, UNEQUAL_CENTRE),
    ]:
        chain = EhrenfestChain(rates=rates)
        baselines = {
            "regenerative": measure(chain, "regenerative", ALL_PARAMETERS, 80, cycles=300, z=z),
            "phantom": measure(chain, "phantom", ALL_PARAMETERS, 80, cycles=20, z=z),
        }
        panel(axes, title, chain, (3, 10, 30, 100, 300), baselines, ALL_PARAMETERS)
    save_figure(figure, FIGURES / "paper-ehrenfest.png")


def n_model():
    figure, (axes,) = panels(1)
    chain = neural_n_model()
    baselines = {"regenerative": measure(chain, "regenerative", LAST_PARAMETER, 200, cycles=2000, z=[0, 0])}
    panel(axes, "N-model", chain, (100, 300, 600, 1200, 2400, 5000), baselines, replications=200)
    save_figure(figure, FIGURES / "paper-n-model.png")


def ising():
    figure, row = panels(3)
    for axes, side in zip(row, (2, 3, 4), strict=True):
        torch.manual_seed(0)
        field = torch.nn.Sequential(torch.nn.Linear(2, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1))
        chain, all_up = IsingChain(side, field=field), np.ones(side**2)
        baselines = {"regenerative": measure(chain, "regenerative", LAST_PARAMETER, 80, cycles=500, z=all_up)}
        panel(axes, f"Ising {side}×{side}", chain, (3, 10, 30, 100, 300, 1000), baselines)
    save_figure(figure, FIGURES / "paper-ising.png")


if __name__ == "__main__":
    run_parts(__doc__, mm1, ehrenfest, n_model, ising)
