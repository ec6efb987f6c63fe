"""`sensitivity`: the long-run cost of a policy in a learned model, and how far to trust it."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import gymnasium
import numpy as np
import pandas as pd

from udrl.errors import UdrlWarning
from udrl.estimators.api import stationary_mean
from udrl.estimators.driver.job import Batch, Job
from udrl.estimators.driver.method import STRETCHES
from udrl.estimators.driver.survey import DEFAULT_REPLICATIONS, Plan
from udrl.estimators.results import Estimate, Gradient
from udrl.estimators.tuning.pilot import CHAINS, sample_paths
from udrl.learned.assembly import as_model, learned_chain
from udrl.learned.information import affordable, sampling_covariance
from udrl.learned.logged_policy import LoggedPolicy
from udrl.learned.model import DynamicsModel
from udrl.learned.reports.estimator import Layout, ReportMethod, probe
from udrl.learned.reports.figures import Figure, jackknife, quadratic_form, shares, square_root
from udrl.learned.reports.mixing import check_model, tuned_job
from udrl.learned.reports.regions import Regions
from udrl.learned.reports.report import SensitivityReport
from udrl.learned.reports.support import Support
from udrl.learned.system import Cost, LearnedSystem
from udrl.support.threads import single_threaded
from udrl.support.validation import job_count, real_number, seed_sequence, whole_number

_FEWEST_REPLICATIONS = 100
_SECONDS = 4  # that the default number of replications should take
_UNCERTAIN_WEIGHTS = 2500  # their covariance takes 50 MB


def sensitivity(
    model: DynamicsModel,
    policy: Any,
    cost: Cost,
    *,
    kl: float = 1e-3,
    replications: int | None = None,
    seed: int | None = None,
    n_jobs: int | None = None,
    max_steps: int | None = None,
    action_space: gymnasium.Space | None = None,
) -> SensitivityReport:
    """The long-run cost of a policy in a model, its uncertainty, and what it depends on.

    Args:
        policy: anything that `closed_loop` takes. None stands for the policy that made the log, which is
            then learned from it; or for no policy, if the log has no actions.
        cost: cost(states, actions) -> [batch], on NumPy arrays with one row per step.
        kl: the model's error, in nats per step, that the worst case allows.
        replications: by default 400 to 20,000, as many as the pilot says a few seconds allow.
        max_steps: how long a pair of chains may take to meet.
        action_space: the policy's, if it does not carry one and the log's actions suggest the wrong one.

    `seed` and `n_jobs` are those of `gradient`.
    """
    kl = real_number("kl", kl, 0)
    if replications is not None:
        replications = whole_number("replications", replications, _FEWEST_REPLICATIONS)
    policy_seed, pilot_seed, main_seed, member_seed, data_seed = seed_sequence(seed).spawn(5)
    data, rng = as_model(model).data, np.random.default_rng(data_seed)
    check_model(model)
    if policy is None and data.actions is not None:
        policy, action_space = LoggedPolicy(data, int(policy_seed.generate_state(1)[0])), None
    chain = learned_chain(model, policy, cost, action_space)
    system = chain.system
    assert isinstance(system, LearnedSystem)
    method, n_jobs = ReportMethod.given(chain, "sensitivity", max_steps=max_steps), job_count(n_jobs)
    logged = np.hstack([data.states, data.controls])

    with single_threaded():
        job = tuned_job(chain, method, Plan(replications or DEFAULT_REPLICATIONS), pilot_seed)
        replications = replications or _affordable_replications(job)
        regions = Regions(*probe(job.backend, _pilot_states(job)), logged, data.states.shape[1])
        assert isinstance(job.method, ReportMethod)
        method = replace(job.method, regions=regions, support=Support(logged, rng))
        batch = Job(method, job.backend).run(replications, main_seed, n_jobs)
    layout = method.layout(chain)
    fields = partial(_fields, job, batch)
    weights = slice(0, sum(weight.numel() for weight in model.parameters()))
    perturbations, position = {}, weights.stop
    for name, perturbation in system.perturbations.items():
        perturbations[name] = Estimate(**fields(slice(position, position := position + len(perturbation))))
    members = model.members
    report = SensitivityReport(
        model=model,
        performance=Estimate(**fields(layout.performance.start, "lagged coupling")),
        data_stderr=_data_stderr(model, batch.means[:, weights], rng),
        gradient=Gradient(**fields(weights), parameters=list(model.parameters())),
        **perturbations,
        increments=getattr(system, "increments", None),
        kl=kl,
        worst_case=_worst_case(batch.means, layout, kl),
        regions=_region_table(batch.means, layout, regions, logged, data.state_names + data.action_names),
        time_outside_data=Figure(*(fields(layout.outside.start)[name] for name in ("mean", "stderr"))),
        member_performance=tuple(
            stationary_mean(
                learned_chain(member, policy, cost, action_space),
                replications=max(replications // len(members), _FEWEST_REPLICATIONS),
                seed=child,
                n_jobs=n_jobs,
                max_steps=max_steps,
            )
            for member, child in zip(members, member_seed.spawn(len(members)), strict=True)
            if len(members) > 1
        ),
        policy_is_imitated=isinstance(policy, LoggedPolicy),
    )
    for message in report.warnings:
        warnings.warn(message, UdrlWarning, stacklevel=2)
    return report


def _affordable_replications(job: Job) -> int:
    work = _SECONDS * job.backend.steps_per_second
    each = 6 * STRETCHES * job.method.stretch  # the path, the forks and the probes
    return int(np.clip(round(work / each, -2), 400, 20_000))


def _pilot_states(job: Job) -> np.ndarray:
    backend, method = job.backend, job.method
    run = backend.advance(backend.begin(backend.copies(method.start, 4 * CHAINS)), method.k)
    return sample_paths(backend, run.states, max(2 * method.stretch, 32), 32)[0]


def _fields(job: Job, batch: Batch, part: slice | int, method: str = "branch") -> dict[str, Any]:
    """The fields of an `Estimate` of some of the outputs."""
    fields = batch.fields(job.backend.work)
    fields |= {name: fields[name][..., part] for name in ("mean", "stderr", "samples")}
    if isinstance(part, int):
        fields |= {name: float(fields[name]) for name in ("mean", "stderr")}
    return fields | {"method": method, "bias": None, "settings": job.settings()}


def _data_stderr(model: DynamicsModel, gradients: np.ndarray, rng: np.random.Generator) -> Figure:
    """The delta method: √(∇γᵀ Cov(weights) ∇γ), over the weights nearest the output."""
    network = model._network
    names = network.output_weights()
    uncertain = affordable(network, names, max(_UNCERTAIN_WEIGHTS, network.get_parameter(names[0]).numel()))
    edges = np.cumsum([weight.numel() for weight in model.parameters()])[:-1]
    by_weight = dict(zip(model.parameters(), np.split(gradients, edges, axis=1), strict=True))
    samples = np.hstack([by_weight[weight] for weight in uncertain.values()])
    return square_root(quadratic_form(samples, sampling_covariance(network, uncertain, model.data, rng)))


def _worst_case(samples: np.ndarray, layout: Layout, kl: float) -> Figure:
    """γ + √(2 · kl · E Var(g)), which tilting each step's law by exp(g / λ) attains to first order."""

    def worst(kept: np.ndarray) -> np.ndarray:
        mean = samples[kept].mean(axis=0)
        return mean[layout.performance.start] + np.sqrt(2 * kl * max(mean[layout.variance].sum(), 0))

    return Figure(*map(float, jackknife(worst, len(samples))))


def _region_table(
    samples: np.ndarray, layout: Layout, regions: Regions, logged: np.ndarray, names: tuple[str, ...]
) -> pd.DataFrame:
    counts = np.bincount(regions.of(logged), minlength=len(regions))

    def columns(kept: np.ndarray) -> np.ndarray:
        time, variance = (samples[kept, part].mean(axis=0) for part in (layout.time, layout.variance))
        # A region's step is learned from its own rows, and its error counts for as long as we stay there.
        return np.array([time, shares(variance), shares(time * variance / (counts + 1))])

    table = pd.DataFrame({"logged_steps": counts}, index=pd.Index(regions.labels(names), name="region"))
    for name, value, stderr in zip(
        ("time", "worst_case", "data_need"), *jackknife(columns, len(samples)), strict=True
    ):
        table[name], table[f"{name}_stderr"] = value, stderr
    return table.sort_values("worst_case", ascending=False)
