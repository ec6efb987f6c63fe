"""The chains and systems that pay each column of some figures."""

import copy
from collections.abc import Callable
from functools import partial

import numpy as np

from udrl.core.abilities import PaysOtherCosts
from udrl.core.chains.base import Chain, as_chain
from udrl.core.chains.controlled import ControlledChain
from udrl.core.chains.eventful import EventLoop
from udrl.core.chains.loop import ClosedLoop
from udrl.core.metrics.figures import OWN_COST, OWN_DURATION, Figures, Function
from udrl.core.metrics.functions import RowFunction
from udrl.core.metrics.recosted import Priced, measured
from udrl.core.system import System

StateFunction = Callable[[np.ndarray], np.ndarray]


def is_timed(chain: Chain) -> bool:
    chain = as_chain(chain)
    return isinstance(chain, ControlledChain) and chain.system.timed_by is not None


def pays_itself(chain: Chain) -> bool:
    """Whether it runs on a whole system of its own, which can be simulated and has compiled code to be tried."""
    return isinstance(chain, ControlledChain) and isinstance(chain.system, PaysOtherCosts)


def on_system(chain: ControlledChain, system: System) -> ControlledChain:
    """The same policy, on a system that moves as the chain's own does."""
    kind = ClosedLoop if isinstance(chain, EventLoop) else type(chain)
    return kind(system, chain.controller, chain.wrt)


def with_function(chain: Chain, f: StateFunction) -> Chain:
    """A copy whose f is this function, which has no gradient of its own."""
    other = copy.copy(chain)
    vars(other).update(f=f, draw_f=partial(_undrawn, f), f_depends_on_parameters=False)
    return other


def _undrawn(f: StateFunction, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return f(states)


class Columns:
    """It keeps the systems that it has made, since trying and compiling a function takes a second or so."""

    def __init__(self, figures: Figures) -> None:
        self.figures = figures
        # By the system's id, since a user's own class need not be hashable. The entry keeps the system alive.
        self._systems: dict[int, dict[int, System]] = {}

    def systems(self, system: System) -> dict[int, System]:
        """By column. A system without a duration has none in that column, which is then 1."""
        if id(system) not in self._systems:
            functions: dict[int, tuple[Function, str]] = dict(self.figures.functions)
            if system.timed_by is not None:
                functions = {OWN_DURATION: (system.timed_by, "the duration")} | functions
            others = {column: measured(system, *function) for column, function in functions.items()}
            self._systems[id(system)] = {OWN_COST: system} | others
        return self._systems[id(system)]

    def chains(self, chain: Chain) -> dict[int, Chain]:
        """Likewise, the chains that move as this one does, and have each column as their f."""
        if isinstance(chain, ControlledChain):
            systems = self.systems(chain.system)
            return {
                column: chain if column == OWN_COST else on_system(chain, system)
                for column, system in systems.items()
            }
        return {OWN_COST: chain} | {
            column: with_function(chain, RowFunction(*function, chain.start[None]))
            for column, function in self.figures.functions.items()
        }

    def priced(self, system: System, weights: np.ndarray) -> System:
        """The system that pays the columns by these weights. A constant changes no choice, so it is left out."""
        systems = self.systems(system)
        return Priced(list(systems.values()), weights[list(systems)].tolist())
