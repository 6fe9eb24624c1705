import csv

import numpy as np
import pytest

import fairopt as fo


def saved(tmp_path, label):
    quoted = label.replace('"', '""')
    (tmp_path / "h.csv").write_text(f'user,tx0,tx1\n"{quoted}",1.5,0\nbob,0,1.5\n')
    fo.MaxMin().solve(fo.ZF(fo.load_channel(tmp_path / "h.csv"), 2)).save(tmp_path / "out.csv")
    return (tmp_path / "out.csv").read_text().splitlines()


@pytest.mark.parametrize("label", ["a;=1+1;b", "a; +1+1", 'a;"=1+1";b', "=1;@SUM(A1);-1"])
@pytest.mark.parametrize("delimiter", [",", ";"])
def test_no_label_is_a_formula_under_either_delimiter(tmp_path, label, delimiter):
    rows = csv.reader(saved(tmp_path, label), delimiter=delimiter)
    assert [cell for row in rows for cell in row[1:] if cell.strip(' "')[:1] in set("=+@")] == []


@pytest.mark.parametrize(
    ("label", "cell"),
    [("a;=1+1;b", '''"a;'=1+1;b"'''), ("a; b", '"a; b"'), ('a "b"', '"a ""b"""'), ("a=b", "a=b")],
)
def test_a_label_with_a_delimiter_is_quoted(tmp_path, label, cell):
    lines = saved(tmp_path, label)
    assert lines[1].startswith(f"0,0,{cell},")
    assert np.isclose(float(next(csv.DictReader(lines))["power"]), 1)
