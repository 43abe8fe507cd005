"""What the dense and the matrix-free linear step start from."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from fwi_torch.physics.jacobian import Jacobian


@dataclass(frozen=True, eq=False)
class Linearisation:
    """J, the prediction and the residual (F, T, R) at a medium, all in units of the noise."""

    medium: Tensor
    jacobian: Jacobian
    prediction: Tensor
    residual: Tensor

    @property
    def iterations(self) -> int:
        return max(fields.iterations for fields in self.jacobian.fields)
