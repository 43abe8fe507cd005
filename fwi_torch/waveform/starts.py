"""From the image under the priors to the models from which a search begins."""

from __future__ import annotations

from fwi_torch.physics.unknowns import SPEED
from fwi_torch.waveform.model import Model
from fwi_torch.waveform.refinement import Refiner
from fwi_torch.waveform.regions.boundary import DENSITY_JUMP, SPEED_JUMP
from fwi_torch.waveform.regions.drawing import draw
from fwi_torch.waveform.regions.interface import Interface
from fwi_torch.waveform.regions.segmentation import find_interfaces, find_lesions
from fwi_torch.waveform.regions.shapes import Region

THINNEST_LAYER = 1.6  # capsules; the band cannot part two interfaces that are closer


def regions_in(refiner: Refiner, imaged: Model) -> tuple[list[Region], list[Region]]:
    """The layers and the lesions that an image shows."""
    image = imaged.image[SPEED] / refiner.problem.typical
    layers = find_interfaces(image, Interface(imaged.mesh), THINNEST_LAYER * refiner.kind.capsule)
    lesions = find_lesions(image - draw(layers, image)[SPEED], refiner.kind)
    for region in layers + lesions:
        region.values[0, DENSITY_JUMP] = imaged.density_ratio * region.values[0, SPEED_JUMP]
    return layers, lesions
