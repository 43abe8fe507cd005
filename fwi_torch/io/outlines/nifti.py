"""NIfTI label maps, as 3D Slicer and ITK-SNAP save them."""

from __future__ import annotations

import gzip
from io import BytesIO
from pathlib import Path

import nibabel
import numpy as np
from nibabel.spatialimages import HeaderDataError

from fwi_torch.analysis.outline import Outline
from fwi_torch.errors import InputError
from fwi_torch.io.outlines.labels import check_pixels, outlines_by_label
from fwi_torch.io.patient_space import from_voxels

MM_PER_UNIT = {1: 1e3, 3: 1e-3}  # by NIfTI's code for m and µm; ITK takes any other for mm
FARTHEST_DATA = 2**24  # bytes into the file


def read_nifti(path: Path, is_packed: bool) -> dict[int, Outline]:
    """The outlines of a NIfTI-1 or NIfTI-2 file, whatever its name ends with."""
    with gzip.open(path) if is_packed else path.open("rb") as file:
        start = file.read(nibabel.Nifti2Header.sizeof_hdr)
        kinds = (kind for kind in (nibabel.Nifti1Header, nibabel.Nifti2Header) if kind.may_contain_header(start))
        if (kind := next(kinds, None)) is None:
            raise InputError("it is packed with gzip, but holds no NIfTI image; unpack it")
        try:
            # The header is read apart from its extensions, whose lengths nibabel would believe.
            header = kind(start[: kind.sizeof_hdr], check=False)
            shape, offset = header.get_data_shape(), header.get_data_offset()
            check_pixels(shape)
            if not kind.sizeof_hdr <= offset <= FARTHEST_DATA:
                raise InputError("its voxels do not follow its header; save it as one .nii or .nii.gz file")
            if np.prod(shape[3:]) > 1 or len(shape) < 2:
                raise InputError(f"it has shape {shape}; save one image with the labels 1, 2, ..., or a .seg.nrrd")
            file.seek(0)
            content = file.read(offset + int(np.prod(shape)) * header.get_data_dtype().itemsize + 1)
            voxels = header.data_from_fileobj(BytesIO(content))
            affine = header.get_best_affine() if header["sform_code"] or header["qform_code"] else None
        except HeaderDataError as error:
            raise ValueError(error) from error
    if affine is not None:
        affine[:3] *= MM_PER_UNIT.get(int(header["xyzt_units"]) % 8, 1.0)
    return outlines_by_label(*from_voxels(voxels.reshape((*shape, 1)[:3]), affine))
