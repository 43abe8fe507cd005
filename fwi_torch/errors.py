"""The errors and the warning that the package raises on purpose."""


class FwiError(Exception):
    """Base of every error whose message is written for the user."""


class InputError(FwiError, ValueError):
    """A file, an argument or a setting is wrong. The message names the field and the remedy."""


class ConvergenceError(FwiError, RuntimeError):
    """A Krylov solve missed its tolerance."""


class RankError(FwiError, RuntimeError):
    """An exchange between ranks failed or timed out."""


class PriorError(FwiError, RuntimeError):
    """A prior returned something unusable.

    `result` holds the last good iterate when the error ended an inversion.
    """

    result: object | None = None


class FwiWarning(UserWarning):
    """The run goes on, but the user should know."""
