"""What a study takes as its scans: a table as spreadsheets save it, a folder, or a wildcard."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fwi_torch.app.configuration import compose_config
from fwi_torch.app.spreadsheet import as_text
from fwi_torch.app.study.cells import cell_value
from fwi_torch.app.study.job import column_keys
from fwi_torch.app.study.search import find_entries
from fwi_torch.app.study.table import read_entries
from fwi_torch.errors import FwiWarning, InputError

KEYS = column_keys(compose_config("study", []))
EXPECTED = {
    "outline.centre": [-0.0015, 0.012],
    "outline.radius": 0.002,
    "data.frame": [0, 2],
    "reference.speed": 1540.5,
}
ENGLISH = (
    'path,outline.centre,outline.radius,data.frame,reference.speed\r\n{},"[-0.0015, 0.012]",0.002,"0,2",1540.5\r\n'
)
GERMAN = (
    "Path;Outline.Centre;OUTLINE.RADIUS;data.frame;reference.speed\r\n{};[-0,0015, 0,012];2,00E-03;[0,2];1.540,5\r\n"
)


def entries(folder, content):
    (path := folder / "scans.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_entries(path, KEYS)


@pytest.mark.parametrize(
    ("text", "name", "encoding"),
    [
        (ENGLISH, "Müller.mat", "utf-8"),
        (ENGLISH, "Müller.mat", "utf-8-sig"),
        (ENGLISH.replace('"[-0.0015, 0.012]"', "[-1.5e-3,12e-3]"), "a.mat", "ascii"),
        (GERMAN, "Müller, €.mat", "cp1252"),
        (GERMAN, "Dvořák.mat", "cp1250"),
        (GERMAN, "Иванов.mat", "cp1251"),
        (GERMAN, "山田.mat", "cp932"),
        (GERMAN.replace("\r\n", "\r"), "Müller.mat", "mac_roman"),
        (GERMAN.replace(";", "\t"), "山田.mat", "utf-16"),
        ("sep=;\r\nOur scans;;\r\n;;\r\n" + GERMAN + ";;;;\r\n", "=1+1.mat", "utf-8"),
    ],
)
def test_a_table_reads_alike_in_any_locale(tmp_path, text, name, encoding):
    (tmp_path / name).touch()
    (entry,) = entries(tmp_path, text.format(name).encode(encoding))
    assert (entry.name, entry.path, entry.keys, entry.failure) == (name, tmp_path / name, EXPECTED, None)


def test_paths_start_at_the_table_and_may_come_from_windows(tmp_path):
    (tmp_path / "Day 1").mkdir()
    (scan := tmp_path / "Day 1" / "a.mat").touch()
    with pytest.warns(FwiWarning, match="are ignored: age"):
        (entry,) = entries(tmp_path, "age,path,outline.path,# speed\n61,day 1\\A.MAT,../masks/a.png,1500\n")
    assert entry.path.samefile(scan)
    assert entry.keys == {"outline.path": str(tmp_path / "../masks/a.png")}


def test_a_lone_column_keeps_its_names_whole(tmp_path):
    assert [entry.name for entry in entries(tmp_path, "PATH\na, b;c.mat\n# none\n\nd.mat")] == ["a, b;c.mat", "d.mat"]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("[0,8e-3]", [0, 0.008]),
        ("0,001; 0,012", [0.001, 0.012]),
        ("(\N{MINUS SIGN}0,001 0,012)", [-0.001, 0.012]),
        ("[[0, 0,01], [0,002, 0,01]]", [[0, 0.01], [0.002, 0.01]]),
        ("40\N{NO-BREAK SPACE}000\N{NO-BREAK SPACE}000", 40_000_000),
        ("TRUE", True),
        ("NII, mat", ["nii", "mat"]),
        ("param/fs", "param/fs"),
    ],
)
def test_a_cell_gives_its_value(text, value):
    assert cell_value(text, decimal_comma=True) == value


@pytest.mark.parametrize(
    ("row", "failure"),
    [
        ('a.mat,"1,540"', "line 3 of scans.csv, outline.radius: the comma in 1,540 may mark thousands"),
        ('a.mat,"[0,001,0,012]"', "put a space between"),
        ("a.mat,0,002", "more cells than the header"),
        ("a.mat,[0.002", "is no value"),
        (",0.002", "has no path"),
    ],
)
def test_a_bad_row_loses_no_other(tmp_path, row, failure):
    first, bad, last = entries(tmp_path, f"path,outline.radius\nb.mat,1e-3\n{row}\nc.mat,\n")
    assert (first.failure, last.failure, last.keys) == (None, None, {})
    assert failure in bad.failure


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("file\na.mat", "no column named path"),
        ("path\n", "no rows"),
        ("path,outline.radious\na.mat,1", "did you mean outline.radius"),
        ("path,frame\na.mat,1", "did you mean data.frame"),
        ("path,prior.model._target_\na.mat,os.system", "no key of a scan"),
        ("path,output_dir\na.mat,here", "no key of a scan"),
        ("path,data.path\na.mat,b.mat", "two columns path"),
        ('path\n"a.mat\nb.mat\n', "line 2 .* never closed"),
        (b"PK\x03\x04", "save it as CSV"),
        pytest.param(b" " * (2**24 + 1), "limit of 16 MiB", id="large"),
    ],
)
def test_a_bad_table_is_refused_with_the_remedy(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        entries(tmp_path, content)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.text("[](),;.'\"e-+01 9a\t\0", min_size=1, max_size=16))
def test_any_cell_is_a_plain_value_or_a_refusal(text):
    try:
        value = cell_value(text, decimal_comma=False)
    except InputError:
        return
    assert json.loads(json.dumps(value)) == value


def test_a_folder_gives_its_scans_in_order_and_names_the_rest(tmp_path):
    (tmp_path / "out/runs").mkdir(parents=True)
    for name in ("p10.mat", "P2.mat", "p2_drawn.mat", "phantom.mat", "notes.txt", "._p2.mat"):
        (tmp_path / name).write_text("text")
    for name in ("out/study.json", "out/study.csv", "out/runs/result.npz"):
        (tmp_path / name).touch()
    np.savez(tmp_path / "mask.npz", mask=np.ones((2, 2)))
    np.savez(tmp_path / "truth.npz", speed=np.ones((2, 2)), x=[0, 1], z=[0, 1])
    others = {"the reference": str(tmp_path / "phantom.mat"), "the outline": str(tmp_path / "{name}_drawn.mat")}
    found, skipped = find_entries(tmp_path, others)
    assert [entry.name for entry in found] == ["P2.mat", "p10.mat"]
    assert skipped == {
        "mask.npz": "an outline",
        "notes.txt": "another kind of file",
        "p2_drawn.mat": "the outline",
        "phantom.mat": "the reference",
        "truth.npz": "maps",
    }
    assert [entry.name for entry in find_entries(tmp_path / "**/*[0t].*", {})[0]] == ["p10.mat"]


@pytest.mark.parametrize(
    ("cell", "safe"), [("=1+1", "'=1+1"), (" @a", "' @a"), ("-a;+b", "'-a;'+b"), ("a=b; c", "a=b; c")]
)
def test_no_cell_starts_a_formula(cell, safe):
    assert as_text(cell) == safe
