"""The lens, the elevation focus and the frame, as each format and the keys state them."""

import math
from dataclasses import astuple

import numpy as np
import pytest
import synthetic_scans as scans
from test_scanner_formats import KEYS, SCENE

import fwi_torch as fwi
from fwi_torch.io.loading import read_file
from fwi_torch.io.options import Options

pytestmark = pytest.mark.filterwarnings("ignore:the file gives no element width")


def read(path, **keys):
    return read_file(path, Options.parse(keys))


def must(tmp_path, **fields):
    variables = scans.must_variables(SCENE)
    variables["param"] |= fields
    return scans.write_mat5(tmp_path / "scan", variables)


@pytest.mark.parametrize(("stated", "focus"), [(18.0, 18e-3), (1e6, math.inf)])
def test_a_workspace_gives_its_lens_height_focus_and_frames(tmp_path, stated, focus):
    variables = scans.verasonics_variables(SCENE)
    variables["Trans"] |= {"elevationApertureMm": 5.0, "elevationFocusMm": stated}
    found = read(scans.write_mat5(tmp_path / "scan", variables), frame=1)
    assert astuple(found.lens) == pytest.approx((0.6e-3 / SCENE.speed * 1000, 1000, 0))
    assert (found.probe.height, found.elevation_focus) == pytest.approx((5e-3, focus))
    assert (found.frame, found.frame_count) == (1, 2)


@pytest.mark.parametrize(("description", "face"), [("own", 0.6e-3), ("Verasonics data", 0)])
def test_only_zeas_own_depths_include_the_lens(tmp_path, description, face):
    found = read(scans.write_hdf5(tmp_path / "scan", scans.zea_tree(SCENE) | {"description": description}))
    assert astuple(found.lens) == pytest.approx((0.6e-3, 1000, face))
    assert found.frame_count == 2


@pytest.mark.parametrize(("stated", "focus"), [(18e-3, 18e-3), (math.inf, math.inf), (np.array([0, 0.02]), None)])
def test_musts_focus_is_the_elevations(tmp_path, stated, focus):
    found = read(must(tmp_path, height=5e-3, focus=stated))
    assert (found.probe.height, found.elevation_focus, found.lens) == (5e-3, focus, None)


def test_a_thickness_leaves_the_times_and_a_delay_moves_them(tmp_path):
    plain = read(path := must(tmp_path))
    thick, late = read(path, lens_thickness=0.9e-3), read(path, lens_delay=0.5e-6, lens_speed=980)
    assert astuple(thick.lens) == (0.9e-3, 1000, 0)
    assert np.array_equal(thick.start_times, plain.start_times)
    assert astuple(late.lens) == pytest.approx((0.49e-3, 980, 0))
    assert plain.start_times - late.start_times == pytest.approx(1e-6)
    assert read(path, lens_thickness=0).lens.thickness == 0
    assert read(path, elevation_focus="inf").elevation_focus == math.inf


@pytest.mark.parametrize(
    ("keys", "remedy"),
    [
        ({"lens_thickness": 0.9}, "data.lens_thickness=0.0009"),
        ({"lens_thickness": -1e-3}, "0 or more"),
        ({"lens_thickness": 1e-3, "lens_speed": 1}, "km/s"),
        ({"lens_speed": 1000}, "set data.lens_thickness too"),
        ({"elevation_focus": 18}, "data.elevation_focus=0.018"),
        ({"elevation_focus": 0}, "or to inf"),
    ],
)
def test_slips_are_refused_with_the_remedy(tmp_path, keys, remedy):
    with pytest.raises(fwi.InputError, match=remedy):
        read(must(tmp_path), **keys)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_measurement_file_keeps_them(tmp_path, suffix):
    scan = fwi.load(scans.write_zea(tmp_path / "scan", SCENE), KEYS | {"elevation_focus": math.inf})
    fwi.save_measurement(path := tmp_path / f"saved{suffix}", scan)
    kept = fwi.load(path).echoes.recording
    assert (kept.lens, kept.elevation_focus, kept.sound_speed) == (scan.echoes.recording.lens, math.inf, SCENE.speed)
    assert fwi.load(path, {"elevation_focus": 0.02}).echoes.recording.elevation_focus == 0.02
