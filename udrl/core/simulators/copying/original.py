"""The user's environment, packed once, and the private copies that are made from that."""

import io
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from typing import Any

import gymnasium
import numpy as np

from udrl.core.sampling import TORCH_GENERATOR
from udrl.core.simulators.copying.fields import get, put
from udrl.core.simulators.copying.packing import Packer
from udrl.core.simulators.copying.shared import SharedPlace, shared_places
from udrl.core.simulators.copying.streams import borrowed_globals, streams_of
from udrl.core.stacks.layers import layers
from udrl.errors import InputError, UnsupportedError

GetState = Callable[[Any], Any]
SetState = Callable[[Any, Any], Any]

#: What errors tell the user to pass, where the state cannot be found.
OWN_STATE = "udrl.envs.SimulatorEnv(env, get_state=..., set_state=...)"
#: Copies borrow the process's generators and the user's globals, so only one runs at a time.
RUNNING = threading.RLock()
# NumPy's older generators take no larger seed.
_SEEDS_OF_RESET = 1 << 32


class Original:
    """The environment as bytes, together with the globals and class attributes that its code uses.

    Args:
        make: the factory that the environment came from, if there was one.

    Attributes:
        has_handles: whether it holds something that cannot be copied, which all copies then share.
        shared: the globals and class attributes.
        numbers: the whole numbers that are written in its code.
    """

    def __init__(
        self,
        env: gymnasium.Env,
        make: Callable[[], gymnasium.Env] | None,
        get_state: GetState | None,
        set_state: SetState | None,
    ) -> None:
        self.get_state, self.set_state, self._make = get_state, set_state, make
        self.name = type(env.unwrapped).__name__
        for name in ("observation_space", "action_space"):
            if not isinstance(getattr(env, name, None), gymnasium.Space):
                raise InputError(f"{self.name} has no {name}. Set it to one of gymnasium.spaces.")
        self.observation_space, self.action_space = env.observation_space, env.action_space
        #: None in another process.
        self.env: gymnasium.Env | None = env
        self.packer = Packer()
        self.shared: list[SharedPlace] = []
        with RUNNING:
            self._pack(env)

    def _pack(self, env: gymnasium.Env) -> None:
        packer = self.packer
        packer.pack(env)
        self.has_handles = bool(packer.uncopied)
        if self.has_handles and self._make is None and self.get_state is None:
            raise UnsupportedError(
                f"{self.name} cannot be copied, since it holds a {type(packer.uncopied[0]).__name__}. If a step "
                f"changes that, pass {OWN_STATE}. If not, pass a function that makes the environment."
            )
        known, classes = -1, [type(layer) for layer in layers(env)]
        while known < len(packer.kept):  # shared values may bring further code
            known = len(packer.kept)
            self.shared, self.numbers = shared_places(list(packer.kept.values()), classes)
            self.packed = packer.pack((env, [place.value for place in self.shared]))

    def again(self) -> "Original":
        """A new one, from the user's environment and globals as they are now."""
        assert self.env is not None
        return Original(self.env, self._make, self.get_state, self.set_state)

    def __reduce__(self) -> Any:
        if self.has_handles and self._make is not None:
            return _made_again, (self._make, self.get_state, self.set_state)
        return object.__new__, (Original,), vars(self) | {"env": None, "_make": None}


def _made_again(make: Callable[[], gymnasium.Env], *functions: Any) -> Original:
    return Original(make(), make, *functions)


class Copy:
    """A private copy, with its own values of all that copies would share. It is run only within `running`."""

    def __init__(self, original: Original) -> None:
        self.original = original
        self.env, self._own_values = original.packer.unpack(original.packed)
        self._shared_places = [(place.fields, place.key) for place in original.shared]
        self.streams = streams_of([])
        with_masks = (layer for layer in layers(self.env) if callable(getattr(layer, "action_masks", None)))
        self._masks_owner = next(with_masks, None)
        self.has_masks = self._masks_owner is not None
        for layer in layers(self.env):  # each would make an unseeded generator at its first draw
            layer.action_space.seed(0)
            layer.observation_space.seed(0)
        self.env.unwrapped.np_random  # noqa: B018

    @contextmanager
    def running(self, seed: int) -> Iterator[None]:
        """Seeds all of its generators. What it prints is dropped, and what it borrows is put back."""
        original = self.original
        shares_state = original.has_handles and original.env is not None
        with (
            RUNNING,
            TORCH_GENERATOR,
            borrowed_globals(),
            redirect_stdout(io.StringIO()),
            ExitStack() as back,
        ):
            if shares_state and original.get_state and original.set_state:
                back.callback(original.set_state, original.env, original.get_state(original.env))
            self._swap_shared()
            back.callback(self._swap_shared)
            for stream in self.streams:
                stream.seed(seed)
            yield

    def _swap_shared(self) -> None:
        present = [get(fields, key) for fields, key in self._shared_places]
        for (fields, key), value in zip(self._shared_places, self._own_values, strict=True):
            put(fields, key, value)
        self._own_values = present

    def find_generators(self) -> list[Any]:
        """Those that it holds by now. A reset may make some."""
        shared = [get(*place) for place in self._shared_places]
        generators = self.original.packer.generators_in((self.env, shared))
        self.streams = streams_of(generators)
        return generators

    def masks(self) -> np.ndarray:
        """With several choices, `action_masks` may give a list of flags for each."""
        given = self._masks_owner.action_masks()  # type: ignore[union-attr]
        return np.array(given, bool) if np.isscalar(given[0]) else np.concatenate(given).astype(bool)

    def reset(self, seed: int) -> Any:
        """The first observation."""
        return self.env.reset(seed=seed % _SEEDS_OF_RESET)[0]

    def check_methods(self, action: Any) -> None:
        """Raise `InputError` if it follows the interface of the old Gym."""
        advice = "Follow Gymnasium's interface, or wrap it with the package shimmy."
        try:
            first = self.env.reset(seed=0)
        except TypeError as error:
            if "seed" not in str(error):
                raise
            raise InputError(f"{self.original.name}.reset takes no seed. {advice}") from error
        if not (isinstance(first, tuple) and len(first) == 2 and isinstance(first[1], dict)):
            raise InputError(
                f"{self.original.name}.reset returned {first!r}, not (observation, info). {advice}"
            )
        outcome = self.env.step(action())
        if not (isinstance(outcome, tuple) and len(outcome) == 5):
            raise InputError(
                f"{self.original.name}.step returned {outcome!r}, not (observation, reward, terminated, truncated, "
                f"info). {advice}"
            )
