"""Training of the shipped prior's network."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from fwi_torch.core.measurement import Measurement
from fwi_torch.priors.network import Anticipator
from fwi_torch.training.examples import Example, Examples

BATCH = 8
RATE = 2e-3
WARM_UP, COOL_DOWN = 0.01, 0.7  # shares of the steps
LEAST_VARIANCE = 1e-2  # (m/s)²; without it, tissue with no speckle would take over the loss
BLOB_WEIGHT = 0.2


def train(
    measurement: Measurement,
    steps: int,
    seed: int,
    device: torch.device,
    report: Callable[[int, dict[str, float]], None],
) -> Anticipator:
    """A network for the measurement's array, whose data are not used. `report` gets the step and its losses."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        network = Anticipator().to(device)
    examples = Examples(measurement, seed, device)
    hidden = {name: p for name, p in network.named_parameters() if p.ndim == 2 and not name.startswith("leave")}
    optimisers = [
        torch.optim.Muon(list(hidden.values()), RATE, weight_decay=0.02, adjust_lr_fn="match_rms_adamw"),
        torch.optim.Adam([p for name, p in network.named_parameters() if name not in hidden], RATE),
    ]

    def share(step: int) -> float:
        return min((step + 1) / (WARM_UP * steps), 1.0, (1 - step / steps) / COOL_DOWN)

    schedules = [torch.optim.lr_scheduler.LambdaLR(optimiser, share) for optimiser in optimisers]
    for step in range(steps):
        losses = _losses(network, examples.batch(BATCH))
        network.zero_grad()
        torch.stack(list(losses.values())).sum().backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        for optimiser, schedule in zip(optimisers, schedules, strict=True):
            optimiser.step()
            schedule.step()
        report(step + 1, {name: float(loss.detach()) for name, loss in losses.items()})
    return network


def _losses(network: Anticipator, batch: Example) -> dict[str, Tensor]:
    """Negative log-likelihoods: of the speckle per cell, of the blobs as a Poisson process, and of their amplitudes."""
    log_variance, log_rates = network(batch.structure, batch.cover, batch.shown)
    variance = log_variance.exp() + LEAST_VARIANCE
    mean, scatter = network.amplitudes.exp()
    return {
        "speckle": 0.5 * (batch.lost.square() / variance + variance.log()).mean(),
        "blobs": BLOB_WEIGHT * (log_rates.exp() - batch.blobs * log_rates).sum((1, 2, 3)).mean(),
        "amplitudes": BLOB_WEIGHT * (0.5 * ((batch.amplitudes - mean) / scatter) ** 2 + scatter.log()).mean(),
    }
