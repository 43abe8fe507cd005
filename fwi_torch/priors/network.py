"""The shipped prior's network: a small U-Net that improves an image, given what the data would change in it."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional

WIDTHS = (32, 64, 104)
TYPICAL = 50.0  # m/s; the unit of the network's images
FAINT = 1.0  # m/s; the changes that speckle causes, which a second channel magnifies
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


class Corrector(nn.Module):
    """correction = Corrector(image, change), all of shape (batch, z, x) in m/s, for any size."""

    def __init__(self) -> None:
        super().__init__()
        fine, middle, coarse = WIDTHS
        self.enter = _Convolution(16, fine)
        self.down = nn.ModuleList([nn.Conv2d(fine, middle, 2, 2), nn.Conv2d(middle, coarse, 2, 2)])
        self.up = nn.ModuleList([nn.ConvTranspose2d(middle, fine, 2, 2), nn.ConvTranspose2d(coarse, middle, 2, 2)])
        self.before = nn.ModuleList([_Block(fine), _Block(middle)])
        self.bottom = nn.Sequential(_Block(coarse), _Block(coarse, dilation=2))
        self.after = nn.ModuleList([_Block(fine), _Block(middle)])
        self.leave = _Convolution(fine, 4, gain=0.0)

    def forward(self, image: Tensor, change: Tensor) -> Tensor:
        rows, columns = image.shape[1:]
        depth = (torch.arange(1, rows + 1, dtype=image.dtype, device=image.device) / DEPTH)[:, None].expand_as(image)
        maps = torch.stack([image / TYPICAL, 4 * change / TYPICAL, torch.asinh(change / FAINT), depth], 1)
        maps = functional.pixel_unshuffle(functional.pad(maps, (0, -columns % 8, 0, -rows % 8)), 2)
        maps, skipped = self.enter(maps.contiguous(memory_format=torch.channels_last)), []
        for block, down in zip(self.before, self.down, strict=True):
            skipped.append(block(maps))
            maps = down(skipped[-1])
        maps = self.bottom(maps)
        for block, up in zip(self.after[::-1], self.up[::-1], strict=True):
            maps = block(up(maps) + skipped.pop())
        correction = functional.pixel_shuffle(self.leave(maps), 2)[:, 0, :rows, :columns]
        return change + TYPICAL / 10 * correction.to(image.dtype)
