"""The manual's DeepMIMO examples, run on a link whose rate follows from its budget.

DeepMIMO gives a path of power p the amplitude sqrt(p / subcarriers) on each subcarrier.
"""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fairopt as fo
from fairopt.cli import main

DOCS = Path(__file__).parents[2] / "docs"
# 30 dBm sent, shared by three users; 100 dB of path loss; -90 dBm of noise.
LINK_BUDGET_RATE = np.log2(1 + 10 ** ((30 - 100 + 90) / 10) / 3)


def traced(users):
    """Each of the users hears an antenna of its own, over one path."""
    channel = np.zeros((901, 1, 8, 4), dtype=complex)
    channel[users, 0, range(len(users))] = np.sqrt(1e-10 / 512)
    return channel


def test_the_recipe_gives_the_rate_of_the_link_budget():
    blocks = re.findall(r"```python\n(.*?)```", (DOCS / "recipes.md").read_text("utf-8"), re.S)
    [recipe] = [block for block in blocks if "deepmimo =" in block]
    names = {"fo": fo, "np": np, "traced": traced([10, 500, 899])}
    exec(re.sub(r"(?m)^traced = .*", "", recipe), names)
    assert_allclose(fo.MaxMin().solve(names["in_milliwatts"]).rates, LINK_BUDGET_RATE)


def test_the_command_gives_the_rate_of_the_link_budget(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("deepmimo.npy", traced([10, 500, 900]))
    page = (DOCS / "channel-files.md").read_text("utf-8")
    [command] = re.findall(r"(?m)^fairopt (compare deepmimo.*)", page)
    with pytest.raises(SystemExit):
        main([*shlex.split(command), "--objective", "max-min", "--json"])
    [row] = json.loads(capsys.readouterr().out)["objectives"]
    assert_allclose(row["weakest_rate"], LINK_BUDGET_RATE, rtol=1e-3)  # The noise is rounded.
