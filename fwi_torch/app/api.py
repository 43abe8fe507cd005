"""Released import paths. The code is in `fwi_torch.api`."""

from fwi_torch.api import PriorLike, check_inversion, invert, load_method

__all__ = ["PriorLike", "check_inversion", "invert", "load_method"]
