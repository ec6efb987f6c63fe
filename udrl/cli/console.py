"""The terminal: advice in the command's own terms, in any encoding, and the signals that ask it to stop."""

import io
import re
import signal
import sys
import threading
from typing import Any, Self

#: The library's arguments that have a flag of the same name.
_ARGUMENTS = (
    "arrival|backend|budget|cycle|date_order|decimal|departure|effort|empty_rows|encoding|end|episode|estimator|every|"
    "kind|lags|longest_stay|max_steps|method|missing|replications|rtol|sheet|start|stay|stay_unit|time|z"
)
#: Quoted text, a list, a tuple, a dictionary, or a word or number without the full stop that may follow it.
_VALUE = r""""[^"]*"|'[^']*'|\[[^\]]*\]|\([^)]*\)|\{[^}]*\}|[-\w]*(?:\.\d+)?"""
_ARGUMENT = re.compile(rf"(?<![-\w])({_ARGUMENTS})=({_VALUE})")
_ANGLE_PAIR = re.compile(r"\bangles=\[\('([^']*)', '([^']*)'\)\]")
_PHRASES = {
    " to Transitions.from_events": "",
    "max_steps": "--max-steps",
    "ive a start ": "ive a --start ",
    "raise replications": "raise --replications",
    "in place of replications": "in place of --replications",
    "agent.imitate(rule)": "--imitate",
    "udrl.exact does not": "udrl evaluate --exact does not",
}
_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


class StopSignals:
    """Within it, SIGTERM and a closed terminal interrupt as Ctrl-C does. A signal that was ignored stays so."""

    def __init__(self) -> None:
        #: The first one that came.
        self.received: int | None = None
        #: While this is False, they are only noted.
        self.interrupts = True
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():  # no other may set a handler
            heeded = [each for each in _STOP_SIGNALS if signal.getsignal(each) not in (signal.SIG_IGN, None)]
            self._handlers = {each: signal.signal(each, self._receive) for each in heeded}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)

    def _receive(self, number: int, _: object) -> None:
        self.received = self.received or number
        if self.interrupts:
            raise KeyboardInterrupt


def prepare_streams() -> None:
    """A redirected Windows console cannot encode every name. It then gets an escape, not a crash."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def with_flags(message: object) -> str:
    """The library names its arguments, and the command has a flag for each."""
    text = _ARGUMENT.sub(_flag, str(message))
    text = _ANGLE_PAIR.sub(r"--angle \1,\2", text)
    for phrase, replacement in _PHRASES.items():
        text = text.replace(phrase, replacement)
    return text


def flag_hint(messages: list[str]) -> str:
    """For messages that have to stay as they are, as those of a saved report do."""
    flags = {match[0]: _flag(match) for message in messages for match in _ARGUMENT.finditer(message)}
    pairs = "; ".join(f"{argument} is {flag}" for argument, flag in flags.items())
    return pairs and f"In this command, {pairs}."


def _flag(match: re.Match[str]) -> str:
    """As in --lags 2 for lags=2, --time a,b for time=['a', 'b'], and --missing x=1,x=2 for missing={'x': [1, 2]}."""
    value = "none" if match[2] == "[]" else re.sub(r"""["'\[\]{}]""", "", match[2].strip("()"))
    key, colon, items = value.rpartition(": ")
    value = ",".join(f"{key}={item}" if colon else item for item in items.split(", "))
    return f"--{match[1].replace('_', '-')} {repr(value) if ' ' in value else value}".rstrip()


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {with_flags(message)}", file=sys.stderr)
