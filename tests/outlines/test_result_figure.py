"""The figure of a result shares its axes, fills its page, and shows the outlines."""

from dataclasses import replace

import numpy as np
import pytest
from drawn_results import DISCS, GRID, MM, labels, scan_result, volume_result
from matplotlib import pyplot
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import fwi_torch as fwi
from fwi_torch.app.figure import draw_result
from fwi_torch.app.page import lay_out
from fwi_torch.app.tensorboard_log import TensorBoardLog

DISC = fwi.Outline.ellipse(*DISCS[1])


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def by_title(figure):
    return {axes.get_title(): axes for axes in figure.axes}


def texts(axes):
    return [text.get_text() for text in axes.texts]


def test_the_maps_share_their_axes_and_fill_the_page():
    figure = scan_result(attenuation=True).plot()
    maps = [axes for axes in figure.axes if axes.images]
    assert len(maps) == 6
    assert len({tuple(axes.get_position().size.round(6)) for axes in maps}) == 1
    assert sum(axes.get_position().size.prod() for axes in figure.axes) > 0.45
    maps[0].set(xlim=(0, 5), ylim=(20, 10))
    assert {(axes.get_xlim(), axes.get_ylim()) for axes in maps} == {((0, 5), (20, 10))}
    assert by_title(figure)["Profile along x"].get_xlim() == (0, 5)


@pytest.mark.parametrize("profiles", [0, 2, 3])
def test_no_layout_overlaps_or_leaves_the_page(profiles):
    for maps in range(not profiles, 11):
        for aspect in (0.2, 0.7, 1, 1.5, 4):
            page = lay_out(maps, aspect, profiles)
            starts, sizes = np.hsplit(np.array(page.maps + page.profiles), 2)
            assert len(starts) == maps + profiles
            assert ((starts > 0) & (sizes > 0.3) & (starts + sizes < (page.width, page.height))).all()
            is_before = (starts + sizes)[:, None] <= starts
            assert ((is_before.any(2) | is_before.any(2).T) != np.eye(len(starts), dtype=bool)).all()


def test_the_outline_is_drawn_with_its_means_and_the_profiles_pass_through_it():
    result = scan_result(attenuation=True)
    panels = by_title(result.plot(outline=labels() == 1))
    corners = panels["Speed"].collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(np.hypot(*(corners - [3, 16]).T), 3.5, atol=0.25)
    assert texts(panels["Speed"]) == ["{:.0f} ± {:.0f} m/s".format(*result.mean_speed(labels() == 1))]
    assert texts(panels["Attenuation"])[0].startswith("0.64 ± ")
    x, speed = panels["Profile along x"].lines[0].get_data()
    assert np.interp(3, x, speed) == pytest.approx(result.mean_speed(DISC).speed, abs=3)


def test_the_profiles_of_a_ring_pass_through_the_ring():
    ring = DISC.on(GRID) & ~fwi.Outline.ellipse(DISCS[1][0], 2 * MM).on(GRID)
    panels = by_title(scan_result().plot(outline=ring, panels="profiles"))
    z, x = (float(panels[f"Profile along {name}"].lines[0].get_label().split()[2]) for name in "xz")
    assert 2 < np.hypot(x - 3, z - 16) < 3.5


def test_the_slices_of_a_volume_pass_through_its_outline():
    ball = fwi.Outline.ellipse((-3 * MM, 2 * MM, 4 * MM), 0.8 * MM)
    figure = volume_result().plot(outline=ball, panels=["speed"])
    assert [len(axes.collections) for axes in figure.axes] == [1, 1, 1]


def test_a_loops_spread_has_a_panel():
    result = replace(scan_result(), speed_spread=4 * scan_result().confidence)
    np.testing.assert_array_equal(
        by_title(result.plot())["Spread over the frames"].images[0].get_array(), result.speed_spread
    )


def test_labels_and_warnings_stay_text():
    result = replace(scan_result(), warnings=(r"$\nothing{$ is wrong",))
    figure = result.plot(outline={r"$\left$": DISC, 2: fwi.Outline.ellipse(*DISCS[2])}, panels=["speed"])
    figure.draw_without_rendering()
    assert [text.split(":")[0] for text in texts(figure.axes[0])] == [r"$\left$", "2"]


def test_panels_and_limits_are_the_users():
    result = scan_result(attenuation=True)
    figure = result.plot(panels=["attenuation", "overlay"], limits={"speed": (1450, 1650), "attenuation": (0, 2)})
    assert list(by_title(figure)) == ["Attenuation", "Speed over B-mode"]
    assert [axes.images[-1].get_clim() for axes in figure.axes] == [(0, 2), (1450, 1650)]
    truth = fwi.Medium(GRID, result.speed, result.attenuation)
    figure = result.plot(truth, limits=(1500, 1600), panels=["true_speed", "speed"])
    assert [axes.images[0].get_clim() for axes in figure.axes] == [(1500, 1600)] * 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"panels": ["sped"]}, "'sped'.*speed, confidence, profiles"),
        ({"panels": ["attenuation"]}, "not estimated"),
        ({"panels": []}, "nothing"),
        ({"limits": (1600, 1500)}, "the lower first"),
        ({"limits": 1500}, "two numbers"),
        ({"limits": {"sped": (0, 1)}}, "limits names 'sped'"),
    ],
)
def test_wrong_arguments_leave_no_figure(arguments, message):
    before = pyplot.get_fignums()
    with pytest.raises(fwi.InputError, match=message):
        scan_result().plot(**arguments)
    assert pyplot.get_fignums() == before


@pytest.mark.parametrize("estimated", [True, False])
def test_the_attenuation_is_shown_only_where_it_was_estimated(estimated, tmp_path):
    result = scan_result(attenuation=estimated)
    truth = fwi.Medium(GRID, result.speed, result.attenuation)
    titles = by_title(draw_result(Figure(), result, truth))
    assert {title in titles for title in ("Attenuation", "True attenuation")} == {estimated}
    log = TensorBoardLog(tmp_path, truth)
    log.record(fwi.StepReport(1, 0.5, {}, {}, scan_result()), {})
    log.complete(result)
    events = EventAccumulator(str(tmp_path)).Reload()
    assert {f"maps/{name}" in events.Tags()["images"] for name in ("attenuation", "true_attenuation")} == {estimated}
    assert len(events.Images("maps/speed")) == 1
