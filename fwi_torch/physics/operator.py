"""The forward operator as a PyTorch module."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from fwi_torch.acquisition import Acquisition
from fwi_torch.errors import InputError
from fwi_torch.grid import Grid
from fwi_torch.medium import Background, checked_density
from fwi_torch.physics.density import REFINEMENT
from fwi_torch.physics.helmholtz import Helmholtz, SolverOptions, require_field_memory
from fwi_torch.physics.jacobian import Fields, scattered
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
        self._solvers: dict[tuple[torch.dtype, torch.device, SolverOptions], dict[int, Helmholtz]] = {}

    def forward(
        self,
        contrast: Tensor,
        weights: Tensor | None = None,
        gains: Tensor | None = None,
        density: Tensor | None = None,
    ) -> Tensor:
        """The data, on the contrast's device and in its precision.

        Args:
            contrast: Real or complex, of the grid's shape. `Background.contrast` makes one from maps.
            weights: Complex transmit weights, (F, T, E) or (T, E), in place of the acquisition's.
            gains: Complex factors that broadcast against (F, T, R).
            density: In kg/m³, of the grid's shape. That at the border goes on outside. It makes the solves finer.
        """
        if contrast.shape != self.grid.shape:
            raise InputError(f"contrast has shape {tuple(contrast.shape)}; give the grid's, {self.grid.shape}")
        weights = self.acquisition.weights() if weights is None else weights
        if weights.ndim not in (2, 3) or weights.shape[-1] != len(self.acquisition.probe):
            raise InputError(f"weights has shape {tuple(weights.shape)}; give (frequencies, transmits, elements)")
        contrast = contrast.to(torch.promote_types(contrast.dtype, torch.complex64))
        log_density = None if density is None else checked_density(density, self.grid).to(contrast.real).log()
        log_density = None if log_density is None else log_density - log_density.detach().mean()
        options = self.options if density is None else self.options.refined(REFINEMENT)
        if (contrast.dtype, contrast.device, options) not in self._solvers:
            setup = self.acquisition.probe, self.grid.domain, self.background, self.acquisition.frequencies.tolist()
            require_field_memory(*setup, options, contrast.dtype, contrast.device)
        fields = [
            Fields.solve(self.equation(index, contrast.dtype, contrast.device, options), contrast, None, log_density)
            for index in range(len(self.acquisition.frequencies))
        ]
        data = scattered(contrast, log_density, fields, weights.to(contrast.device, contrast.dtype))
        return data if gains is None else data * gains.to(contrast.device, contrast.dtype)

    def equation(
        self, index: int, dtype: torch.dtype, device: torch.device, options: SolverOptions | None = None
    ) -> Helmholtz:
        """One frequency's kernel and incident fields, made on first use. Internal."""
        options = options or self.options
        solvers = self._solvers.setdefault((dtype, device, options), {})
        if index not in solvers:
            setup = (
                self.acquisition.probe,
                self.grid.domain,
                self.background,
                float(self.acquisition.frequencies[index]),
            )
            with making_constants():
                solvers[index] = Helmholtz(*setup, options, dtype, device)
        return solvers[index]
