"""Echo tomography as a loss, for fits of your own."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from fwi_torch.core.measurement import Measurement, Reference
from fwi_torch.core.tensors import as_tensor, full_precision, making_constants, unwrapped
from fwi_torch.errors import InputError
from fwi_torch.parallel.sharding import ALONE, sharded_over
from fwi_torch.tomography.continuation import MIDDLE_LAG
from fwi_torch.tomography.model import ScanModel, grids
from fwi_torch.tomography.phases import Whitened
from fwi_torch.tomography.reference import calibration, check_reference
from fwi_torch.tomography.suitability import usable_speckle

FARTHEST = 2.0  # times the echoes' own speed, either way
LONGEST_DELAY = 1e-4  # s


class _Prepared(NamedTuple):
    """A scan on one device and in one precision, with its tissue's displacements."""

    model: ScanModel
    displacements: Tensor


class TomographyLoss(nn.Module):
    """½ |r|², where r holds the weighted phases that a map of speed leaves between views of the speckle.

    It is what `invert` minimises for a clinical scan, beside its prior. The waves are focused through the map to give
    r, and wide rays give its Jacobian J, which is far smoother and cheaper than the waves' own. The tissue's motion is
    estimated once and removed. Everything follows the speed's device and precision, and each rank works alone.

    Args:
        measurement: A recording with speckle, as `load` returns it.
        reference: A scan of a uniform phantom with the same probe and sequence, which gives `delay`.

    Attributes:
        grid: Of the maps, from the probe down to the deepest speckle.
        speed: A uniform speed to start from, in m/s.
        delay: By how much the echoes come later than the file says, in s. It is zero without a reference.
        echoes: The spectra (plane waves, frequencies, columns) into which the traces were recombined and levelled.

    Raises:
        InputError: If tomography cannot use the scan or the reference.
    """

    def __init__(self, measurement: Measurement, reference: Reference | None = None) -> None:
        super().__init__()
        with sharded_over("none"), full_precision(), making_constants():
            self._waves, depth = usable_speckle(measurement)
            self.grid, self.delay = grids(self._waves, depth, measurement.domain.z[1])[1], 0.0
            if reference:
                assert measurement.echoes is not None
                check_reference(reference, measurement.echoes)
                self.delay = calibration(reference, self._waves, self.grid, measurement.data.device).delay
        self.speed, self.echoes = self._waves.speed, self._waves.heard.clone()
        self._prepared: dict[tuple[torch.device, torch.dtype], _Prepared] = {}

    def forward(self, speed: Tensor, delay: Tensor | float | None = None, *, coarse: bool = False) -> Tensor:
        """The loss (...) of maps (..., Z, X). Its gradient is Jᵀ r. `linearise` explains the arguments."""
        speed, delay = self._checked(speed, delay)
        residual = self.linearise(speed.detach(), delay.detach(), coarse=coarse)
        return residual(speed, delay).square().sum(-1) / 2

    def linearise(
        self,
        speed: Tensor,
        delay: Tensor | float | None = None,
        *,
        coarse: bool = False,
        echoes: Tensor | None = None,
    ) -> Callable[..., Tensor]:
        """Focus the echoes through maps c₀ once, and return the function (c, delay=None) ↦ r(c₀) + J (1/c - 1/c₀).

        That function gives real residuals (..., N), and migrates nothing, so `torch.func.jvp` and `vjp` of it are
        cheap products with J and Jᵀ. If c₀, the delay or the echoes require a gradient, r(c₀) and J are differentiated
        too, exactly and through the waves.

        Args:
            speed: c₀ in m/s, of shape (..., Z, X).
            delay: In s, a number or of shape (...). None is `self.delay`.
            coarse: Whether to compare only close waves at the lowest frequencies. That avoids cycle skipping while the
                map is tens of m/s off, and costs a tenth.
            echoes: In place of `self.echoes`: of their shape, or with the maps' batch in front.
        """
        speed, start = self._checked(speed, delay)
        shape, media = tuple(self.echoes.shape), start.numel()
        if echoes is not None and (echoes.shape not in (shape, (*start.shape, *shape)) or not echoes.is_complex()):
            raise InputError(f"echoes has shape {tuple(echoes.shape)}; give complex values, {shape}")
        given = None if echoes is None else echoes.to(speed.device, speed.dtype.to_complex()).reshape(-1, *shape)
        spectra = [None] * media if given is None else given.expand(media, *shape).unbind()
        (model, moved), slowness = self._prepare(speed, coarse), 1 / speed
        fit, found = model.low.fit if coarse else model.whole, []
        with full_precision():
            for own, late, heard in zip(slowness.reshape(-1, *self.grid.shape), start.flatten(), spectra, strict=True):
                if coarse:
                    phases = fit.compare(model.low.images(own, late, moved, heard), MIDDLE_LAG)
                else:
                    phases = fit.compare(model.motion.stilled(fit.images(own, late, heard), moved))
                found.append(phases.whitened())
        parts = (torch.stack(part).reshape(*start.shape, *part[0].shape) for part in zip(*found, strict=True))
        whitened = Whitened(*parts)

        def residual(speed: Tensor, delay: Tensor | float | None = None) -> Tensor:
            speed, delay = self._shaped(speed, start if delay is None else delay)
            with full_precision():
                return whitened.left_by(fit.modelled(1 / speed - slowness, delay - start))

        return residual

    def _shaped(self, speed: Tensor, delay: Tensor | float) -> tuple[Tensor, Tensor]:
        speed = as_tensor(speed)
        if speed.shape[-2:] != self.grid.shape or speed.is_complex() or not speed.numel():
            raise InputError(f"speed has shape {tuple(speed.shape)}; give real maps that end in {self.grid.shape}")
        speed = speed.to(torch.promote_types(speed.dtype, torch.float32))
        delay = delay.to(speed) if isinstance(delay, Tensor) else speed.new_full((), delay)
        try:
            return speed, delay.expand(speed.shape[:-2])
        except RuntimeError:
            raise InputError(f"delay has shape {tuple(delay.shape)}; give one number, or one for each map") from None

    def _checked(self, speed: Tensor, delay: Tensor | float | None) -> tuple[Tensor, Tensor]:
        speed, delay = self._shaped(speed, self.delay if delay is None else delay)
        with making_constants():
            low, high, late = torch.stack([*unwrapped(speed).aminmax(), unwrapped(delay).abs().max()]).tolist()
        if not self.speed / FARTHEST < low <= high < self.speed * FARTHEST:
            raise InputError(f"speed spans {low:g} to {high:g}; give it in m/s, starting near {self.speed:.0f}")
        if not math.isfinite(late) or late > LONGEST_DELAY:
            raise InputError(f"delay reaches {late:g}; give it in s")
        return speed, delay

    def _prepare(self, speed: Tensor, coarse: bool) -> _Prepared:
        """The tables outlive this call, so they are made outside the caller's transforms and inference mode."""
        with full_precision(), making_constants():
            if (key := (speed.device, speed.dtype)) not in self._prepared:
                model = ScanModel(self._waves, self.grid, torch.empty(0, device=key[0], dtype=key[1]), ALONE)
                images = model.whole.images(model.like.new_tensor(1 / self.speed), self.delay)
                self._prepared[key] = _Prepared(model, model.displacements(images))
            if coarse:
                _ = self._prepared[key].model.low
        return self._prepared[key]
