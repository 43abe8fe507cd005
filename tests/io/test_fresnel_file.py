"""Institut Fresnel files of both sets, made from a line scatterer whose field is known."""

import re

import numpy as np
import pytest
import torch
from scipy.special import hankel2

from fwi_torch.errors import FwiWarning, InputError
from fwi_torch.io.loading import load

SCATTERER = 0.01 + 0.03j  # x + jy in m
HEADER = "# Institut Fresnel\n# Polarization : TM (E //)\n# Step : 5°\n"
SETS = {36: (0.72, 0.76, 72), 8: (1.67, 1.67, 360), 18: (1.67, 1.67, 360)}  # by views: the radii and the receivers


def green(gigahertz, a, b):
    return -0.25j * hankel2(0, 2 * np.pi * gigahertz * 1e9 / 299_792_458 * np.abs(a - b))


def scattered(gigahertz, source, receiver):
    return green(gigahertz, source, SCATTERER) * green(gigahertz, SCATTERER, receiver)


def table(views=36):
    """Five receivers per view, from 60 to 300 degrees, and an unknown factor per source and frequency."""
    source_radius, receiver_radius, receivers = SETS[views]
    lines = []
    for view in range(views):
        source = source_radius * np.exp(2j * np.pi * view / views)
        for index in (view * receivers // views + np.arange(1, 6) * receivers // 6) % receivers:
            receiver = receiver_radius * np.exp(2j * np.pi * index / receivers)
            for gigahertz in (4, 12):
                factor = (1 + view) * np.exp(1j * view * gigahertz)
                incident = factor * green(gigahertz, source, receiver)
                total = incident + factor * scattered(gigahertz, source, receiver)
                fields = (total.real, total.imag, incident.real, incident.imag)
                lines.append(f"{view + 1:3} {index + 1:4} {gigahertz:4}" + "".join(f" {x:16.8E}" for x in fields))
    return "\n".join(lines) + "\n"


TABLE = table()


def loaded(tmp_path, content, options=None):
    (tmp_path / "scan.txt").write_bytes(content.encode() if isinstance(content, str) else content)
    return load(tmp_path / "scan.txt", options)


@pytest.mark.parametrize("header", ["", HEADER])
@pytest.mark.parametrize("views", SETS)
def test_the_calibrated_data_are_the_scattered_field(tmp_path, views, header):
    found = loaded(tmp_path, header + table(views))
    points = found.acquisition.probe.positions.numpy() @ [1, 0, 1j]
    sources = found.acquisition.apodization.numpy() @ points
    assert np.allclose(sources, SETS[views][0] * np.exp(2j * np.pi * np.arange(views) / views))
    assert found.acquisition.frequencies.tolist() == [4e9, 12e9]
    assert found.mask.sum() == 2 * views * 5
    expected = scattered(np.array([4, 12])[:, None, None], sources[:, None], points) * found.mask.numpy()
    assert np.abs(found.data.numpy() - expected).max() < 1e-4 * np.abs(expected).max()
    assert found.calibrated


def test_keys_choose_the_domain_and_the_band(tmp_path):
    found = loaded(tmp_path, TABLE, {"x_range": [-0.05, 0.05], "band": [1e9, 5e9]})
    assert (found.domain.x, found.domain.z) == ((-0.05, 0.05), (-0.08, 0.08))
    assert found.acquisition.frequencies.tolist() == [4e9]


def separated(separator):
    return re.sub(r"(?<=\d) +", separator, TABLE)


SAVED_AS = {
    "bom": TABLE.encode("utf-8-sig"),
    "utf-16": (HEADER + TABLE).encode("utf-16"),
    "utf-16 without a mark": TABLE.encode("utf-16-be"),
    "code page": (HEADER + TABLE).encode("cp1252"),
    "crlf and blank lines": TABLE.replace("\n", "\r\n\r\n"),
    "cr": TABLE.replace("\n", "\r"),
    "no final newline": TABLE.rstrip(),
    "csv with a title": "Run 3\nsource,receiver,GHz,a,b,c,d\n" + separated(",") + ",,,,,,\n",
    "comma and space": separated(", "),
    "semicolons and decimal commas": separated(";").replace(".", ","),
    "tabs": separated("\t"),
    "fortran": TABLE.replace("E", "D"),
    "minus sign": TABLE.replace("-", "\N{MINUS SIGN}"),
    "another order": "".join(sorted(TABLE.splitlines(keepends=True), reverse=True)),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_how_the_text_was_saved_does_not_matter(tmp_path, form):
    assert torch.equal(loaded(tmp_path, SAVED_AS[form]).data, loaded(tmp_path, TABLE).data)


LINES = TABLE.splitlines(keepends=True)
WRONG = {
    "line 360 .* cut off": TABLE[:-30],
    "ends within a number": TABLE[:-2],
    "rows of source 36; it is cut off": "".join(LINES[:-3]),
    "line 361 repeats": TABLE + LINES[0],
    "line 1 .* not 7 numbers": LINES[0].replace("E", "?", 1) + "".join(LINES[1:]),
    "line 11 .* not 7 numbers": "".join([*LINES[:10], "pause\n", *LINES[10:]]),
    "line 1 .* not 7 numbers: '#N/A": "#N/A" + TABLE[3:],
    "line 1 .* not 7 numbers: '0 ": "".join("0 " + line for line in LINES),
    "frequency in GHz": TABLE.replace("   12 ", " 12e9 "),
    "polarization is TE": HEADER.replace("TM", "TE") + TABLE,
}


@pytest.mark.parametrize("message", WRONG)
def test_a_wrong_table_is_refused_with_its_line(tmp_path, message):
    with pytest.raises(InputError, match=message):
        loaded(tmp_path, WRONG[message])


def test_missing_views_get_a_warning_and_do_not_move_the_others(tmp_path):
    with pytest.warns(FwiWarning, match="8 of the set's 18 views"):
        found = loaded(tmp_path, "".join(table(18).splitlines(keepends=True)[:80]))
    sources = found.acquisition.apodization.numpy() @ found.acquisition.probe.positions.numpy() @ [1, 0, 1j]
    assert np.allclose(np.angle(sources, deg=True), 20 * np.arange(8))
