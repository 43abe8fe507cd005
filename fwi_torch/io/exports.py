"""A result in the formats of other tools: MATLAB, NetCDF and NIfTI."""

from __future__ import annotations

from collections.abc import Iterable
from importlib.util import find_spec

from fwi_torch.errors import InputError

SUFFIXES = {"nii": ".nii.gz", "nii.gz": ".nii.gz", "nifti": ".nii.gz", "mat": ".mat", "nc": ".nc", "netcdf": ".nc"}
LIBRARIES = {".nii.gz": "nibabel", ".nii": "nibabel", ".nc": "h5netcdf"}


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


def _check_installed(suffix: str) -> None:
    if (library := LIBRARIES.get(suffix)) and find_spec(library) is None:
        raise InputError(f"writing {suffix} needs {library}; run `pip install {library}`")
