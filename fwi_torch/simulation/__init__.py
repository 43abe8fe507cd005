"""Synthetic data: spectra from the volume integral equation, and traces from one-way waves."""

from fwi_torch.simulation.spectra import simulate

__all__ = ["simulate"]
