"""Which way the agent trains, and why. That depends on `estimator` and the system, and on nothing else."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from udrl.agents.policies import AgentPolicy, MlpPolicy
from udrl.agents.trainers.gradients import GradientSource
from udrl.agents.trainers.mirror import MirrorDescent
from udrl.agents.trainers.steps import Trainer
from udrl.agents.trainers.updates import Updater
from udrl.core.chains.controlled import ControlledChain
from udrl.core.chains.loop import ClosedLoop
from udrl.errors import CouplingError, UnsupportedError
from udrl.estimators.driver.method import Method
from udrl.estimators.methods import METHODS
from udrl.estimators.methods.branch import Branch
from udrl.solvers.region import MOST_STATES, MOST_TRANSITIONS, Limits
from udrl.support.progress import current_progress

# The table that "auto" takes is solved in about a second. "exact" goes as far as the solvers do.
_QUICK_TABLE, _LARGEST_TABLE = Limits(100_000, 10_000_000), Limits(MOST_STATES, MOST_TRANSITIONS)


class Request(NamedTuple):
    """The agent's settings that bear on its trainer."""

    estimator: str
    max_kl: float
    backend: str
    n_jobs: int | None
    start: Any
    max_steps: int | None


def open_trainer(
    policy: AgentPolicy, chain: ControlledChain, request: Request, seed: np.random.SeedSequence
) -> tuple[Trainer, str]:
    """The trainer, and the reason for it."""
    method = _gradient_method(chain, request)
    reason = f'estimator="{request.estimator}" asks for it'
    if request.estimator == "exact":
        return _on_table(policy, chain, _LARGEST_TABLE, request.max_kl, seed), reason
    if request.estimator == "auto" and chain.system.is_built_in:
        reason = "the built-in systems train by the unbiased gradient"
    elif request.estimator == "auto":
        try:
            return _on_table(policy, chain, _QUICK_TABLE, request.max_kl, seed), "a table holds this system"
        except (CouplingError, UnsupportedError) as error:
            # The pilot gives the verdict on an unstable policy.
            reason = f"no quick table holds this system: {_first_clause(error)}"
    source = GradientSource(chain, method, request.backend, seed, request.n_jobs)
    return Updater(policy, source, request.max_kl), reason


def _gradient_method(chain: ControlledChain, request: Request) -> Method:
    """Making it checks the options, whether or not it comes to run."""
    kind = METHODS["auto" if request.estimator == "exact" else request.estimator]
    kind.check(chain)
    method = kind.given(chain, request.estimator, start=request.start, max_steps=request.max_steps)
    # Without a critic, noise soars near instability. That cuts the learning rate, and strands the policy there.
    return replace(method, critic=None) if isinstance(method, Branch) else method


def _on_table(
    policy: AgentPolicy, chain: ControlledChain, limits: Limits, max_kl: float, seed: np.random.SeedSequence
) -> MirrorDescent:
    if not (isinstance(chain, ClosedLoop) and isinstance(policy, MlpPolicy) and chain.system.actions.finite):
        raise UnsupportedError(
            f'A table needs finitely many actions, not {chain.system.action_space}. Use estimator="auto".'
        )
    current_progress().stage("listing the states")
    return MirrorDescent(policy, chain, limits, max_kl, seed)


def _first_clause(error: Exception) -> str:
    sentence = str(error).partition(". ")[0].rstrip(".")
    return sentence[:1].lower() + sentence[1:]
