"""What real tissue has, and simple shapes lack: ragged rims, mottling, density, and a wall of thin layers."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from fwi_torch.core.grid import Domain
from fwi_torch.core.medium import BACKGROUND_DENSITY, Background
from fwi_torch.phantoms.shapes import Blob, Ellipse, Layer, Lobe, Shape, Wave

MM = 1e-3
FAT, FASCIA, MUSCLE = -65.0, 70.0, 40.0  # m/s beside the background's


def roughened(random: Generator, lesion: Ellipse) -> Ellipse:
    """With lobes whose depth falls with their count."""
    lobes = [Lobe(count, abs(random.normal(0, 0.12 / count)), random.uniform(0, 360)) for count in range(5, 20)]
    return replace(lesion, lobes=(*lesion.lobes, *lobes))


def mottle(random: Generator, lesion: Ellipse) -> list[Blob]:
    """Patches well inside a lesion, some 10 m/s off its speed."""
    radius, patches = min(lesion.radii), []
    for _ in range(8):
        centre = np.add(lesion.centre, radius * random.uniform(-0.4, 0.4, len(lesion.centre)))
        sigma, speed = radius * random.uniform(0.1, 0.18), lesion.speed + random.normal(0, 10)
        patches.append(Blob(centre=tuple(centre.tolist()), sigma=sigma, speed=speed))
    return patches


def with_density(random: Generator, shape: Shape, background: Background) -> Shape:
    """A layer's follows its speed, as from fat to muscle. A lesion's does so only loosely."""
    follows = shape.speed / background.speed - 1
    change = random.uniform(1.0, 1.8) * follows if isinstance(shape, Layer) else follows + random.uniform(-0.04, 0.04)
    return replace(shape, density=BACKGROUND_DENSITY * (1 + change))


def thin_layers(random: Generator, domain: Domain, background: Background) -> list[Layer]:
    """Fat and then muscle, each parted by fascia, over the top quarter of the domain."""
    top, depth = domain.z[0], domain.lengths[0] / 4
    layers: list[Layer] = []
    above: tuple[Wave, ...] = ()
    swell = Wave(random.uniform(0.2, 0.8) * MM, random.uniform(25, 80) * MM, random.uniform(0, 360))
    while top < domain.z[0] + depth:
        is_fascia = len(layers) % 2 == 1
        bottom = top + (random.uniform(0.2, 0.5) if is_fascia else random.uniform(0.8, 2.0)) * MM
        tissue = FASCIA if is_fascia else FAT if top < domain.z[0] + depth / 2 else MUSCLE
        below = swell, Wave(0.1 * MM, random.uniform(5, 15) * MM, random.uniform(0, 360))
        speed = background.speed + tissue + random.uniform(-10, 10)
        layers.append(Layer(top=top, bottom=bottom, top_waves=above, bottom_waves=below, speed=speed))
        top, above = bottom, below
    return layers
