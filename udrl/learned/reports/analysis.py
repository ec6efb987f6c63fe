"""`sensitivity`: the long-run cost of a policy in a learned model, and how far to trust it."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import gymnasium
import numpy as np
import pandas as pd

from udrl.core.chains.controlled import ControlledChain
from udrl.errors import UdrlWarning
from udrl.estimators.driver.job import Batch, Job
from udrl.estimators.driver.method import BLOCKS
from udrl.estimators.driver.pilot_result import DEFAULT_REPLICATIONS, Plan
from udrl.estimators.methods.mean import Mean
from udrl.estimators.results import Estimate, Gradient
from udrl.estimators.tuning.pilot import CHAINS, sample_paths
from udrl.learned.assembly import as_model, learned_chain
from udrl.learned.backtest.result import BackTest, cost_pair, logged_average
from udrl.learned.common.system import Cost, LearnedSystem
from udrl.learned.data.transitions import Transitions
from udrl.learned.logged_policy import LoggedPolicy
from udrl.learned.model import DynamicsModel
from udrl.learned.reports.estimator import Layout, ReportMethod, probe
from udrl.learned.reports.measurements import Measurement, jackknife, shares
from udrl.learned.reports.mixing import check_model, tuned_job
from udrl.learned.reports.projection import Projection
from udrl.learned.reports.regions import Regions
from udrl.learned.reports.report import SensitivityReport
from udrl.learned.reports.support import Support
from udrl.learned.reports.uncertainty import at_least, data_errors
from udrl.support.progress import Progress, shown_progress
from udrl.support.threads import single_threaded
from udrl.support.validation import job_count, real_number, seed_sequence, whole_number

_FEWEST_REPLICATIONS = 100
_DEFAULT_RANGE = (400, 20_000)  # of replications
_WORK_PER_PATH_STEP = 6  # the path, the forks and the probes
# A sample of the long run has this many paths, which each give this many states, or this many in a table.
_PILOT_PATHS, _STATES_PER_PATH, _STATES_PER_TABLE_PATH = 4 * CHAINS, 32, 1024
_SECONDS = 2  # that the default number of replications should take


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
    progress: bool = False,
) -> SensitivityReport:
    """The long-run cost of a policy in a model, its uncertainty, and what it depends on.

    Args:
        model: from `fit_dynamics` or `DynamicsModel.load`.
        policy: anything that `closed_loop` takes. None stands for the policy that made the log, which is
            then learned from it; or for no policy, if the log has no actions.
        cost: cost(states, actions) -> [batch], on NumPy arrays with one row per step.
        kl: the model's error, in nats per step, that the worst case allows.
        replications: by default 400 to 20,000, as many as the pilot says a few seconds allow.
        seed: makes the report repeatable.
        n_jobs: as in `gradient`.
        max_steps: how long a pair of chains may take to meet.
        action_space: the policy's, if it does not carry one and the log's actions suggest the wrong one.
        progress: whether a call that takes over five seconds tells of its progress, on standard error.

    Returns:
        The report. Print it for a summary.

    Raises:
        InputError: if the policy or the cost does not fit the model.
        UnstableError: if the model drifts away under the policy.
        CouplingError: if the model has no noise, or does not mix.

    Warns:
        UdrlWarning: for each of the report's `warnings`.

    Example:
        ```python
        import numpy as np

        from udrl.learned import Transitions, fit_dynamics, sensitivity

        rng, path = np.random.default_rng(0), [0.0]
        for _ in range(500):
            path.append(rng.normal(0.5 * path[-1] + 1))
        model = fit_dynamics(Transitions(path[:-1], None, path[1:]), max_epochs=5, seed=0)
        report = sensitivity(model, None, lambda states, actions: states[:, 0], replications=100, seed=0)
        print(report)
        ```
    """
    kl = real_number("kl", kl, 0)
    if replications is not None:
        replications = whole_number("replications", replications, _FEWEST_REPLICATIONS)
    max_steps = None if max_steps is None else whole_number("max_steps", max_steps)
    check_model(as_model(model))
    request = _Request(kl, replications, job_count(n_jobs), max_steps, action_space)
    with single_threaded(), shown_progress(progress) as stages:
        report = _report(model, policy, cost, request, seed_sequence(seed), stages)
    for message in report.warnings:
        warnings.warn(message, UdrlWarning, stacklevel=2)
    return report


class _Request(NamedTuple):
    kl: float
    replications: int | None
    n_jobs: int | None
    max_steps: int | None
    action_space: gymnasium.Space | None


def _report(
    model: DynamicsModel,
    policy: Any,
    cost: Cost,
    request: _Request,
    seed: np.random.SeedSequence,
    progress: Progress,
) -> SensitivityReport:
    # The first child is skipped, so that a seed gives the figures that it always has.
    pilot_seed, main_seed, member_seed, data_seed = seed.spawn(5)[1:]
    data, rng, is_own_policy = model.data, np.random.default_rng(data_seed), policy is None
    if is_own_policy and data.actions is not None:
        progress.stage("imitating the log's policy")
        policy, request = model._logged_policy, request._replace(action_space=None)
    chain = learned_chain(model, policy, cost, request.action_space)
    system = chain.system
    assert isinstance(system, LearnedSystem)
    method = ReportMethod(max_steps=request.max_steps)  # type: ignore[arg-type]
    seen = np.hstack([model._family.coarsened(data.states), data.controls])

    progress.stage("in the pilot run")
    job, cautions = tuned_job(chain, method, Plan(request.replications or DEFAULT_REPLICATIONS), pilot_seed)
    replications = request.replications or _affordable_replications(job)
    regions = Regions(
        *probe(job.backend, _long_run_states(job, _STATES_PER_PATH)), seen, data.states.shape[1]
    )
    assert isinstance(job.method, ReportMethod)
    method = replace(job.method, regions=regions, support=Support(seen, rng))
    progress.stage("replications", replications)
    batch = Job(method, job.backend, progress).run(replications, main_seed, request.n_jobs)
    layout = method.layout(chain)
    fields = partial(_fields, job, batch)
    performance = Estimate(**fields(layout.performance.start, "lagged coupling"), warnings=cautions)
    weights = slice(0, sum(weight.numel() for weight in model.parameters()))
    named_derivatives = {
        name: Estimate(**fields(system.columns_of(each))) for name, each in system.perturbations.items()
    }
    worst_case = _worst_case(batch.means, layout, request.kl)
    outside = fields(layout.outside.start)

    progress.stage("back-testing")
    logged = Measurement(*logged_average(cost, data))
    backtest = _backtest(model, cost, performance if is_own_policy else None)
    progress.stage("finding the error from finite data")
    states = _long_run_states(job, _STATES_PER_TABLE_PATH if job.backend.tabulates else _STATES_PER_PATH)
    projection = Projection(chain, rng.permutation(states), rng)
    margin = worst_case - performance.mean
    from_data, others = data_errors(system, batch.means[:, layout.gradient], projection, margin, rng)
    if is_own_policy and backtest.is_judged:
        # A model is no surer of the log's own long run than the log is, unless it assumes what may be false.
        from_data = at_least(from_data, logged.stderr)
    others["worst_case"] = np.maximum(others.get("worst_case", 0.0), from_data)
    members = model.members if len(model.members) > 1 else []
    member_chains = [learned_chain(each, policy, cost, request.action_space) for each in members]
    return SensitivityReport(
        model=model,
        performance=performance,
        logged=logged,
        backtest=backtest,
        data_stderr=from_data,
        data_stderrs=others,
        gradient=Gradient(**fields(weights), parameters=list(model.parameters())),
        named_derivatives=named_derivatives,
        increments=model._family.perturbations(data).increments,
        kl=request.kl,
        worst_case=worst_case,
        regions=_region_table(batch.means, layout, regions, seen, data),
        time_outside_data=Measurement(outside["mean"], outside["stderr"]),
        member_performance=_member_costs(
            member_chains, request._replace(replications=replications), member_seed
        ),
        policy_is_imitated=isinstance(policy, LoggedPolicy),
    )


def _backtest(model: DynamicsModel, cost: Cost, performance: Estimate | None) -> BackTest:
    """`performance` is the cost under the log's own policy, if the report has that already."""
    paths, backtest = model._paths(), model._backtest()
    if paths is None:
        return backtest
    pair = cost_pair(cost, model.data, paths)
    if performance is not None:
        pair = pair._replace(model=performance.mean, model_stderr=performance.stderr)
    return backtest.with_cost(pair)


def _member_costs(
    chains: list[ControlledChain], request: _Request, seed: np.random.SeedSequence
) -> tuple[Estimate, ...]:
    """The long-run cost in each member of an ensemble. They share the replications."""
    costs = []
    for chain, child in zip(chains, seed.spawn(len(chains)), strict=True):
        each = max((request.replications or 0) // len(chains), _FEWEST_REPLICATIONS)
        pilot_seed, main_seed = child.spawn(2)
        method = Mean(max_steps=request.max_steps)  # type: ignore[arg-type]
        job, cautions = tuned_job(chain, method, Plan(each), pilot_seed)
        batch = job.run(each, main_seed, request.n_jobs)
        costs.append(Estimate(**_fields(job, batch, 0, "lagged coupling"), warnings=cautions))
    return tuple(costs)


def _affordable_replications(job: Job) -> int:
    work = _SECONDS * job.backend.steps_per_second
    each = _WORK_PER_PATH_STEP * BLOCKS * job.method.block_length
    return int(np.clip(round(work / each, -2), *_DEFAULT_RANGE))


def _long_run_states(job: Job, per_path: int) -> np.ndarray:
    backend, method = job.backend, job.method
    run = backend.advance(backend.begin(backend.copies(method.start, _PILOT_PATHS)), method.k)
    return sample_paths(backend, run.states, max(2 * method.block_length, per_path), per_path)[0]


def _fields(job: Job, batch: Batch, part: slice | int, method: str = "branch") -> dict[str, Any]:
    """The fields of an `Estimate` of some of the outputs."""
    fields = batch.fields(job.backend)
    fields |= {name: fields[name][..., part] for name in ("mean", "stderr", "samples")}
    if isinstance(part, int):
        fields |= {name: float(fields[name]) for name in ("mean", "stderr")}
    return fields | {"method": method, "bias": None, "settings": job.settings()}


def _worst_case(samples: np.ndarray, layout: Layout, kl: float) -> Measurement:
    """γ + √(2 · kl · E Var(g)), which tilting each step's law by exp(g / λ) attains to first order."""

    def worst(kept: np.ndarray) -> np.ndarray:
        mean = samples[kept].mean(axis=0)
        return mean[layout.performance.start] + np.sqrt(2 * kl * max(mean[layout.variance].sum(), 0))

    return Measurement(*map(float, jackknife(worst, len(samples))))


def _region_table(
    samples: np.ndarray, layout: Layout, regions: Regions, logged: np.ndarray, data: Transitions
) -> pd.DataFrame:
    counts = np.bincount(regions.of(logged), minlength=len(regions))

    def columns(kept: np.ndarray) -> np.ndarray:
        time, variance = (samples[kept, part].mean(axis=0) for part in (layout.time, layout.variance))
        # A region's step is learned from its own rows, and its error counts for as long as we stay there.
        return np.array([time, shares(variance), shares(time * variance / (counts + 1))])

    texts = (
        data.layout.labels * data.layout.lags
        + ((),) * (data.layout.period is not None)
        + data.layout.action_labels
    )
    labels = regions.labels(data.state_names + data.action_names, texts)
    table = pd.DataFrame({"logged_steps": counts}, index=pd.Index(labels, name="region"))
    values, stderrs = jackknife(columns, len(samples))
    for name, value, stderr in zip(("time", "worst_case", "data_need"), values, stderrs, strict=True):
        table[name], table[f"{name}_stderr"] = value, stderr
    return table.sort_values("worst_case", ascending=False)
