"""The settings of an inversion."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields

import yaml

from fwi_torch.core.config_folder import config_folder
from fwi_torch.core.tensors import as_number, hold_numbers
from fwi_torch.errors import InputError
from fwi_torch.priors.tv import TotalVariation

FITS = ("auto", "waveform", "tomography")
MAY_BE_ZERO = ("tv_weight", "reference_weight", "max_modes", "detail_modes", "region_attempts")


@dataclass(frozen=True)
class Method:
    """The defaults are `method=default`; docs/method.md explains each key."""

    highest_frequency: float | None = None
    continuation: bool = True
    balance: bool = True
    steps: int = 2
    jacobian_refresh: int = 1
    noise: float | None = None
    speed_range: tuple[float, float] | None = None

    complex_unknown: bool = False
    speckle: bool = True
    region_attempts: int = 3
    reference_weight: float = 0.0

    tv_weight: float = 1.0
    tv_threshold: float = 3.0
    tv_lateral: float = 0.3
    tv_edge: float | None = 1.5
    admm_iterations: int = 150
    relaxation: float = 1.6

    max_modes: int = 6000
    detail_modes: int = 20000
    cg_iterations: int | None = None
    cells_per_wavelength: float = 10.0
    points_per_wavelength: float = 5.0
    krylov_tolerance: float = 3e-3
    krylov_iterations: int = 2000

    fit: str = "auto"
    tomography_steps: int = 16
    density: bool = True
    fit_background: bool = True
    lag_continuation: bool | None = None
    bmode_guide: bool = True

    def __post_init__(self) -> None:
        hold_numbers(self, *(field.name for field in fields(self)))
        if isinstance(self.speed_range, Iterable) and not isinstance(self.speed_range, str):
            object.__setattr__(self, "speed_range", [as_number(speed) for speed in self.speed_range])
        for field in fields(self):
            value, kind = getattr(self, field.name), str(field.type)
            if value is None and "None" in kind:
                continue
            if kind.startswith("bool"):
                wanted, valid = "true or false", isinstance(value, bool)
            elif field.name == "fit":
                wanted, valid = f"one of {', '.join(FITS)}", value in FITS
            elif kind.startswith("tuple"):
                wanted = "the lowest and the highest speed in m/s"
                valid = isinstance(value, list | tuple) and len(value) == 2 and all(map(_is_number, value))
                valid = valid and 0 < value[0] < value[1]
                object.__setattr__(self, field.name, tuple(value) if valid else value)
            else:
                zero = field.name in MAY_BE_ZERO
                wanted = f"{'zero or ' * zero}a positive {'whole ' * kind.startswith('int')}number"
                valid = _is_number(value) and (value >= 0 if zero else value > 0)
                valid = valid and (not kind.startswith("int") or isinstance(value, int))
            if not valid:
                raise InputError(f"method.{field.name} is {value!r}; give {wanted}")
        for name, limit in (("relaxation", 2), ("krylov_tolerance", 1), ("noise", 1)):
            if (getattr(self, name) or 0) >= limit:
                raise InputError(f"method.{name} is {getattr(self, name)}; give less than {limit}")
        for name in ("cells_per_wavelength", "points_per_wavelength"):
            if getattr(self, name) <= 2:
                raise InputError(f"method.{name} is {getattr(self, name)}; give more than 2")

    def total_variation(self, one_sided: bool = True) -> TotalVariation | None:
        """The TV of these settings. It is isotropic for elements all round a target, which see its side walls."""
        if not self.tv_weight:
            return None
        return TotalVariation(self.tv_weight, self.tv_threshold, self.tv_lateral if one_sided else 1.0, self.tv_edge)


def load_method(name: str) -> Method:
    """A method of `configs/method`, such as "default", "fast" or "paper". `dataclasses.replace` changes a key."""
    if name not in method_names():
        raise InputError(f"method is {name!r}; give one of {', '.join(method_names())}")
    keys = yaml.safe_load((config_folder() / "method" / f"{name}.yaml").read_text(encoding="utf-8"))
    parents = [vars(load_method(parent)) for parent in keys.pop("defaults", []) if parent != "_self_"]
    return Method(**{**(parents[0] if parents else {}), **keys})


def method_names() -> list[str]:
    """Those that `load_method` takes."""
    return sorted(path.stem for path in (config_folder() / "method").glob("*.yaml"))


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
