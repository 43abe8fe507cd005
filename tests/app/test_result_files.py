from dataclasses import fields
from io import BytesIO

import numpy as np
import pytest
import torch
from matplotlib import colormaps, pyplot
from matplotlib.figure import Figure
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from fwi_torch.app.figure import draw_result
from fwi_torch.app.tensorboard_log import MARGIN, TensorBoardLog
from fwi_torch.core.grid import Domain
from fwi_torch.core.medium import Background
from fwi_torch.errors import InputError
from fwi_torch.io.medium_file import save_medium
from fwi_torch.phantoms import Ellipse, Phantom
from fwi_torch.recording.bmode import BMode
from fwi_torch.result import Result
from fwi_torch.stage import StepReport

MM = 1e-3


def result_and_truth(ndim):
    domain = Domain(x=(-5 * MM, 5 * MM), z=(2 * MM, 10 * MM), y=(-2 * MM, 2 * MM) if ndim == 3 else None)
    centre = (-2 * MM, 5 * MM) if ndim == 2 else (-2 * MM, MM, 5 * MM)
    phantom = Phantom(domain, Background(1540, 0.5), (Ellipse(centre=centre, radius=0.8 * MM, speed=1400),))
    found = phantom.draw(0.25 * MM)
    maps = (found.speed, found.attenuation, torch.rand(found.grid.shape))
    gains = torch.full((2, 3), 1 + 2j)
    result = Result(found.grid, *maps, 0.03, torch.tensor([1e6, 2e6]), gains, ("a µ warning",), finished=False)
    return result, phantom.draw(0.125 * MM)


def images(figure):
    return [image for axes in figure.axes for image in axes.images]


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_saved_result_reads_back_whole(tmp_path, ndim):
    result, _ = result_and_truth(ndim)
    result.save(tmp_path / "result.npz")
    loaded = Result.load(tmp_path / "result.npz")
    for field in fields(Result):
        before, after = getattr(result, field.name), getattr(loaded, field.name)
        assert torch.equal(before, after) if isinstance(before, torch.Tensor) else before == after
    with np.load(tmp_path / "result.npz") as stored:
        assert stored["format_version"] == 1
        assert stored["speed"].shape == tuple(len(stored[axis]) for axis in result.grid.domain.axis_names)


def test_other_files_are_not_read_as_results(tmp_path):
    result, truth = result_and_truth(2)
    save_medium(tmp_path / "maps.npz", truth)
    with pytest.raises(InputError, match="not a result"):
        Result.load(tmp_path / "maps.npz")
    result.save(path := tmp_path / "cut.npz")
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match=r"cut\.npz"):
        Result.load(path)


def test_the_plot_is_in_mm_with_depth_downward():
    result, truth = result_and_truth(2)
    figure = result.plot(truth)
    titles = {axes.get_title() for axes in figure.axes}
    assert {"True speed", "Speed", "Error", "Attenuation", "Confidence", "Profile along z"} <= titles
    assert all(image.get_extent() == pytest.approx([-5, 5, 10, 2]) for image in images(figure))
    pyplot.close(figure)


@pytest.mark.parametrize("knows_truth", [True, False])
def test_three_slices_pass_through_the_sphere(knows_truth):
    result, truth = result_and_truth(3)
    figure = draw_result(Figure(), result, truth if knows_truth else None)
    speeds = [image.get_array() for image in images(figure) if image.get_clim() == (1400, 1540)]
    assert {speed.shape for speed in speeds} == {(32, 40), (32, 16), (16, 40)}
    assert all(speed.min() == 1400 for speed in speeds)


def test_the_speed_lies_over_the_bmode_image():
    result, _ = result_and_truth(2)
    bmode = BMode(np.full((9, 7), -20.0), np.linspace(-6, 6, 7) * MM, np.linspace(0, 16, 9) * MM)
    (overlay,) = (axes for axes in draw_result(Figure(), result, None, bmode).axes if len(axes.images) == 2)
    assert [image.get_array().shape for image in overlay.images] == [(9, 7), (32, 40)]
    assert overlay.get_ylim() == pytest.approx((17, -1))


def test_tensorboard_gets_three_slices_of_a_volume(tmp_path):
    result, _ = result_and_truth(3)
    log = TensorBoardLog(tmp_path, None)
    log.record(StepReport(1, 0.5, {1e6: 0.25}, {"tv": 2.0}, result), {})
    events = EventAccumulator(str(tmp_path)).Reload()
    assert {"speed/zx", "speed/zy", "speed/yx"} <= set(events.Tags()["images"])
    assert [events.Scalars(tag)[0].value for tag in ("misfit/1_MHz", "tv")] == [0.25, 2.0]


def test_a_tensorboard_picture_has_the_map_in_its_scale_s_colours(tmp_path):
    result, _ = result_and_truth(2)
    log = TensorBoardLog(tmp_path, None)
    log.record(StepReport(3, 0.5, {}, {}, result), {})
    (event,) = EventAccumulator(str(tmp_path)).Reload().Images("maps/speed")
    picture = Image.open(BytesIO(event.encoded_image_string))
    assert (event.step, event.width, event.height) == (3, *picture.size)
    slowest, fastest = (colormaps["viridis"](share, bytes=True)[:3] for share in (0.0, 1.0))
    assert (picture.getpixel((90, MARGIN + 90)), picture.getpixel((250, MARGIN + 200))) == (slowest, fastest)
    assert np.asarray(picture)[:MARGIN].min() < 100  # the title
