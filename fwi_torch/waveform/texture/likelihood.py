"""The data's likelihood as a function of the lesions, with the texture integrated out.

The data's independent values y, linearised about the whole medium, are Gaussian with the covariance

    K = noise + Σ over the fields of C V Cᵀ + Nᵀ N = L Lᵀ,

where C are a field's columns, V its variance, and N the nuisances. The size of K does not grow with the fields.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from fwi_torch.core.grid import Grid
from fwi_torch.linalg.cholesky import Factor
from fwi_torch.linalg.products import add_gram
from fwi_torch.linalg.spectral import resample, sine_matrices, smooth, transform, used_orders
from fwi_torch.optim.dense import visible_modes
from fwi_torch.parallel.memory import require_memory
from fwi_torch.physics.rows import Rows
from fwi_torch.physics.unknowns import DENSITY, SPEED, stacked
from fwi_torch.waveform.background import stretch_echoes, with_stretch_change
from fwi_torch.waveform.bands import Band
from fwi_torch.waveform.density import REGION_SCALE
from fwi_torch.waveform.memory import step_memory
from fwi_torch.waveform.model import TYPICAL_CONTRAST, Model
from fwi_torch.waveform.problem import Problem
from fwi_torch.waveform.regions.curvature import OverData
from fwi_torch.waveform.regions.drawing import extent
from fwi_torch.waveform.regions.fit import Misfit, refit
from fwi_torch.waveform.regions.shapes import Region
from fwi_torch.waveform.regions.spectrum import Spectrum
from fwi_torch.waveform.texture.texture import FIELDS, Field, Texture, density_share

WEAKEST_ROW = 3e-3  # of the largest curvature; weaker rows are grazing waves, which the model gets least right
POINTS = 5.0  # per wavelength, of the texture's grid; echoes need 4
NONLINEAR = 0.15  # of the residual, which one step cannot explain and so counts as noise
TAKEN_UP = 0.15  # of the data's values, by the texture at a lesion's depth; a new lesion's significance goes by it
JITTER = 1e-5  # of each diagonal entry; it keeps rounding from making K indefinite
DRAWS = 24  # of the data, against which their power is judged
MOST_DENSITY = 0.25  # of its logarithm; bone is beyond this model
MATRICES = 11.0  # of the modes' size, alive at once: the rows, each field's columns, and the factors


def require_room(problem: Problem, band: Band, grid: Grid, cause: str) -> None:
    """Refuse on every rank a `Likelihood` that one has no memory for."""
    needed = step_memory(problem, band, grid, 4 * MATRICES * band.modes**2)
    with problem.shards.together():
        require_memory(needed, problem.device, f"{cause} needs that much, so lower method.max_modes")


class Likelihood:
    """Linearised about a model, under each field's variance by depth. A field that has none yet starts afresh.

    `scale` is the wavelength, in m, in which the fields are measured.

    Attributes:
        misfits: The share of each frequency's data (F,) that the model leaves.
        modes: The sines over which the lesions are fitted.
        freedom: About how many independent values the texture takes up.
    """

    def __init__(
        self,
        problem: Problem,
        model: Model,
        band: Band,
        variances: Mapping[str, Tensor],
        scale: float,
        fields: Mapping[str, Field] = FIELDS,
        holds_background: bool = False,
    ) -> None:
        self._problem, self._model = problem, model
        self._typical, self._kept = TYPICAL_CONTRAST * problem.speed, dict(variances)
        self._density_scale = REGION_SCALE * density_share(variances)
        point = problem.linearise(model, model.medium, band.count)
        self.misfits, self.iterations = problem.misfits(model, point.residual), point.iterations
        sensitivity = problem.sensitivity(model, band.count)[0]
        self.modes = problem.shards.agree(visible_modes(sensitivity, model.mesh, band.modes))
        # Reciprocity needs every sample. A masked one has no residual, and so only holds the step back.
        jacobian = replace(point.jacobian, scale=problem.scale(model, band.count))
        rows = Rows(jacobian, WEAKEST_ROW * float(sensitivity.max()))
        self._grid = Grid.covering(problem.measurement.domain, min(band.wavelength, scale) / POINTS)
        self._rows = rows.with_density(self._grid)

        blank = torch.zeros_like(model.image[SPEED])
        extents = resample(torch.stack([blank, *(extent(r, blank) for r in model.regions)]), self._grid.shape)
        wavelength = tuple(scale / step for step in self._grid.spacing)
        lesions = extents.sum(0).clamp(0, 1)
        near = (2.5 * smooth(lesions, [length / 4 for length in wavelength]) - 0.1).clamp(0, 1)
        self._textures = {
            name: Texture(field, self._rows, wavelength, lesions if field.widths else near, variances.get(name))
            for name, field in fields.items()
            if (problem.method.density or not field.density) and (not field.in_lesions or model.regions)
        }

        speeds, densities = self._typical * torch.einsum("ncp,kp->ckn", self._rows.flatten(2), extents[1:].flatten(1))
        nuisances = [problem.loss_unit * rows.turned(speeds), self._density_scale * densities]
        amounts = [r.loss / problem.loss_unit for r in model.regions] + [
            r.density / (self._density_scale or 1) for r in model.regions
        ]
        self._stretches = bool(model.regions) and problem.can_stretch(band) and not holds_background
        if self._stretches:
            nuisances.append(rows.compress(stretch_echoes(point))[None])
        self._nuisances = torch.cat(nuisances)

        # The priors hold the texture and these amounts near zero, not near their last values.
        texture = model.image + model.speckle
        texture = torch.stack([texture[SPEED], texture[DENSITY] + model.density_ratio * texture[SPEED]])
        self._data = (
            rows.compress(point.residual) + self._rows.flatten(1) @ resample(texture, self._grid.shape).flatten()
        )
        self._data += self._data.new_tensor(amounts) @ self._nuisances[: len(amounts)]
        noise = 1 + (NONLINEAR * self.misfits / model.noise[: band.count]) ** 2
        self._noise = torch.cat([power.expand(size) for power, size in zip(noise, rows.sizes, strict=True)])
        self.freedom = TAKEN_UP * len(self._data)
        self._factor_covariance()

    def _factor_covariance(self) -> None:
        matrix = self._nuisances.T @ self._nuisances
        for texture in self._textures.values():
            add_gram(matrix, texture.scaled())
        matrix.diagonal().mul_(1 + JITTER).add_(self._noise)
        self._factor = Factor(matrix, self._problem.shards)
        self._white_data = self._factor.white(self._data)
        self._lesions: tuple[Tensor, Misfit] | None = None

    def _left(self, regions: list[Region]) -> Tensor:
        """The white data (n,) that these lesions leave, in place of the model's."""
        if self._lesions is None:
            return self._white_data
        columns, misfit = self._lesions
        return self._white_data - columns @ (misfit.coefficients(regions) - misfit.coefficients(self._model.regions))

    def misfit(self, regions: list[Region]) -> Misfit:
        """Of any lesions, in place of the model's."""
        if self._lesions is None:
            mesh = self._model.mesh
            used, chosen = used_orders(self.modes, mesh)
            rows = torch.add(self._rows[:, 0], self._rows[:, 1], alpha=self._model.density_ratio)
            columns = transform(rows, sine_matrices(mesh, used, self._grid.shape, rows)).flatten(1)[:, chosen]
            columns = self._factor.white(self._typical * columns.T).T.contiguous()
            misfit = Misfit(Spectrum(mesh, self.modes, rows.dtype), OverData(columns), self._white_data @ columns)
            self._lesions = columns, misfit.without(self._model.regions)
        return self._lesions[1]

    def refitted(self, regions: list[Region]) -> list[Region]:
        return refit(self.misfit(regions), regions) if regions else []

    def variances(self, regions: list[Region]) -> dict[str, Tensor]:
        """Each field's, after one update on what these lesions leave."""
        draws = torch.randn(len(self._data), DRAWS, device="cpu", generator=torch.Generator().manual_seed(0)).T
        weights = self._factor.weights(torch.cat([self._left(regions)[None], draws.to(self._data)]))
        return self._kept | {name: texture.estimated(weights) for name, texture in self._textures.items()}

    def adapt(self) -> None:
        """Go on under the updated variances."""
        for name, variance in self.variances(self._model.regions).items():
            if name in self._textures:
                self._textures[name].variance = variance
        self._factor_covariance()

    def with_amounts(self, regions: list[Region]) -> Model:
        """The model with these refitted lesions, their losses and densities, and the background that suits them."""
        model, count = self._model, len(regions)
        amounts = (self._nuisances @ self._factor.weights(self._left(regions))).tolist()
        regions = [
            region._replace(loss=self._problem.loss_unit * loss, density=self._density_scale * density)
            for region, loss, density in zip(regions, amounts[:count], amounts[count : 2 * count], strict=True)
        ]
        return replace(with_stretch_change(model, amounts[-1]) if self._stretches else model, regions=regions)

    def with_texture(self, model: Model) -> Model:
        """The model with the texture that its lesions leave: the smooth fields as its image, the others as speckle."""
        weights, parts = self._factor.weights(self._left(model.regions)), []
        for is_smooth in (True, False):
            own = [t.maps(weights) for name, t in self._textures.items() if bool(FIELDS[name].widths) == is_smooth]
            speed, density = resample(torch.stack(own).sum(0), model.mesh)
            most = MOST_DENSITY * self._problem.speed
            parts.append(stacked(speed=speed, density=density.clamp(-most, most) - model.density_ratio * speed))
        return replace(model, image=parts[0], speckle=parts[1])
