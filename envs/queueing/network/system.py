"""A queueing network as a `System`.

Service is preemptive, and a step is one tick of a clock that is at least as fast as all events together.
"""

import copy
from typing import NamedTuple, Self

import numpy as np
import torch
from gymnasium import spaces

from udrl.core.abilities import Controls
from udrl.core.channels import Channels, CompiledRates
from udrl.core.moves import Increments
from udrl.core.system import IncrementSystem
from udrl.envs.queueing.network.blocking import Deadlock, RandomWalks, find_deadlock, rerouting_warnings
from udrl.envs.queueing.network.choices import Choices
from udrl.envs.queueing.network.dynamics import kernels
from udrl.envs.queueing.network.dynamics.events import EventTable
from udrl.envs.queueing.network.dynamics.layout import Layout
from udrl.envs.queueing.network.dynamics.moves import (
    MoveChances,
    PlainMoves,
    ProbedMoves,
    move_chances,
    move_increments,
)
from udrl.envs.queueing.network.dynamics.pools import Pools
from udrl.envs.queueing.network.dynamics.single_servers import SingleServers
from udrl.envs.queueing.network.dynamics.softmax import Softmax, with_exploration
from udrl.envs.queueing.network.dynamics.uniformization import Uniformization, uniformize
from udrl.envs.queueing.network.spec import NO_ACTIVITY, OUTSIDE, UNLIMITED, NetworkSpec
from udrl.errors import UnstableError
from udrl.support.autograd import ordinary_torch
from udrl.support.spaces import box
from udrl.support.tolerances import DOUBLE_ROUNDING

# The states of an exact solve go to the policy in batches of this size, to bound the memory.
_STATES_AT_ONCE = 1 << 15


class Traffic(NamedTuple):
    """Expectations over the policy, in each of a batch of states. Rates are per unit of time.

    All are [batch, classes] but `busy`, which is [batch, servers].
    """

    jobs: np.ndarray
    #: Those without a server. No server works on a class that is blocked.
    waiting: np.ndarray
    #: From outside, the lost ones included.
    arrivals: np.ndarray
    losses: np.ndarray
    #: Arrivals that are admitted, and jobs that are routed in from any class, its own included.
    entries: np.ndarray
    #: Services that end, even if the job cannot move on.
    endings: np.ndarray
    #: Services after which the job moves on.
    completions: np.ndarray
    abandonments: np.ndarray
    busy: np.ndarray


class Network(IncrementSystem):
    """A state begins with the jobs of each class, which are all that a policy sees.

    With the `choices` of a network that has fewer servers in a pool, that network's policies fit this one.
    """

    is_built_in = True

    @ordinary_torch()
    def __init__(self, spec: NetworkSpec, choices: Choices | None = None) -> None:
        self.spec = spec
        self.choices = choices = choices or Choices(spec)
        self._layout = layout = Layout(spec)
        self._table = EventTable(spec, layout)
        highest = spec.buffers if (spec.buffers < UNLIMITED).all() else np.inf
        self.observation_space = box(0, highest, (len(spec.classes),), np.int64)
        self.action_space = spaces.MultiDiscrete(choices.sizes)
        self.start = np.zeros(layout.size, np.int64)

        rates = spec.arrival_rates[spec.streams], spec.activity_rates, spec.abandonment_rates[spec.impatient]
        #: The parameters: the rates of the arrival streams, of the activities, and of abandonment.
        self.rates = torch.from_numpy(np.concatenate(rates))
        self._in_rates = False
        self._uniformized_for: tuple[bytes, bool] | None = None
        self.cost_has_parameters = bool(spec.loss_costs.any() or spec.abandonment_costs.any())
        if not self.cost_has_parameters:
            self.state_cost = self._holding_cost

        explored_classes = np.where(choices.is_free.repeat(choices.sizes), choices.classes, OUTSIDE)
        self._softmax = Softmax(choices.first_options, explored_classes)
        self._singles, self._pools = None, None
        if spec.is_plain:
            self._singles = SingleServers.of(spec, choices, layout)
            self.moves = PlainMoves(move_increments(self.channels()))
        else:
            self._pools = Pools.of(spec, choices, layout)
            self.moves = ProbedMoves(self.channels(), choices, self._rates_under)

    # The dynamics.

    @property
    def clock_rate(self) -> float:
        """Steps per unit of time."""
        return self._uniformized().clock_rate

    def channels(self) -> Channels:
        return self._uniformized().channels

    def channel_rates(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        return self._rates_and_costs(states, controls)[0]

    def compiled_rates(self) -> CompiledRates:
        network = self._compiled()
        return CompiledRates(
            kernels.fill, network, network.scratch_size, kernels.PARTS, self.choices.slowdown
        )

    def probabilities(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        return MoveChances.apply(self.channels(), self.channel_rates(states, controls), self.spec.is_plain)

    def chances(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        rates = self._evaluate(states, torch.from_numpy(self.actions.controls(actions))).rates
        return move_chances(self.channels(), rates, self.spec.is_plain)

    def expected_cost(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        return self._rates_and_costs(states, controls)[1]

    def cost(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        if not self.cost_has_parameters:
            return self._holding_cost(states)
        return self._evaluate(states, torch.from_numpy(self.actions.controls(actions))).costs

    def traffic(self, states: np.ndarray, controls: torch.Tensor) -> Traffic:
        """What goes on in these states, when each option is taken with its probability in `controls`."""
        spec, table, cells = self.spec, self._table, self._layout.cells
        jobs, amounts = self.observe(states), self._evaluate(states, controls).amounts
        flows = amounts * self.rates.detach().numpy()[table.parameters] * table.endings
        by_class = np.eye(len(spec.classes))[table.classes]
        kinds = np.split(np.arange(len(by_class)), np.cumsum([len(cells), len(table.gap_phases)]))
        endings, arrivals, abandonments = (flows[:, sources] @ by_class[sources] for sources in kinds)
        busy, cell_servers = (
            amounts[:, : len(cells)],
            spec.activity_servers[[cell.activity for cell in cells]],
        )
        has_room, returns = jobs < spec.buffers, spec.routing.diagonal()
        return Traffic(
            jobs=jobs.astype(np.float64),
            waiting=(jobs - busy @ by_class[: len(cells)]).clip(0),
            arrivals=arrivals,
            losses=arrivals * ~has_room,
            entries=(arrivals + endings @ spec.onward) * has_room + endings * returns,
            endings=endings,
            completions=endings * (spec.exits + returns + has_room @ spec.onward.T),
            abandonments=abandonments,
            busy=busy @ np.eye(len(spec.servers))[cell_servers],
        )

    def nearest_states(self, points: np.ndarray) -> np.ndarray:
        return self._layout.nearest_states(points)

    def is_state(self, state: np.ndarray) -> bool:
        return bool((self.nearest_states(state[None]) == state).all())

    def exploring(self, exploration: float) -> Self:
        twin = copy.copy(self)
        twin._softmax = self._softmax._replace(exploration=float(exploration))
        return twin

    def _uniformized(self) -> Uniformization:
        rates = self.rates.detach().numpy()
        key = rates.tobytes(), self._in_rates  # an optimizer may change the rates
        if key != self._uniformized_for:
            self._uniformization = uniformize(self.spec, self._layout, self._table, rates, self._in_rates)
            self._uniformized_for = key
        return self._uniformization

    def _compiled(self) -> kernels.CompiledNetwork:
        return kernels.CompiledNetwork(self._softmax, self._uniformized().tables, self._singles, self._pools)

    def _evaluate(self, states: np.ndarray, controls: torch.Tensor) -> kernels.Evaluation:
        shares = with_exploration(self._softmax, states, controls)
        return kernels.evaluate(self._compiled(), states, shares.detach().numpy())

    def _rates_and_costs(
        self, states: np.ndarray, controls: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor]:
        shares = with_exploration(self._softmax, states, controls)
        return kernels.RatesAndCosts.apply(self._compiled(), states, shares, self.rates)

    def _rates_under(self, states: np.ndarray, logits: np.ndarray) -> np.ndarray:
        controls = self.actions.softmax(torch.from_numpy(logits[None])).expand(len(states), -1)
        return self._evaluate(states, controls).rates

    def _holding_cost(self, states: np.ndarray) -> np.ndarray:
        return self.observe(states) @ self.spec.holding_costs

    # The rates as parameters.

    def parameters(self) -> list[torch.Tensor]:
        return [self.rates]

    def rate_names(self) -> list[tuple[str | None, str]]:
        """(server, class) for each of `rates` but those of abandonment, which come last. Streams have no server."""
        spec = self.spec
        arrivals = [(None, spec.classes[k]) for k in spec.streams]
        services = [(spec.servers[each.server], spec.classes[each.job_class]) for each in spec.activities]
        return [*arrivals, *services]

    def differentiable(self) -> Self:
        """The stationary law does not depend on the speed of the clock, so that is not differentiated."""
        twin = copy.copy(self)
        twin.rates, twin._in_rates = torch.nn.Parameter(self.rates.detach().clone()), True
        twin.moves = Increments(self.moves.increments, self.moves.fits_table)
        return twin

    # Stability and blocking.

    def check_stability(self, control: np.ndarray | None) -> None:
        load, shares = self.spec.allocation
        if load >= 1 - DOUBLE_ROUNDING:
            busy = np.bincount(self.spec.activity_servers, shares)
            raise UnstableError(
                f"The network is unstable under every policy: however the work is shared, its load is {load:.4g} "
                f"(servers.{self.spec.servers[busy.argmax()]} is the busiest). Raise the rates or a count, or "
                "lower an arrival_rate, until the load is below 1."
            )

    def check_for_jams(self, controls: Controls) -> None:
        may_grow = self.spec.may_grow[self.spec.blocking_pairs[:, 0]].any()
        if may_grow and (deadlock := self._deadlock(controls)):
            deadlock.check_stability()

    @torch.no_grad()
    def long_run_warnings(self, controls: Controls, states: np.ndarray, weights: np.ndarray) -> list[str]:
        spec, jobs = self.spec, self.observe(states)
        if not spec.onward[:, spec.buffers < UNLIMITED].any():
            return []
        if deadlock := self._deadlock(controls):
            return [deadlock.warning(jobs, weights)]
        parts = np.array_split(states, 1 + len(states) // _STATES_AT_ONCE)
        endings = np.concatenate([self.traffic(part, controls(part)).endings for part in parts])
        return rerouting_warnings(spec, jobs, weights[:, None] * endings)

    @torch.no_grad()
    def _deadlock(self, controls: Controls) -> Deadlock | None:
        def rates(states: np.ndarray) -> np.ndarray:
            return self._evaluate(states, controls(states)).rates

        return find_deadlock(
            RandomWalks(self.spec, self.channels(), self._table.is_arrival, rates), self.start
        )

    # What the agent is told.

    def useful_options(self, observations: np.ndarray) -> np.ndarray:
        choices = self.choices
        has_a_job = observations[:, choices.classes] > choices.mask_levels
        is_blocked = self.spec.blocked(observations)[:, choices.classes]
        return (has_a_job & ~is_blocked) | (choices.classes == OUTSIDE)

    def action_masks(self) -> tuple[np.ndarray, np.ndarray]:
        return self.choices.classes.clip(0), self.choices.mask_levels

    def option_blockers(self) -> list[list[int]]:
        pairs = self.spec.blocking_pairs.tolist()
        options = enumerate(self.choices.classes)
        return [[option, full, buffer] for option, own in options for k, full, buffer in pairs if k == own]

    def starting_weights(self) -> np.ndarray:
        """Serve in proportion to the queues. Servers that share classes split their time by the load's plan."""
        options = np.array(self.choices.options)
        weights = np.zeros((len(options), len(self.spec.classes) + 1))
        weights[:, -1] = self.choices.held_logits
        serves = options != NO_ACTIVITY
        if len(self.spec.activities) == len(self.spec.classes):
            weights[serves, self.choices.classes[serves]] = 1.0
            return weights
        load, shares = self.spec.allocation
        # Each option also gets an even part of half of its server's spare time, so that none is ruled out.
        own_options = np.repeat(self.actions.sizes, self.actions.sizes)
        spare = max(1 - load, DOUBLE_ROUNDING) / (2 * own_options)
        weights[:, -1] += np.log(np.where(serves, shares[options], 0.0) + spare)
        return weights
