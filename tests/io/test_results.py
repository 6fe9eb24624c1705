import csv
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat

import fairopt as fo
from tests.support import WORKED, received_rates

STACK = np.array([WORKED, WORKED * np.nan, WORKED[::-1]])


@pytest.fixture(scope="module")
def result():
    return fo.TriStage(4).solve(fo.DPC(STACK, 2), on_error="nan")


@pytest.mark.parametrize(("suffix", "load"), [(".npz", np.load), (".mat", loadmat)])
def test_saved_precoders_deliver_the_saved_rates(result, tmp_path, suffix, load):
    result.save(tmp_path / f"out{suffix}")
    with (tmp_path / f"out{suffix}").open("rb") as file:
        saved = dict(load(file))
    parts = zip(
        *(
            saved[name][2]
            for name in ("slot_shares", "slot_rates", "precoders", "owners", "slot_orders")
        ),
        strict=True,
    )
    slots = [fo.Slot(*part) for part in parts if part[0] > 0]
    assert_allclose(sum(s.share * received_rates(STACK[2], s) for s in slots), saved["rates"][2])
    assert_array_equal(saved["powers"], result.powers)
    assert saved["status"].ravel().tolist() == ["optimal", "failed", "optimal"]
    assert saved["format_version"] == 1


def test_json_is_strict(result, tmp_path):
    result.save(tmp_path / "out.json")
    saved = json.loads((tmp_path / "out.json").read_text(), parse_constant=pytest.fail)
    assert saved["rates"] == [result.rates[0].tolist(), [None] * 3, result.rates[2].tolist()]


def test_labels_stay_text_in_a_spreadsheet(tmp_path):
    channel = fo.Channel(np.eye(6))
    channel.labels = ("=1+1", "@SUM(A1)", "007", "MAR1", "Zoë, B.", "-x")
    fo.MaxMin().solve(fo.ZF(channel, 6)).save(tmp_path / "out.csv")
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text("utf-8-sig").splitlines()))
    assert [row["label"] for row in rows] == [
        "'=1+1",
        "'@SUM(A1)",
        "'007",
        "'MAR1",
        "Zoë, B.",
        "'-x",
    ]
    assert_allclose([float(row["rate"]) for row in rows], 1)


def test_a_failed_write_keeps_the_old_file(result, tmp_path, monkeypatch):
    def disk_full(file, **arrays):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    (tmp_path / "out.npz").write_text("old")
    monkeypatch.setattr(np, "savez_compressed", disk_full)
    with pytest.raises(fo.InputError, match="No space"):
        result.save(tmp_path / "out.npz")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("out.npz", "old")]
