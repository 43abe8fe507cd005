"""Scattered-field data, with everything needed to invert them."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from fwi_torch.core.acquisition import Acquisition
from fwi_torch.core.grid import Domain
from fwi_torch.core.medium import Background, check_attenuation, check_speed
from fwi_torch.core.tensors import as_tensor, hold_numbers
from fwi_torch.core.units import check_units
from fwi_torch.core.wild_samples import wild_samples
from fwi_torch.errors import LAYER, FwiWarning, InputError
from fwi_torch.recording.echoes import Echoes

MOST_NAMED = 8  # entries that a warning lists before it counts the rest


@dataclass(frozen=True, eq=False)
class Measurement:
    """What an inversion takes.

    Samples that are not finite or are wild, and channels that are all zero, are masked, with a warning.

    Attributes:
        data: The scattered field, complex, of shape (F, T, R). Every element is a receiver.
        acquisition: The probe, frequencies and transmits.
        background: The medium outside the domain.
        domain: The box to image.
        mask: True where `data` was measured, broadcastable to (F, T, R). None means everywhere.
        initial_speed: A starting map in m/s, on any grid over the domain. No gradient reaches it; one does reach
            the `start` of a `GaussNewtonLayer`.
        speed_range: The lowest and highest speed that the medium can have, in m/s. None means soft tissue.
        calibrated: False when the data still hold an unknown pulse, as a recording's do.
        echoes: The traces that the data came from, if they are a recording's. Tomography works on them.
    """

    data: Tensor
    acquisition: Acquisition
    background: Background
    domain: Domain
    mask: Tensor | None = None
    initial_speed: Tensor | None = None
    speed_range: tuple[float, float] | None = None
    calibrated: bool = True
    echoes: Echoes | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        check_units(self.acquisition, self.background, self.domain)
        data = as_tensor(self.data)
        if data.shape != self.acquisition.shape:
            raise InputError(
                f"data has shape {tuple(data.shape)}, but frequencies, tx_delays and element_positions "
                f"give {self.acquisition.shape}: (frequencies, transmits, receivers)"
            )
        data = data.to(torch.promote_types(data.dtype, torch.complex64))
        mask = _usable_samples(data, self.mask)
        object.__setattr__(self, "data", torch.where(mask, data, 0))
        object.__setattr__(self, "mask", None if mask.all() else mask)
        if self.initial_speed is not None:
            object.__setattr__(self, "initial_speed", _starting_map(self.initial_speed, self.domain))
        if self.speed_range is not None:
            object.__setattr__(self, "speed_range", tuple(map(float, self.speed_range)))
            check_speed("speed_range", min(self.speed_range))
            if len(self.speed_range) != 2 or not self.speed_range[0] <= self.background.speed <= self.speed_range[1]:
                raise InputError(f"speed_range is {self.speed_range}; give two speeds around background_speed")

    def at(self, indices: Sequence[int]) -> Measurement:
        """The same measurement at some of its frequencies."""
        if (chosen := list(indices)) == list(range(len(self.data))):
            return self
        mask = None if self.mask is None else self.mask[chosen]
        return replace(self, data=self.data[chosen], acquisition=self.acquisition.at(chosen), mask=mask)


@dataclass(frozen=True, eq=False)
class Reference:
    """A scan of a uniform phantom with the same probe and sequence. It gives tomography the lens and the beam.

    Attributes:
        measurement: The scan, as `load` returns it.
        speed: The phantom's, in m/s. None takes it from the scan.
        attenuation: The phantom's, in dB/cm/MHz. The default is that of most commercial phantoms.
    """

    measurement: Measurement
    speed: float | None = None
    attenuation: float = 0.5

    def __post_init__(self) -> None:
        if not isinstance(self.measurement, Measurement) or self.measurement.echoes is None:
            raise InputError("reference.path holds no traces; give the scanner's own file of a uniform phantom")
        hold_numbers(self, "speed", "attenuation")
        if self.speed is not None:
            check_speed("reference.speed", self.speed)
        check_attenuation("reference.attenuation", self.attenuation)


def detached_start(speed: Tensor) -> Tensor:
    """A starting map without its graph, with a warning if that loses a gradient."""
    if speed.requires_grad and torch.is_grad_enabled():
        message = f"the starting map requires a gradient, but none passes invert, so it is detached; {LAYER}"
        warnings.warn(message, FwiWarning, stacklevel=5)
    return speed.detach()


def _starting_map(values: Tensor, domain: Domain) -> Tensor:
    speed = as_tensor(values)
    if speed.ndim != domain.ndim or not speed.numel():
        raise InputError(f"initial_speed has shape {tuple(speed.shape)}; give a map indexed {domain.axis_names}")
    if speed.is_complex() or not speed.isfinite().all():
        raise InputError("initial_speed holds NaN, infinite or complex values; give a speed in every cell")
    speed = detached_start(speed)
    check_speed("initial_speed", float(speed.min()))
    return speed.to(torch.promote_types(speed.dtype, torch.float32))


def _usable_samples(data: Tensor, mask: Tensor | None) -> Tensor:
    given = as_tensor(True if mask is None else mask).to(data.device, torch.bool)
    try:
        given = given.expand(data.shape)
    except RuntimeError:
        raise InputError(f"mask has shape {tuple(given.shape)}; give that of data, {tuple(data.shape)}") from None
    usable = given & data.isfinite()
    if not usable.any():
        raise InputError("data holds no finite, unmasked sample; check how the file was exported")
    if (broken := given & ~usable).any():
        _warn_masked("samples that are not finite, at (frequency, transmit, receiver)", broken.nonzero())
    if (wild := wild_samples(data.where(usable, 0))).any():
        _warn_masked("outliers far above all other samples, at (frequency, transmit, receiver)", wild.nonzero())
        usable = usable & ~wild
    heard = (usable & (data != 0)).flatten(0, 1).any(0)
    # All-zero data are a medium without echoes, not a probe without channels.
    if heard.any() and (dead := usable.flatten(0, 1).any(0) & ~heard).any():
        _warn_masked("dead channels, at receiver", dead.nonzero()[:, 0])
        usable = usable & ~dead
    return usable


def _warn_masked(what: str, indices: Tensor) -> None:
    named = ", ".join(str(index) for index in indices[:MOST_NAMED].tolist())
    rest = f" and {len(indices) - MOST_NAMED} more" if len(indices) > MOST_NAMED else ""
    warnings.warn(f"masked {what} {named}{rest} (counted from 0)", FwiWarning, stacklevel=5)
