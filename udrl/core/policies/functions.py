"""Plain functions as controllers."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from udrl.compiled.lockstep.choosing import SUM_TOLERANCE
from udrl.compiled.user.native import Declined, StaleFormError
from udrl.compiled.user.rules import CompiledRule
from udrl.core.actions import Actions
from udrl.core.policies.controllers import Controller
from udrl.core.stacks.settings import DISCOVERY
from udrl.errors import InputError
from udrl.support.validation import unmasked


class FunctionController(Controller):
    """A plain function from NumPy observations, a batch or a single one, to actions or probabilities.

    If it takes both, its answer to a single observation is the policy. It then gets batches, which is far
    quicker, for only as long as they bring the same answers.
    """

    _may_take_batches = True

    def __init__(self, function: Callable[[np.ndarray], Any], actions: Actions, example: np.ndarray) -> None:
        self.function, self.actions = function, actions
        # No other axis has this length, so only a batched function answers with it.
        batch = np.repeat(example, example.shape[1] + actions.width + 1, axis=0)
        self.takes_batches = self._may_take_batches and _attempt(self._answer, batch) is not None
        self._takes_rows = not self.takes_batches or _attempt(self._by_row, example) is not None
        self._rows_checked, self._low, self._high = 0, example[0], example[0]
        self._example, self._is_compiled = example, False
        self._refusal = None if self._takes_rows else "the policy takes only batches"

    @property
    def foreign_code(self) -> Any:
        return self.function

    @property
    def in_python(self) -> str:
        return self._refusal or "the policy takes batches, like the system"

    def compiled_rule(self) -> CompiledRule | None:
        if self._refusal is not None:
            return None
        answer = self._answer(self._example[0].copy())
        gives_chances = answer.size == self.actions.width and self._may_be_chances(answer)
        try:
            rule = CompiledRule.of(self.function, self._example[0], answer.size, gives_chances)
        except Declined as error:
            self._refusal = f"numba does not take the policy: {error}"
            return None
        self._is_compiled = True
        return rule

    def check(self, observations: np.ndarray) -> None:
        """A rule that has been compiled must do what Python does. Where Python fails, only Python can show why."""
        if not self._is_compiled or (rule := self.compiled_rule()) is None:
            return
        plain = _attempt(self._by_row, observations)
        compiled = _attempt(partial(self._by_rule, rule), observations)
        if plain is None or compiled is None or not _close(compiled, plain):
            self.give_up_compiling()
            raise StaleFormError

    def give_up_compiling(self) -> None:
        self._refusal = "the compiled policy did not do what Python does"

    def __call__(self, observations: np.ndarray) -> torch.Tensor:
        if self.takes_batches and not self._takes_rows:
            return torch.from_numpy(self._by_batch(observations))
        if self.takes_batches and len(observations) > 1:
            controls = _attempt(self._by_batch, observations)
            if controls is not None and self._agrees_by_row(observations, controls):
                return torch.from_numpy(controls)
            self.takes_batches = False
        return torch.from_numpy(self._by_row(observations))

    def _agrees_by_row(self, observations: np.ndarray, controls: np.ndarray) -> bool:
        count = len(observations)
        low = np.minimum(self._low, observations.min(axis=0))
        high = np.maximum(self._high, observations.max(axis=0))
        is_further_out = (low < self._low).any() or (high > self._high).any()
        wanted = max(DISCOVERY.compared_rows - self._rows_checked, DISCOVERY.probes * is_further_out)
        if wanted <= 0:
            return True
        extremes = np.concatenate([observations.argmin(axis=0), observations.argmax(axis=0)])[:wanted]
        rows = np.union1d(extremes, np.linspace(0, count - 1, min(count, wanted)).astype(int))
        self._rows_checked, self._low, self._high = self._rows_checked + len(rows), low, high
        return _close(self._by_row(observations[rows]), controls[rows])

    def _by_rule(self, rule: CompiledRule, observations: np.ndarray) -> np.ndarray:
        answers = rule.answers(observations)
        if rule.gives_chances:
            return self._controls(answers, observations)
        return self.actions.controls(self.actions.checked(answers, len(answers)))

    def _by_batch(self, observations: np.ndarray) -> np.ndarray:
        output = self._answer(observations.copy())
        if len(observations) == 1 and output.shape == (self.actions.width,):  # it was squeezed
            output = output[None]
        return self._controls(output, observations)

    def _by_row(self, observations: np.ndarray) -> np.ndarray:
        output = np.array([self._answer(row) for row in observations.copy()])
        return self._controls(output[:, 0] if output.shape[1:-1] == (1,) else output, observations)

    def _answer(self, observations: np.ndarray) -> np.ndarray:
        """A copy, since a function may fill the same array every time."""
        output = without_recurrent_state(self.function(observations))
        return np.array(output.detach().numpy() if isinstance(output, torch.Tensor) else unmasked(output))

    def _may_be_chances(self, output: np.ndarray) -> bool:
        """Whole numbers may too, as in [1, 0], unless an action has just as many."""
        kinds = "f" if self.actions.width == len(self.actions.sizes) else "biuf"
        return self.actions.finite and output.dtype.kind in kinds

    def _controls(self, output: np.ndarray, observations: np.ndarray) -> np.ndarray:
        count, actions = len(observations), self.actions
        if not (output.shape == (count, actions.width) and self._may_be_chances(output)):
            return actions.controls(actions.checked(output, count))
        sums = np.add.reduceat(output.astype(np.float64), actions.offsets[:-1], axis=1)
        valid = (output >= 0).all(axis=1) & (abs(sums - 1) < SUM_TOLERANCE).all(axis=1)
        if not valid.all():
            raise InputError(
                f"The policy gives {output[~valid][0]} at {observations[~valid][0]}. A function must return "
                "actions, or probabilities that sum to 1. For logits, use a torch module."
            )
        return output / np.repeat(sums, actions.sizes, axis=1)


def without_recurrent_state(answer: Any) -> Any:
    """SB3's `predict` answers with (action, None)."""
    is_pair = isinstance(answer, tuple) and len(answer) == 2 and answer[1] is None
    return answer[0] if is_pair else answer


def _close(one: np.ndarray, other: np.ndarray) -> bool:
    return np.allclose(one, other, DISCOVERY.rounding, DISCOVERY.rounding)


def _attempt(call: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray | None:
    """One answer per row, or None. A real fault shows again when the function is called in the other way."""
    try:
        output = call(rows)
    except Exception:
        return None
    return output if output.shape[:1] == (len(rows),) else None
