"""The outlines in a file, by label. The file's content tells its kind. `docs/outlines.md` describes each."""

from __future__ import annotations

import os
from pathlib import Path

from fwi_torch.analysis.outline import Outline
from fwi_torch.errors import InputError
from fwi_torch.io.containers.opening import DAMAGE, container_kind, open_tree
from fwi_torch.io.medium_file import read_grid
from fwi_torch.io.outlines.labels import are_labels, check_pixels, outlines_by_label
from fwi_torch.io.outlines.points import read_points

KINDS = "a NIfTI or NRRD label map, a PNG mask, a table of points x and z, or an .npz, .mat or HDF5 file with `mask`"
LONGEST_SIGNATURE = 348


def load_outlines(path: str | os.PathLike[str]) -> dict[int, Outline]:
    """Read a label map, a mask or a table of polygons, and return the outlines by label, in rising order.

    Raises:
        InputError: If the file is of no known kind, is damaged, or holds no outline.
    """
    path = Path(path).expanduser()
    is_container = container_kind(path) is not None
    try:
        outlines = _read_container(path) if is_container else _read_drawing(path)
    except InputError as error:
        if str(path) in str(error):
            raise
        raise InputError(f"{path} gives no outline: {error}") from error
    except DAMAGE as error:
        cause = " ".join(str(error).split())[:160]
        raise InputError(f"{path} is cut off or damaged ({cause}); copy or export it again") from error
    return dict(sorted(outlines.items()))


def _read_container(path: Path) -> dict[int, Outline]:
    with open_tree(path) as root:
        if "polygon" in root and "mask" not in root:
            return {1: Outline.polygon(root.variable("polygon").real())}
        check_pixels(root.variable("mask").shape)
        mask = root.variable("mask").real()
        grid = read_grid(root, mask.ndim) if "x" in root or "z" in root else None
    if not are_labels(mask) or mask.max() < 1:
        return {1: Outline(mask, grid)}
    return outlines_by_label(mask, grid)


def _read_drawing(path: Path) -> dict[int, Outline]:
    """The formats' libraries load only when a file needs them."""
    with path.open("rb") as file:
        start = file.read(LONGEST_SIGNATURE)
    if start.startswith(b"\x89PNG"):
        from fwi_torch.io.outlines.png import read_png

        return read_png(path)
    if start.startswith(b"NRRD"):
        from fwi_torch.io.outlines.nrrd import read_nrrd

        return read_nrrd(path)
    if (is_packed := start.startswith(b"\x1f\x8b")) or start[344:] in (b"n+1\0", b"ni1\0") or start[4:8] == b"n+2\0":
        from fwi_torch.io.outlines.nifti import read_nifti

        return read_nifti(path, is_packed)
    is_picture = start.startswith((b"\xff\xd8\xff", b"II*\0", b"MM\0*", b"GIF8", b"BM"))
    if is_picture or (outlines := read_points(path)) is None:
        raise InputError(f"it is of no known kind; give {KINDS}")
    return outlines
