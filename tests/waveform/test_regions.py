import math

import pytest
import torch

from fwi_torch.linalg.cholesky import Factor
from fwi_torch.linalg.spectral import dst_wavenumbers, resample
from fwi_torch.waveform.regions.drawing import cover, draw, refined
from fwi_torch.waveform.regions.fit import refine, refit
from fwi_torch.waveform.regions.interface import DEPTH, FADE, THICKNESS, Interface
from fwi_torch.waveform.regions.lesion import ROUND_LOBE, Lesion
from fwi_torch.waveform.regions.matched_filters import LesionSearch
from fwi_torch.waveform.regions.misfit import Misfit
from fwi_torch.waveform.regions.segmentation import find_interfaces, find_lesions
from fwi_torch.waveform.regions.shapes import Region
from fwi_torch.waveform.regions.spectrum import Spectrum
from fwi_torch.waveform.regions.tracing import traced

FLAT, SOLID = (60, 80), (30, 20, 36)


def lesion(mesh, centre, radii, amplitude=1.0, shear=0.0):
    kind = Lesion(mesh, 1.5)
    values = kind.with_lobes(kind.make(*(torch.tensor([part], dtype=torch.float64) for part in (centre, radii, shear))))
    values[0, 0] = amplitude
    return Region(kind, values)


def interface(mesh, depth, amplitude):
    values = Interface(mesh).make(depth + 1.5 * torch.linspace(0, 5, 20, dtype=torch.float64).sin()[None])
    values[0, 0] = amplitude
    return Region(Interface(mesh), values)


class Identity:
    """Columns whose data are the coefficients themselves."""

    __call__ = adjoint = staticmethod(torch.clone)


def echoes_of(regions, noise=0.1):
    """A misfit that, like a probe on one side, sees only a cone of short waves."""
    depth, lateral = dst_wavenumbers(FLAT, torch.zeros(()))
    seen = ((depth > 0.25) & (depth < 1.0) & (lateral < depth)).nonzero()[:, 0]
    factor = Factor(noise**2 * torch.eye(len(seen)))
    misfit = Misfit(Spectrum(FLAT, seen, torch.float32, 1), Identity(), factor, torch.zeros(len(seen)))
    return misfit.without(regions)


@pytest.mark.parametrize(
    ("region", "volume"),
    [
        (lesion(FLAT, (30, 35), (12, 9), shear=0.3), math.pi * 12 * 9),
        (lesion(SOLID, (15, 10.5, 18), (7, 6, 8)), 4 / 3 * math.pi * 7 * 6 * 8),
    ],
)
def test_a_lesion_is_drawn_with_its_volume_and_amplitude(region, volume):
    drawn = draw([region], torch.zeros(region.kind.mesh))[0]
    centre = tuple(region.kind.centre(region.values)[0].long() - 1)
    assert float(drawn.sum()) == pytest.approx(volume, rel=0.03)
    assert float(drawn[centre]) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    "regions",
    [[lesion(FLAT, (30, 35), (12, 9), shear=0.3)], [interface(FLAT, 8, 0.7), interface(FLAT, 20, -0.7)]],
)
def test_finer_cells_sharpen_an_edge_and_do_not_move_it(regions):
    blank = torch.zeros(131, 170)  # no multiple of the regions' own mesh
    blurred, sharp = (draw(own, blank)[0] for own in (regions, [refined(r, (197, 255)) for r in regions]))
    assert sharp.diff(dim=0).abs().max() > 1.3 * blurred.diff(dim=0).abs().max()
    # A shift by a tenth of a cell would change the long waves several times as much.
    longest = [cells // 3 for cells in FLAT]
    coarse = resample(draw(regions, torch.zeros(FLAT))[0], longest)
    assert (resample(sharp, longest) - coarse).norm() < 0.006 * coarse.norm()


def test_distinct_layers_and_lesions_cover_the_tissue_and_faint_ones_do_not():
    strong, faint = lesion(FLAT, (40, 20), (9, 9), amplitude=-0.8), lesion(FLAT, (40, 60), (9, 9), amplitude=0.1)
    covered = cover([strong, interface(FLAT, 20, 0.7), faint, interface(FLAT, 8, -0.7)], torch.zeros(FLAT))
    above, layer, below, in_strong, in_faint = covered[[2, 14, 27, 40, 40], [40, 40, 40, 20, 60]].tolist()
    assert (above, layer, below, in_strong, in_faint) == pytest.approx((0, 1, 0, 1, 0), abs=0.05)


def test_a_capsule_is_equally_thick_round_a_lobed_lesion():
    kind, values, *_ = lesion(FLAT, (30, 35), (14, 9), shear=0.3)
    values[0, kind.plain + 4] = 40  # five lobes, 8% deep
    outer, inner = kind.boundary(values, 2000).points()[0].chunk(2)
    gaps = torch.cdist(outer, inner).amin(1)
    assert gaps.max() < 1.01 * gaps.min()


def test_an_outline_whose_capsule_would_cross_itself_costs_far_more_than_a_lobed_one():
    kind, values = lesion(FLAT, (30, 35), (12, 12))[:2]
    lobed, folded = values.clone(), values.clone()
    lobed[0, kind.plain] = folded[0, -1] = 0.12 / ROUND_LOBE  # the same depth, in the fewest lobes and the most
    assert kind.prior(folded).cost > 100 * kind.prior(lobed).cost


def test_on_finer_cells_a_thick_interface_is_a_squared_sine():
    values = Interface(FLAT).make(torch.full((1, 20), 20.5, dtype=torch.float64))
    values[0, 0], values[0, THICKNESS] = 1, 2 * 8 * math.sqrt(0.25 - 2 / math.pi**2)  # as a ramp 8 cells long
    layer = [Region(Interface(FLAT), values), interface(FLAT, 40, -1.0)]
    column = draw([refined(region, (240, 320)) for region in layer], torch.zeros(FLAT))[0, 12:28, 40]
    ramp = (math.pi / 2 * ((torch.arange(12, 28) - 15.5) / 8).clamp(0, 1)).sin().square()
    assert (column - ramp).abs().max() < 0.04


def test_the_layers_of_a_stack_fade_alike_so_they_leave_nothing_below():
    truth = [interface(FLAT, 8, 0.7), interface(FLAT, 20, -0.7)]
    start = [region._replace(values=region.values.clone()) for region in truth]
    start[0].values[0, FADE] *= 1.5
    misfit = echoes_of(truth, noise=3.0)
    assert draw(refit(misfit, start), torch.zeros(FLAT))[0, 28:].abs().max() < 0.01


@pytest.mark.parametrize("mesh", [FLAT, SOLID])
def test_two_interfaces_make_a_layer(mesh):
    drawn = draw([interface(mesh, 8, 0.7), interface(mesh, 20, -0.7)], torch.zeros(mesh))[0]
    column = drawn.reshape(mesh[0], -1, mesh[-1])[:, mesh[1] // 2 if len(mesh) == 3 else 0, mesh[-1] // 2]
    assert column[[1, 13, 27]].tolist() == pytest.approx([0, 0.7, 0], abs=0.04)


@pytest.mark.parametrize(
    "region",
    [lesion(FLAT, (30, 38), (22, 17), shear=0.3), lesion(SOLID, (15, 9, 18), (7, 6, 8)), interface(FLAT, 20, 1.0)],
)
def test_derivatives_match_finite_differences(region, monkeypatch):
    """The flat lesion is so large that these modes see even its finest lobes."""
    kind, values = region.kind, region.values + 0.05
    low = (dst_wavenumbers(kind.mesh, values).norm(dim=0) < 0.9).nonzero()[:, 0]
    spectrum, nudges = Spectrum(kind.mesh, low, torch.float64), 1e-5 * torch.eye(values.shape[1])

    def errors():
        expected = (spectrum(kind, values + nudges) - spectrum(kind, values - nudges)) / 2e-5
        return (spectrum.derivatives(kind, values)[0] - expected).norm(dim=(1, 2)) / expected.norm(dim=(1, 2))

    # The derivative is an integral of its own, so the two differ by the quadrature: little on an outline, more on a
    # surface's coarser points, and most for the finest lobes. Twice the points must all but remove it.
    assert errors()[:9].max() < (2e-3 if len(kind.mesh) == 2 else 0.02)
    assert errors().max() < 0.2
    samples = kind.samples(values, spectrum.highest)
    monkeypatch.setattr(type(kind), "samples", lambda *_: 2 * samples)
    assert errors().max() < 0.02


def test_the_search_closes_a_lesion_from_its_top_and_bottom_alone():
    truth = lesion(FLAT, (34, 47), (11, 13), amplitude=-0.8, shear=0.1)
    misfit = echoes_of([truth])
    gain, values = LesionSearch(truth.kind, 12.0, 12.0, torch.zeros(())).best(misfit, [])
    found, true = (
        draw(regions, torch.zeros(FLAT))[0] for regions in (refit(misfit, [truth._replace(values=values)]), [truth])
    )
    assert gain > 0.95 * 0.5 * float(misfit.left.square().sum())
    assert (found - true).norm() < 0.1 * true.norm()


def test_rounding_does_not_hide_what_a_small_step_costs():
    truth = lesion(FLAT, (34, 47), (11, 13), amplitude=-0.8, shear=0.1)
    misfit, values = echoes_of([truth], noise=0.003), truth.values.repeat(2, 1)
    values[1, 0] *= 1 + 1e-4  # the misfit is quadratic in the amplitude
    best, nudged = (refine(misfit, [truth.kind], [values], 0)[0] - truth.kind.prior(values).cost).tolist()
    assert nudged - best == pytest.approx(-1e-8 * best, rel=0.05)


def test_layers_and_lesions_are_read_off_an_image():
    regions = [interface(FLAT, 8, 0.7), interface(FLAT, 20, -0.7), lesion(FLAT, (40, 30), (10, 12), amplitude=-0.6)]
    image = draw(regions, torch.zeros(FLAT))[0]
    layers = sorted(find_interfaces(image, Interface(FLAT), 4.0), key=lambda region: float(region.values[0, DEPTH]))
    assert [float(layer.values[0, 0]) for layer in layers] == pytest.approx([0.7, -0.7], abs=0.1)
    (found,) = find_lesions(image - draw(layers, image)[0], regions[2].kind)
    assert found.kind.centre(found.values)[0].tolist() == pytest.approx([40, 30], abs=0.5)
    assert found.kind.radii(found.values)[0].tolist() == pytest.approx([10, 12], abs=0.7)


def test_tracing_finds_lobes_that_are_too_deep_for_a_fit():
    truth, plain = lesion(FLAT, (30, 40), (15, 18)), lesion(FLAT, (30, 40), (15, 18), amplitude=0.5)
    truth.values[0, truth.kind.plain + 4] = -0.3 / 0.002  # five lobes, 30% of the radius deep
    misfit = echoes_of([truth], noise=0.5)

    def left(regions):
        return float(misfit.given(refit(misfit, regions, 4)).left.norm() / misfit.left.norm())

    assert left([plain]) > 0.5
    assert left([Region(plain.kind, traced(misfit, plain.kind, plain.values, 12.0)[:1])]) < 0.05
