"""Which back end runs a chain. The lockstep engine runs any, and the others are taken where they are quicker."""

from collections.abc import Callable
from functools import partial

import numpy as np

from udrl.compiled.states import distinct
from udrl.core.abilities import HasNativeForm
from udrl.core.chains.base import Chain, short_walks
from udrl.core.chains.controlled import ControlledChain
from udrl.core.chains.eventful import EventLoop
from udrl.core.vetting.systems import refresh
from udrl.errors import UnsupportedError
from udrl.simulation.backend import Backend
from udrl.simulation.compiled import CompiledBackend
from udrl.simulation.events import BatchedEvents, CompiledEvents, TableEvents
from udrl.simulation.lockstep.backend import open_lockstep
from udrl.simulation.lockstep.engine import Engine
from udrl.simulation.settings import SIMULATION
from udrl.simulation.table import TableBackend
from udrl.support.validation import one_of

BACKENDS = ("auto", "compiled", "lockstep", "batched")

Opener = Callable[[np.random.Generator], Backend]


def open_backend(chain: Chain, name: str, rng: np.random.Generator, allow_table: bool = True) -> Backend:
    return backend_opener(chain, name, allow_table)(rng)


def backend_opener(chain: Chain, name: str, allow_table: bool = True) -> Opener:
    """Chooses once. Each back end that it opens has the chain's parameters as they are then."""
    refresh(chain)
    one_of("backend", name, BACKENDS)
    fits_table = allow_table and chain.moves is not None and chain.moves.fits_table
    has_small_table = fits_table and len(chain.start) <= SIMULATION.cached_table_dimensions
    if isinstance(chain, EventLoop):
        return _event_opener(chain, name, has_small_table if chain.has_compiled_policy else fits_table)
    if name in ("lockstep", "batched"):
        return partial(open_lockstep, chain, compiles=name == "lockstep")
    if (form := chain.compiled_form()) is not None and not has_small_table:
        return partial(CompiledBackend, chain, form=form)
    if fits_table and _is_worth_filling(chain):
        return partial(TableBackend, chain)
    if name == "compiled" and not (engine := Engine(chain, compiles=True)).is_native:
        raise _not_compiled(chain, engine.in_python)
    return partial(open_lockstep, chain)


def _event_opener(chain: EventLoop, name: str, prefers_table: bool) -> Opener:
    if name == "lockstep":
        raise UnsupportedError('A queueing network is run from event to event. Pass backend="auto".')
    if name == "batched":
        return partial(BatchedEvents, chain)
    if prefers_table:
        return partial(TableEvents, chain)
    if chain.has_compiled_policy:
        return partial(CompiledEvents, chain)
    if name == "compiled":
        raise _not_compiled(
            chain, "it has too many states for a table, and neither a built-in rule nor our agent"
        )
    return partial(BatchedEvents, chain)


def _not_compiled(chain: Chain, reason: str | None) -> UnsupportedError:
    return UnsupportedError(f'{chain!r} cannot be compiled, since {reason}. Pass backend="auto".')


def _is_worth_filling(chain: Chain) -> bool:
    """A table takes every move from each of its states. That is a waste only beside a compiled step."""
    assert chain.moves is not None
    system = chain.system if isinstance(chain, ControlledChain) else None
    if not isinstance(system, HasNativeForm) or system.native() is None:
        return True
    walks, steps = SIMULATION.trial_walks
    affordable_states = SIMULATION.affordable_moves / chain.moves.count
    if walks * steps <= affordable_states:
        return True
    visited, _ = distinct(short_walks(chain, walks, steps))
    return len(visited) <= affordable_states
