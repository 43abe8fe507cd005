"""Training of the shipped prior's network."""

from __future__ import annotations

from collections.abc import Callable

import torch

from fwi_torch.measurement import Measurement
from fwi_torch.priors.network import Corrector
from fwi_torch.training.episodes import Episodes

BATCH = 12
RATE = 1.5e-3
WARM_UP, COOL_DOWN = 0.01, 0.7  # shares of the steps
FAIR_ERROR = 1.0  # m/s; the loss is the logarithm of the error above it, so that good images count as much as bad


def train(
    measurement: Measurement, steps: int, seed: int, device: torch.device, report: Callable[[int, int, float], None]
) -> Corrector:
    """A network for the measurement's array, whose data are not used. `report` gets the step, band and mean RMSE."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        network = Corrector().to(device)
    episodes = Episodes(measurement, seed, device)
    hidden = {name: p for name, p in network.named_parameters() if p.ndim == 2 and not name.startswith("leave")}
    optimisers = [
        torch.optim.Muon(list(hidden.values()), RATE, weight_decay=0.02, adjust_lr_fn="match_rms_adamw"),
        torch.optim.Adam([p for name, p in network.named_parameters() if name not in hidden], RATE / 2),
    ]

    def share(step: int) -> float:
        return min((step + 1) / (WARM_UP * steps), 1.0, (1 - step / steps) / COOL_DOWN)

    schedules = [torch.optim.lr_scheduler.LambdaLR(optimiser, share) for optimiser in optimisers]
    # Half precision is several times faster where the hardware has it, and far slower where it has not.
    halved = torch.cuda.is_bf16_supported() if device.type == "cuda" else torch.cpu._is_avx512_bf16_supported()
    bands = [0, *2 * list(range(1, len(episodes)))]  # the narrowest shows too little to deserve an equal share
    for step in range(steps):
        band = bands[step % len(bands)]
        chosen, images, changes, truths = episodes.batch(band, BATCH)
        with torch.autocast(device.type, torch.bfloat16, enabled=halved):
            improved = images + network(images, changes)
        squares = (improved - truths).square().mean((1, 2))
        network.zero_grad()
        (squares + FAIR_ERROR**2).log().mean().backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        for optimiser, schedule in zip(optimisers, schedules, strict=True):
            optimiser.step()
            schedule.step()
        episodes.put_back(band, chosen, improved.detach())
        report(step + 1, band, float(squares.detach().sqrt().mean()))
    return network
