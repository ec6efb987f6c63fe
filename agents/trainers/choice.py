"""Which way the agent trains, and why. That depends on `estimator` and the system, and on nothing else.

"auto" and "any" take the first of these that applies:

1. the pathwise gradient, if the states are continuous and the step and the cost have slopes;
2. mirror descent, if the system is the user's own and a small table holds it;
3. the `branch` gradient: from riders where the back end has them, and otherwise from whole estimates. If pairs live so
   long that it is too noisy, "any" takes `truncated` and "auto" warns.

If the first policy is unstable, a warm-up looks for a stable one, and the choice is then made again.
"""

import math
from dataclasses import replace

import numpy as np

from udrl.agents.policies import AgentPolicy
from udrl.agents.settings import TRAINERS
from udrl.agents.trainers.mirror import MirrorDescent
from udrl.agents.trainers.pathwise import PathwiseTrainer
from udrl.agents.trainers.sources.base import Source
from udrl.agents.trainers.sources.estimates import EstimateSource
from udrl.agents.trainers.sources.riders import RiderSource, respond_to_long_lives
from udrl.agents.trainers.sources.simulation import Request, Simulation, shows_instability
from udrl.agents.trainers.sources.truncated import truncated_source
from udrl.agents.trainers.steps import undone_on_error, weights_of
from udrl.agents.trainers.trainer import Trainer
from udrl.agents.trainers.updates import Updater
from udrl.agents.trainers.warm_up import WarmUp
from udrl.compiled.states import distinct
from udrl.core.abilities import HasNativeForm
from udrl.core.chains.base import as_state, short_walks
from udrl.core.chains.controlled import ControlledChain
from udrl.core.chains.loop import ClosedLoop
from udrl.errors import CouplingError, UnstableError, UnsupportedError
from udrl.estimators.driver.horizon import measured_horizon, measured_life, noisy_life
from udrl.estimators.driver.method import Method
from udrl.estimators.driver.pilot_result import PilotResult
from udrl.estimators.driver.riders import with_rider_time
from udrl.estimators.methods import METHODS
from udrl.estimators.methods.branch import Branch
from udrl.estimators.slopes.checks import NoSlopesError
from udrl.estimators.slopes.traced import check_traceable, is_traceable
from udrl.estimators.tuning.pilot import PilotRun
from udrl.estimators.tuning.settling import settled_pilot
from udrl.simulation.backend import Backend
from udrl.solvers.listing import SystemLister
from udrl.solvers.region import MOST_STATES, MOST_TRANSITIONS, QUICK, Limits
from udrl.support.progress import current_progress

_LARGEST_TABLE = Limits(MOST_STATES, MOST_TRANSITIONS)
_CHOOSING = ("auto", "any")


def open_trainer(
    policy: AgentPolicy, chain: ControlledChain, request: Request, seed: np.random.SeedSequence
) -> Trainer:
    chain.check_stability()
    policy.take_units(chain.system)
    if request.estimator == "pathwise":
        check_traceable(chain)
    if request.estimator not in (*_CHOOSING, "pathwise") or not is_traceable(chain):
        return _by_scores(policy, chain, request, seed)

    def otherwise(error: NoSlopesError) -> Trainer:
        if request.estimator == "pathwise" or chain.needs_slopes:
            raise error
        return _by_scores(policy, chain, request, seed, f"slopes would mislead: {_first_clause(error)}")

    current_progress().stage("in the pilot run")
    start = chain.start if request.start is None else as_state(chain, "start", request.start)
    try:
        return PathwiseTrainer(policy, Simulation(chain, request, seed), start, otherwise)
    except NoSlopesError as error:
        return otherwise(error)


def _by_scores(
    policy: AgentPolicy,
    chain: ControlledChain,
    request: Request,
    seed: np.random.SeedSequence,
    reason: str | None = None,
) -> Trainer:
    """Any trainer but the pathwise one. `reason` says why that was passed over."""
    chain.check_differentiable()
    choice = _Choice(policy, chain, request, seed, reason)
    try:
        return choice.trainer()
    except CouplingError as error:
        if not shows_instability(error):
            raise
        fault = error
    simulation = Simulation(chain, request, seed)
    if not (isinstance(fault, UnstableError) or simulation.drifts(choice.start)):
        raise type(fault)(f"Training cannot start from the present policy. {fault}")
    return WarmUp(policy, simulation, choice.start, fault, lambda: choice.trainer(is_warmed_up=True))


class _Choice:
    def __init__(
        self,
        policy: AgentPolicy,
        chain: ControlledChain,
        request: Request,
        seed: np.random.SeedSequence,
        reason: str | None,
    ) -> None:
        self._policy, self._chain, self._request, self._seed = policy, chain, request, seed
        self._method = _gradient_method(chain, request)
        self.start = chain.start if self._method.start is None else self._method.start
        self._given_reason, self._reason = reason, f'estimator="{request.estimator}" asks for it'
        self._tries_table = request.estimator in _CHOOSING and not chain.system.is_built_in
        if request.estimator in _CHOOSING and chain.system.is_built_in:
            self._reason = "the built-in systems train by the unbiased gradient"

    def trainer(self, is_warmed_up: bool = False) -> Trainer:
        """Raises `CouplingError` if the policy is unstable."""
        if self._request.estimator == "exact":
            return self._on_table(_LARGEST_TABLE, self._reason)
        if self._tries_table:
            try:
                _check_listing_is_quick(self._chain)
                return self._on_table(QUICK, "a table holds this system")
            except (CouplingError, UnsupportedError) as error:
                # The pilot gives the verdict on an unstable policy. On few coordinates, a stable one may fit.
                self._reason = f"no quick table holds this system: {_first_clause(error)}"
                self._tries_table = self._chain.moves is not None and self._chain.moves.fits_table
        current_progress().stage("in the pilot run")
        policy, first = self._policy, weights_of(self._policy)
        is_sharp = policy.sharpness != 1
        try:
            with undone_on_error(policy):
                policy.soften()
                source, finding = self._source(is_warmed_up)
        except CouplingError as error:
            if not (is_sharp and shows_instability(error)):
                raise
            source, finding = self._source(is_warmed_up)  # its sharp form may yet be stable
        reason = ", and ".join(filter(None, [self._given_reason, finding])) or self._reason
        return Updater(policy, source, reason, first)

    def _on_table(self, limits: Limits, reason: str) -> MirrorDescent:
        chain = self._chain
        if not (isinstance(chain, ClosedLoop) and chain.system.actions.finite):
            raise UnsupportedError(
                f'A table needs finitely many actions, not {chain.system.action_space}. Use estimator="auto".'
            )
        current_progress().stage("listing the states")
        return MirrorDescent(self._policy, chain, limits, self._request.max_kl, self._seed, reason)

    def _source(self, is_warmed_up: bool) -> tuple[Source, str | None]:
        """With the reason, if a measurement chose it."""
        simulation, method = Simulation(self._chain, self._request, self._seed), self._method
        # A table sums its critic in every step, and a network has its own trials.
        has_own_way = simulation.backend.tabulates or simulation.backend.skips_idle_steps
        if method.name != "truncated" and (has_own_way or not isinstance(method, Branch)):
            return EstimateSource(simulation, method), None
        pilot = settled_pilot(simulation.backend, self.start, method.max_steps, differentiated=True)
        if method.name == "truncated":
            return truncated_source(simulation, pilot), None
        if is_warmed_up and self._request.estimator == "any":
            reason = "the policy is near instability, where unbiased gradients are noisy"
            return truncated_source(simulation, pilot), reason
        assert isinstance(method, Branch)
        return _by_life_of_pairs(simulation, method, pilot)


def _by_life_of_pairs(
    simulation: Simulation, method: Branch, settled: PilotResult
) -> tuple[Source, str | None]:
    backend = simulation.backend
    limit = noisy_life(measured_horizon(backend, settled.states))
    life = measured_life(backend, settled.states, limit)
    if life > limit and (reason := respond_to_long_lives(simulation, life)):
        return truncated_source(simulation, settled), reason
    if backend.rides:
        pilot = _piloted(backend, method, settled, is_slow=life > limit)
        # A critic with an exact drift is slow to list, and pays only against the noise of long riders.
        if backend.rides and not (life > limit and method.fits_critic(backend, pilot)):
            noisy_from = math.inf if life > limit else limit  # one warning is enough
            return RiderSource(simulation, with_rider_time(backend, pilot), noisy_from), None
    simulation.renewed(settled.origin[None])
    return EstimateSource(simulation, method), None


def _piloted(backend: Backend, method: Branch, settled: PilotResult, is_slow: bool) -> PilotResult:
    """Continuous pairs that shared noise does not draw together would keep the pilot waiting for long."""
    may_never_meet = is_slow and backend.closes_in and method.max_steps is None
    pilot_run = PilotRun(
        backend,
        TRAINERS.longest_wait if may_never_meet else method.max_steps,
        differentiated=True,
        keeps_phase=True,
    )
    try:
        return pilot_run.run(settled.origin)
    except CouplingError as error:
        if not may_never_meet:
            raise
        raise type(error)(f'{error} To train with a biased gradient, pass estimator="any".') from error


def _gradient_method(chain: ControlledChain, request: Request) -> Method:
    """Making it checks the options, whether or not it comes to run."""
    kind = METHODS["auto" if request.estimator in ("exact", "any") else request.estimator]
    kind.check(chain)
    method = kind.given(chain, request.estimator, start=request.start, max_steps=request.max_steps)
    # Without a critic, noise soars near instability. That cuts the learning rate, and strands the policy there.
    return replace(method, critic=None) if isinstance(method, Branch) else method


def _check_listing_is_quick(chain: ControlledChain) -> None:
    """A short walk can show that it is not, far sooner than listing would."""
    system = chain.system
    if not (isinstance(system, HasNativeForm) and system.in_python is None and system.actions.finite):
        return
    moves = SystemLister(system).moves_per_state
    if moves * QUICK.states <= TRAINERS.quick_moves:
        return
    states = len(distinct(chain.system_states(short_walks(chain, *TRAINERS.listing_walks)))[0])
    if states * moves > TRAINERS.quick_moves:
        raise UnsupportedError(f"A short run saw {states:,} states, with {moves:,} moves from each.")


def _first_clause(error: Exception) -> str:
    sentence = str(error).partition(". ")[0].rstrip(".")
    return sentence[:1].lower() + sentence[1:]
