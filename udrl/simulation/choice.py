"""Which back end runs a chain."""

import numpy as np

from udrl.core.chains.base import Chain
from udrl.core.vetting.systems import refresh
from udrl.errors import UnsupportedError
from udrl.simulation.backend import Backend
from udrl.simulation.batched import BatchedBackend
from udrl.simulation.compiled import CompiledBackend
from udrl.simulation.table import TableBackend
from udrl.support.validation import one_of

BACKENDS = ("auto", "compiled", "batched")


def open_backend(chain: Chain, name: str, rng: np.random.Generator, allow_table: bool = True) -> Backend:
    refresh(chain)
    if one_of("backend", name, BACKENDS) == "batched":
        return BatchedBackend(chain, rng)
    fits_table = allow_table and chain.moves is not None and chain.moves.fits_table
    # Past two dimensions a table outgrows the processor's cache, so it is only the second choice.
    if fits_table and len(chain.start) <= 2:
        return TableBackend(chain, rng)
    if (form := chain.compiled_form()) is not None:
        return CompiledBackend(chain, rng, form)
    if fits_table:
        return TableBackend(chain, rng)
    if name == "compiled":
        raise UnsupportedError(
            f"{chain!r} cannot be compiled. That takes few enough states for a table, or compiled dynamics "
            'under a constant action, a built-in rule or our agent. Pass backend="auto".'
        )
    return BatchedBackend(chain, rng)
