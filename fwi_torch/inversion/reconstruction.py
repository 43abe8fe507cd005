"""Released import paths. The code is in `fwi_torch.stage`."""

from fwi_torch.stage import Callback, StepReport
from fwi_torch.stage import Estimate as Reconstruction

__all__ = ["Callback", "Reconstruction", "StepReport"]
