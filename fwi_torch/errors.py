"""The errors and the warning that the package raises on purpose."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

LAYER = "use GaussNewtonLayer to differentiate through an inversion, or call detach() first"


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


class MachineWarning(FwiWarning):
    """It concerns the machine, such as a GPU that cannot be used, and casts no doubt on the result."""


@contextmanager
def caught_warnings() -> Iterator[list[str]]:
    """Collect the package's warnings in a list, each once, in place of showing them. Any others still show."""
    messages: list[str] = []
    show_other = warnings.showwarning

    def collect(message: Warning | str, category: type[Warning], *details: Any, **more: Any) -> None:
        if not issubclass(category, FwiWarning):
            show_other(message, category, *details, **more)
        elif (line := " ".join(str(message).split())) not in messages:
            messages.append(line)

    with warnings.catch_warnings():
        warnings.simplefilter("always", FwiWarning)
        warnings.showwarning = collect
        yield messages
