"""The shipped prior's network: a small U-Net that says how strong the speckle is, and where blobs may lie."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional

from fwi_torch.priors import blobs

WIDTHS = (24, 40, 56)  # channels by level; small enough to train on a CPU
TYPICAL = 50.0  # m/s; the unit of the network's images
FAINTEST = 1e-3  # m/s of speckle; it keeps silent data from dividing by zero
RARE = -11.0  # the log of a blob's rate per width and cell, before training
DEPTH = 72.0  # cells; the unit of the channel that tells depth


class _Convolution(nn.Module):
    """3 by 3. The weight is kept as a matrix, which the optimiser that trains it needs."""

    def __init__(self, inputs: int, outputs: int, dilation: int = 1, gain: float = 1.0) -> None:
        super().__init__()
        self.weight = nn.Parameter(gain * torch.randn(outputs, 9 * inputs) / (9 * inputs) ** 0.5)
        self.bias, self.dilation = nn.Parameter(torch.zeros(outputs)), dilation

    def forward(self, maps: Tensor) -> Tensor:
        kernel = self.weight.unflatten(1, (3, 3, -1)).permute(0, 3, 1, 2)
        return functional.conv2d(maps, kernel, self.bias, padding=self.dilation, dilation=self.dilation)


class _Block(nn.Module):
    def __init__(self, width: int, dilation: int = 1) -> None:
        super().__init__()
        self.first, self.second = _Convolution(width, width, dilation, 1.4), _Convolution(width, width, gain=0.3)

    def forward(self, maps: Tensor) -> Tensor:
        return maps + self.second(self.first(maps).relu())


class Anticipator(nn.Module):
    """What a medium probably holds beyond its regions, for maps of any size.

    Attributes:
        amplitudes: The logarithms of the mean and the deviation of a blob's |amplitude| in m/s.
    """

    def __init__(self) -> None:
        super().__init__()
        fine, middle, coarse = WIDTHS
        self.enter = _Convolution(4 * 5, fine)
        self.down = nn.ModuleList([nn.Conv2d(fine, middle, 2, 2), nn.Conv2d(middle, coarse, 2, 2)])
        self.up = nn.ModuleList([nn.ConvTranspose2d(middle, fine, 2, 2), nn.ConvTranspose2d(coarse, middle, 2, 2)])
        self.before = nn.ModuleList([_Block(fine), _Block(middle)])
        self.bottom = nn.Sequential(_Block(coarse), _Block(coarse, dilation=2))
        self.after = nn.ModuleList([_Block(fine), _Block(middle)])
        self.leave = _Convolution(fine, 4 * (1 + len(blobs.WIDTHS)), gain=0.0)
        self.amplitudes = nn.Parameter(torch.full((2,), 2.0))

    def forward(self, structure: Tensor, cover: Tensor, speckle: Tensor) -> tuple[Tensor, Tensor]:
        """The log of the true speckle's variance per cell (B, z, x), and of the blobs' rates (B, W, z, x).

        Args:
            structure: (B, z, x): the regions and the image, in m/s.
            cover: 1 inside a layer or a lesion, and 0 in the open tissue.
            speckle: The part of the speckle that the array shows, in m/s. The variance scales with its square.
        """
        rows, columns = structure.shape[1:]
        level = speckle.square().mean((1, 2), keepdim=True).sqrt().clamp_min(FAINTEST)
        depth = (torch.arange(1, rows + 1).to(structure) / DEPTH)[:, None].expand_as(structure)
        maps = torch.stack([structure / TYPICAL, 1 - cover, speckle / level, (speckle / level).abs(), depth], 1)
        maps = functional.pixel_unshuffle(functional.pad(maps, (0, -columns % 8, 0, -rows % 8)), 2)
        maps, skipped = self.enter(maps.contiguous(memory_format=torch.channels_last)), []
        for block, down in zip(self.before, self.down, strict=True):
            skipped.append(block(maps))
            maps = down(skipped[-1])
        maps = self.bottom(maps)
        for block, up in zip(self.after[::-1], self.up[::-1], strict=True):
            maps = block(up(maps) + skipped.pop())
        logs = functional.pixel_shuffle(self.leave(maps), 2)[:, :, :rows, :columns]
        return logs[:, 0] + 2 * level.log(), logs[:, 1:] + RARE
