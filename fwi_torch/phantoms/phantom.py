"""A description of a medium that can be drawn at any spacing."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, replace

import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor

from fwi_torch.core.grid import Domain, Grid
from fwi_torch.core.medium import BACKGROUND_DENSITY, Background, Medium
from fwi_torch.errors import InputError
from fwi_torch.parallel.memory import require_memory
from fwi_torch.phantoms.shapes import Blob, Ellipse, Layer, Shape
from fwi_torch.phantoms.speckle import SPECKLE_CELL, unit_speckle

BYTES_PER_CELL = 80  # the maps and the temporaries of one shape
LONGEST_IN_DOMAINS = 3.0  # a length this many times the domain's reach was typed in mm


@dataclass(frozen=True)
class Phantom:
    """Shapes painted in order over a speckled background, in 2D or 3D.

    Attributes:
        domain: The box that is drawn.
        background: The medium between the shapes and outside the domain.
        shapes: Later ones cover earlier ones.
        speckle: The deviation of the background's speed per 0.125 mm cell, in m/s.
        speckle_smoothing: The deviation in m of a Gaussian that smooths all speckle and keeps its deviation.
        fade: The widths in m, at the sides and at top and bottom, over which the medium fades into the background.
        seed: Chooses the speckle.
    """

    domain: Domain
    background: Background
    shapes: tuple[Shape, ...] = ()
    speckle: float = 0.0
    speckle_smoothing: float = 0.0
    fade: tuple[float, float] = (0.0, 0.0)
    seed: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "shapes", tuple(self.shapes))
        for name, value in (
            ("speckle", self.speckle),
            ("speckle_smoothing", self.speckle_smoothing),
            ("fade", min(self.fade)),
        ):
            if not 0 <= value < math.inf:
                raise InputError(f"{name} is {value:g}; give zero or more")
        lengths = {"speckle_smoothing": self.speckle_smoothing * LONGEST_IN_DOMAINS, "fade": max(self.fade)}
        for index, shape in enumerate(self.shapes):
            if isinstance(shape, Ellipse | Blob) and len(shape.centre) != self.domain.ndim:
                axes = ", ".join(reversed(self.domain.axis_names))
                raise InputError(f"shapes[{index}].centre is {list(shape.centre)}; give [{axes}] in m")
            lengths |= {f"shapes[{index}].{name}": length for name, length in shape.lengths().items()}
        reach = max(abs(edge) for edges in self.domain.ranges for edge in edges)
        for name, length in lengths.items():
            if not length <= LONGEST_IN_DOMAINS * reach:
                raise InputError(
                    f"{name} dwarfs a domain that ends at {reach:g} m; it looks like mm, so divide by 1000"
                )

    @property
    def lesions(self) -> tuple[Ellipse, ...]:
        return tuple(shape for shape in self.shapes if isinstance(shape, Ellipse))

    @property
    def layers(self) -> tuple[Layer, ...]:
        return tuple(shape for shape in self.shapes if isinstance(shape, Layer))

    @property
    def blobs(self) -> tuple[Blob, ...]:
        return tuple(shape for shape in self.shapes if isinstance(shape, Blob))

    def draw(self, spacing: float, *, speckled: bool = True) -> Medium:
        """The float32 maps on cells of at most `spacing` (m), with the targets labelled in the order of `shapes`."""
        grid = Grid.covering(self.domain, spacing)
        maps, targets = self._painted(grid)
        if speckled and maps["speckle"].any():
            _check_fits(Grid.covering(self.domain, SPECKLE_CELL))
            maps["speed"] += maps["speckle"] * unit_speckle(grid, self.speckle_smoothing, self.seed)
        speed, attenuation, density = self._faded(grid, maps, "speed", "attenuation", "density")
        return Medium(grid, speed, attenuation, targets, density if (density != BACKGROUND_DENSITY).any() else None)

    def echogenicity(self, spacing: float) -> Tensor:
        """The speckle's deviation in m/s on the cells of `draw`. `simulate_scan` takes it for the echoes' strength."""
        grid = Grid.covering(self.domain, spacing)
        return self._faded(grid, self._painted(grid)[0], "speckle")[0]

    def initial_speed(self, spacing: float, blur: float = 1e-3) -> Tensor | None:
        """A starting map in m/s: the `known` shapes, blurred by a Gaussian of `blur` (m). None when none is known."""
        known = tuple(shape for shape in self.shapes if shape.known)
        if not known:
            return None
        medium = replace(self, shapes=known).draw(spacing, speckled=False)
        cells = [blur / step for step in medium.grid.spacing]
        return torch.from_numpy(gaussian_filter(medium.speed.numpy(), cells, mode="nearest"))

    @property
    def _beneath(self) -> dict[str, float]:
        return asdict(self.background) | {"speckle": self.speckle, "density": BACKGROUND_DENSITY}

    def _painted(self, grid: Grid) -> tuple[dict[str, Tensor], Tensor]:
        """A map of each of a tissue's values, and the targets' labels."""
        _check_fits(grid)
        targets = torch.zeros(grid.shape, dtype=torch.int16, device="cpu")
        maps = {name: torch.full_like(targets, value, dtype=torch.float32) for name, value in self._beneath.items()}
        label = 0
        for shape in self.shapes:
            coats, interior = shape.draw(grid)
            for tissue, share in coats:
                for name, values in maps.items():
                    if (value := getattr(tissue, name)) is not None:
                        values.lerp_(values.new_tensor(value), share)
                targets.masked_fill_(share > 0.5, 0)
            if shape.target:
                label += 1
                targets.masked_fill_(interior, label)
        return maps, targets

    def _faded(self, grid: Grid, maps: dict[str, Tensor], *names: str) -> list[Tensor]:
        window = self._window(grid)
        return [torch.lerp(window.new_tensor(self._beneath[name]), maps[name], window) for name in names]

    def _window(self, grid: Grid) -> Tensor:
        """One inside the domain, falling as a squared sine to zero at its edges."""
        window = torch.ones((), dtype=torch.float32, device="cpu")
        for (name, axis), (low, high) in zip(grid.axes.items(), self.domain.ranges, strict=True):
            width = self.fade[name == "z"]
            inset = torch.minimum(axis - low, high - axis) / width  # infinite without a fade
            window = window[..., None] * torch.sin(math.pi / 2 * inset.clamp(max=1)).square().float()
        return window


def _check_fits(grid: Grid) -> None:
    remedy = f"shrink the domain (its ranges are in m), or draw it on fewer than {grid.size:.3g} cells"
    require_memory(grid.size * BYTES_PER_CELL, torch.device("cpu"), remedy)
