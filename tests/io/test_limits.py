"""Limits count what a file declares, at every depth, before any of it is built."""

import struct

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import fairopt as fo
from tests.io.writers import H0, element, matrix, plain, save_v7, save_v73

EMPTY = element(14, b"")


def fields(*names):
    text = b"".join(name.encode().ljust(8, b"\0") for name in names)
    return element(5, struct.pack("<i", 8)) + element(1, text)


def nested(depth):
    return matrix(1, (1, 1), "c", nested(depth - 1) if depth else EMPTY)


CROWD = matrix(1, (1, 70_000), "", EMPTY * 70_000)


@pytest.mark.parametrize(
    ("array", "limit"),
    [
        (matrix(1, (1, 3), "c", CROWD * 3), "200,000"),
        (matrix(2, (1, 1), "c", fields("a", "b", "c") + CROWD * 3), "200,000"),
        (matrix(2, (1, 70_000), "c", fields("a", "b", "c")), "200,000"),
        (matrix(1, (1, 1), "c", matrix(1, (10**9, 10**9), "")), "200,000"),
        (matrix(1, (1, 1), "c", matrix(6, (10**5, 10**5), "")), "268,435,456"),
        (nested(40), "32"),
    ],
    ids=["cells", "fields", "struct array", "claimed cells", "claimed numbers", "depth"],
)
def test_a_mat_file_is_counted_at_every_depth(tmp_path, array, limit):
    path = save_v7(tmp_path / "h.mat", array, plain("H", H0))
    for variable in (None, "c"):
        with pytest.raises(fo.InputError, match=f"limit.* {limit}"):
            fo.load_channel(path, variable)
    assert_array_equal(fo.load_channel(path, "H").array, H0)


def test_shared_cells_count_each_time(tmp_path):
    save_v73(path := tmp_path / "h.mat", {"H": H0})
    with h5py.File(path, "a") as file:
        inner = file.create_dataset("#refs#/a", data=[[file["H"].ref] * 1000], dtype=h5py.ref_dtype)
        file.create_dataset("c", data=[[inner.ref] * 1000], dtype=h5py.ref_dtype)
    with pytest.raises(fo.InputError, match="limit is 200,000"):
        fo.load_channel(path)


@pytest.mark.parametrize(("circle", "limit"), [(False, "200,000"), (True, "32")])
def test_groups_with_many_names_count_for_each(tmp_path, circle, limit):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        group = file
        for _ in range(25):
            group["b"] = group.create_group("a")
            group = group["a"]
        group["end"] = file if circle else H0
    with pytest.raises(fo.InputError, match=f"limit is {limit}"):
        fo.load_channel(tmp_path / "h.h5")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        *(pytest.param(f"1{d}" * 10**6, "row 1 has too many cells", id=repr(d)) for d in ",;\t "),
        pytest.param("1,2\n" + "1," * 40_000, "row 2 has too many cells", id="just too wide"),
        pytest.param("1" * 4_000_000, "row 1 is too long", id="endless cell"),
        pytest.param("1\n" * (2**20 + 1), "too many lines", id="long"),
        pytest.param("1," * 30_000 + "\n1,2" * 3000, "row 2 is short", id="ragged"),
        pytest.param("1,2\n3," + "4" * 10**5 + "x", "row 2, column 2", id="long cell"),
        pytest.param(
            "# name: c\n# type: cell\n# rows: 999\n# columns: 999\n", "limit", id="Octave"
        ),
    ],
)
def test_text_past_a_limit_is_refused(tmp_path, content, cause):
    (tmp_path / "h.csv").write_text(content)
    with pytest.raises(fo.InputError, match=cause):
        fo.load_channel(tmp_path / "h.csv")


def test_the_widest_channel_is_read_from_paired_columns(tmp_path):
    names = [f"{part}{n}" for part in ("re", "im") for n in range(16_384)]
    (tmp_path / "h.csv").write_text(",".join(names) + "\n" + ",".join(["0.5"] * len(names)))
    assert_array_equal(fo.load_channel(tmp_path / "h.csv").array, np.full((1, 16_384), 0.5 + 0.5j))
