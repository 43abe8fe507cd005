"""`prior=learned`: a network that was trained to anticipate what one array cannot see."""

from __future__ import annotations

import math
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from fwi_torch.core.grid import Grid
from fwi_torch.core.measurement import Measurement
from fwi_torch.errors import InputError, PriorError
from fwi_torch.linalg.spectral import resample
from fwi_torch.priors.blobs import BlobPrior
from fwi_torch.priors.network import Anticipator

SHIPPED_WEIGHTS = Path(__file__).with_name("learned.pt")
CELLS_PER_WAVELENGTH = 15.4  # at the lowest frequency, so that a scaled setup looks the same to the network
FADE = (2.0, 4.0)  # cells, in depth and along the array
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


class TrainedPrior:
    """The prior that the learned steps combine with the data: Gaussian speckle of varying strength, and blobs.

    Args:
        measurement: Sets the network's cells.
        weights: The network's state dict.
        setup: `describe_setup` of the array that it was trained for.
    """

    name = "learned"

    def __init__(self, measurement: Measurement, weights: dict[str, Tensor], setup: dict[str, float]) -> None:
        self.shape = network_grid(measurement).shape
        with torch.device("meta"):  # so that the user's random numbers are not used up
            self.network = Anticipator()
        self.network.load_state_dict({name: value.float() for name, value in weights.items()}, assign=True)
        differences = [
            f"the {name} is {value:.3g}, not {setup[name]:.3g}"
            for name, value in describe_setup(measurement).items()
            if not math.isclose(value, setup.get(name, value), rel_tol=ALIKE)
        ]
        remedy = "retrain it with fwi-train-prior, or use prior=tv"
        doubt = f"the learned prior was trained for another array: {'; '.join(differences)}; {remedy}"
        self.doubts = (doubt,) if differences else ()

    @torch.no_grad()
    def anticipate(self, structure: Tensor, cover: Tensor, speckle: Tensor) -> tuple[Tensor, Tensor]:
        """The speckle's variance per cell of the mesh, in (m/s)², and the blobs' log rates on the network's cells.

        The maps are those of `Anticipator`, each of shape (*mesh).
        """
        seen = resample(torch.stack([structure, cover, speckle]), self.shape)[:, None]
        # Tissue has no left or right, so the network's errors in a mirror partly cancel its errors here.
        both = self.network.to(structure.device)(*torch.cat([seen, seen.flip(-1)], 1))
        log_variance, log_rates = ((straight + mirrored.flip(-1)) / 2 for straight, mirrored in both)
        variance = interpolate(log_variance.exp()[None, None], structure.shape, mode="bilinear")[0, 0]
        if not (variance.sum() + log_rates.sum()).isfinite():
            raise PriorError("the prior learned returned NaN or infinite values; check its weights")
        return variance * (variance.numel() / log_variance.numel()), log_rates

    def blob_prior(self, log_rates: Tensor) -> BlobPrior:
        """The prior with these rates."""
        return BlobPrior(log_rates, *self.network.amplitudes.detach().exp().tolist())

    @property
    def strongest_blob(self) -> float:
        """The |amplitude| in m/s that a blob is not expected to pass."""
        mean, scatter = self.network.amplitudes.detach().exp().tolist()
        return mean + scatter

    def window(self, like: Tensor) -> Tensor:
        """The share of a blob that each cell of a mesh shows. It fades at the edges, as the training's media do."""
        profiles = []
        for cells, points, fade in zip(self.shape, like.shape, FADE, strict=True):
            position = (torch.arange(points).to(like) + 0.5) * (cells / points)
            profiles.append(torch.sin(math.pi / 2 * (position.minimum(cells - position) / fade).clamp_max(1)) ** 2)
        return torch.outer(*profiles)
