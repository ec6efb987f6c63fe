"""Puts a chain's policy and system together, and runs the engine's loops over them."""

import copy
from collections.abc import Callable
from typing import Any, NoReturn, Self

import numpy as np
import torch
from torch.distributions import Normal

from udrl.compiled.kernels import Loosening
from udrl.compiled.lockstep.choosing import decide
from udrl.compiled.lockstep.lanes import CHOOSING, Lanes, Tick, TickConfig
from udrl.compiled.lockstep.loops import NATIVE_LOOPS, NativeParts, loops
from udrl.compiled.lockstep.moving import NativeSystem, StepLoops, move
from udrl.compiled.lockstep.reflection import UNIFORMS_TO_REFLECT, Reflection
from udrl.compiled.lockstep.riders import UNIFORMS_TO_SPAWN
from udrl.compiled.user.native import StaleFormError
from udrl.core.abilities import HasNativeForm, HasNoise
from udrl.core.chains.base import Chain
from udrl.core.chains.controlled import ControlledChain
from udrl.core.chains.loop import ClosedLoop
from udrl.core.chains.state_action import StateActionChain
from udrl.core.policies.functions import FunctionController
from udrl.core.system import check_paid
from udrl.errors import UnstableError
from udrl.simulation.lockstep.deciders import NO_POLICY, Decider, decider_for
from udrl.simulation.lockstep.movers import ChainMover, Mover, NoiseMover, SystemMover, chosen_actions
from udrl.simulation.lockstep.pools import Pools
from udrl.simulation.settings import SIMULATION

_UNIFORMS_TO_LOOSEN = 2
# Rows of the controls are padded to an odd number of cache lines, or they would all compete for the same few.
_CACHE_LINE = 8  # numbers

_EMPTY, _NO_LOOPS = np.zeros((0, 0)), StepLoops(np.zeros(0, np.int64), np.zeros((0, 0), np.int64))
_NO_SYSTEM = NativeSystem(_NO_LOOPS, _EMPTY, np.zeros(0), np.zeros(0), _EMPTY, _EMPTY, Reflection.none())


class Engine:
    """Without `compiles`, every tick is made in Python."""

    def __init__(self, chain: Chain, compiles: bool) -> None:
        self.chain, self._compiles = chain, compiles
        self.decider, self.mover = _parts(chain, compiles)
        #: Whether its loops run with no Python at all.
        self.is_native = self.decider.native is not None and self.mover.native is not None
        #: Of the lanes' states.
        self.dtype = chain.start.dtype if self.mover.native is None else np.dtype(np.float64)
        self._actions = chain.system.actions if type(self.mover) is not ChainMover else None  # type: ignore
        self._set_natives()

    @property
    def in_python(self) -> str | None:
        """What runs in Python, and why."""
        if not self._compiles:
            return 'backend="batched" asks for it'
        return "; ".join(filter(None, [self.mover.in_python, self.decider.in_python])) or None

    def follow_policy(self) -> None:
        self.decider.follow_policy()
        self._set_natives()

    def private(self) -> Self:
        """A copy for another thread."""
        twin = copy.copy(self)
        twin.decider = self.decider.private()
        twin._set_natives()
        return twin

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        """Addresses mean nothing in another process."""
        return Engine, (self.chain, self._compiles)

    def new_tick(self, capacity: int, loosening: Loosening, for_riders: bool = False) -> Tick:
        """Empty lanes. Riders hold only the system's state, and act first."""
        chain, actions, native = self.chain, self._actions, self.mover.native
        size = len(chain.start) if actions is None else len(chain.system.start)  # type: ignore[attr-defined]
        acts_last = actions is not None and isinstance(chain, StateActionChain) and not for_riders
        offsets = np.zeros(1, np.int64) if actions is None else actions.offsets.astype(np.int64)
        plans = chain.controller.plans if isinstance(chain, ControlledChain) else 1
        config = TickConfig(size, offsets, self.decider.draws, acts_last, plans, *map(float, loosening))
        choices, controls = 0, 0
        if actions is not None:
            choices = len(actions.sizes) or actions.width
            controls = actions.width if actions.finite else 2 * actions.width
        padded = (capacity // (2 * _CACHE_LINE) + 1) * 2 * _CACHE_LINE + _CACHE_LINE
        chosen = taken = answers = np.zeros((capacity, choices))
        if native is not None and (native.combinations.size or plans > 1 or native.bounds.size):
            taken = np.zeros((capacity, max(native.combinations.shape[1], choices)))
        if self.decider.draws and self._natives.policy.address:
            answers = np.empty((capacity, controls))
        leaders, tags, marks, noise_rows = np.zeros((4, capacity), np.int64)
        lanes = Lanes(
            live=np.zeros(1, np.int64),
            stage=np.zeros(1, np.int64),
            leaders=leaders,
            tags=tags,
            marks=marks,
            costs=np.zeros(capacity),
            controls=np.empty((controls if self.decider.draws else 0, padded)),
            answers=answers,
            chosen=chosen,
            actions=taken,
            noise_rows=noise_rows,
            scratch=np.empty((3, padded)),
        )
        self.decider.prepare(lanes)
        states, following = np.empty((2, capacity, size if for_riders else len(chain.start)), self.dtype)
        return Tick(config, lanes, states, following, None)  # type: ignore[arg-type]

    @torch.no_grad()
    def run(
        self, loop: str, tick: Tick, books: Any, pools: Pools, pays: bool, check: Callable[[], None]
    ) -> None:
        """Run "advance" or "ride" for as long as one supply of random numbers lasts. `check` may stop it."""
        config, lanes = tick.config, tick.lanes
        uniforms = len(config.offsets) - 1 if config.draws else 0
        uniforms += _UNIFORMS_TO_LOOSEN + UNIFORMS_TO_REFLECT + UNIFORMS_TO_SPAWN
        normals = lanes.chosen.shape[1] * (config.draws and len(config.offsets) == 1) * 2
        per_lane = np.array([uniforms, normals, 2 * self.mover.shares_noise])
        is_moved_natively = self.mover.native is not None
        supply = pools.supply(int(lanes.live[0]), per_lane, self.mover.new_noise, is_moved_natively)
        tick = tick._replace(supply=supply)
        check()
        if self.is_native:
            self._natively(tick, getattr(NATIVE_LOOPS, loop), self._natives, tick, books)
        else:
            with self.mover.running(pools.rng):
                getattr(_PYTHON_LOOPS, loop)(_PythonParts(self, pools, pays, check), tick, books)
        _check_runaway(tick)

    def decide(self, tick: Tick, states: np.ndarray) -> None:
        if self.decider.native is None:
            self.decider.decide(tick, states)
            return
        if self.mover.native is None:
            chain: Any = self.chain
            states = chain.system.observe(chain.system_states(states[: tick.lanes.live[0]], copy=False))
            states = states.astype(np.float64, "C")
        self._natively(tick, decide, *self._natives, tick.config, tick.lanes, states, tick.supply)

    def move(self, tick: Tick, pools: Pools, pays: bool) -> None:
        if self.mover.native is None:
            if getattr(self.chain, "simulator", None) is None:  # they bound their states themselves
                _check_runaway(tick)
            self.mover.move(tick, pools, pays)
        else:
            self._natively(tick, move, self.mover.native, *tick)

    def _set_natives(self) -> None:
        policy, system = self.decider.native or NO_POLICY, self.mover.native or _NO_SYSTEM
        self._natives = NativeParts(policy, system)

    def _natively(self, tick: Tick, kernel: Callable[..., None], *arguments: Any) -> None:
        try:
            kernel(*arguments)
        except Exception as error:
            failure = error
        else:
            return
        self._explain(failure, tick)

    def _explain(self, failure: Exception, tick: Tick) -> NoReturn:
        """Do in Python what failed when compiled. A bug then shows with an ordinary traceback."""
        chain, lanes, count = self.chain, tick.lanes, tick.lanes.live[0]
        assert isinstance(chain, ControlledChain)
        _check_runaway(tick)
        states, system, controller = chain.system_states(tick.states[:count]), chain.system, chain.controller
        is_policy = lanes.stage[0] == CHOOSING
        if is_policy:
            controller(system.observe(states))
        else:
            assert isinstance(system, HasNativeForm)
            actions = chosen_actions(chain, tick)
            costs = system.replay(states, actions, tick.supply.noise[lanes.noise_rows[:count]])
            check_paid(chain.system, states, actions, costs)
        if is_policy and isinstance(controller, FunctionController):
            controller.give_up_compiling()
        elif isinstance(system, HasNativeForm):
            system.give_up_compiling()
        raise StaleFormError from failure


class _PythonParts:
    """What a loop that runs in Python has in place of `NativeParts`."""

    def __init__(self, engine: Engine, pools: Pools, pays: bool, check: Callable[[], None]) -> None:
        self._engine, self._pools, self._pays, self._check = engine, pools, pays, check

    def decide(self, tick: Tick, states: np.ndarray) -> None:
        self._engine.decide(tick, states)

    def move(self, tick: Tick) -> None:
        self._check()
        self._engine.move(tick, self._pools, self._pays)


_PYTHON_LOOPS = loops(_PythonParts.decide, _PythonParts.move)


def _parts(chain: Chain, compiles: bool) -> tuple[Decider, Mover]:
    if not isinstance(chain, ControlledChain):
        return Decider(), ChainMover(chain)
    system, is_closed = chain.system, isinstance(chain, ClosedLoop)
    if not isinstance(system, HasNoise):
        if is_closed:
            return decider_for(chain, False, compiles), SystemMover(chain)
        return Decider(), ChainMover(chain)
    if isinstance(chain, StateActionChain):
        with torch.no_grad():
            if not isinstance(chain.law(system.start[None]), Normal):
                return Decider(), ChainMover(chain)
    native = system.native() if compiles and isinstance(system, HasNativeForm) else None
    decider = decider_for(chain, native is not None, compiles)
    # The kernels clip a drawn action, and know no other way of finishing it.
    return decider, NoiseMover(chain, native if is_closed or decider.native is not None else None)


def _check_runaway(tick: Tick) -> None:
    states = tick.states[: tick.lanes.live[0]]
    if states.dtype.kind == "f" and not abs(states).max(initial=0) < SIMULATION.runaway:
        raise UnstableError(
            f"A chain reached {states[~(abs(states) < SIMULATION.runaway).all(axis=1)][0]}: it is unstable and drifts "
            "away, so it has no long-run average. Change the policy or the model."
        )
