"""Every error and warning that udrl raises on purpose."""


class UdrlError(Exception):
    """The base of udrl's errors."""


class InputError(UdrlError, ValueError):
    """An argument or a file is wrong. The message names the value and the fix."""


class UnsupportedError(InputError):
    """The method asked for does not apply to this chain, system or policy."""


class CouplingError(UdrlError):
    """Coupled chains did not meet, so no unbiased answer exists within the step limit."""


class UnstableError(CouplingError):
    """The system drifts away: it has no long-run average."""


class UdrlWarning(UserWarning):
    """The answer stands, but deserves less trust than its error bars suggest."""
