"""The policy's part of a tick: compiled where it can be, and otherwise one call of torch for all lanes."""

import copy
from typing import Self

import numpy as np
import torch
from torch.distributions import Normal

from udrl.compiled.dense import DenseMlp
from udrl.compiled.lockstep.choosing import NativePolicy, draw
from udrl.compiled.lockstep.lanes import Lanes, Tick
from udrl.compiled.lockstep.network import Network
from udrl.core.chains.controlled import ControlledChain
from udrl.core.chains.loop import ClosedLoop
from udrl.core.chains.state_action import StateActionChain
from udrl.core.policies.controllers import ConstantController, Controller
from udrl.core.policies.functions import FunctionController
from udrl.core.system import is_certain

#: Neither a network nor a rule: the lanes keep the controls or actions that they were given.
NO_POLICY = NativePolicy(Network.none(), False, 0, np.zeros(0, np.int64))


class Decider:
    """This one leaves the actions to the chain's own sampler."""

    #: None if it runs in Python.
    native: NativePolicy | None = None
    #: Whether it gives controls to draw from, and not the action itself.
    draws = False
    in_python: str | None = None

    def prepare(self, lanes: Lanes) -> None:
        """Fill in what stays the same from tick to tick."""

    def decide(self, tick: Tick, states: np.ndarray) -> None:
        """Fill in the chosen actions, unless it is native."""

    def follow_policy(self) -> None:
        """Catch up with a change to the weights, if it has a copy of them."""

    def private(self) -> Self:
        """A copy for another thread."""
        twin = copy.copy(self)
        if self.native is not None:
            twin.native = self.native._replace(network=self.native.network.private())
        return twin


def decider_for(chain: ControlledChain, has_native_system: bool, compiles: bool) -> Decider:
    """The chain is a `ClosedLoop`, or has a normal law of its actions. Without `compiles` it runs in Python."""
    controller = chain.controller
    if isinstance(chain, StateActionChain):
        gaussian = controller.gaussian if compiles else None
        return _NormalLaw(chain) if gaussian is None else _Network(controller, gaussian[0])
    assert isinstance(chain, ClosedLoop)
    if isinstance(controller, ConstantController):
        return _Constant(chain)
    if not compiles:
        return _Controls(chain)
    if controller.mlp is not None and not controller.mlp.has_masks:
        return _Network(controller, controller.mlp)
    if controller.masked_mlp is not None and has_native_system:
        return _Network(controller, controller.masked_mlp, is_masked=True)
    # Beside a system in Python, a rule that takes batches is not worth compiling.
    is_quick = (
        isinstance(controller, FunctionController) and controller.takes_batches and not has_native_system
    )
    if not is_quick and (rule := controller.compiled_rule()) is not None:
        decider = Decider()
        decider.native = NO_POLICY._replace(address=rule.address, values=rule.values)
        decider.draws = rule.gives_chances
        return decider
    return _Controls(chain)


class _Constant(Decider):
    def __init__(self, chain: ClosedLoop) -> None:
        self._chain = chain
        self.follow_policy()

    def follow_policy(self) -> None:
        chain = self._chain
        with torch.no_grad():
            control, actions = chain.controls(chain.start[None]), chain.system.actions
        self.native = NO_POLICY
        self.draws, self._control = actions.finite and not is_certain(control), control.detach().numpy()
        self._action = actions.likeliest(self._control).ravel() if actions.finite else self._control[0]

    def prepare(self, lanes: Lanes) -> None:
        lanes.chosen[:] = self._action
        if self.draws:
            lanes.controls[:] = self._control.T


class _Network(Decider):
    draws = True

    def __init__(self, controller: Controller, mlp: DenseMlp, is_masked: bool = False) -> None:
        self._controller, self._mlp, self._is_masked = controller, mlp, is_masked
        self.follow_policy()

    def follow_policy(self) -> None:
        self.native = NO_POLICY._replace(network=Network.of(self._mlp), is_masked=self._is_masked)
        gaussian = self._controller.gaussian
        self._spread = np.reshape(0.0 if gaussian is None else gaussian[1], (-1, 1))

    def prepare(self, lanes: Lanes) -> None:
        lanes.controls[lanes.chosen.shape[1] :] = self._spread


class _Controls(Decider):
    def __init__(self, chain: ClosedLoop) -> None:
        self._chain, self.draws = chain, chain.system.actions.finite
        self.in_python = chain.controller.in_python
        self._states = self._controls = np.zeros((0, 0))

    def prepare(self, lanes: Lanes) -> None:
        self._states = np.zeros((0, 0))  # the policy may have changed

    def _controls_at(self, states: np.ndarray) -> np.ndarray:
        """Where most steps change nothing, as on a lattice, the policy is asked only about the lanes that moved."""
        moved = (states != self._states).any(axis=1) if states.shape == self._states.shape else None
        if moved is None or 2 * moved.sum() > len(states):
            self._controls = self._chain.controls(states).numpy()
        elif moved.any():
            self._controls = self._controls.copy()
            self._controls[moved] = self._chain.controls(states[moved]).numpy()
        self._states = states
        return self._controls

    def decide(self, tick: Tick, states: np.ndarray) -> None:
        lanes, count = tick.lanes, tick.lanes.live[0]
        controls = self._controls_at(self._chain.system_states(states[:count]))
        if self.draws:
            lanes.controls[:, :count] = controls.T
            draw(tick.config, lanes, tick.supply)
        else:
            lanes.chosen[:count] = controls


class _NormalLaw(Decider):
    draws = True

    def __init__(self, chain: StateActionChain) -> None:
        self._chain, self.in_python = chain, chain.controller.in_python

    def decide(self, tick: Tick, states: np.ndarray) -> None:
        lanes, count = tick.lanes, tick.lanes.live[0]
        states, leaders = self._chain.system_states(states[:count]), lanes.leaders[:count]
        law = self._chain.law(states)
        assert isinstance(law, Normal)
        lanes.controls[:, :count] = np.hstack([part.reshape(count, -1) for part in (law.loc, law.scale)]).T
        draw(tick.config, lanes, tick.supply)
        equal = np.flatnonzero((states == states[leaders]).all(axis=1))  # torch may round them differently
        lanes.chosen[equal] = lanes.chosen[leaders[equal]]
