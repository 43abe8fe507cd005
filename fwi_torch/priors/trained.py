"""`prior=learned`: a network that was trained to fill in what one array cannot see."""

from __future__ import annotations

import math
from pathlib import Path

import torch
from torch import Tensor

from fwi_torch.errors import InputError
from fwi_torch.grid import Grid
from fwi_torch.measurement import Measurement
from fwi_torch.priors.base import Prior, PriorContext, with_smoothed_loss
from fwi_torch.priors.network import Corrector
from fwi_torch.spectral import resample, smooth

SHIPPED_WEIGHTS = Path(__file__).with_name("learned.pt")
CELLS_PER_WAVELENGTH = 15.4  # at the lowest frequency, so that a scaled setup looks the same to the network
BLUR_OVER_REGIONS = 2.0  # cells
REGION_CONTRAST = 20.0  # m/s; a fainter region may stand in for a smooth change, so the network may redraw it
ALIKE = 0.1  # relative difference up to which a setup counts as the trained one


def network_grid(measurement: Measurement) -> Grid:
    """The cells on which the network works."""
    if measurement.domain.ndim != 2:
        raise InputError("the learned prior is 2D, but the domain is 3D; use prior=tv")
    wavelength = measurement.background.speed / float(measurement.acquisition.frequencies.min())
    return Grid.covering(measurement.domain, wavelength / CELLS_PER_WAVELENGTH)


def describe_setup(measurement: Measurement) -> dict[str, float]:
    """What decides the losses that a network learns to undo."""
    acquisition, domain = measurement.acquisition, measurement.domain
    frequencies, positions = acquisition.frequencies.sort().values, acquisition.probe.positions
    return {
        "element count": len(positions),
        "aperture in mm": 1e3 * float((positions.amax(0) - positions.amin(0)).norm()),
        "longest transmit delay in µs": 1e6 * float((acquisition.delays.amax(1) - acquisition.delays.amin(1)).max()),
        "lowest frequency in MHz": 1e-6 * float(frequencies[0]),
        "next frequency in MHz": 1e-6 * float(frequencies[:2][-1]),
        "domain width in mm": 1e3 * domain.lengths[-1],
        "domain depth in mm": 1e3 * domain.lengths[0],
    }


class TrainedPrior(Prior):
    """image ← image + Corrector(image, change), where `change` is the Wiener estimate of the image's error.

    Args:
        measurement: Sets the network's cells.
        weights: The network's state dict.
        setup: `describe_setup` of the array that it was trained for.
    """

    stiffness = 9.0  # the data's change then goes to the speckle, and the image moves by the network alone
    unrolled = 8
    proposes_regions = True

    def __init__(self, measurement: Measurement, weights: dict[str, Tensor], setup: dict[str, float]) -> None:
        self._shape = network_grid(measurement).shape
        with torch.device("meta"):  # so that the user's random numbers are not used up
            self.network = Corrector()
        self.network.load_state_dict({name: value.float() for name, value in weights.items()}, assign=True)
        differences = [
            f"the {name} is {value:.3g}, not {setup[name]:.3g}"
            for name, value in describe_setup(measurement).items()
            if not math.isclose(value, setup.get(name, value), rel_tol=ALIKE)
        ]
        if differences:
            self.doubts = (
                f"the learned prior was trained for another array: {'; '.join(differences)}; "
                "retrain it with fwi-train-prior, or use prior=tv",
            )

    def proximal(self, values: Tensor, context: PriorContext) -> Tensor:
        assert context.previous is not None
        image = context.previous[:1]
        change = (1 + self.stiffness) * (values[:1] - image)
        seen = resample(torch.stack([context.reference + image, change]), self._shape)
        # Tissue has no left or right, so the network's errors in a mirror partly cancel its errors here.
        straight, mirrored = self.network.to(values.device)(*torch.cat([seen, seen.flip(-1)], 1))
        correction = (straight + mirrored.flip(-1))[None] / 2
        if context.reference.any():  # regions describe their part better, so the network adds what is smooth between
            between = (resample(context.reference, self._shape).abs() < REGION_CONTRAST).to(image.dtype)
            correction = smooth(correction, [BLUR_OVER_REGIONS] * 2) * smooth(between, [BLUR_OVER_REGIONS / 2] * 2)
        return with_smoothed_loss(image + resample(correction, image.shape[1:]), values)
