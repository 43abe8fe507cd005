"""A map of attenuation, from how the spectrum of the speckle tilts along the rays."""

from __future__ import annotations

from functools import cached_property, partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from fwi_torch.core.medium import NEPER_PER_M_HZ
from fwi_torch.linalg.spectral import smooth
from fwi_torch.method import Method
from fwi_torch.optim.admm_gauss_newton import Regularisation, iterate
from fwi_torch.optim.cell_step import CellStep
from fwi_torch.priors.base import PriorContext
from fwi_torch.recording.recording import Recording
from fwi_torch.tomography.fit import PhaseFit
from fwi_torch.tomography.rays import Rays
from fwi_torch.tomography.tilt import MHZ, MIDDLE_WIDTH, TiltMeter, Tilts, elevation_tilt, weighted_blur
from fwi_torch.tomography.uncertainty import ATTENUATION, posterior
from fwi_torch.tomography.variation import OpenVariation

SOFT_TISSUE = 0.6  # dB/cm/MHz, the start
LEVEL = 0.05  # dB/cm/MHz, the scatter of one cell that the TV is told of
DATA_WEIGHT = 2.0  # of the tilts' information, against a TV of weight one
ITERATIONS = 200
SPEED_EDGE = 1.0  # m/s per cell: a jump of the speed that halves the cost of one in the attenuation
BEAM_BLUR = [2.5, 12.0]  # windows in z and x, over which the reference's own speckle is averaged out
HIGHEST = 5.0  # dB/cm/MHz; beyond it lie bone and air, behind which nothing is heard
TILT_PER_PATH = -2 * NEPER_PER_M_HZ * MHZ  # 1/MHz, per m of one dB/cm/MHz


def has_elevation(recording: Recording) -> bool:
    """Whether the file says enough to model the beam across the imaged plane."""
    return bool(recording.probe.height and recording.elevation_focus)


class AttenuationFit:
    """tilt = -2 ∫ α ds + the beam's own + a constant for each mid-angle. It is linear in α, so one step solves it.

    Args:
        fit: Whose viewer and cells it uses.
        speed: For which the waves are steered, in m/s.

    Attributes:
        meter: Of the tilts. Its views are empty if the band is too narrow to have one.
    """

    def __init__(self, fit: PhaseFit, speed: float) -> None:
        self._fit, self._speed, self.meter = fit, speed, TiltMeter(fit.viewer, fit.cells, speed, fit.like)

    @cached_property
    def _rays(self) -> Rays:
        fit, meter = self._fit, self.meter
        return Rays(fit.viewer.angles, meter.views, MIDDLE_WIDTH, meter.windows, fit.cells, fit.like)

    def modelled(self, attenuation: Tensor, shares: Tensor) -> Tensor:
        """The tilts (M, z, x) of a map (Z, X) in dB/cm/MHz, for these shares of the waves."""
        return (shares * self._rays(TILT_PER_PATH * attenuation, attenuation.new_zeros(()))).sum(1)

    def measured_beam(self, images: Tensor, attenuation: float) -> Tensor:
        """The beam's tilt (M, z, x), from the images of a phantom of this attenuation in dB/cm/MHz."""
        tilts = self.meter(images)
        own = tilts.values - self.modelled(tilts.values.new_full(self._fit.cells.shape, attenuation), tilts.shares)
        return weighted_blur(own, tilts.weights + 1e-6 * tilts.weights.max(), BEAM_BLUR)

    def modelled_beam(self, recording: Recording) -> Tensor:
        """The beam's tilt (z, 1), from the elements' height and their focus across the imaged plane."""
        assert recording.elevation_focus
        sizes, meter = (recording.probe.height, recording.elevation_focus), self.meter
        return elevation_tilt(*sizes, self._speed, meter.frequencies, meter.windows.z)[:, None].to(self._fit.like)

    def solved(self, images: Tensor, beam: Tensor, speed: Tensor, method: Method) -> tuple[Tensor, Tensor]:
        """The map (Z, X) in dB/cm/MHz, and draws (D, Z, X) of its error.

        Args:
            images: The waves' (T, z, x), in focus.
            beam: From `measured_beam` or `modelled_beam`.
            speed: The map (Z, X) in m/s. An edge of the attenuation is cheap where it has one.
            method: For ADMM.
        """
        tilts, start = self.meter(images), torch.full_like(speed, SOFT_TISSUE)
        hessian, descent = self._normal_equations(tilts._replace(values=tilts.values - beam), start)
        prior, image = OpenVariation(1.0, method.tv_threshold, 1.0, None), torch.zeros_like(start)[None]
        jumps = prior.split(pad(speed[None], [1] * 4, "replicate"))[:, 0, 1:-1, 1:-1].norm(dim=0)
        blank = prior.split(image)
        split = {"value": blank, "dual": blank, ".weights": 1 / (1 + smooth(jumps, [0.7, 0.7]) / SPEED_EDGE)}
        linearise = partial(CellStep, hessian.clone(), descent, image, PriorContext(LEVEL, image[0], self._speed))
        found, _ = iterate(linearise, Regularisation([prior], image), image, [split], ITERATIONS, method.relaxation)
        return (start + found.image[0]).clamp(0, HIGHEST), posterior(hessian, self._fit.cells, ATTENUATION)[1]

    def _normal_equations(self, tilts: Tilts, start: Tensor) -> tuple[Tensor, Tensor]:
        """The Hessian and the negative gradient, with the mid-angles' constants eliminated."""
        shards, weights, shares = self._fit.shards, DATA_WEIGHT * tilts.weights, tilts.shares

        own = shares.permute(2, 3, 0, 1)
        by_waves = (weights.permute(1, 2, 0)[..., None] * own)[..., None] * own[..., None, :]
        hessian = shards.sum(self._rays.hessian(by_waves, range(shards.rank, len(start), shards.size)))

        def pullback(values: Tensor) -> Tensor:
            return TILT_PER_PATH * self._rays.adjoint(shares * values[:, None])[0].flatten()

        residual, totals = tilts.values - self.modelled(start, shares), weights.sum((1, 2), True).clamp_min(1e-12)
        residual -= (weights * residual).sum((1, 2), keepdim=True) / totals
        middles = torch.eye(len(weights), device="cpu").to(weights)[..., None, None]
        couplings = torch.stack([pullback(only * weights / totals.sqrt()) for only in middles])
        return TILT_PER_PATH**2 * hessian[:-1, :-1] - couplings.T @ couplings, pullback(weights * residual)
