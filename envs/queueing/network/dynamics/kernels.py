"""The compiled evaluation of a network's table of events.

`_evaluate` is the only code that turns a state and a policy's probabilities into rates and a cost. The event loops
call it through `fill`, and everything else through `evaluate`. Torch differentiates it by reading the table backwards.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from udrl.compiled.blocking import fill_blocked
from udrl.compiled.jit import inline, kernel
from udrl.envs.queueing.network.dynamics.layout import IMPLIED
from udrl.envs.queueing.network.dynamics.pools import MOST_ASSIGNMENTS, Pools, search
from udrl.envs.queueing.network.dynamics.single_servers import SingleServers, fill_busy, fill_slopes
from udrl.envs.queueing.network.dynamics.softmax import Softmax, choose
from udrl.envs.queueing.network.spec import UNLIMITED
from udrl.errors import UnsupportedError

#: The functions in other files that the kernels call. numba's cache must notice a change to them.
PARTS = (choose, fill_blocked, fill_busy, search)


class Tables(NamedTuple):
    """The first five are those of the `EventTable`."""

    terms: np.ndarray
    prices: np.ndarray
    gap_phases: np.ndarray
    queues: np.ndarray
    queue_cells: np.ndarray
    blockers: np.ndarray
    holding_costs: np.ndarray
    longest_queues: np.ndarray  # per class: the jobs beyond which abandonment speeds up no more
    sources: int
    channels: int


class CompiledNetwork(NamedTuple):
    """One of `singles` and `pools` is None. numba compiles only the code for the other."""

    softmax: Softmax
    tables: Tables
    singles: SingleServers | None
    pools: Pools | None

    @property
    def assignment_scratch(self) -> int:
        return sum(each.scratch_size for each in (self.singles, self.pools) if each is not None)

    @property
    def scratch_size(self) -> int:
        """For `fill`: the options' probabilities, the sources' amounts, the available jobs, and the assignment's."""
        options, classes = len(self.softmax.option_classes), len(self.tables.holding_costs)
        return options + self.tables.sources + classes + self.assignment_scratch


@inline
def _gate(term: Any, state: np.ndarray) -> bool:
    """Whether the term counts in this state."""
    return (state[term.gate] >= term.buffer) == term.when_full


@inline
def _value(term: Any, state: np.ndarray, amounts: np.ndarray) -> float:
    value = term.coefficient * amounts[term.source]
    return value if term.buffer == UNLIMITED else value * _gate(term, state)


@inline
def _abandoning_share(tables: Tables, queue: Any, state: np.ndarray) -> float:
    jobs, longest = state[queue.job_class], tables.longest_queues[queue.job_class]
    return longest / jobs if jobs > longest else 1.0


@inline
def _evaluate(
    tables: Tables,
    singles: SingleServers | None,
    pools: Pools | None,
    state: np.ndarray,
    shares: np.ndarray,
    amounts: np.ndarray,
    scratch: np.ndarray,
    rates: np.ndarray,
) -> float:
    """Fill in the sources' amounts and the channels' rates. Returns the cost, or NaN for too many assignments."""
    classes = len(tables.holding_costs)
    available, scratch = scratch[:classes], scratch[classes:]  # the jobs that a server may work on
    cost = 0.0
    for k in range(classes):
        available[k] = state[k]
        cost += tables.holding_costs[k] * state[k]
    fill_blocked(tables.blockers, state, available, 0.0)
    if singles is not None:
        fill_busy(singles, available, shares, scratch, amounts)
    if pools is not None:  # noqa: SIM102 (numba drops the branch only if this is tested alone)
        if not search(pools, state, available, shares, scratch, amounts, scratch[:0]):
            return np.nan

    for gap in tables.gap_phases:
        amounts[gap.source] = gap.coordinate == IMPLIED or state[gap.coordinate] == gap.phase
    for queue in tables.queues:
        amounts[queue.source] = state[queue.coordinate]
        for later in range(queue.first_later, queue.end_later):
            amounts[queue.source] -= state[later]
    for link in tables.queue_cells:
        amounts[link.queue] -= amounts[link.cell]
    for queue in tables.queues:
        waiting = max(amounts[queue.source], 0.0)  # it can be below 0 by rounding
        amounts[queue.source] = waiting * _abandoning_share(tables, queue, state)

    for channel in range(len(rates)):
        rates[channel] = _value(tables.terms[channel], state, amounts)
    for further in range(len(rates), len(tables.terms)):
        term = tables.terms[np.uintp(further)]
        rates[term.channel] += _value(term, state, amounts)
    for term in tables.prices:
        cost += _value(term, state, amounts)
    return cost


@inline
def fill(
    network: CompiledNetwork, state: np.ndarray, logits: np.ndarray, scratch: np.ndarray, rates: np.ndarray
) -> float:
    """The network as `CompiledRates` asks for it."""
    softmax, tables, singles, pools = network
    options, end = len(logits), len(logits) + tables.sources
    shares, amounts = scratch[:options], scratch[options:end]
    choose(softmax, state, logits, shares)
    cost = _evaluate(tables, singles, pools, state, shares, amounts, scratch[end:], rates)
    return cost + 0.0 * shares[0]  # NaN if the policy gave that


class Evaluation(NamedTuple):
    """A batch of states, and what goes on in them."""

    states: np.ndarray
    shares: np.ndarray  # [batch, options]: their probabilities
    amounts: np.ndarray  # [batch, sources]
    rates: np.ndarray  # [batch, channels], per step
    costs: np.ndarray


@partial(kernel, parts=PARTS)
def _evaluate_all(network: CompiledNetwork, evaluation: Evaluation, scratch: np.ndarray) -> None:
    _, tables, singles, pools = network
    states, shares, amounts, rates, costs = evaluation
    for i in range(len(states)):
        costs[i] = _evaluate(tables, singles, pools, states[i], shares[i], amounts[i], scratch, rates[i])


@inline
def _add_slopes(
    term: Any, weight: float, amounts: np.ndarray, slopes: np.ndarray, parameter_slopes: np.ndarray
) -> None:
    slopes[term.source] += weight * term.coefficient
    parameter_slopes[term.parameter] += weight * term.factor * amounts[term.source]


@partial(kernel, parts=PARTS)
def _differentiate_all(
    tables: Tables,
    singles: SingleServers | None,
    pools: Pools | None,
    inputs: Any,
    weights: Any,
    outputs: Any,
    scratch: np.ndarray,
) -> None:
    """The steps of `_evaluate` in reverse, for the gradient of a weighted sum of the rates and the costs."""
    states, shares, amounts = inputs
    rate_weights, cost_weights = weights
    share_slopes, parameter_slopes = outputs
    classes, end = len(tables.holding_costs), tables.sources + len(tables.holding_costs)
    available, slopes, scratch = scratch[:classes], scratch[classes:end], scratch[end:]
    for i in range(len(states)):
        state = states[i]
        for source in range(len(slopes)):
            slopes[source] = 0.0
        for term in tables.terms:
            if _gate(term, state):
                _add_slopes(term, rate_weights[i, term.channel], amounts[i], slopes, parameter_slopes)
        for term in tables.prices:
            if _gate(term, state):
                _add_slopes(term, cost_weights[i], amounts[i], slopes, parameter_slopes)
        for queue in tables.queues:
            slopes[queue.source] *= _abandoning_share(tables, queue, state)
        for link in tables.queue_cells:
            slopes[link.cell] -= slopes[link.queue]
        for k in range(classes):
            available[k] = state[k]
        fill_blocked(tables.blockers, state, available, 0.0)
        if singles is not None:
            fill_slopes(singles, available, shares[i], scratch, slopes, share_slopes[i])
        if pools is not None:
            search(pools, state, available, shares[i], scratch, slopes, share_slopes[i])


def evaluate(network: CompiledNetwork, states: np.ndarray, shares: np.ndarray) -> Evaluation:
    """Each option is taken with its probability in `shares`."""
    tables, count = network.tables, len(states)
    evaluation = Evaluation(
        # These are copied, since a backward pass may come after the caller has changed them.
        states=np.array(states, np.int64, order="C"),
        shares=np.array(shares, float, order="C"),
        amounts=np.empty((count, tables.sources)),
        rates=np.empty((count, tables.channels)),
        costs=np.empty(count),
    )
    _evaluate_all(network, evaluation, np.empty(len(tables.holding_costs) + network.assignment_scratch))
    for row in np.isnan(evaluation.costs).nonzero()[0]:
        if np.isfinite(shares[row]).all():
            raise UnsupportedError(
                f"With the jobs {states[row, : len(tables.holding_costs)]} the policy's random choices can assign "
                f"the servers in more than {MOST_ASSIGNMENTS:,} ways, too many to average over. Merge like servers "
                "into a pool with count, or give a function that returns the likeliest action."
            )
    return evaluation


class RatesAndCosts(torch.autograd.Function):
    """`evaluate`, differentiable in the shares and in the parameters that the network's tables were made for."""

    @staticmethod
    def forward(
        context: Any,
        network: CompiledNetwork,
        states: np.ndarray,
        shares: torch.Tensor,
        parameters: torch.Tensor,
    ) -> tuple[torch.Tensor, torch.Tensor]:
        *inputs, rates, costs = evaluate(network, states, shares.detach().numpy())
        context.saved = network, tuple(inputs), shares.shape, parameters.shape
        return torch.from_numpy(rates), torch.from_numpy(costs)

    @staticmethod
    def backward(context: Any, *weights: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        network, inputs, *shapes = context.saved
        _, tables, singles, pools = network
        arrays = tuple(np.require(each.detach().numpy(), float, ["C", "W"]) for each in weights)
        slopes = tuple(np.zeros(shape) for shape in shapes)
        scratch = np.empty(len(tables.holding_costs) + tables.sources + network.assignment_scratch)
        _differentiate_all(tables, singles, pools, inputs, arrays, slopes, scratch)
        return None, None, *map(torch.from_numpy, slopes)
