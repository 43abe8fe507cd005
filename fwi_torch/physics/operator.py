"""The forward operator as a PyTorch module."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from fwi_torch.acquisition import Acquisition
from fwi_torch.errors import InputError
from fwi_torch.grid import Grid
from fwi_torch.medium import Background
from fwi_torch.physics.autograd import scatter
from fwi_torch.physics.helmholtz import Helmholtz, SolverOptions, require_field_memory
from fwi_torch.spectral import resample
from fwi_torch.tensors import making_constants
from fwi_torch.units import check_units


class ForwardOperator(nn.Module):
    """Maps a contrast m = (k/k0)² - 1 on `grid` to scattered-field data of shape (F, T, R).

        p_e = p0_e + k0² G[m p_e],    data[t, r] = gain_r · Σ_e weight[t, e] · k0² ∫ p0_r m p_e

    Each frequency is solved on a grid of its own, to which the contrast is resampled. The backward pass is the
    adjoint-state method and needs no further solve. Forward mode, double backward and `torch.func` work too.
    Under `torch.distributed` the elements are shared out, and every rank gets the whole data and gradient.
    """

    def __init__(
        self, acquisition: Acquisition, grid: Grid, background: Background, options: SolverOptions | None = None
    ) -> None:
        super().__init__()
        check_units(acquisition, background, grid.domain)
        self.acquisition, self.grid, self.background = acquisition, grid, background
        self.options = options or SolverOptions()
        self._solvers: dict[tuple[torch.dtype, torch.device], list[Helmholtz]] = {}

    def forward(self, contrast: Tensor, weights: Tensor | None = None, gains: Tensor | None = None) -> Tensor:
        """The data, on the contrast's device and in its precision.

        Args:
            contrast: Real or complex, of the grid's shape. `Background.contrast` makes one from maps.
            weights: Complex transmit weights, (F, T, E) or (T, E), in place of the acquisition's.
            gains: Complex factors that broadcast against (F, T, R).
        """
        if contrast.shape != self.grid.shape:
            raise InputError(f"contrast has shape {tuple(contrast.shape)}; give the grid's, {self.grid.shape}")
        weights = self.acquisition.weights() if weights is None else weights
        if weights.ndim not in (2, 3) or weights.shape[-1] != len(self.acquisition.probe):
            raise InputError(f"weights has shape {tuple(weights.shape)}; give (frequencies, transmits, elements)")
        contrast = contrast.to(torch.promote_types(contrast.dtype, torch.complex64))
        solvers = self._solvers_for(contrast.dtype, contrast.device)
        responses = torch.stack([scatter(resample(contrast, solver.grid.shape), solver) for solver in solvers])
        data = weights.to(contrast.device, contrast.dtype) @ responses
        return data if gains is None else data * gains.to(contrast.device, contrast.dtype)

    def _solvers_for(self, dtype: torch.dtype, device: torch.device) -> list[Helmholtz]:
        if (dtype, device) not in self._solvers:
            probe, domain, frequencies = self.acquisition.probe, self.grid.domain, self.acquisition.frequencies.tolist()
            require_field_memory(probe, domain, self.background, frequencies, self.options, dtype, device)
            with making_constants():
                self._solvers[dtype, device] = [
                    Helmholtz(probe, domain, self.background, frequency, self.options, dtype, device)
                    for frequency in frequencies
                ]
        return self._solvers[dtype, device]
