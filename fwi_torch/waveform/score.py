"""What the default waveform fit minimises. The medium is regions(θ) + image + texture, and

    score = ½ rᵀ K⁻¹ r + ½ log det K + R(θ) + prior(image),    r = d - F(regions + image),    K = σ² I + J V Jᵀ + Nᵀ N.

V holds the textures' variances, and N the echoes of the nuisances, whose Gaussian priors are thus part of the first
two terms. The score accepts every move, ranks the starts, and sets each texture's variance.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from fwi_torch.core.grid import Domain, Grid
from fwi_torch.linalg.cholesky import Factor
from fwi_torch.linalg.spectral import resample, sine_matrices
from fwi_torch.optim.dense import visible_modes
from fwi_torch.optim.linearisation import Linearisation
from fwi_torch.physics.unknowns import DENSITY, SPEED, stacked
from fwi_torch.priors.tv import TotalVariation, gradient
from fwi_torch.waveform import nuisances
from fwi_torch.waveform.bands import Band, mode_count
from fwi_torch.waveform.columns import Columns
from fwi_torch.waveform.likelihood import NONLINEAR, Likelihood, rows_at, texture_grid, with_draws
from fwi_torch.waveform.model import Model
from fwi_torch.waveform.problem import Problem
from fwi_torch.waveform.reflectivity import MEAN_COSINE
from fwi_torch.waveform.regions.drawing import extent
from fwi_torch.waveform.regions.misfit import Misfit
from fwi_torch.waveform.regions.prior import joint_prior
from fwi_torch.waveform.regions.shapes import Region, interfaces_among, lesions_among
from fwi_torch.waveform.regions.spectrum import Spectrum
from fwi_torch.waveform.rows import Rows
from fwi_torch.waveform.texture import Field, Texture, textures_on, updated, white_covariance
from fwi_torch.waveform.warnings import has_body_wall

# What R(θ) charges for a region's being there. The best of all candidates gains about 13 on pure speckle, and more on
# patchy speckle, the more values the data hold.
REGION_COST, REGION_COST_PER_VALUE = 13.0, 0.01
MOST_DENSITY = 0.25  # of its logarithm; bone is beyond this model


class Score:
    """The score of any regions in place of a model's, with the waves linearised about that model.

    Args:
        problem: On the model's domain.
        model: Its image is held.
        band: The frequencies.
        wavelength: In m, in which the textures are measured.
        fields: The kinds of texture.
        nonlinear: The share of the residual that counts as noise, since one step cannot explain it.
        warm: Whether the solves begin at the problem's last fields.

    Attributes:
        likelihood: The data.
        textures: By name, with their present variances.
        misfit: The data term of any regions.
        region_cost: The charge for each.
    """

    def __init__(
        self,
        problem: Problem,
        model: Model,
        band: Band,
        wavelength: float,
        fields: Mapping[str, Field],
        nonlinear: float = NONLINEAR,
        warm: bool = False,
    ) -> None:
        self._problem, self._model = problem, model
        is_walled = has_body_wall(problem, model)
        point = _linearised(problem, model, band, solves_speckle=is_walled or not model.regions, warm=warm)
        grid = texture_grid(problem.measurement.domain, min(band.wavelength, wavelength))
        rows = rows_at(problem, model, point, grid, problem.method.max_modes)
        self.likelihood, self.iterations = Likelihood(problem, model, point, rows, nonlinear), point.iterations
        self.region_cost = REGION_COST + REGION_COST_PER_VALUE * len(rows)

        blank, texture = torch.zeros_like(model.image[SPEED]), model.speckle + model.mottle
        extents = [extent(lesion, blank) for lesion in lesions_among(model.regions)]
        lesions = resample(torch.stack(extents).sum(0), grid.shape).clamp(0, 1) if extents else None
        fields = {name: field for name, field in fields.items() if problem.method.density or not field.density}
        self.textures = textures_on(fields, grid, wavelength, lesions, model.variances, blank)

        self._named = {
            "losses": nuisances.losses(problem, model, point),
            "offsets": nuisances.offsets(problem, model, point),
        }
        if problem.calibration != "none":  # a gain only rescales a texture's variance
            structure = replace(point, prediction=point.prediction - point.jacobian(texture))
            self._named["gains"] = nuisances.gains(problem, structure, phases=True, magnitudes=bool(model.regions))
        if model.regions and problem.fits_background(band):  # texture alone would vouch for any speed
            self._named["background"] = nuisances.background(problem, model, point, regions_alone=not is_walled)
        self.nuisances = self.likelihood.values(torch.stack([point.residual, *nuisances.echoes_of(self._named)]))[1:]

        # The priors hold the texture and the nuisances near their means, not near their last values.
        channels, present = rows.channels, blank.new_tensor(nuisances.present_values(self._named))
        self._data = self.likelihood.residual + rows(texture[[SPEED, DENSITY][:channels]]) + present @ self.nuisances
        # Only two frequencies hear one wavenumber under two angles, which tells a density from a speed.
        channels = min(channels, band.count)
        self._regions = _over_modes(problem, model, rows, channels, band)
        self._factor_covariance()

    def _factor_covariance(self) -> None:
        self.covariance = self.likelihood.covariance(self.textures, self.nuisances)
        shards = self._problem.shards
        self.factor = Factor(self.covariance.clone() if shards.size > 1 else self.covariance, shards)
        self._latest = self._model.regions, self.factor.white(self._data)
        self.misfit = Misfit(*self._regions, self.factor, self._latest[1]).without(self._model.regions)

    def __call__(self, regions: list[Region]) -> float:
        """The score, but for the prior of the image, which is held."""
        score = 0.5 * self.left(regions).double().square().sum() + self.likelihood.log_determinant(self.factor)
        if regions:
            sizes, values = [region.values.shape[1] for region in regions], torch.cat([r.values for r in regions], 1)
            score += joint_prior([region.kind for region in regions], sizes, values)[0][0]
        return self._problem.shards.largest(float(score) + self.region_cost * len(regions))

    def left(self, regions: list[Region]) -> Tensor:
        """L⁻¹ r, the white values (n,) that these regions leave."""
        if regions is not self._latest[0]:  # each costs a pass over J, and a step asks for the same several times
            self._latest = regions, self.misfit.given(regions).left
        return self._latest[1]

    def unexplained(self, regions: list[Region]) -> float:
        """The texture that these regions leave to explain the data, as a share of that without their lesions."""
        fewer = interfaces_among(regions) if lesions_among(regions) else []
        left, whole = self.misfit.images(torch.stack([self.left(regions), self.left(fewer)]))[:, SPEED]
        return self._problem.shards.largest(float(left.norm() / whole.norm().clamp_min(1e-30)))

    def residual(self, regions: list[Region]) -> Tensor:
        """r, of shape (n,)."""
        spectrum, columns = self._regions
        new, old = (
            sum(map(spectrum.of, own), self._data.new_zeros(spectrum.channels, 1))
            for own in (regions, self._model.regions)
        )
        return self._data - columns((new - old).expand(-1, len(spectrum.indices)).flatten())

    def speckle_level(self) -> float:
        """The typical deviation, in m/s per cell of the mesh, of a speckle of speed that echoes as the textures do."""
        amounts = self._data.new_tensor([1.0, MEAN_COSINE])
        power = torch.einsum("a,b,ab...->...", amounts, amounts, white_covariance(self.textures.values()))
        variance = float(power.mean()) * math.prod(self._model.mesh) / power.numel()
        return math.sqrt(self._problem.shards.largest(variance))

    def update_variances(self, regions: list[Region]) -> None:
        """Go on under variances that lower the score."""
        self.textures = self._updated(self.left(regions))
        self._factor_covariance()

    def _updated(self, left: Tensor) -> dict[str, Texture]:
        images = self._problem.shards.agree(self.likelihood.rows.adjoint(self.factor.weights(with_draws(left))))
        return updated(self.textures, images)

    def with_nuisances(self, model: Model, left: Tensor) -> Model:
        """A model with the nuisances that are most probable, given the white values that it leaves."""
        deviations = (1 - self.factor.white(self.nuisances).square().sum(1)).clamp_min(0).sqrt()
        model = nuisances.with_nuisances(model, self._named, self.nuisances @ self.factor.weights(left), deviations)
        noise = torch.cat([self.likelihood.noise, model.noise[len(self.likelihood.noise) :]])
        return replace(model, noise=noise)

    def with_texture(self, model: Model, left: Tensor) -> Model:
        """Likewise with the most probable texture."""
        image, maps = self.likelihood.rows.adjoint(self.factor.weights(left)), {}
        most = MOST_DENSITY * self._problem.speed
        for name, is_smooth in (("speckle", False), ("mottle", True)):
            own = [texture.maps(image) for texture in self.textures.values() if bool(texture.bases) == is_smooth]
            speed, density = resample(torch.stack(own).sum(0), model.mesh)
            maps[name] = stacked(speed=speed, density=density.clamp(-most, most))
        return replace(model, speckle=maps["speckle"], mottle=maps["mottle"])

    def with_variances(self, model: Model, left: Tensor) -> Model:
        """Likewise with variances that lower the score."""
        textures = self._updated(left)
        grid, speed = self.likelihood.rows.grid, white_covariance(textures.values())[0, 0]
        return replace(
            model,
            variances=model.variances | {name: texture.variance.flatten() for name, texture in textures.items()},
            speckle_strength=math.sqrt(float(speed.mean()) * grid.cell_volume),
            speckle_variance=resample(speed.log(), model.mesh).exp() * (math.prod(model.mesh) / grid.size),
        )


def _linearised(problem: Problem, model: Model, band: Band, solves_speckle: bool, warm: bool) -> Linearisation:
    """Beside regions, speckle scatters once and stays out of the wave solve, unless it is a body wall's.

    Speckle that was fitted to the data would vouch for the regions' present delays, and for too little attenuation.
    """
    if solves_speckle:
        return problem.linearise(model, model.medium, band.count, warm=warm)
    point = problem.linearise(model, model.structure + model.mottle, band.count, warm=warm)
    jacobian = replace(point.jacobian, density_ratio=model.density_ratio if problem.method.density else None)
    echo = jacobian(model.speckle)
    return replace(point, jacobian=jacobian, prediction=point.prediction + echo, residual=point.residual - echo)


def _over_modes(problem: Problem, model: Model, rows: Rows, channels: int, band: Band) -> tuple[Spectrum, Columns]:
    """The M DST modes in which tissue echoes most, and the data for a typical contrast in each."""
    mesh, sensitivity = model.mesh, problem.sensitivity(model, band.count)[0]
    count = mode_count(problem.measurement.domain, band.wavelength)
    spectrum = Spectrum(
        mesh, problem.shards.agree(visible_modes(sensitivity, mesh, count)), sensitivity.dtype, channels
    )
    first, *others = sine_matrices(mesh, spectrum.orders, rows.grid.shape, sensitivity)
    return spectrum, Columns(rows, [problem.typical * first, *others], spectrum.columns, channels)


def image_prior(model: Model, tv: TotalVariation, domain: Domain) -> float:
    """The score's last term for an image under reweighted TV, whose cost is logarithmic in a jump's height."""
    if not model.speckle_strength:  # no stage has fitted it
        return math.inf
    level = model.speckle_strength / math.sqrt(Grid(domain, model.mesh).cell_volume)
    jumps = gradient(model.image[SPEED, None]).abs() / level
    costs = jumps if tv.edge is None else tv.edge * torch.log1p(jumps / tv.edge)
    return float(tv.weight * (costs[0].sum() + tv.lateral * costs[1:].sum()))
