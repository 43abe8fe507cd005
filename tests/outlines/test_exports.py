"""Each format's own library reads what `Result.save` writes."""

from dataclasses import fields

import h5netcdf
import nibabel
import numpy as np
import pytest
import torch
from drawn_results import MM, TRUE_SPEEDS, X, Z, ramp, scan_result, speeds, volume_result
from scipy.io import loadmat

import fwi_torch as fwi
from fwi_torch.io import exports
from fwi_torch.io.outline_file import load_outlines

RESULTS = {"scan": scan_result, "attenuation": lambda: scan_result(attenuation=True), "volume": volume_result}


@pytest.fixture(params=RESULTS)
def result(request):
    return RESULTS[request.param]()


def names(folder):
    return {path.name for path in folder.iterdir()}


def test_matlab_gets_the_maps_and_the_file_reads_back(result, tmp_path):
    result.save(tmp_path / "result.mat")
    stored = loadmat(tmp_path / "result.mat")
    np.testing.assert_array_equal(stored["speed"], result.speed)
    np.testing.assert_array_equal(stored["z"][0], result.grid.axes["z"])
    assert [text.item() for text in stored["notes"].flat] == list(result.notes)
    assert ("attenuation" in stored) == result.has_attenuation
    loaded = fwi.Result.load(tmp_path / "result.mat")
    for name in {field.name for field in fields(result)} - {"focus"}:
        before, after = getattr(result, name), getattr(loaded, name)
        assert torch.equal(before, after) if isinstance(before, torch.Tensor) else before == after, name
    if result.focus:
        np.testing.assert_array_equal(loaded.focus.bmode.decibels, result.focus.bmode.decibels)
        np.testing.assert_array_equal(loaded.focus.bmode.x, X)


def test_netcdf_names_its_axes_and_units(result, tmp_path):
    result.save(tmp_path / "result.nc")
    with h5netcdf.File(tmp_path / "result.nc") as dataset:
        assert all("units" in variable.attrs for variable in dataset.variables.values())
        assert (dataset["speed"].dimensions, dataset["speed"].attrs["units"]) == (tuple(result.grid.axes), "m/s")
        for name, values in {"speed": result.speed, "confidence": result.confidence, **result.grid.axes}.items():
            np.testing.assert_array_equal(dataset[name][...], values)
        assert ("attenuation" in dataset.variables) == result.has_attenuation
        assert dataset.attrs["warnings"] == "\n".join(result.warnings)
        if result.focus:
            assert dataset["bmode"].dimensions == ("bmode_z", "bmode_x")
            np.testing.assert_array_equal(dataset["bmode_z"][...], Z)


@pytest.mark.parametrize("suffix", [".nii", ".nii.gz"])
def test_each_nifti_voxel_lies_at_its_place_in_mm(result, suffix, tmp_path):
    result.save(tmp_path / f"a.b{suffix}")
    parts = ["", "_confidence"] + ["_attenuation"] * result.has_attenuation
    parts += ["_bmode", "_bmode_1540"] * bool(result.focus)
    assert names(tmp_path) == {f"a.b{part}{suffix}" for part in parts}
    image = nibabel.load(tmp_path / f"a.b{suffix}")
    assert image.header.get_xyzt_units()[0] == "mm"
    assert image.header.get_zooms()[:2] == pytest.approx([result.grid.spacing[dim] / MM for dim in (-1, 0)])
    np.testing.assert_allclose(image.get_qform(), image.get_sform(), atol=1e-5)
    places = nibabel.affines.apply_affine(image.affine, np.moveaxis(np.indices(image.shape), 0, -1))
    np.testing.assert_allclose(image.get_fdata(), ramp(*np.moveaxis(-MM * places, -1, 0)), atol=1e-3)


def test_an_outline_drawn_on_the_exported_bmode_image_lands_where_it_was_drawn(tmp_path):
    scan_result().save(tmp_path / "result.nii.gz")
    image = nibabel.load(tmp_path / "result_bmode.nii.gz")
    bright = nibabel.Nifti1Image((image.get_fdata() > -10).astype(np.uint8), image.affine)
    nibabel.save(bright, tmp_path / "labels.nii.gz")
    assert speeds(load_outlines(tmp_path / "labels.nii.gz")) == pytest.approx({1: TRUE_SPEEDS[1]}, abs=0.2)


def test_an_outline_drawn_on_an_exported_volume_lands_where_it_was_drawn(tmp_path):
    volume_result().save(tmp_path / "result.nii.gz")
    image = nibabel.as_closest_canonical(nibabel.load(tmp_path / "result.nii.gz"))
    drawn = np.zeros(image.shape, np.uint8)
    drawn[3:9, 2:5, 1:3] = 4
    nibabel.save(nibabel.Nifti1Image(drawn, image.affine), tmp_path / "labels.nii.gz")
    found = speeds(load_outlines(tmp_path / "labels.nii.gz"), volume_result())
    assert found == pytest.approx({4: image.get_fdata()[drawn > 0].mean()}, abs=1e-3)


def test_a_waveform_result_is_exported_with_the_recordings_bmode_image(tmp_path):
    for suffix in (".nii.gz", ".mat"):
        exports.export(volume_result(), tmp_path / f"result{suffix}", scan_result().focus.bmode)
    assert nibabel.load(tmp_path / "result_bmode.nii.gz").header.get_zooms() == pytest.approx((0.2, 0.3, 1))
    assert loadmat(tmp_path / "result.mat")["bmode"].shape == (len(Z), len(X))
    assert fwi.Result.load(tmp_path / "result.mat").focus is None


def test_saving_again_replaces_only_its_own_images(tmp_path):
    scan_result(attenuation=True).save(path := tmp_path / "result.nii.gz")
    scan_result().save(path)
    assert "result_attenuation.nii.gz" not in names(tmp_path)
    (tmp_path / "result_attenuation.nii.gz").write_text("mine")
    scan_result().save(path)
    before = {name: (tmp_path / name).read_bytes() for name in names(tmp_path)}
    with pytest.raises(fwi.InputError, match=r"result_attenuation\.nii\.gz exists"):
        volume_result().save(path)
    assert {name: (tmp_path / name).read_bytes() for name in names(tmp_path)} == before
    assert before["result_attenuation.nii.gz"] == b"mine"


def test_formats_are_checked_before_any_work(tmp_path, monkeypatch):
    assert exports.check_exports(["nii", "MAT", ".nc", "nii.gz"]) == [".nii.gz", ".mat", ".nc"]
    assert (exports.check_exports("mat"), exports.check_exports(None)) == ([".mat"], [])
    with pytest.raises(fwi.InputError, match=r"'dicom'.*nii, mat and nc"):
        exports.check_exports(["dicom"])
    with pytest.raises(fwi.InputError, match="must end with"):
        scan_result().save(tmp_path / "result.png")
    monkeypatch.setattr(exports, "find_spec", lambda _: None)
    with pytest.raises(fwi.InputError, match="pip install nibabel"):
        exports.check_exports(["nii"])
