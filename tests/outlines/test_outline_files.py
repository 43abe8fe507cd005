"""Outlines land where they were drawn, however a tool has saved them."""

import gzip
import struct

import nibabel
import nrrd
import numpy as np
import pytest
from drawn_results import DISCS, GRID, MM, TRUE_SPEEDS, X, Z, labels, ramp, scan_result, speeds
from PIL import Image, ImageFilter
from scipy.io import savemat

import fwi_torch as fwi
from fwi_torch.io.medium_file import load_outline
from fwi_torch.io.outline_file import load_outlines

BOTH, FIRST = (pytest.approx(true, abs=0.4) for true in (TRUE_SPEEDS, {1: TRUE_SPEEDS[1]}))
STEPS, CORNER = np.array([0.2, 0.3, 1.0]), np.array([-9.9, 0.15, 0.0])  # mm, toward left, posterior and superior
VOXELS = labels().T[..., None]
RAS = np.array([-1, -1, 1])


def nifti(voxels=VOXELS, scale=1.0, kind=nibabel.Nifti1Image):
    return kind(voxels, nibabel.affines.from_matvec(np.diag(RAS * STEPS * scale), RAS * CORNER * scale))


def in_metres():
    image = nifti(scale=1e-3)
    image.header.set_xyzt_units("meter")
    return image


def with_only_a_qform():
    image = nifti()
    image.set_qform(image.affine, 1)
    image.set_sform(None, 0)
    return image


def scaled_into_integers():
    image = nifti(VOXELS.astype(float))
    image.set_data_dtype(np.int16)
    return image


NIFTI_FILES = {
    "as drawn": nifti,
    "two axes": lambda: nifti(VOXELS[..., 0]),
    "a time axis": lambda: nifti(VOXELS[..., None]),
    "reoriented": lambda: nifti().as_reoriented([[2, -1], [0, -1], [1, 1]]),
    "cropped": lambda: nifti().slicer[10:90, 12:70],
    "version 2": lambda: nifti(kind=nibabel.Nifti2Image),
    "in metres": in_metres,
    "only a qform": with_only_a_qform,
    "scaled": scaled_into_integers,
    "no position": lambda: nibabel.Nifti1Image(VOXELS, np.eye(4)),
}


@pytest.mark.parametrize("suffix", [".nii", ".nii.gz"])
@pytest.mark.parametrize("name", NIFTI_FILES)
def test_a_nifti_label_map(name, suffix, tmp_path):
    nibabel.save(NIFTI_FILES[name](), path := tmp_path / f"labels{suffix}")
    assert speeds(load_outlines(path)) == BOTH


def write_nrrd(path, voxels=VOXELS, signs=1, corner=CORNER, **fields):
    directions = [[np.nan] * 3] * (voxels.ndim - 3) + list(np.diag(signs * STEPS))
    header = {"space": "left-posterior-superior", "space directions": directions, "space origin": signs * corner}
    nrrd.write(str(path), voxels, header | fields)
    return path


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"encoding": "raw"},
        {"encoding": "bzip2", "voxels": VOXELS.astype(">i2")},
        {"space": "right-anterior-superior", "signs": RAS},
        {"space units": ["cm"] * 3, "signs": 0.1},
    ],
)
def test_an_nrrd_label_map(fields, tmp_path):
    assert speeds(load_outlines(write_nrrd(tmp_path / "labels.nrrd", **fields))) == BOTH


def test_a_slicer_segmentation_that_is_cropped_and_overlaps(tmp_path):
    part = VOXELS[10:90, 12:70]
    segments = {
        f"Segment{place}_{field}": str(value)
        for place, (layer, label) in enumerate([(0, 1), (0, 2), (1, 1), (1, 2)])
        for field, value in (("Layer", layer), ("LabelValue", label))
    }
    fields = {"kinds": ["list"] + ["domain"] * 3, "Segmentation_ReferenceImageExtentOffset": "10 12 0", **segments}
    layers, offset = np.stack([part, part > 0]), STEPS * [10, 12, 0]
    found = speeds(load_outlines(write_nrrd(tmp_path / "a.seg.nrrd", layers, corner=CORNER + offset, **fields)))
    union = np.average(list(TRUE_SPEEDS.values()), weights=[radius**2 for _, radius in DISCS.values()])
    assert found == pytest.approx(TRUE_SPEEDS | {3: union}, abs=0.5)  # the fourth segment is empty
    with pytest.raises(fwi.InputError, match="Crop to minimum extent"):
        load_outlines(write_nrrd(tmp_path / "b.seg.nrrd", layers, corner=offset, **fields))


def painted(colours, zoom=1):
    return Image.fromarray(np.array(colours, np.uint8)[labels(zoom)])


def with_a_palette(colours=(0, 0, 0, 0, 0, 128, 128, 0, 0)):
    image = Image.fromarray(labels())
    image.putpalette(colours)
    return image


PNG_FILES = {
    "labels": (lambda: painted([0, 1, 2]), BOTH),
    "16 bits": (lambda: Image.fromarray(labels().astype(np.uint16)), BOTH),
    "palette": (with_a_palette, BOTH),
    "blank palette": (lambda: with_a_palette([0] * 9), BOTH),
    "colours": (lambda: painted([(0, 0, 0), (255, 0, 0), (0, 255, 0)]), BOTH),
    "on white": (lambda: painted([(255, 255, 255), (255, 0, 0), (0, 0, 255)]), BOTH),
    "twice the size": (lambda: painted([0, 1, 2], 2), BOTH),
    "smooth colours": (lambda: painted([(0, 0, 0), (255, 0, 0), (0, 255, 0)], 4).reduce(4), BOTH),
    "one bit": (lambda: Image.fromarray(labels() == 1), FIRST),
    "16 bits of white": (lambda: Image.fromarray((labels() == 1).astype(np.uint16) * 65535), FIRST),
    "smooth edges": (lambda: painted([0, 255, 0], 4).resize((100, 80), Image.Resampling.LANCZOS), FIRST),
    "feathered": (lambda: painted([0, 255, 0], 5).filter(ImageFilter.GaussianBlur(6)), FIRST),
    "black on transparent": (lambda: painted([(9, 9, 9, 0), (0, 0, 0, 255), (0, 0, 0, 0)], 4).reduce(4), FIRST),
}


@pytest.mark.parametrize("name", PNG_FILES)
def test_a_png_mask(name, tmp_path):
    draw, expected = PNG_FILES[name]
    draw().save(tmp_path / "mask.png")
    outlines = load_outlines(tmp_path / "mask.png")
    assert speeds(outlines) == expected
    assert outlines[1].region.double().mean() == pytest.approx((labels(4) == 1).mean(), rel=0.03)


def test_smooth_grey_regions_keep_their_levels(tmp_path):
    painted([0, 200, 100], 4).reduce(4).save(tmp_path / "mask.png")
    expected = {100: TRUE_SPEEDS[2], 200: TRUE_SPEEDS[1]}
    assert speeds(load_outlines(tmp_path / "mask.png")) == pytest.approx(expected, abs=0.4)


SQUARE = np.array([[1, 14], [5, 14], [5, 18], [1, 18]])  # mm, round the first disc's centre


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("0.001,0.014\n0.005,0.014\n0.005,0.018\n0.001,0.018\n", "utf-8"),
        ("Patient 12\r\nZ (mm);X (mm)\r\n14,0;1,0\r\n14;5\r\n18;5\r\n18;1\r\n14;1\r\n;\r\n", "utf-8-sig"),
        ("x_cm\ty_cm\n0.1\t1.4\n0.5\t1.4\n0.5\t1.8\n0.1\t1.8", "utf-16"),
    ],
)
def test_a_table_of_points(text, encoding, tmp_path):
    (tmp_path / "points.csv").write_bytes(text.encode(encoding))
    ((label, outline),) = load_outlines(tmp_path / "points.csv").items()
    assert label == 1
    np.testing.assert_allclose(outline.region.corners[:4], SQUARE * MM)


def test_a_table_holds_a_polygon_for_each_label(tmp_path):
    rows = [f"{label},{x + dx},{z + dz}" for label, (dx, dz) in ((2, (-8, -9)), (1, (0, 0))) for x, z in SQUARE]
    (tmp_path / "points.csv").write_text("\n".join(["Label,x [mm],z [mm]", *rows]))
    assert list(found := speeds(load_outlines(tmp_path / "points.csv"))) == [1, 2]
    assert found == BOTH


def test_a_concave_polygon_has_the_mean_of_its_centroid():
    corners = np.array([[0, 4], [8, 4], [8, 8], [4, 8], [4, 12], [0, 12]]) * MM
    for points in (corners, corners[::-1].tolist()):
        speed = scan_result().mean_speed(fwi.Outline.polygon(points)).speed
        assert speed == pytest.approx(ramp(10 / 3 * MM, 22 / 3 * MM), abs=0.1)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        (SQUARE, "looks like mm"),
        (SQUARE[:2] * MM, "three or more"),
        ([[0, 0], [1e-3], [0, 1e-3]], "pairs of numbers"),
        ("square", "pairs of numbers"),
        ([[0, 0], [1e-3, 1e-3], [2e-3, 2e-3]], "on one line"),
        (SQUARE * MM + 0.5, "no part of the maps"),
    ],
)
def test_a_wrong_polygon_is_refused(points, message):
    with pytest.raises(fwi.InputError, match=message):
        scan_result().mean_speed(fwi.Outline.polygon(points))


def test_a_matlab_mask_has_labels_and_still_a_union(tmp_path):
    savemat(tmp_path / "mask.mat", {"mask": labels(), "x": X, "z": Z})
    assert speeds(load_outlines(tmp_path / "mask.mat")) == BOTH
    assert load_outline(tmp_path / "mask.mat").region.sum() == (labels() > 0).sum()


def test_a_bare_mask_lies_on_the_picture_whose_shape_it_has():
    result, disc = scan_result(), fwi.Outline.ellipse(*DISCS[1])
    resized = np.asarray(Image.fromarray(labels(4) == 1).resize((333, 266)))
    for mask in (labels() == 1, resized, disc.on(GRID), disc.on(fwi.Grid(GRID.domain, (33, 22)))):
        assert result.mean_speed(mask).speed == pytest.approx(TRUE_SPEEDS[1], abs=0.4)
    with pytest.raises(fwi.InputError, match="transposed"):
        result.mean_speed(labels().T)
    with pytest.warns(fwi.FwiWarning, match=r"fits neither picture.*\(80, 100\).*\(30, 25\)"):
        result.mean_speed(np.ones((50, 200)))
    with pytest.raises(fwi.InputError, match="either picture"):
        fwi.Outline(labels()).on(fwi.Grid(GRID.domain, labels().shape), result.focus.bmode)


def test_the_mean_attenuation_is_given_only_where_it_was_estimated():
    disc = fwi.Outline.ellipse(*DISCS[1])
    assert scan_result().mean_attenuation(disc) is None
    attenuation, error = scan_result(attenuation=True).mean_attenuation(disc)
    assert attenuation == pytest.approx(40 * 16 * MM, abs=0.005)
    assert error > 0


def tilted(path):
    turn = nibabel.affines.from_matvec(nibabel.eulerangles.euler2mat(0.2))
    path.write_bytes(nibabel.Nifti1Image(VOXELS, turn @ nifti().affine).to_bytes())


def huge(path):
    content = bytearray(nifti().to_bytes())
    content[42:48] = struct.pack("<3h", 30000, 30000, 30000)
    path.write_bytes(gzip.compress(content))


def over_the_image(path):
    grey = np.random.default_rng(0).integers(0, 200, labels().shape, np.uint8)
    Image.fromarray(np.where(labels()[..., None], np.uint8([255, 0, 0]), grey[..., None])).save(path, "PNG")


WRONG_FILES = {
    "tilted": tilted,
    "30000 × 30000 × 30000 pixels": huge,
    "not labels": lambda path: path.write_bytes(nifti(VOXELS * 0.4).to_bytes()),
    "is empty": lambda path: path.write_bytes(nifti(0 * VOXELS).to_bytes()),
    "100 labels": lambda path: path.write_bytes(nifti(np.indices(VOXELS.shape, np.int16)[0] + 1).to_bytes()),
    "cut off or damaged": lambda path: path.write_bytes(gzip.compress(nifti().to_bytes())[:-30]),
    "check their unit": lambda path: path.write_bytes(nifti(scale=1e-3).to_bytes()),
    "one .nrrd file": lambda path: path.write_text("NRRD0004\nsizes: 2 2\nencoding: raw\ndata file: other.raw\n\n"),
    "black inside": lambda path: painted([255, 0, 0]).save(path, "PNG"),
    "lines or an image": over_the_image,
    "no known kind": lambda path: painted([0, 255, 0]).save(path, "JPEG"),
    "are in px": lambda path: path.write_text("x (px),z (px)\n1,1\n5,1\n5,5\n"),
    "line 3": lambda path: path.write_text("x,z\n0,0.01\n0.01,#N/A\n0,0.02\n0,0.03\n"),
    "line 2": lambda path: path.write_text("x,z\nn/a,0.01\n0.01,0.01\n0,0.02\n0,0.03\n"),
    "pickled": lambda path: np.savez(path, mask=np.array([{}])),
}


@pytest.mark.parametrize("cause", WRONG_FILES)
def test_a_wrong_file_is_refused_with_its_cause(cause, tmp_path):
    WRONG_FILES[cause](path := tmp_path / "drawing.npz")  # the content tells the kind
    with pytest.raises(fwi.InputError, match=cause):
        speeds(load_outlines(path))
