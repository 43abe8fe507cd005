"""Traces in memory, as a user builds them and as a simulation returns them."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace

import torch
from torch import Tensor

from fwi_torch.core.acquisition import Probe
from fwi_torch.core.tensors import as_number, as_tensor
from fwi_torch.errors import InputError

NUMBERS = ("sampling_frequency", "center_frequency", "demodulation_frequency", "sound_speed")
LENS_NUMBERS = ("lens_thickness", "lens_speed", "elevation_focus")


@dataclass(frozen=True, eq=False)
class ChannelData:
    """One frame of RF or IQ traces, with the probe and the transmits that recorded it.

    `invert` and `load` take it as they take a scanner's file, with the same checks. Every element is a receiver.

    Attributes:
        samples: Of shape (transmits, receivers, times): real for RF, complex for IQ. It may carry a gradient.
        sampling_frequency: In Hz.
        probe: The elements.
        delays: When each element fires, (transmits, elements) in s. NaN marks one that does not.
        apodization: How strongly each fires, like `delays`. None means all alike.
        start_time: The first sample's time in s on the clock of `delays`: one number, or one per transmit.
        center_frequency: In Hz. Only RF whose band lies above half the sampling frequency needs it.
        demodulation_frequency: The mixer's f in Hz, with IQ = RF · exp(-j 2π f t).
        sound_speed: The speed in m/s that the scanner assumed. None leaves it to the echoes.
        lens_thickness: In m, of a lens whose delay straight down the scanner has taken off its clock.
        lens_speed: In m/s. None means silicone's 1000.
        elevation_focus: The depth in m at which the lens focuses across the probe's height.
    """

    samples: Tensor
    sampling_frequency: float
    probe: Probe
    delays: Tensor
    apodization: Tensor | None = None
    _: KW_ONLY
    start_time: Tensor | float = 0.0
    center_frequency: float | None = None
    demodulation_frequency: float | None = None
    sound_speed: float | None = None
    lens_thickness: float | None = None
    lens_speed: float | None = None
    elevation_focus: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.probe, Probe):
            raise InputError(f"probe is a {type(self.probe).__name__}; give a Probe, such as Probe.linear makes")
        samples = _numbers("samples", self.samples)
        if samples.ndim != 3 or samples.shape[1] != len(self.probe):
            raise InputError(
                f"samples has shape {tuple(samples.shape)}; give (transmits, {len(self.probe)}, times), "
                "with one receiver for each of the probe's elements"
            )
        object.__setattr__(self, "samples", samples)
        for name in ("delays",) if self.apodization is None else ("delays", "apodization"):
            values = _numbers(name, getattr(self, name))
            if values.is_complex() or torch.atleast_2d(values).shape != samples.shape[:2]:
                raise InputError(
                    f"{name} has shape {tuple(values.shape)}; "
                    f"give real values of shape {tuple(samples.shape[:2])}: (transmits, elements)"
                )
            object.__setattr__(self, name, torch.atleast_2d(values).double())
        if not isinstance(self.start_time, float):
            object.__setattr__(self, "start_time", _numbers("start_time", self.start_time))
        for name in (*NUMBERS, *LENS_NUMBERS):
            if not isinstance(value := as_number(getattr(self, name)), int | float | None):
                raise InputError(f"{name} is {value!r}; give one number in SI units")
            object.__setattr__(self, name, None if value is None else float(value))

    def detach(self) -> ChannelData:
        """The same traces without their gradient."""
        return replace(self, samples=self.samples.detach())


def _numbers(name: str, values: object) -> Tensor:
    """As a tensor of at least single precision, since scanners save 16-bit integers."""
    try:
        tensor = as_tensor(values)
    except (TypeError, ValueError):
        raise InputError(f"{name} is not an array of numbers; give a NumPy array or a tensor") from None
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))
