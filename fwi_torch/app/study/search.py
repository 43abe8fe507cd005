"""The scans in a folder, or among the matches of a wildcard."""

from __future__ import annotations

import fnmatch
import glob
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from fwi_torch.app.study.entry import SCANS_NAME, Entry, check_count
from fwi_torch.app.study.files import OWN_FILES, RECORD, RUNS
from fwi_torch.errors import InputError
from fwi_torch.io.containers.opening import container_kind, open_tree

SCAN_SUFFIXES = (".mat", ".npz", ".h5", ".hdf5", ".uff", ".exp")  # a damaged one is reported, and not skipped
OUTLINE_NAMES = {"mask", "polygon", "x", "y", "z", "format_version"}


def find_entries(wanted: Path, others: Mapping[str, str]) -> tuple[list[Entry], dict[str, str]]:
    """The scans in the order of their names, and what each other file is. Folders are searched to any depth.

    `others` are paths that keys name, by what they hold.
    """
    base = next(folder for folder in (wanted, *wanted.parents) if folder.is_dir())
    pattern = str(wanted.relative_to(base))
    matches = [base] if base == wanted else [base / name for name in glob.glob(pattern, root_dir=base, recursive=True)]
    if not matches:
        raise InputError(f"study.path is {wanted}, which does not exist and matches no file; check the path")
    files: set[Path] = set()
    for file in (file for match in matches for file in _files(match, base)):
        files.add(file)
        check_count(len(files))
    entries, skipped = [], {}
    for file in sorted(files, key=_natural_order):
        name = file.relative_to(base).as_posix()
        if kind := _other_kind(file, others):
            skipped[name] = kind
        else:
            entries.append(Entry(name, file))
    return entries, skipped


def _files(match: Path, base: Path) -> Iterator[Path]:
    if any(_is_studys_own(path) for path in (match, *match.parents) if base in path.parents):
        return
    if not match.is_dir():
        yield match
    for folder, folders, names in os.walk(match):
        folders[:] = [name for name in folders if not name.startswith(".") and not _is_studys_own(Path(folder, name))]
        files = (Path(folder, name) for name in names if not name.startswith("."))
        yield from (file for file in files if not _is_studys_own(file))


def _is_studys_own(path: Path) -> bool:
    return path.name in (RUNS, *OWN_FILES) and (path.parent / RECORD).is_file()


def _natural_order(path: Path) -> tuple[list[list[str | int]], Path]:
    """scan2 comes before scan10."""
    runs = (re.split(r"([0-9]+)", part.casefold()) for part in path.parts)
    return [[int(run) if place % 2 else run for place, run in enumerate(own)] for own in runs], path


def _other_kind(path: Path, others: Mapping[str, str]) -> str | None:
    """What a file is, unless it may be a scan."""
    for kind, named in others.items():
        if fnmatch.fnmatch(os.path.realpath(path), glob.escape(os.path.realpath(named)).replace(SCANS_NAME, "*")):
            return kind
    is_named_so = path.suffix.lower() in SCAN_SUFFIXES
    try:
        # Any zip archive, such as a spreadsheet, starts as an .npz file does.
        if not is_named_so and container_kind(path) not in ("mat", "hdf5"):
            return "another kind of file"
        with open_tree(path) as root:
            names = {name.casefold() for name in root.names}
    except InputError:
        return None if is_named_so else "another kind of file"
    if names & {"mask", "polygon"} and names <= OUTLINE_NAMES:
        return "an outline"
    return "maps" if {"speed", "x", "z"} <= names else None
