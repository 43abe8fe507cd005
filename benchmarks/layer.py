"""Learn a TV weight and a small network through the layer, and score both on phantoms that neither saw.

    python benchmarks/layer.py [--seed N] [--only training batch]

The problem is that of docs/layer.md. The training phantoms have seed 0, and the settings were chosen on seed 1. TV's
weight is also searched on the scored phantoms themselves, which favours it. Times are CPU seconds.
"""

import argparse
import time
from pathlib import Path

import torch
from common import print_table
from torch import nn
from torch.utils.data import DataLoader

import fwi_torch as fwi

ACQUISITION = fwi.Acquisition.single_elements(fwi.Probe.linear(8, 1.0e-3, 0.9e-3), [0.15e6])
DOMAIN, SPACING, BACKGROUND = fwi.Domain(x=(-4e-3, 4e-3), z=(1e-3, 7e-3)), 0.6e-3, fwi.Background(1540, 0.5)
OPERATOR = fwi.ForwardOperator(ACQUISITION, fwi.Grid.covering(DOMAIN, SPACING), BACKGROUND)
SHORT, LONG = {"steps": 1, "updates": 4, "tolerance": 1e-3}, {"steps": 2, "updates": 40, "tolerance": 1e-3}
TRAINING, SCORED, BATCH = 768, 32, 16
WEIGHTS = (0.01, 0.03, 0.1, 0.3, 1.0)


class Network(nn.Sequential):
    """It starts as the identity. Its dilations reach from a lesion's edge to its middle."""

    def __init__(self, width=16):
        sizes = zip((1, width, width, width), (1, 2, 3, 1), strict=True)
        hidden = [part for c, d in sizes for part in (nn.Conv2d(c, width, 3, padding=d, dilation=d), nn.SiLU())]
        super().__init__(*hidden, nn.Conv2d(width, 1, 3, padding=1))
        for values in self[-1].parameters():
            nn.init.zeros_(values)

    def forward(self, image):
        return image + super().forward(image)


def phantoms(count, seed):
    dataset = fwi.PhantomDataset(ACQUISITION, DOMAIN, count, SPACING, background=BACKGROUND, seed=seed)
    items = next(iter(DataLoader(dataset, count)))
    return items["data"], items["speed"]


def with_tv(weight, settings=SHORT):
    return fwi.GaussNewtonLayer(OPERATOR, fwi.TotalVariation(weight, edge=None), **settings)


def errors(found, truth):
    return (found - truth).square().mean((-2, -1)).sqrt()


def train(invert, parameters, examples, steps, rate):
    """Half of the phantoms are mirrored, with their data."""
    optimiser = torch.optim.Adam(parameters := list(parameters), rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for step in range(steps):
        chosen = torch.randperm(len(examples[0]))[:BATCH]
        data, truth = (values[chosen] for values in examples)
        data, truth = (data.flip(-2, -1), truth.flip(-1)) if step % 2 else (data, truth)
        optimiser.zero_grad()
        errors(invert(data), truth).mean().backward()
        nn.utils.clip_grad_norm_(parameters, 5.0)
        optimiser.step()
        schedule.step()


def trained(path):
    """The learned weight, and the layer with the network. They are kept in a file, and then only scored again."""
    torch.manual_seed(0)
    layer = fwi.GaussNewtonLayer(OPERATOR, fwi.Denoiser(Network(), scale=30, blend=1), **SHORT)
    if not path.exists():
        examples, log_weight, start = phantoms(TRAINING, 0), torch.zeros((), requires_grad=True), time.process_time()
        train(lambda data: with_tv(log_weight.exp())(data), [log_weight], examples, 25, 0.5)
        train(layer, layer.parameters(), examples, 450, 3e-3)
        print(f"trained in {time.process_time() - start:.0f} s")
        path.parent.mkdir(parents=True, exist_ok=True)
        torch.save({"weight": log_weight.detach().exp(), "layer": layer.state_dict()}, path)
    saved = torch.load(path, weights_only=True)
    layer.load_state_dict(saved["layer"])
    return float(saved["weight"]), layer


def training(arguments):
    weight, layer = trained(arguments.output / "layer.pt")
    data, truth = phantoms(SCORED, arguments.seed)
    with torch.no_grad():
        found = {"The background": errors(torch.tensor(BACKGROUND.speed), truth)}
        found[f"TV, the learned weight {weight:.2g}"] = errors(with_tv(weight)(data), truth)
        for name, settings in (("TV", SHORT), ("TV with 80 updates in 2 steps", LONG)):
            tried = {weight: errors(with_tv(weight, settings)(data), truth) for weight in WEIGHTS}
            best = min(tried, key=lambda weight: tried[weight].mean())
            found[f"{name}, the best weight {best:g}"] = tried[best]
        found["The network"] = own = errors(layer(data), truth)
    rows = [[name, f"{e.mean():.1f}", f"{e.median():.1f}", int((own < e).sum())] for name, e in found.items()]
    print_table(["Prior", "Mean RMSE (m/s)", "Median", f"The network is better on, of {SCORED}"], rows)


def seconds(function, *inputs):
    times = []
    for _ in range(3):
        start = time.process_time()
        function(*inputs)
        times.append(time.process_time() - start)
    return min(times)


def batch(arguments):
    """A forward and a backward pass."""
    data, truth = phantoms(BATCH, arguments.seed)
    rows = []
    for name, module, inputs in (("Operator", OPERATOR, BACKGROUND.contrast(truth)), ("Layer", with_tv(1.0), data)):

        def run(parts, module=module):
            for part in parts:
                module(part.clone().requires_grad_()).abs().sum().backward()

        rows.append([name, *(f"{1e3 * seconds(run, parts) / BATCH:.1f}" for parts in (inputs, [inputs]))])
    print_table(["ms per medium", "In a loop", f"In a batch of {BATCH}"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seed", type=int, default=2, help="of the scored phantoms")
    parser.add_argument("--only", nargs="+", choices=["training", "batch"], default=["training", "batch"])
    parser.add_argument("--output", type=Path, default=Path("outputs/benchmarks"), help="a finished training is reused")
    arguments = parser.parse_args()
    for part in (training, batch):
        if part.__name__ in arguments.only:
            part(arguments)
