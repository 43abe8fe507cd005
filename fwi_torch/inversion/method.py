"""A released import path. The code is in `fwi_torch.method`."""

from fwi_torch.method import Method

__all__ = ["Method"]
