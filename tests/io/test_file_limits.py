"""A file that would exhaust the memory or the stack is refused before it is unpacked."""

import struct
import zipfile
import zlib

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from fwi_torch.errors import InputError
from fwi_torch.io.atomic import atomic_write
from fwi_torch.io.containers.opening import open_tree
from fwi_torch.io.loading import load
from fwi_torch.io.medium_file import load_medium

MAT_HEADER = b"MATLAB 5.0 MAT-file".ljust(124) + b"\x00\x01IM"


def read(path, name="data"):
    with open_tree(path) as root:
        return root.variable(name).read()


def mat_matrix(array_class, shape, body=b"", length=None):
    content = struct.pack("<4I", 6, 8, array_class, 0) + struct.pack("<4I", 5, 8, *shape)
    content += struct.pack("<2H4s", 1, 4, b"data") + body
    return struct.pack("<2I", 14, length or len(content)) + content


def test_a_huge_npz_member_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "a", "w") as archive, archive.open("data.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "<c8", "fortran_order": False, "shape": (10**6, 10**6)})
    with pytest.raises(InputError, match=r"data unpacks to .* above the limit"):
        read(tmp_path / "a")


def test_a_huge_hdf5_dataset_is_refused_but_a_part_of_it_is_read(tmp_path):
    with h5py.File(tmp_path / "a", "w") as file:
        file.create_dataset("data", (10**6, 10**4), "f4", chunks=(1, 10**4), fillvalue=3)
    with pytest.raises(InputError, match="above the limit"):
        read(tmp_path / "a")
    with open_tree(tmp_path / "a") as root:
        assert root.variable("data").read((7,)).sum() == 3e4


@pytest.mark.parametrize("matrix", [mat_matrix(6, (2**14, 2**15), length=2**32 - 8), mat_matrix(1, (10**5, 10**4))])
def test_a_huge_mat_array_or_cell_is_refused(tmp_path, matrix):
    packed = zlib.compress(matrix)
    (tmp_path / "a").write_bytes(MAT_HEADER + struct.pack("<2I", 15, len(packed)) + packed)
    with pytest.raises(InputError, match="above the limit"):
        read(tmp_path / "a")


def test_deep_nesting_is_refused(tmp_path):
    matrix = mat_matrix(1, (0, 0))
    for _ in range(2000):
        matrix = mat_matrix(1, (1, 1), matrix)
    (tmp_path / "a").write_bytes(MAT_HEADER + matrix)
    with pytest.raises(InputError, match="nests deeper"):
        read(tmp_path / "a")


def test_a_matlab_object_does_not_hide_the_other_variables(tmp_path):
    savemat(tmp_path / "a.mat", {"data": [[1.0, 2.0]]})
    opaque = struct.pack("<4I", 6, 8, 17, 0) + b"".join(struct.pack("<2H4s", 1, 4, name) for name in (b"rig_", b"MCOS"))
    variables = (tmp_path / "a.mat").read_bytes()[128:]
    (tmp_path / "a.mat").write_bytes(MAT_HEADER + struct.pack("<2I", 14, len(opaque)) + opaque + variables)
    assert read(tmp_path / "a.mat").tolist() == [[1, 2]]


def test_a_link_to_another_file_is_not_followed(tmp_path):
    with h5py.File(tmp_path / "a", "w") as file, h5py.File(tmp_path / "b", "w") as other:
        other["data"] = [1]
        file["data"] = h5py.ExternalLink(tmp_path / "b", "data")
    with pytest.raises(InputError, match="link to another file"):
        read(tmp_path / "a")


def test_a_path_that_holds_no_data_is_explained(tmp_path):
    (tmp_path / "notes").write_text("1 2 3\n")
    np.savez(tmp_path / "other.npz", image=np.ones(3))
    causes = {"absent": "does not exist", "": "is a folder", "notes": "is not an", "other.npz": "it holds image"}
    for name, message in causes.items():
        with pytest.raises(InputError, match=message):
            load(tmp_path / name)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    def write(content, fail):
        with atomic_write(tmp_path / "new" / "result") as file:
            file.write(content)
            if fail:
                raise KeyboardInterrupt

    write(b"old", fail=False)
    with pytest.raises(KeyboardInterrupt):
        write(b"half", fail=True)
    assert [path.read_bytes() for path in (tmp_path / "new").iterdir()] == [b"old"]


def test_a_matrix_of_an_unknown_class_is_refused(tmp_path):
    savemat(path := tmp_path / "scan.mat", {"speed": np.ones((2, 2))})
    content = bytearray(path.read_bytes())
    content[144] = 99  # the first variable's class
    path.write_bytes(content)
    with pytest.raises(InputError, match="unknown class 99"):
        load_medium(path)


def test_a_matrix_that_lacks_its_imaginary_part_is_refused(tmp_path):
    """scipy would take the next matrix for it, and crash."""
    number = struct.pack("<2Id", 9, 8, 1.0)
    entries = mat_matrix(6 | 0x800, (1, 1), number) + mat_matrix(6, (1, 1), number)
    (tmp_path / "a").write_bytes(MAT_HEADER + mat_matrix(1, (1, 2), entries))
    with pytest.raises(InputError, match="unknown type 14"):
        read(tmp_path / "a")
