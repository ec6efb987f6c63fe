"""A method is an immutable object that holds its options, tunes them, and runs replications.

An option is None until the caller gives it or `tuned` fills it in.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from udrl.core.chains.base import Chain, as_state
from udrl.errors import InputError, UnsupportedError
from udrl.estimators.driver.accumulator import Accumulator
from udrl.estimators.driver.pilot_result import PilotResult, Plan
from udrl.estimators.settings import RUN
from udrl.simulation.backend import BUFFER_SIZE, Backend, StateFunction
from udrl.support.autograd import count_entries
from udrl.support.validation import whole_number

#: The gradient estimators by name. `udrl.estimators.methods` fills it.
METHODS: dict[str, type["Method"]] = {}
#: The usual length of a replication after its burn-in, in blocks.
BLOCKS = 4
# The batch size at which a batch's recorded states may fill one buffer.
_CHAINS_PER_BUFFER = 512
_MOST_RECORDED_NUMBERS = 1 << 28

_Class = TypeVar("_Class", bound=type["Method"])


def named(*names: str) -> Callable[[_Class], _Class]:
    """Offer a method to `udrl.gradient` and the command under these names."""

    def register(method: _Class) -> _Class:
        METHODS.update(dict.fromkeys(names, method))
        return method

    return register


def option(check: Callable[[str, Any], Any] = whole_number, default: Any = None) -> Any:
    """A field that callers may set. `check(name, value)` returns the value, or raises `InputError`."""
    return field(default=default, metadata={"check": lambda chain, name, value: check(name, value)})


def state_option() -> Any:
    return field(default=None, metadata={"check": as_state})


@dataclass(frozen=True, kw_only=True, eq=False)
class Method(ABC):
    #: Why it is biased, or None.
    bias: ClassVar[str | None] = None
    #: Whether it estimates a gradient.
    differentiates: ClassVar[bool] = True
    #: Whether its replications run coupled pairs.
    runs_pairs: ClassVar[bool] = True
    #: Whether all its pairs can start with their clocks in step, if the state has one.
    keeps_phase: ClassVar[bool] = False
    #: The fields that its result shows.
    shows: ClassVar[tuple[str, ...]] = ()
    #: What its result calls it, if not by the name that it was asked for.
    reported_as: ClassVar[str | None] = None

    start: np.ndarray = state_option()
    max_steps: int = option()
    #: Steps of burn-in.
    k: int = option(partial(whole_number, minimum=0))
    #: Steps in which the chain forgets where it was. Work is planned in such blocks.
    block_length: int = 1

    @property
    def name(self) -> str:
        """What a result calls it."""
        return self.reported_as or next(name for name, kind in METHODS.items() if kind is type(self))

    @classmethod
    def options(cls) -> dict[str, Callable[[Chain, str, Any], Any]]:
        """The check of each option, by its name."""
        return {each.name: each.metadata["check"] for each in fields(cls) if "check" in each.metadata}

    @classmethod
    def given(cls, chain: Chain, label: str, **options: Any) -> Self:
        """The method with a caller's options, which may be None. Errors call it `label`."""
        checks, checked = cls.options(), {}
        for name, value in options.items():
            if value is not None and name not in checks:
                raise InputError(f"{name}={value!r} does not apply to method={label!r}. Leave it out.")
            if value is not None:
                checked[name] = checks[name](chain, name, value)
        return cls(**checked)

    @classmethod  # noqa: B027
    def check(cls, chain: Chain) -> None:
        """Raise `UnsupportedError`, with the reason, if it does not apply to this chain."""

    def function(self, chain: Chain) -> StateFunction:
        """The function whose long-run average is in question."""
        return chain.f

    # Tuning, in the order in which the tuner calls for it.

    def own_pilot(self, backend: Backend, start: np.ndarray) -> PilotResult | None:
        """In place of the usual pilot's, for a method that can do with less."""
        return None

    def extend_pilot(self, backend: Backend, pilot: PilotResult) -> PilotResult:
        """The pilot's result, with whatever else this method needs the pilot to measure."""
        return pilot

    def fits_critic(self, backend: Backend, pilot: PilotResult) -> bool:
        """Whether it needs a long sample of states in the pilot."""
        return False

    def informed(self, chain: Chain, states: np.ndarray) -> Self:
        """The method with what it keeps of these states: the pilot's, and in training each update's."""
        return self

    def competitors(self, chain: Chain) -> tuple["Method", ...]:
        """The methods that may take its place, if a trial shows one to be clearly better."""
        return ()

    def tuned(self, backend: Backend, pilot: PilotResult, plan: Plan) -> Self:
        """The method with every option set. A subclass fills in its own, before or after these."""
        # A block is lengthened for the back end's sake only while the budget holds enough of them.
        shortest = int(min(backend.shortest_block, plan.work * backend.pace / RUN.few_replications))
        method = self.filled(start=pilot.typical, max_steps=pilot.max_steps, k=self.burn_in(pilot))
        return replace(method, block_length=max(pilot.block_length, shortest))

    def carried_over(self, tuned: Self) -> Self:
        """The method with what its next tuning may reuse from this one."""
        return self

    def summand(self, chain: Chain) -> tuple[StateFunction, int]:
        """The function that the back end is to sum, and how many steps apart it may do so if that is costly."""
        return self.function(chain), 1

    def refined(self, backend: Backend, plan: Plan) -> Self:
        """The method after any trial of it. The back end is ready to run it."""
        return self

    def filled(self, **values: Any) -> Self:
        """A copy with these values for the options that are not set yet."""
        return replace(self, **{name: value for name, value in values.items() if getattr(self, name) is None})

    def burn_in(self, pilot: PilotResult) -> int:
        """A typical start is soon forgotten. The caller's own may be far out."""
        return pilot.block_length if self.start is None else max(pilot.block_length, pilot.horizon)

    # Running.

    @abstractmethod
    def replicate(self, accumulator: Accumulator, groups: np.ndarray) -> None:
        """Run one replication for each entry of `groups`, and add it to that row of `accumulator.sums`."""

    def run(self, backend: Backend, sizes: np.ndarray, split_forks: bool = False) -> Accumulator:
        """Run this many replications for each group, in batches of even size."""
        accumulator = Accumulator(backend, len(sizes), self.output_size(backend.chain), split_forks)
        total, ends = int(sizes.sum()), sizes.cumsum()
        size = math.ceil(total / math.ceil(total / self.batch_size(backend)))
        for first in range(0, total, size):
            numbers = np.arange(first, min(first + size, total))
            self.replicate(accumulator, np.searchsorted(ends, numbers, side="right"))
        return accumulator

    def output_size(self, chain: Chain) -> int:
        return count_entries(chain.parameters())

    def planned_steps(self) -> int:
        """Roughly how long a replication is. It decides only how the work is cut into units and batches."""
        return self.k + BLOCKS * self.block_length

    def recorded_states(self, backend: Backend) -> int:
        """How many states one replication holds at a time."""
        return 1

    def batch_size(self, backend: Backend) -> int:
        """How many replications run together."""
        width = backend.encode(self.start[None]).shape[1]
        room = BUFFER_SIZE * backend.batch_size // _CHAINS_PER_BUFFER
        numbers = self.recorded_states(backend) * width
        if numbers > _MOST_RECORDED_NUMBERS:
            raise UnsupportedError(
                f"This method would keep {self.recorded_states(backend):,} states of each replication, which is "
                'too many. Use method="auto".'
            )
        wanted = backend.batch_size
        if backend.fewest_chains == 1:  # chains run one at a time, so a batch only spreads the cost of Python
            wanted = max(wanted, RUN.steps_per_batch // self.planned_steps())
        return max(1, min(wanted, room // numbers))

    def settings(self) -> dict[str, Any]:
        """What a result shows of it."""
        return {name: getattr(self, name) for name in self.shows} | {"critic": False}
