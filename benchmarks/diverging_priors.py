"""Small, briefly trained denoisers as the prior, with and without the guards; then the runs of docs/diffusion.md.

fwi-simulate +scenario=tiny output_dir=outputs/tiny && python benchmarks/diverging_priors.py outputs/tiny
"""

import argparse
import contextlib
import math
import re
import warnings
from itertools import pairwise
from pathlib import Path
from unittest.mock import patch

import torch
from torch import nn

import fwi_torch as fwi

PAGE = Path(__file__).resolve().parents[1] / "docs" / "diffusion.md"
NETWORKS = {  # layers, biases, whether it predicts the noise, the training's noise and its steps
    "3 layers, no biases": (3, False, True, 0.05, 250),
    "3 layers": (3, True, True, 0.1, 150),
    "5 layers": (5, True, True, 0.2, 200),
    "3 layers, predicts the image": (3, True, False, 0.1, 200),
}


class Network(nn.Module):
    def __init__(self, depth: int, bias: bool, residual: bool) -> None:
        super().__init__()
        widths = [1, *[12] * (depth - 1), 1]
        layers = [part for pair in pairwise(widths) for part in (nn.Conv2d(*pair, 3, padding=1, bias=bias), nn.ReLU())]
        self.layers, self.residual = nn.Sequential(*layers[:-1]), residual

    def forward(self, image: torch.Tensor) -> torch.Tensor:
        return image - self.layers(image) if self.residual else self.layers(image)


def trained(depth: int, bias: bool, residual: bool, noise: float, steps: int) -> Network:
    """On discs of a height up to 1."""
    network, cells = Network(depth, bias, residual), torch.linspace(0, 1, 20)
    adam = torch.optim.Adam(network.parameters(), 5e-3)
    for _ in range(steps):
        z, x, radius, height = torch.rand(4, 8, 1, 1, 1)
        clean = height * torch.sigmoid(60 * (0.2 + 0.3 * radius - torch.hypot(cells[:, None] - z, cells - x)))
        loss = (network(clean + noise * torch.randn_like(clean)) - clean).square().mean()
        adam.zero_grad()
        loss.backward()
        adam.step()
    return network


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="with measurement.npz and truth.npz")
    parser.add_argument("--seed", type=int, default=8)
    arguments = parser.parse_args()
    measurement, truth = fwi.load(arguments.folder / "measurement.npz"), fwi.load_medium(arguments.folder / "truth.npz")
    warnings.simplefilter("ignore", fwi.FwiWarning)

    def outcome(result: fwi.Result) -> str:
        guards = [word for word in ("damped", "diverged") if any(word in text for text in result.warnings)]
        return ", ".join([f"{fwi.score(result.grid, result.speed, result.attenuation, truth)['rmse']:.1f}", *guards])

    print("| Network | Unguarded | Guarded |\n|---|---|---|")
    for name, settings in NETWORKS.items():
        torch.manual_seed(arguments.seed)
        prior = fwi.Denoiser(trained(*settings), scale=100)
        with patch("fwi_torch.priors.damping.STRIKES", math.inf), patch("fwi_torch.best_map.UNEXPLAINED", math.inf):
            try:
                unguarded = outcome(fwi.invert(measurement, prior=prior))
            except fwi.FwiError as error:
                unguarded = type(error).__name__
        print(f"| {name} | {unguarded} | {outcome(fwi.invert(measurement, prior=prior))} |", flush=True)

    names: dict = {}
    with contextlib.chdir(arguments.folder):
        exec("\n".join(re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)), names)
    print(*(f"{name}: {outcome(names[name])}" for name in ("shrunk", "annealed", "plain")), sep="\n")


if __name__ == "__main__":
    main()
