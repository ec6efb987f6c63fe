"""Unbiased long-run averages and their gradients, for systems that never stop.

Importing udrl registers the `udrl/*` environments. The public names are listed in `__init__.pyi`, and
each loads on first use, since torch and numba are slow to import.
"""

import gymnasium
import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, _public = lazy_loader.attach_stub(__name__, __file__)
# `from udrl import *` leaves the subpackages out, since many projects have `envs` and `agents` of their own.
__all__ = [name for name in _public if name not in ("agents", "envs", "errors", "learned")]

for _name in ("NModel", "Ehrenfest", "Ising", "Network", "CrissCross", "Reentrant"):
    if f"udrl/{_name}-v0" in gymnasium.registry:  # udrl is being reloaded
        continue
    gymnasium.register(
        f"udrl/{_name}-v0",
        entry_point=f"udrl.envs:{_name}Env",
        vector_entry_point=f"udrl.envs.vector:{_name}VectorEnv",
        # The tasks never end. The limit is there so that evaluators return; no estimate depends on it.
        max_episode_steps=1000,
    )
