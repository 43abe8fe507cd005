import math
from dataclasses import replace

import pytest
import torch
from torch.nn.functional import avg_pool2d

from fwi_torch.core.grid import Domain
from fwi_torch.core.medium import Background
from fwi_torch.errors import InputError
from fwi_torch.phantoms import Blob, Ellipse, Layer, Lobe, Phantom, Wall, Wave, from_mapping

MM = 1e-3
PLANE = Domain(x=(-10 * MM, 10 * MM), z=(0, 20 * MM))
VOLUME = replace(PLANE, y=(-6 * MM, 6 * MM))
WATER = Background(1500, 0.5)
DISC = Ellipse(centre=(0, 10 * MM), radius=4 * MM, speed=1600)


def size_of(shape, domain=PLANE, spacing=0.25 * MM):
    """The area or volume of a shape of 1600 m/s, from the sum of its map."""
    medium = Phantom(domain, WATER, (shape,)).draw(spacing)
    return float((medium.speed.double() - 1500).sum()) / 100 * medium.grid.cell_volume


def at(medium, x, z, name="speed"):
    axes = medium.grid.axes
    return float(getattr(medium, name)[(axes["z"] - z).abs().argmin(), (axes["x"] - x).abs().argmin()])


@pytest.mark.parametrize("spacing", [0.1 * MM, 0.37 * MM, 0.5 * MM])
def test_an_ellipse_keeps_its_area_at_any_spacing(spacing):
    ellipse = replace(DISC, radius=(6 * MM, 3 * MM), rotation=25)
    assert size_of(ellipse, spacing=spacing) == pytest.approx(math.pi * 18 * MM**2, rel=5e-3)


def test_the_other_shapes_have_their_exact_sizes():
    ellipsoid = Ellipse(centre=(0, 0, 10 * MM), radius=(5 * MM, 3 * MM, 4 * MM), speed=1600)
    assert size_of(ellipsoid, VOLUME) == pytest.approx(4 / 3 * math.pi * 60 * MM**3, rel=5e-3)
    lobed = replace(DISC, lobes=(Lobe(5, 0.2),))
    assert size_of(lobed) == pytest.approx(math.pi * 16 * MM**2 * (1 + 0.2**2 / 2), rel=5e-3)
    layer = Layer(top=3 * MM, bottom=8.1 * MM, bottom_waves=(Wave(MM, 10 * MM, 30),), speed=1600)
    assert size_of(layer) == pytest.approx(20 * 5.1 * MM**2, rel=2e-3)
    assert size_of(layer, VOLUME, 0.5 * MM) == pytest.approx(20 * 5.1 * 12 * MM**3, rel=2e-3)
    blob = Blob(centre=(0, 10 * MM), sigma=2 * MM, speed=1600)
    assert size_of(blob) == pytest.approx(2 * math.pi * 4 * MM**2, rel=2e-3)


def test_rotation_turns_x_toward_z():
    medium = Phantom(PLANE, WATER, (replace(DISC, radius=(8 * MM, MM), rotation=45),)).draw(0.25 * MM)
    assert (at(medium, 4 * MM, 14 * MM), at(medium, 4 * MM, 6 * MM)) == (1600, 1500)


def test_a_wall_lies_outside_and_keeps_the_attenuation_beneath():
    cyst = replace(DISC, attenuation=1.5, wall=Wall(thickness=MM, speed=1550))
    medium = Phantom(PLANE, WATER, (cyst,)).draw(0.1 * MM)
    places = (3.5 * MM, 4.5 * MM, 5.5 * MM)
    assert [at(medium, x, 10 * MM) for x in places] == [1600, 1550, 1500]
    assert [at(medium, x, 10 * MM, "attenuation") for x in places] == [1.5, 0.5, 0.5]
    assert [at(medium, x, 10 * MM, "targets") for x in places] == [1, 0, 0]


def test_targets_are_labelled_in_order_and_lose_what_covers_them():
    layer = Layer(top=0, bottom=8 * MM, speed=1450)
    small = replace(DISC, centre=(3 * MM, 12 * MM), radius=2 * MM, speed=1400)
    medium = Phantom(PLANE, WATER, (DISC, layer, small)).draw(0.1 * MM)
    assert [float(medium.speed[medium.targets == label].median()) for label in (1, 2)] == [1600, 1400]
    assert at(medium, 0, 7 * MM, "targets") == 0


def test_speckle_is_the_same_field_at_any_spacing():
    phantom = Phantom(PLANE, WATER, speckle=10, seed=4)
    fine, native, coarse = (phantom.draw(spacing * MM).speed - 1500 for spacing in (0.0625, 0.125, 0.5))
    assert float(native.std()) == pytest.approx(10, rel=0.02)
    assert float(fine.std()) == pytest.approx(10, rel=0.02)
    torch.testing.assert_close(avg_pool2d(native[None], 4)[0], coarse, atol=1e-3, rtol=0)
    assert torch.corrcoef(torch.stack([avg_pool2d(fine[None], 8).flatten(), coarse.flatten()]))[0, 1] > 0.95
    assert (phantom.draw(0.5 * MM, speckled=False).speed == 1500).all()
    assert not torch.equal(replace(phantom, seed=5).draw(0.5 * MM).speed - 1500, coarse)


def test_smoothed_speckle_keeps_its_deviation_and_gains_low_frequency_power():
    white = Phantom(PLANE, WATER, speckle=10)
    smooth = replace(white, speckle_smoothing=0.1 * MM)
    assert float(smooth.draw(0.125 * MM).speed.std()) == pytest.approx(10, rel=0.02)
    assert 6 < float(smooth.draw(2 * MM).speed.var() / white.draw(2 * MM).speed.var()) < 9


def test_the_fade_is_a_squared_sine_of_each_edges_own_width():
    everywhere = Layer(top=-MM, bottom=21 * MM, speed=1600)
    medium = Phantom(PLANE, WATER, (everywhere,), fade=(2.1 * MM, 1.1 * MM)).draw(0.1 * MM)
    halfway = [at(medium, -8.95 * MM, 10 * MM), at(medium, 0, 19.45 * MM)]
    assert halfway == pytest.approx([1550, 1550], abs=0.01)
    assert at(medium, 0, 10 * MM) == 1600


def test_the_starting_map_holds_the_known_shapes_only():
    layer = Layer(top=-5 * MM, bottom=5 * MM, speed=1560, known=True)
    assert Phantom(PLANE, WATER, (DISC,)).initial_speed(MM) is None
    start = Phantom(PLANE, WATER, (layer, DISC), speckle=5).initial_speed(0.5 * MM)
    assert [float(start[0, 20]), float(start[9:11, 20].mean()), float(start[20, 20])] == pytest.approx(
        [1560, 1530, 1500], abs=0.01
    )


def mapping(**changes):
    shape = {"kind": "ellipse", "centre": [0, 0.01], "radius": 0.004, "speed": 1600} | changes
    background = {"speed": 1500, "attenuation": 0.5}
    return {"domain": {"x": [-0.01, 0.01], "z": [0, 0.02]}, "background": background, "shapes": [shape]}


def test_a_mapping_builds_the_same_phantom():
    built = from_mapping(Phantom, mapping(lobes=[{"count": 3, "depth": 0.1}], wall={"thickness": MM, "speed": 1550}))
    shape = replace(DISC, lobes=(Lobe(3, 0.1),), wall=Wall(thickness=MM, speed=1550))
    assert built == Phantom(PLANE, WATER, (shape,))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"radius": 4}, r"shapes\[0\].radius .* looks like mm"),
        ({"centre": [0, 10]}, r"shapes\[0\].centre .* looks like mm"),
        ({"wall": {"thickness": 0.8, "speed": 1580}}, r"wall.thickness .* looks like mm"),
        ({"speed": 1.6}, "km/s"),
        ({"speed": "1600 m/s"}, "without unit"),
        ({"speed": float("nan")}, "finite"),
        ({"attenuation": -1}, "zero or more"),
        ({"radius": 0}, "positive"),
        ({"radius": [0.001] * 3}, "one per axis"),
        ({"centre": [0, 0, 0.01]}, r"give \[x, z\]"),
        ({"center": [0, 0.01]}, "did you mean centre"),
        ({"kind": "square"}, "choose from ellipse"),
        ({"wall": {"speed": 1580}}, "wall lacks thickness"),
        ({"lobes": [{"count": 3, "depth": 10}]}, "shares of the radius"),
    ],
)
def test_a_wrong_shape_is_refused_by_name(changes, message):
    with pytest.raises(InputError, match=message):
        from_mapping(Phantom, mapping(**changes))


def test_a_drawing_too_large_for_the_machine_is_refused():
    with pytest.raises(InputError, match="GB"):
        Phantom(VOLUME, WATER).draw(1e-7)
