"""A result in the formats of other tools: MATLAB, NetCDF and NIfTI."""

from __future__ import annotations

import gzip
import os
import zlib
from collections.abc import Iterable
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from fwi_torch.analysis.outline import pixels
from fwi_torch.core.grid import Grid
from fwi_torch.errors import InputError
from fwi_torch.io.atomic import atomic_write
from fwi_torch.io.patient_space import to_voxels
from fwi_torch.io.result_file import QUANTITIES, named_values
from fwi_torch.io.saving import FORMAT_VERSION, save_arrays
from fwi_torch.recording.bmode import BMode
from fwi_torch.stage import Estimate

SUFFIXES = {"nii": ".nii.gz", "nii.gz": ".nii.gz", "nifti": ".nii.gz", "mat": ".mat", "nc": ".nc", "netcdf": ".nc"}
LIBRARIES = {".nii.gz": "nibabel", ".nii": "nibabel", ".nc": "h5netcdf"}
TEXTS = ("warnings", "notes")
# NIfTI holds one image a file.
BESIDE_THE_SPEED = ("attenuation", "confidence", "density", "speed_spread", "bmode", "bmode_1540")
DESCRIPTION = slice(148, 228)  # the bytes of a NIfTI-1 header's `descrip`


def check_exports(names: str | Iterable[str] | None) -> list[str]:
    """The suffixes of the formats that the key `export` names, each once.

    Raises:
        InputError: If a name is unknown, or its library is not installed.
    """
    if names is None:
        return []
    suffixes = []
    for name in names if isinstance(names, Iterable) and not isinstance(names, str) else [names]:
        if (suffix := SUFFIXES.get(str(name).strip().lower().lstrip("."))) is None:
            raise InputError(f"export names {name!r}; give any of nii, mat and nc, as in 'export=[nii,mat]'")
        _check_installed(suffix)
        suffixes.append(suffix)
    return list(dict.fromkeys(suffixes))


def export(estimate: Estimate, path: str | os.PathLike[str], bmode: BMode | None = None) -> None:
    """Write the format that the path's suffix names, atomically. `bmode` serves a result that has no such image."""
    writers = {".mat": _write_mat, ".nc": _write_netcdf, ".nii": _write_nifti, ".nii.gz": _write_nifti}
    if (suffix := next((suffix for suffix in writers if Path(path).name.lower().endswith(suffix)), None)) is None:
        raise InputError(f"{path} must end with .npz, {', '.join(writers)}")
    _check_installed(suffix)
    writers[suffix](_values(estimate, bmode), estimate.grid, Path(path))


def _check_installed(suffix: str) -> None:
    if (library := LIBRARIES.get(suffix)) and find_spec(library) is None:
        raise InputError(f"writing {suffix} needs {library}; run `pip install {library}`")


def _values(estimate: Estimate, bmode: BMode | None) -> dict[str, Any]:
    """Those of a result file. An attenuation that was only assumed must not pass for a map in another tool."""
    values = {**named_values(estimate), **estimate.grid.axes}
    if bmode and "bmode" not in values:
        values |= {"bmode": bmode.decibels, "bmode_x": bmode.x, "bmode_z": bmode.z}
    if not estimate.has_attenuation:
        values["assumed_attenuation"] = float(values.pop("attenuation").mean())
    return {name: value.numpy(force=True) if isinstance(value, Tensor) else value for name, value in values.items()}


def _write_mat(values: dict[str, Any], grid: Grid, path: Path) -> None:
    save_arrays(path, values | {name: np.array(values[name], dtype=object) for name in TEXTS})  # as cell arrays


def _write_netcdf(values: dict[str, Any], grid: Grid, path: Path) -> None:
    import h5netcdf

    del values["gains"]  # NetCDF has no complex numbers
    values = {name: value for name, value in values.items() if not name.startswith("parameter_")}  # they have no axes
    with atomic_write(path) as file, h5netcdf.File(file, "w") as dataset:
        dataset.attrs.update(source="fwi_torch", format_version=FORMAT_VERSION, fit=values.pop("fit"))
        dataset.attrs.update(
            {name: "\n".join(values.pop(name)) for name in TEXTS}, finished=int(values.pop("finished"))
        )
        for name, value in values.items():
            array = np.asarray(value)
            dimensions = _dimensions(name, array.ndim, grid.domain.axis_names)
            for dimension, length in zip(dimensions, array.shape, strict=True):
                if dimension not in dataset.dimensions:
                    dataset.dimensions[dimension] = length
            variable = dataset.create_variable(name, dimensions, data=array)
            variable.attrs.update(zip(("long_name", "units"), QUANTITIES.get(name, ()), strict=False))
            if name in ("z", "bmode_z"):
                variable.attrs["positive"] = "down"


def _dimensions(name: str, ndim: int, axes: tuple[str, ...]) -> tuple[str, ...]:
    """A vector is the coordinate of its own dimension."""
    if ndim < 2:
        return (name,) * ndim
    if name.startswith("bmode"):
        return ("bmode_z", "bmode_x")
    return axes if ndim == len(axes) else (f"{name}_draw", *axes)


def _write_nifti(values: dict[str, Any], grid: Grid, path: Path) -> None:
    """The speed goes to `path`, and each other image beside it, as in result_bmode.nii.gz."""
    cut = path.name.lower().rindex(".nii")
    siblings = {name: path.with_name(f"{path.name[:cut]}_{name}{path.name[cut:]}") for name in BESIDE_THE_SPEED}
    ours = {name for name, sibling in siblings.items() if _description(sibling) == _describe(name)}
    for name, sibling in siblings.items():
        if name in values and name not in ours and sibling.exists():
            raise InputError(f"{sibling} exists and is no exported {name}; move it, or save under another name")
    with ExitStack() as files:  # no file is replaced until all are written
        for name, target in {"speed": path, **siblings}.items():
            if name in values:
                cells = pixels(BMode(values[name], values["bmode_x"], values["bmode_z"])) if "bmode" in name else grid
                content = _nifti_image(name, values[name], cells)
                is_packed = path.suffix.lower() == ".gz"
                files.enter_context(atomic_write(target)).write(
                    gzip.compress(content, mtime=0) if is_packed else content
                )
    for name in ours - values.keys():  # an earlier result's image would pass for this one's
        siblings[name].unlink()


def _nifti_image(name: str, values: np.ndarray, grid: Grid) -> bytes:
    import nibabel

    voxels, affine = to_voxels(values.astype(np.float32), grid)
    image = nibabel.Nifti1Image(voxels, affine)
    # Some viewers read the one transform, and some the other.
    image.set_qform(affine, "scanner")
    image.set_sform(affine, "scanner")
    image.header.set_xyzt_units("mm")
    image.header["descrip"] = _describe(name)
    return image.to_bytes()


def _describe(name: str) -> bytes:
    return "fwi_torch: {} ({})".format(*QUANTITIES[name]).encode()


def _description(path: Path) -> bytes | None:
    """What a NIfTI-1 file says that it holds, or None if it cannot be read."""
    try:
        with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
            header = file.read(DESCRIPTION.stop)
    except (OSError, EOFError, zlib.error):
        return None
    return header[DESCRIPTION].rstrip(b"\0")
