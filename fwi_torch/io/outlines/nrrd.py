"""NRRD label maps, and 3D Slicer's .seg.nrrd, whose segments may overlap in layers and be cropped."""

from __future__ import annotations

import bz2
import gzip
import re
from io import BytesIO
from pathlib import Path
from typing import Any

import nrrd
import numpy as np

from fwi_torch.analysis.outline import Outline
from fwi_torch.errors import InputError
from fwi_torch.io.outlines.labels import MOST_LABELS, check_count, check_pixels, outlines_by_label
from fwi_torch.io.patient_space import from_voxels

UNPACKERS: dict[str, Any] = {"gzip": gzip.open, "gz": gzip.open, "bzip2": bz2.open, "bz2": bz2.open}
MOST_BYTES_PER_VOXEL = 8
ELSEWHERE = ("data file", "datafile", "line skip", "lineskip", "byte skip", "byteskip")
# The signs that turn each space into right, anterior and superior. ITK reads any other as the last.
TO_RAS = {"ras": (1, 1, 1), "las": (-1, 1, 1), "lps": (-1, -1, 1)}
MM_PER_UNIT = {"": 1.0, "mm": 1.0, "cm": 10.0, "m": 1e3, "um": 1e-3}


def read_nrrd(path: Path) -> dict[int, Outline]:
    """The outlines of a file that holds its header and its voxels."""
    try:
        voxels, header = _read(path)
    except (nrrd.NRRDError, StopIteration) as error:
        raise ValueError(error) from error
    directions = header.get("space directions", [])
    is_layered = voxels.ndim == 4 or (len(directions) > 0 and _is_no_direction(directions[0]))
    layers = voxels if is_layered else voxels[None]
    if layers.ndim not in (3, 4) or any(map(_is_no_direction, directions[is_layered:])):
        raise InputError(f"it has shape {voxels.shape}; save a label map with two or three axes, or a .seg.nrrd")
    layers, affine = layers.reshape((*layers.shape, 1)[:4]), _affine(header, directions[is_layered:])
    if not (segments := _segments(header, len(layers))):
        if len(layers) > 1:
            raise InputError(f"it has {len(layers)} layers and no segments; save one label map, or a .seg.nrrd")
        return outlines_by_label(*from_voxels(layers[0], affine))

    if "Fractional" in header.get("Segmentation_SourceRepresentation", ""):
        raise InputError("it is a fractional label map; save the segmentation as a binary label map")
    masks = {label: layers[layer] == value for label, (layer, value) in segments.items()}
    drawn = {label: mask for label, mask in masks.items() if mask.any()}
    check_count(len(drawn))
    _check_not_cropped_from_a_picture(header, affine)
    return {label: Outline(*from_voxels(mask, affine)) for label, mask in drawn.items()}


def _read(path: Path) -> tuple[np.ndarray, dict[str, Any]]:
    with path.open("rb") as file:
        header = nrrd.read_header(file)
        if any(header.get(field) for field in ELSEWHERE):
            raise InputError("its voxels do not follow its header; save it as one .nrrd file")
        check_pixels(list(header["sizes"]))
        if (unpack := UNPACKERS.get(header["encoding"])) is None:
            return nrrd.read_data(header, BytesIO(file.read())), header
        # pynrrd would unpack all that the file holds, however little its header announces.
        content = unpack(file).read(MOST_BYTES_PER_VOXEL * int(header["sizes"].prod()) + 1)
        return nrrd.read_data({**header, "encoding": "raw"}, BytesIO(content)), header


def _is_no_direction(direction: np.ndarray | None) -> bool:
    return direction is None or bool(np.isnan(direction).all())


def _affine(header: dict[str, Any], directions: Any) -> np.ndarray | None:
    if not len(directions) or "space origin" not in header:
        return None
    edges, origin, affine = np.array(directions).T, header["space origin"], np.eye(4)
    affine[: len(edges), : len(directions)], affine[: len(origin), 3] = edges, origin
    space = header.get("space", "").lower()
    initials = "".join(word[:1] for word in space.split("-")) if "-" in space else space
    unit = (header.get("space units") or [""])[0].lower()
    if unit not in MM_PER_UNIT:
        raise InputError(f"its space units are {unit!r}; save it in mm")
    affine[:3] *= MM_PER_UNIT[unit] * np.array(TO_RAS.get(initials, TO_RAS["lps"]))[:, None]
    return affine


def _segments(header: dict[str, Any], layers: int) -> dict[int, tuple[int, int]]:
    """Each segment's layer and value, by label. Segments that share a value are labelled by their place in the list."""
    matches = (re.fullmatch(r"Segment(\d+)_\w+", field) for field in header)
    places = sorted({int(match[1]) for match in matches if match})
    if len(places) > MOST_LABELS:
        check_count(len(places))
    # Before Slicer 4.11 each segment had a layer of its own, and neither field.
    found = [
        (int(header.get(f"Segment{n}_Layer", n if layers > 1 else 0)), int(header.get(f"Segment{n}_LabelValue", 1)))
        for n in places
    ]
    values = [value for _, value in found]
    labels = values if len(set(values)) == len(values) else [place + 1 for place in places]
    return dict(zip(labels, found, strict=True))


def _check_not_cropped_from_a_picture(header: dict[str, Any], affine: np.ndarray | None) -> None:
    """A picture has no position, and a part of it does not say how large the whole was."""
    offset = np.array(header.get("Segmentation_ReferenceImageExtentOffset", "0 0 0").split(), float)
    if affine is not None and offset.any() and np.abs((affine @ [*-offset, 1])[:2]).max() < 1e-4:
        raise InputError(
            "it is cropped from a picture that has no position; save it without 'Crop to minimum extent', "
            "or draw on the image that export=nii writes"
        )
