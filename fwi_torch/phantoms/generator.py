"""Seeded random phantoms: lesions, smooth blobs, and layers of fat or muscle."""

from __future__ import annotations

import math
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from fwi_torch.core.grid import Domain
from fwi_torch.core.medium import Background
from fwi_torch.core.tensors import as_number
from fwi_torch.errors import InputError
from fwi_torch.phantoms.anatomy import mottle, roughened, thin_layers, with_density
from fwi_torch.phantoms.phantom import Phantom
from fwi_torch.phantoms.shapes import Blob, Ellipse, Layer, Lobe, Wall, Wave

MM = 1e-3
REFERENCE_DOMAIN = Domain(x=(-25 * MM, 25 * MM), z=(1 * MM, 37 * MM))
SOFT_TISSUE = Background(1540.0, 0.5)
FADE = (2 * MM, 1 * MM)
NARROWEST, WIDEST = 8 * MM, 25 * MM
GAP = 1 * MM  # the least distance between two lesions, or a lesion and a layer
ATTEMPTS = 200
ROOMY = 24 * MM  # the least width and depth that hold the deepest layers and a lesion of full size
LENGTHS = {"centre", "radius", "thickness", "top", "bottom", "amplitude", "wavelength", "sigma"}  # the shapes' fields


def random_phantom(
    seed: int,
    domain: Domain = REFERENCE_DOMAIN,
    background: Background = SOFT_TISSUE,
    *,
    lesions: int | None = None,
    layered: bool | None = None,
    blobs: int | None = None,
    ragged: bool = False,
    mottled: bool = False,
    density: bool = False,
    wall: bool = False,
) -> Phantom:
    """A random piece of soft tissue. The same arguments give the same phantom.

    Args:
        seed: Zero or more.
        domain: In 2D or 3D. In 3D the shapes are centred on the domain's middle in y. One that is under 24 mm
            wide or deep gets a miniature, in which every length shrinks in that proportion.
        background: The speeds of all shapes are set relative to it.
        lesions: How many lesions, 8 to 25 mm wide, that do not overlap. None draws 0 to 3, as far as they fit.
        layered: Whether one or two wavy layers of fat or muscle lie above the lesions. None draws it evenly.
        blobs: How many smooth blobs. None gives one or two to a third of the phantoms.
        ragged: Whether the lesions' outlines have many small lobes too.
        mottled: Whether their speed varies inside.
        density: Whether the layers' density follows their speed, and each lesion has one of its own.
        wall: Whether many thin layers, of fat, fascia and muscle, take the place of the one or two.

    Raises:
        InputError: When the lesions that were asked for do not fit.
    """
    seed = as_number(seed)
    if min(seed, lesions or 0, blobs or 0) < 0:
        raise InputError(f"seed, lesions and blobs are {seed}, {lesions} and {blobs}; none may be negative")
    scale = min(1.0, round(min(domain.lengths[0], domain.lengths[-1]) / ROOMY, 9))
    given, domain = domain, Domain(*_scaled((domain.x, domain.z, domain.y), 1 / scale, True))
    # Separate streams keep an override of one feature from redrawing the others.
    choices, for_layers, for_lesions, for_blobs, for_rims, for_mottle, for_density = np.random.default_rng(seed).spawn(
        7
    )
    lesion_count = int(choices.choice(4, p=[0.1, 0.45, 0.3, 0.15]))
    blob_count = int(choices.choice(3, p=[2 / 3, 1 / 6, 1 / 6]))
    has_layers, strong_speckle = choices.random() < 0.5, choices.random() < 1 / 3

    layers = _layers(for_layers, domain, background) if (has_layers if layered is None else layered) else []
    layers = thin_layers(for_layers, domain, background) if wall else layers
    ceiling = max(
        (layer.bottom + sum(wave.amplitude for wave in layer.bottom_waves) for layer in layers),
        default=domain.z[0] + FADE[1],
    )
    placed = _lesions(for_lesions, domain, background, ceiling, lesion_count if lesions is None else lesions)
    if lesions is not None and len(placed) < lesions:
        least = scale * NARROWEST / MM
        raise InputError(f"{lesions} lesions of at least {least:.2g} mm do not fit the domain; ask for fewer")
    smooth = [
        _blob(for_blobs, domain, background, ceiling, placed) for _ in range(blob_count if blobs is None else blobs)
    ]
    smoothing = 0.1 * MM if strong_speckle else 0.0
    placed = [roughened(for_rims, lesion) for lesion in placed] if ragged else placed
    patches = [patch for lesion in placed for patch in mottle(for_mottle, lesion)] if mottled else []
    solid = [with_density(for_density, shape, background) if density else shape for shape in (*layers, *placed)]
    shapes, fade = _scaled((*smooth, *solid, *patches), scale), _scaled(FADE, scale, True)
    return Phantom(given, background, shapes, 3.0, scale * smoothing, fade, seed)


def _scaled(value: Any, factor: float, is_length: bool = False) -> Any:
    """Shapes and their parts, or tuples of them, with every length multiplied."""
    if isinstance(value, tuple):
        return tuple(_scaled(entry, factor, is_length) for entry in value)
    if is_dataclass(value) and not isinstance(value, type):
        names = (field.name for field in fields(value))
        return replace(value, **{name: _scaled(getattr(value, name), factor, name in LENGTHS) for name in names})
    return value * factor if is_length and value is not None else value


def _layers(random: Generator, domain: Domain, background: Background) -> list[Layer]:
    count, depth = int(random.integers(1, 3)), domain.lengths[0]
    # Either the first layer touches the top of the domain, or some background lies above it.
    top = domain.z[0]
    top_waves: tuple[Wave, ...] = ()
    if random.random() < 0.6:
        top, top_waves = top + random.uniform(0.04, 0.1) * depth, _waves(random)
    is_fat = random.random() < (0.5 if count == 1 else 0.75)
    layers = []
    for _ in range(count):
        bottom = top + random.uniform(0.09, 0.24 if count == 1 else 0.15) * depth
        layer = Layer(
            top=top,
            bottom=bottom,
            top_waves=top_waves,
            bottom_waves=_waves(random),
            speed=background.speed + (-70 if is_fat else 50) + random.uniform(-15, 15),
            attenuation=random.uniform(0.4, 0.8) if is_fat else random.uniform(0.6, 1.1),
            speckle=random.uniform(3, 6),
        )
        layers.append(layer)
        top, top_waves, is_fat = bottom, layer.bottom_waves, not is_fat
    return layers


def _waves(random: Generator) -> tuple[Wave, ...]:
    swell = Wave(random.uniform(0.1, 1.0) * MM, random.uniform(25, 80) * MM, random.uniform(0, 360))
    ripple = Wave(random.uniform(0.0, 0.3) * MM, random.uniform(8, 25) * MM, random.uniform(0, 360))
    return swell, ripple


def _lesions(random: Generator, domain: Domain, background: Background, ceiling: float, count: int) -> list[Ellipse]:
    """As many as fit of `count` lesions below the depth `ceiling`."""
    best: list[Ellipse] = []
    for attempt in range(ATTEMPTS):
        widest = WIDEST + (NARROWEST - WIDEST) * attempt / ATTEMPTS  # a crowded domain gets smaller lesions
        placed: list[Ellipse] = []
        for _ in range(count):
            lesion = _lesion(random, domain.ndim, background, random.uniform(NARROWEST, widest))
            if centre := _free_place(random, domain, ceiling + GAP, _reach(lesion), placed):
                placed.append(replace(lesion, centre=centre))
        best = max(best, placed, key=len)
        if len(best) == count:
            break
    return best


def _lesion(random: Generator, ndim: int, background: Background, width: float) -> Ellipse:
    short = max(width * random.uniform(0.6, 1.0), NARROWEST)
    is_fluid, is_lobed, has_wall = (random.random(3) < [0.12, 0.4, 0.4]).tolist()
    counts = random.choice([3, 4, 5, 6], size=2 if is_lobed else 0, replace=False)
    wall = Wall(thickness=random.uniform(0.5, 1.2) * MM, speed=background.speed + random.uniform(25, 60), speckle=0.0)
    return Ellipse(
        centre=(0.0,) * ndim,
        radius=(width / 2,) + (short / 2,) * (ndim - 1),
        rotation=random.uniform(-90, 90),
        lobes=tuple(Lobe(int(count), random.uniform(0.03, 0.09), random.uniform(0, 360)) for count in counts),
        wall=wall if has_wall or is_fluid else None,
        speed=background.speed + (0.0 if is_fluid else _signed(random, 25, 100)),
        attenuation=random.uniform(0.02, 0.1) if is_fluid else random.uniform(0.2, 1.5),
        speckle=0.0 if is_fluid else random.uniform(3, 10),
    )


def _blob(random: Generator, domain: Domain, background: Background, ceiling: float, lesions: list[Ellipse]) -> Blob:
    sigma = random.uniform(2, 5) * MM
    # A lesion would hide a blob beneath it, so look for open ground first.
    centre = _free_place(random, domain, ceiling, sigma, lesions)
    anywhere = _point(domain, random.uniform(*domain.x), random.uniform(*domain.z))
    return Blob(centre=centre or anywhere, sigma=sigma, speed=background.speed + _signed(random, 10, 25))


def _free_place(
    random: Generator, domain: Domain, ceiling: float, reach: float, taken: list[Ellipse]
) -> tuple[float, ...] | None:
    """A centre for a disc of radius `reach` that is clear of the fade and of the lesions, if one is found."""
    left, right = domain.x[0] + FADE[0] + reach, domain.x[1] - FADE[0] - reach
    top, bottom = ceiling + reach, domain.z[1] - FADE[1] - reach
    if left > right or top > bottom:
        return None
    for _ in range(20):
        centre = _point(domain, random.uniform(left, right), random.uniform(top, bottom))
        if all(math.dist(centre, other.centre) >= reach + _reach(other) + GAP for other in taken):
            return centre
    return None


def _reach(lesion: Ellipse) -> float:
    """The radius of a disc that holds the lesion with its lobes and wall."""
    thickness = lesion.wall.thickness if lesion.wall else 0.0
    return max(lesion.radii) * (1 + sum(lobe.depth for lobe in lesion.lobes)) + thickness


def _point(domain: Domain, x: float, z: float) -> tuple[float, ...]:
    return (x, z) if domain.y is None else (x, sum(domain.y) / 2, z)


def _signed(random: Generator, least: float, most: float) -> float:
    return random.uniform(least, most) * (1 if random.random() < 0.5 else -1)
