"""A lesion under a wall of thin layers, which the regions cannot describe."""

from dataclasses import replace
from functools import cache
from itertools import pairwise

import pytest
import torch
from small_cases import CYST, QUICK, case, scores

import fwi_torch as fwi
from fwi_torch.phantoms import Layer, Wave
from fwi_torch.waveform.texture.texture import FIELDS, Texture

pytestmark = pytest.mark.filterwarnings("ignore::fwi_torch.errors.FwiWarning")
LESION = replace(CYST, centre=(0.5e-3, 8.2e-3), radius=2.3e-3)


@cache
def walled():
    """Seven layers whose edges ripple, each in its own way."""
    edges = [(1.2e-3 + 0.45e-3 * i, (Wave(0.15e-3, (1.3 + 0.17 * i) * 1e-3, 100.0 * i),)) for i in range(8)]
    layers = [
        Layer(top=top, bottom=bottom, top_waves=above, bottom_waves=below, speed=(1600, 1475)[i % 2])
        for i, ((top, above), (bottom, below)) in enumerate(pairwise(edges))
    ]
    return case(*layers, LESION)


@cache
def walled_result():
    return fwi.invert(walled()[0], QUICK)


def test_a_lesion_is_found_under_a_wall():
    (measurement, truth), result = walled(), walled_result()
    assert result.grid.domain == measurement.domain
    assert any("thin layers" in warning for warning in result.warnings)
    assert scores(result, truth)["targets"][0]["speed"] == pytest.approx(LESION.speed, abs=15)
    assert result.misfit < 0.05


def test_a_run_resumes_inside_the_fit_of_the_wall(tmp_path):
    def stop(report):
        if report.current.parts.image.shape[-1] != report.current.grid.shape[-1] and report.scalars["regions"]:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fwi.invert(walled()[0], QUICK, callbacks=[stop], checkpoint=tmp_path / "run.pt")
    resumed = fwi.invert(walled()[0], QUICK, checkpoint=tmp_path / "run.pt")
    assert (resumed.speed - walled_result().speed).abs().max() < 0.5


def test_a_variance_follows_a_wall_and_passes_over_an_edge_below_it():
    depths, across, generator = 12, 60, torch.Generator().manual_seed(0)
    true = torch.where(torch.arange(depths) < 4, 100.0, 1.0)
    values = true.sqrt()[:, None] * torch.randn(depths, across, generator=generator)
    values[6, 20:32] += 15
    rows = torch.eye(depths * across).view(-1, 1, depths, across).expand(-1, 2, -1, -1)
    variance, noise = None, 0.01
    for _ in range(6):
        texture = Texture(FIELDS["speed"], rows, (1.0, 1.0), torch.zeros(depths, across), variance)
        deviation = (texture.variance + noise).sqrt().repeat_interleave(across)
        white = torch.cat([values.view(1, -1) / deviation, torch.randn(24, depths * across, generator=generator)])
        variance = texture.estimated(white / deviation)
    assert float(variance[:3].mean()) == pytest.approx(100, rel=0.4)
    assert float(variance[6:].max()) < 2
