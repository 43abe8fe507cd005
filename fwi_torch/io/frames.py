"""Several frames of one file, read one at a time."""

from __future__ import annotations

import os
import weakref
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, overload

from fwi_torch.core.measurement import Measurement
from fwi_torch.io.assembly import assemble
from fwi_torch.io.containers.opening import container_kind, open_tree, reporting_damage
from fwi_torch.io.loading import Source, read_tree, read_unchecked
from fwi_torch.io.options import Options
from fwi_torch.io.recording_setup import measure, survey
from fwi_torch.io.scan import Scan, check_frame


def load_frames(path: Source, options: Mapping[str, Any] | None = None) -> Frames:
    """Open a cine loop as a sequence of measurements, each of which is read only when it is asked for.

    Args:
        path: The file or the arrays, as for `load`.
        options: As for `load`, but `frame` may be a list, and is "all" by default.

    Raises:
        InputError: The file or a key is wrong, or a frame is not in the file.
    """
    return Frames(
        Path(path).expanduser() if isinstance(path, str | os.PathLike) else path, *Options.parse_frames(options)
    )


class Frames(Sequence[Measurement]):
    """The file stays open while this lives, so that a container which cannot be read in part is unpacked once.

    Attributes:
        numbers: Which of the file's frames these are, counted from 0.
    """

    def __init__(self, path: Source, options: Options, numbers: list[int] | None) -> None:
        self._path, self._options = path, options
        weakref.finalize(self, (opened := ExitStack()).close)
        self._root = opened.enter_context(open_tree(path)) if isinstance(path, Path) and container_kind(path) else None
        first = self._read(numbers[0] if numbers else 0)
        count = first.frame_count if isinstance(first, Scan) else 1
        self.numbers: Sequence[int] = numbers or range(count)
        check_frame(max(numbers or [0]), count)

    def __len__(self) -> int:
        return len(self.numbers)

    @overload
    def __getitem__(self, index: int) -> Measurement: ...

    @overload
    def __getitem__(self, index: slice) -> list[Measurement]: ...

    def __getitem__(self, index: int | slice) -> Measurement | list[Measurement]:
        if isinstance(index, slice):
            return [self[place] for place in range(len(self))[index]]
        content, keys = self._read(self.numbers[index]), self._options
        return measure(survey(assemble(content), keys), keys) if isinstance(content, Scan) else content

    def _read(self, frame: int) -> Measurement | Scan:
        if not isinstance(self._path, Path):
            return read_unchecked(self._path, replace(self._options, frame=frame))
        if self._root is None:  # a table of text, which holds one frame
            return read_unchecked(self._path, self._options)
        with reporting_damage(self._path):
            return read_tree(self._root, self._path, replace(self._options, frame=frame))
