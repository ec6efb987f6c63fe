"""The exact advantages of a policy, on a system whose states fit into a table.

The table holds every action's outcomes in every state. An unbounded system is cut as `udrl.exact` cuts it.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from udrl.agents.settings import TRAINERS
from udrl.core.chains.base import evaluate
from udrl.core.chains.loop import ClosedLoop
from udrl.core.vetting.calls import vet
from udrl.errors import UnsupportedError
from udrl.solvers.cut import BRIEF_SEARCH, EVERYTHING, Cut, long_run
from udrl.solvers.graph import closed_classes, sparse_rows
from udrl.solvers.linear.equations import Equations
from udrl.solvers.listing import SystemLister, unlisted
from udrl.solvers.region import Limits
from udrl.support.tolerances import SINGLE_ROUNDING


class Evaluation(NamedTuple):
    cost: float
    states: np.ndarray
    law: np.ndarray
    #: [states, actions]: what an action costs in the long run beyond the policy's own choice. inf if forbidden.
    advantages: np.ndarray
    #: Whether the states are all that any policy can reach.
    is_whole: bool


class ActionTable:
    """Raises `UnsupportedError` if the system lists no moves, or passes the limits."""

    def __init__(self, chain: ClosedLoop, limits: Limits) -> None:
        self._chain, lister = chain, SystemLister(chain.system)
        vet(chain, differentiated=True)
        self._cut = cut = Cut(lister, limits)
        cut.look_further(EVERYTHING if cut.declared_states <= limits.states else BRIEF_SEARCH)
        self._model = cut.model()
        vet(chain, unlisted(self._model.states, chain.start))
        self._latest: Evaluation | None = None

    @property
    def size(self) -> tuple[int, int]:
        """Its states and its transitions."""
        return self._model.process.size, self._model.process.moves.nnz

    def evaluate(self) -> Evaluation:
        """The policy as it is now. Raises `UnstableError` or `UnsupportedError` if it spreads beyond any cut."""
        while True:
            model, process = self._model, self._model.process
            mixing, moves, classes = self._mixed()
            costs = mixing @ process.costs
            likely = self._latest.law if self._latest and self._latest.states is model.states else None
            equations = Equations(moves, classes, model.states, likely=likely)
            law = equations.rough_law(likely if len(model.leavers) == 0 else None)
            mass, _ = long_run(model, moves, classes, law)
            if not self._cut.widen(model, mass, costs):
                break
            self._model = self._cut.model()
        if warning := self._cut.warning(model, mass, costs):
            raise UnsupportedError(warning)
        values = equations.poisson(costs, SINGLE_ROUNDING)
        changes, _ = values.residuals(process.moves, process.costs, process.owners, equations.groups)
        advantages = np.full((process.size, len(self._chain.system.actions.every)), np.inf)
        advantages[process.owners, model.actions] = changes - (mixing @ changes)[process.owners]
        self._latest = Evaluation(
            float(values.gains[0]), model.states, law, advantages, len(model.leavers) == 0
        )
        return self._latest

    def _mixed(self) -> tuple[csr_array, csr_array, np.ndarray]:
        """The chance of each of the process's rows in its state, the chain that results, and its classes."""
        chain, model, process = self._chain, self._model, self._model.process
        chances = evaluate(
            chain, lambda states: chain.system.actions.chances(chain.controls(states)).numpy(), model.states
        )
        own = chances[process.owners, model.actions] + TRAINERS.least_chance
        for least in (SINGLE_ROUNDING, 0) if process.moves.nnz > TRAINERS.many_transitions else (0,):
            rows = np.flatnonzero(own > least)
            owners = process.owners[rows]
            shares = own[rows] / np.bincount(owners, own[rows])[owners]
            mixing = sparse_rows(owners, rows, shares, (process.size, len(own)))
            moves = mixing @ process.moves
            moves.sort_indices()
            if (classes := closed_classes(moves)).max() == 0 and len(np.unique(owners)) == process.size:
                return mixing, moves, classes
        raise UnsupportedError("The system can end up in several closed classes of states.")
