"""A released import path. The code is in `fwi_torch.result`."""

from fwi_torch.result import Result

__all__ = ["Result"]
