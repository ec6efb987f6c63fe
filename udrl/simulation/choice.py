"""Which back end runs a chain."""

from collections.abc import Callable
from functools import partial

import numpy as np

from udrl.core.chains.base import Chain
from udrl.core.chains.eventful import EventLoop
from udrl.core.vetting.systems import refresh
from udrl.errors import UnsupportedError
from udrl.simulation.backend import Backend
from udrl.simulation.batched import BatchedBackend
from udrl.simulation.compiled import CompiledBackend
from udrl.simulation.events import BatchedEvents, CompiledEvents, TableEvents
from udrl.simulation.table import TableBackend
from udrl.support.validation import one_of

BACKENDS = ("auto", "compiled", "batched")
_Opener = Callable[..., Backend]


def open_backend(chain: Chain, name: str, rng: np.random.Generator, allow_table: bool = True) -> Backend:
    refresh(chain)
    one_of("backend", name, BACKENDS)
    table, compiled, batched = _openers(chain)
    if name == "batched":
        return batched(chain, rng)
    fits_table = allow_table and chain.moves is not None and chain.moves.fits_table
    # Past two dimensions a table outgrows the processor's cache, so it is only the second choice.
    if fits_table and (len(chain.start) <= 2 or compiled is None):
        return table(chain, rng)
    if compiled is not None:
        return compiled(chain, rng)
    if name == "compiled":
        raise UnsupportedError(
            f"{chain!r} cannot be compiled. That takes few enough states for a table, or compiled dynamics "
            'under a constant action, a built-in rule or our agent. Pass backend="auto".'
        )
    return batched(chain, rng)


def _openers(chain: Chain) -> tuple[_Opener, _Opener | None, _Opener]:
    """The table, the compiled back end if it applies, and the batched one."""
    if isinstance(chain, EventLoop):
        return TableEvents, CompiledEvents if chain.has_compiled_policy else None, BatchedEvents
    form = chain.compiled_form()
    return TableBackend, None if form is None else partial(CompiledBackend, form=form), BatchedBackend
