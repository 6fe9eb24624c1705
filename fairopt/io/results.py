"""The files that hold an allocation."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import savemat

from fairopt.arguments import Array
from fairopt.io.output import check_output, replacing, to_json, write_csv, write_text

FORMAT_VERSION = 1
RESULT_SUFFIXES = (".npz", ".mat", ".json", ".csv")


def write_result(
    path: str | Path,
    figures: dict[str, Any],
    slots: Callable[[], dict[str, Array]],
    labels: Sequence[str] | None,
) -> None:
    """Write an allocation's figures in the format that the name ends in."""
    path = check_output(path, RESULT_SUFFIXES)
    suffix = path.suffix.lower()
    if suffix == ".csv":
        rows = list(_rows(figures, labels))
        write_csv(path, list(rows[0]), (list(row.values()) for row in rows))
        return
    content = {"format_version": FORMAT_VERSION, **figures}
    if labels:
        content["labels"] = list(labels)
    if suffix == ".json":
        write_text(path, to_json(content) + "\n")
        return
    arrays: dict[str, Any] = {
        name: np.asarray(value) for name, value in (content | slots()).items()
    }
    with replacing(path) as file:
        if suffix == ".npz":
            np.savez_compressed(file, **arrays)
        else:  # Text in a stack becomes a cell array, which MATLAB does not pad with blanks.
            cells = {
                n: a.astype(object) for n, a in arrays.items() if a.dtype.kind == "U" and a.ndim
            }
            savemat(file, arrays | cells, do_compression=True)


def _rows(figures: dict[str, Any], labels: Sequence[str] | None) -> Iterator[dict[str, Any]]:
    """One for each draw and user. Several axes of draws are counted through in C order."""
    users = figures["rates"].shape[-1]
    draws = figures["rates"].size // users
    flat = {name: np.reshape(value, (draws, -1)).tolist() for name, value in figures.items()}
    rates, powers = flat.pop("rates"), flat.pop("powers")
    for draw in range(draws):
        common = {
            name if len(values[draw]) == 1 else f"{name}_{i}": value
            for name, values in flat.items()
            for i, value in enumerate(values[draw])
        }
        for user in range(users):
            who = {"draw": draw, "user": user} | ({"label": labels[user]} if labels else {})
            yield who | {"rate": rates[draw][user], "power": powers[draw][user]} | common
