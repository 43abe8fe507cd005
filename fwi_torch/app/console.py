"""What a command says on the terminal: one line for each warning, and one for the error that ends it."""

from __future__ import annotations

import os
import sys
import time
import warnings
from collections.abc import Callable
from types import TracebackType
from typing import Any

from tqdm import tqdm

from fwi_torch.errors import FwiError, FwiWarning, MachineWarning
from fwi_torch.io.atomic import is_disk_full

INTERRUPTED = 130  # the shell's code for Ctrl-C
BAR = "{desc} {percentage:3.0f}% |{bar:24}| {remaining} left{postfix}"


class Console:
    """A context in which expected errors end the process with one line. Only rank 0 reports anything else.

    Setting the environment variable HYDRA_FULL_ERROR=1 brings the tracebacks back, and so does `exits=False`.
    """

    def __init__(self, exits: bool = True) -> None:
        self._exits = exits
        self.warnings: list[str] = []
        self._start = time.perf_counter()
        self._rank = os.environ.get("RANK", "0")
        self._filters = warnings.catch_warnings()
        self._show_other = warnings.showwarning

    def __enter__(self) -> Console:
        self._filters.__enter__()
        warnings.simplefilter("always", FwiWarning)
        warnings.showwarning = self._show_warning
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self._filters.__exit__(kind, error, traceback)
        if not self._exits or os.environ.get("HYDRA_FULL_ERROR") == "1":
            return
        if isinstance(error, KeyboardInterrupt):
            self.say("interrupted", error=True)
            raise SystemExit(INTERRUPTED)
        is_full = type(error).__name__ == "OutOfMemoryError" or "can't allocate memory" in str(error)  # PyTorch's two
        if isinstance(error, FwiError | OSError | MemoryError) or (error and is_full):
            # Every rank speaks, because torchrun may end the others before they do.
            origin = "" if self._rank == "0" else f" on rank {self._rank}"
            sys.stderr.write(f"error{origin}: {one_line(error)}\n")  # in one piece, or the ranks' lines mix
            raise SystemExit(1)

    @property
    def seconds(self) -> float:
        """Since the command started."""
        return time.perf_counter() - self._start

    def say(self, line: str, *, error: bool = False) -> None:
        if self._rank == "0":
            stream = sys.stderr if error else sys.stdout
            encoding = stream.encoding or "utf-8"  # a file's name may hold what the terminal cannot show
            tqdm.write(line.encode(encoding, "backslashreplace").decode(encoding), file=stream)

    def warn(self, message: str) -> None:
        """Print a warning, unless it has been printed before, and keep it for `metrics.json`."""
        if (line := " ".join(message.split())) not in self.warnings:
            self.warnings.append(line)
            self.say(f"warning: {line}", error=True)

    def progress(self, task: str) -> Progress:
        return Progress(task, shown=self._rank == "0")

    def _show_warning(self, message: Warning | str, category: type[Warning], *details: Any, **more: Any) -> None:
        if issubclass(category, MachineWarning):
            self.say(f"warning: {message}", error=True)
        elif issubclass(category, FwiWarning):
            self.warn(str(message))
        else:
            self._show_other(message, category, *details, **more)


class Progress:
    """A bar with the time left. It appears with the first report, so that a refusal stays one line."""

    def __init__(self, task: str, shown: bool) -> None:
        self._task, self._shown = task, shown
        self._bar: tqdm | None = None

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def reach(self, share: float, note: str | None = None) -> None:
        """Move to `share` of the work, from 0 to 1."""
        if not self._shown:
            return
        if self._bar is None:
            # Starting from `share` keeps the time left right in a resumed run.
            self._bar = tqdm(desc=self._task, total=1.0, initial=share, postfix=note, bar_format=BAR, miniters=0)
        if note is not None:
            self._bar.set_postfix_str(note, refresh=False)
        self._bar.update(min(share, 1.0) - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


class QuietConsole(Console):
    """That of one run among many. It keeps its warnings, prints nothing, and hands its progress on."""

    def __init__(self, on_progress: Callable[[float], None]) -> None:
        super().__init__(exits=False)
        self._on_progress = on_progress

    def say(self, line: str, *, error: bool = False) -> None:
        """The caller reports the outcome."""

    def progress(self, task: str) -> Progress:
        return _HandedOn(task, self._on_progress)


class _HandedOn(Progress):
    def __init__(self, task: str, on_progress: Callable[[float], None]) -> None:
        super().__init__(task, shown=False)
        self._on_progress = on_progress

    def reach(self, share: float, note: str | None = None) -> None:
        self._on_progress(share)


def one_line(error: BaseException) -> str:
    """The message of an error, after its kind if it was not raised for the user."""
    if isinstance(error, OSError) and error.filename and error.strerror:
        remedy = "; make room, and go on with resume= where there is a checkpoint" if is_disk_full(error) else ""
        return f"{error.filename}: {error.strerror}{remedy}"
    kind = "" if isinstance(error, FwiError | OSError) else type(error).__name__
    return ": ".join(filter(None, [kind, " ".join(str(error).split())])) or type(error).__name__
