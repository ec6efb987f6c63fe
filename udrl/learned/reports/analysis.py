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
from udrl.estimators.driver.method import BLOCKS, Method
from udrl.estimators.driver.pilot_result import DEFAULT_REPLICATIONS, Plan
from udrl.estimators.results import Estimate, Gradient
from udrl.learned.assembly import as_model, learned_chain
from udrl.learned.backtest.result import BackTest, cost_pair, logged_average
from udrl.learned.common.settings import FITTING, REPORTING
from udrl.learned.common.system import Cost, LearnedSystem
from udrl.learned.data.transitions import Transitions
from udrl.learned.logged_policy import LoggedPolicy
from udrl.learned.model import DynamicsModel
from udrl.learned.reports.estimator import Outputs, ReportMethod
from udrl.learned.reports.measurements import Measurement, jackknife, shares
from udrl.learned.reports.mixing import check_model, report_job, tuned_job
from udrl.learned.reports.regions import Regions
from udrl.learned.reports.report import SensitivityReport
from udrl.learned.reports.support import Support
from udrl.learned.reports.uncertainty import at_least, data_errors
from udrl.support.autograd import count_entries
from udrl.support.progress import Progress, shown_progress
from udrl.support.threads import single_threaded
from udrl.support.validation import job_count, real_number, seed_sequence, whole_number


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
        CouplingError: if the model has neither noise nor actions, or does not mix.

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
        replications = whole_number("replications", replications, REPORTING.fewest_replications)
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
    pilot_seed, main_seed, member_seed, data_seed = seed.spawn(4)
    data, rng, is_own_policy = model.data, np.random.default_rng(data_seed), policy is None
    if is_own_policy and data.actions is not None:
        progress.stage("imitating the log's policy")
        policy, request = model._logged_policy, request._replace(action_space=None)
    chain = learned_chain(model, policy, cost, request.action_space)
    system = chain.system
    assert isinstance(system, LearnedSystem)
    seen = np.hstack([model._family.coarsened(data.states), data.controls])

    progress.stage("in the pilot run")
    plan = Plan(request.replications or DEFAULT_REPLICATIONS)
    job, cautions = report_job(chain, request.max_steps, plan, pilot_seed)
    backend, method = job.backend, job.method
    assert isinstance(method, ReportMethod)
    long_run = rng.permutation(method.long_run_states(backend))
    probed = long_run[: FITTING.small_sample]
    regions = Regions(*method.probe(backend, probed), seen, data.states.shape[1])
    method = replace(method, regions=regions, support=Support(seen, rng))

    replications = request.replications or _affordable_replications(job)
    progress.stage("replications", replications)
    batch = Job(method, backend, progress).run(replications, main_seed, request.n_jobs)
    outputs, fields = method.outputs(chain), partial(_fields, job, batch, method.name)
    performance = _cost(job, batch, outputs.performance.start, cautions)
    weights = slice(0, count_entries(model.parameters()))
    named_derivatives = {
        name: Estimate(**fields(system.columns_of(each))) for name, each in system.perturbations.items()
    }
    worst_case = _worst_case(batch.means, outputs, request.kl)
    outside = fields(outputs.outside.start)

    progress.stage("back-testing")
    logged = Measurement(*logged_average(cost, data))
    backtest = _backtest(model, cost, performance if is_own_policy else None)

    progress.stage("finding the error from finite data")
    gradients, margin = batch.means[:, outputs.gradient], worst_case - performance.mean
    is_markov = not backtest.findings
    from_data, others, corrections = data_errors(chain, long_run, gradients, margin, is_markov, rng)
    if is_own_policy and backtest.is_judged:
        # A model is no surer of the log's own long run than the log is, unless it assumes what may be false.
        from_data = at_least(from_data, logged.stderr)
    others["worst_case"] = np.maximum(others.get("worst_case", 0.0), from_data)

    members = model.members if len(model.members) > 1 else []
    member_chains = [learned_chain(each, policy, cost, request.action_space) for each in members]
    member_request = request._replace(replications=replications)
    return SensitivityReport(
        model=model,
        performance=performance,
        logged=logged,
        backtest=backtest,
        data_stderr=from_data,
        data_stderrs=others,
        corrections=corrections,
        gradient=Gradient(**fields(weights), parameters=list(model.parameters())),
        named_derivatives=named_derivatives,
        increments=model._family.perturbations(data).increments,
        kl=request.kl,
        worst_case=worst_case,
        regions=_region_table(batch.means, outputs, regions, seen, data),
        time_outside_data=Measurement(outside["mean"], outside["stderr"]),
        member_performance=_member_costs(member_chains, method.for_cost_alone(), member_request, member_seed),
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
    chains: list[ControlledChain], method: Method, request: _Request, seed: np.random.SeedSequence
) -> tuple[Estimate, ...]:
    """The long-run cost in each member of an ensemble. They share the replications."""
    costs = []
    for chain, child in zip(chains, seed.spawn(len(chains)), strict=True):
        each = max((request.replications or 0) // len(chains), REPORTING.fewest_replications)
        pilot_seed, main_seed = child.spawn(2)
        job, cautions = tuned_job(chain, method.filled(max_steps=request.max_steps), Plan(each), pilot_seed)
        costs.append(_cost(job, job.run(each, main_seed, request.n_jobs), 0, cautions))
    return tuple(costs)


def _affordable_replications(job: Job) -> int:
    steps = REPORTING.path_seconds * job.backend.steps_per_second
    return int(np.clip(round(steps / (BLOCKS * job.method.block_length), -2), *REPORTING.replications))


def _cost(job: Job, batch: Batch, output: int, cautions: tuple[str, ...]) -> Estimate:
    name = "lagged coupling" if job.method.runs_pairs else job.method.name
    return Estimate(**_fields(job, batch, name, output), warnings=cautions)


def _fields(job: Job, batch: Batch, method: str, part: slice | int) -> dict[str, Any]:
    """The fields of an `Estimate` of some of the outputs."""
    fields = batch.fields(job.backend)
    fields |= {name: fields[name][..., part] for name in ("mean", "stderr", "samples")}
    if isinstance(part, int):
        fields |= {name: float(fields[name]) for name in ("mean", "stderr")}
    return fields | {"method": method, "bias": job.method.bias, "settings": job.settings()}


def _worst_case(samples: np.ndarray, outputs: Outputs, kl: float) -> Measurement:
    """γ + √(2 · kl · E Var(g)), which tilting each step's law by exp(g / λ) attains to first order."""

    def worst(kept: np.ndarray) -> np.ndarray:
        mean = samples[kept].mean(axis=0)
        return mean[outputs.performance.start] + np.sqrt(2 * kl * max(mean[outputs.variance].sum(), 0))

    return Measurement(*map(float, jackknife(worst, len(samples))))


def _region_table(
    samples: np.ndarray, outputs: Outputs, regions: Regions, logged: np.ndarray, data: Transitions
) -> pd.DataFrame:
    counts = np.bincount(regions.of(logged), minlength=len(regions))

    def columns(kept: np.ndarray) -> np.ndarray:
        time, variance = (samples[kept, part].mean(axis=0) for part in (outputs.time, outputs.variance))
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
