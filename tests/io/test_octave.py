"""The files are in the forms that Octave 7 writes."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import fairopt as fo
from tests.io.writers import H0

ROWS = " (1,2) (0.5,-1) (-0.3,0.1)\n", " (0.2,-0.7) (-1.5,0.4) (0.9,0.9)\n"


def text(name, kind, body, shape=None):
    size = "# rows: {}\n# columns: {}\n".format(*shape) if shape else ""
    return f"# name: {name}\n# type: {kind}\n{size}{body}\n\n"


H = text("H", "complex matrix", "".join(ROWS), (2, 3))
USERS = "".join(text("<cell-element>", "complex matrix", row, (1, 3)) for row in ROWS)
SETTINGS = (
    text("P", "scalar", "10\n")
    + text("note", "string", "# elements: 1\n# length: 26\n# name: H\n# type: scalar\n1\n\n")
    + text("mask", "bool matrix", " 1 0\n 0 1\n", (2, 2))
    + text("snr", "double_range", "# base, limit, increment\n0 30 5\n")
    + text("f", "function handle", "@<anonymous>\n@(x) x + H\n# length: 1\n")
    + text("H", "matrix", " 1 0\n 0 1\n", (2, 2))  # What the function has captured.
    + text("none", "matrix", "", (0, 0))
)


@pytest.fixture
def load(tmp_path):
    def write_and_load(content, *options, name="h.txt", encoding="utf-8"):
        (tmp_path / name).write_bytes(content.encode(encoding))
        return fo.load_channel(tmp_path / name, *options).array

    return write_and_load


@pytest.mark.parametrize("name", ["h.mat", "h.txt", "h.csv", "h.h5", "octave-workspace"])
def test_text_is_read_under_any_name(load, name):
    assert_array_equal(load("# Created by Octave 7.3.0\n" + H + SETTINGS, name=name), H0)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_text_survives_a_windows_editor(load, encoding):
    assert_array_equal(load((SETTINGS + H).replace("\n", "\r\n"), encoding=encoding), H0)


def test_variables_are_found_by_name(load):
    parts = text("Hr", "matrix", " 1 2\n 3 4\n", (2, 2))
    parts += text("Hi", "global int8 matrix", "# ndims: 2\n 2 2\n  5\n  7\n  6\n  8\n")
    with pytest.raises(fo.InputError, match=r"several.*Hr \(2, 2\) real, Hi"):
        load(parts)
    assert_array_equal(load(parts, "Hr,Hi"), [[1 + 5j, 2 + 6j], [3 + 7j, 4 + 8j]])


@pytest.mark.parametrize(
    ("content", "variable"),
    [
        (text("s", "scalar struct", "# ndims: 2\n 1 1\n# length: 1\n" + H), "s.H"),
        (text("c", "cell", USERS, (1, 2)), "c"),
        (text("c", "cell", USERS + H + USERS[: len(USERS) // 2 - 3], (2, 2)), "c{1,2}"),
        (
            text("ue", "struct", "# ndims: 2\n 1 2\n# length: 1\n")
            + text("h", "cell", USERS, (1, 2)),
            "ue.h",
        ),
    ],
    ids=["struct", "cell", "cells by column", "struct array"],
)
def test_structs_and_cells_are_followed(load, content, variable):
    assert_array_equal(load(content + text("P", "scalar", "10\n"), variable), H0)


def test_three_axes_run_down_the_columns_and_need_names(load):
    content = text("T", "matrix", "# ndims: 3\n 2 2 2\n 1\n 2\n 3\n 4\n 5\n 6\n 7\n NA\n")
    with pytest.raises(fo.InputError, match="axes="):
        load(content)
    assert_array_equal(
        load(content, "T", "user tx draw"), [[[1, 3], [2, 4]], [[5, 7], [6, np.nan]]]
    )


def test_a_diagonal_matrix_is_filled_out(load):
    content = text("D", "float complex diagonal matrix", "(0,1)\n(2,0)\n", (2, 3))
    assert_array_equal(load(content), [[1j, 0, 0], [0, 2, 0]])


def test_a_sparse_matrix_lets_no_other_be_taken(load):
    content = text("S", "sparse matrix", "# nnz: 1\n# rows: 2\n# columns: 2\n1 1 1\n") + H
    with pytest.raises(fo.InputError, match=r"several.*S \(unreadable\)"):
        load(content)


@pytest.mark.parametrize(
    "content", [H[:-5], H.replace(ROWS[1], ""), H + ROWS[0], text("c", "cell", USERS, (1, 3))]
)
def test_missing_or_extra_numbers_are_refused(load, content):
    with pytest.raises(fo.InputError, match="damaged or truncated"):
        load(content)


def test_comments_that_look_like_octaves_stay_comments(load):
    assert_array_equal(load("# name: run\n# type: channel matrix\n1,2\n3,4"), [[1, 2], [3, 4]])


def variable(parent, name, kind, value=None):
    group = parent.create_group(name)
    group.attrs["OCTAVE_NEW_FORMAT"], group["type"] = np.uint8(1), np.bytes_(kind)
    if value is None:
        return group.create_group("value")
    parts = np.rec.fromarrays([value.T.real, value.T.imag], names="real,imag")
    return group.create_dataset("value", data=parts if "complex" in kind else value.T)


@pytest.mark.parametrize("name", ["h.h5", "h.mat", "h"])
def test_hdf5_has_its_axes_reversed(tmp_path, name):
    with h5py.File(path := tmp_path / name, "w") as file:
        variable(file, "H", "complex matrix", H0)
        variable(file, "names", "string", np.full((2, 3), 65, "i1"))
        variable(file, "P", "scalar", np.array(10.0))
    for asked in (None, "H"):
        assert_array_equal(fo.load_channel(path, asked).array, H0)


def test_hdf5_keeps_the_order_of_cells(tmp_path):
    with h5py.File(path := tmp_path / "h.h5", "w") as file:
        items = variable(variable(file, "s", "scalar struct"), "c", "cell")
        items["dims"] = [6, 2]
        for i in range(12):
            variable(items, f"_{i:02}", "complex matrix", i * H0)
    assert_array_equal(fo.load_channel(path, "s.c{2,3}").array, 5 * H0)
    assert fo.load_channel(path, "s.c", "draw draw user tx").shape == (2, 6)
