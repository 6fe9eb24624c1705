"""An allocation as CSV: a row for each draw and user."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fairopt.arguments import Array
from fairopt.errors import InputError
from fairopt.io.fields import check_version, read_text
from fairopt.io.output import unguarded, write_csv

_TEXT = ("label", "solver", "status", "fell_back")
_NUMBERS = (
    "draw", "user", "rate", "power", "sum_rate", "fairness", "jain", "weakest_rate", "gap",
    "cuts_0", "cuts_1", "shares_0", "shares_1", "expected_fairness", "format_version",
)  # fmt: skip
_TRUTH = {"true": True, "1": True, "false": False, "0": False}


def write_table(
    path: Path, figures: dict[str, Any], labels: Sequence[str] | None, version: int
) -> None:
    rows = list(_rows(figures, labels, {"format_version": version} if version > 1 else {}))
    write_csv(path, list(rows[0]), (list(row.values()) for row in rows))


def _rows(
    figures: dict[str, Any], labels: Sequence[str] | None, last: dict[str, int]
) -> Iterator[dict[str, Any]]:
    """Several axes of draws are counted through in C order."""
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
            yield who | {"rate": rates[draw][user], "power": powers[draw][user]} | common | last


def read_table(path: Path) -> dict[str, Any]:
    """The fields that the other formats have. The draws have one axis, or none if there is one."""
    columns = _columns(read_text(path))
    for version in np.unique(columns.pop("format_version", [])):
        check_version(version)
    draw, user = columns.pop("draw"), columns.pop("user")
    users, order = len(np.unique(user)), np.lexsort((user, draw))  # A spreadsheet may have sorted.
    due = np.divmod(np.arange(len(order)), users)
    if len(order) % users or not np.array_equal((draw[order], user[order]), due):
        raise InputError("it is damaged or truncated: it needs one row for each draw and user")
    grid = {name: cells[order].reshape(-1, users) for name, cells in columns.items()}
    fields = {"rates": grid.pop("rate"), "powers": grid.pop("power")}
    labels = grid.pop("label", None)
    for name, cells in grid.items():
        if len(uneven := np.flatnonzero(~_same(cells, cells[:, :1]).all(axis=1))):
            raise InputError(f"it is damaged: the rows of draw {uneven[0]} differ in {name}")
        fields[name] = cells[:, 0]
    for name in ("cuts", "shares"):
        if {f"{name}_0", f"{name}_1"} <= set(fields):
            fields[name] = np.stack([fields.pop(f"{name}_{i}") for i in (0, 1)], axis=-1)
    if len(order) == users:
        fields = {name: values[0] for name, values in fields.items()}
    if labels is not None and (labels != labels[0]).any():
        raise InputError("it is damaged: a user's label changes between draws")
    return fields if labels is None else fields | {"labels": labels[0]}


def _same(a: Array, b: Array) -> Array:
    same: Array = (a == b) | ((a != a) & (b != b))
    return same


def _columns(text: str) -> dict[str, Array]:
    """By name. Titles above the header, blank rows and columns of the user's own are skipped."""
    if not text.strip():
        raise InputError("it is empty")
    for delimiter in ",;\t|":
        reader = csv.reader(
            io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True
        )
        for _, row in zip(range(50), reader, strict=False):
            names = [re.sub(r"[\s-]", "_", cell.strip().lower()) for cell in row]
            if {"draw", "user", "rate", "power"} <= set(names):
                rows = [(reader.line_num, row) for row in reader if "".join(row).strip()]
                return _typed(names, rows, delimiter)
    raise InputError("it is not a saved allocation: no row heads draw, user, rate and power")


def _typed(names: list[str], rows: list[tuple[int, list[str]]], delimiter: str) -> dict[str, Array]:
    places = {name: i for i, name in enumerate(names) if name in _TEXT + _NUMBERS}
    if twice := [name for name in places if names.count(name) > 1]:
        raise InputError(f"it is damaged: two columns are headed {twice[0]}")
    if not rows:
        raise InputError("it is truncated: it has no rows under its header")
    for line, row in rows:
        if len(row) <= max(places.values()) or any(row[len(names) :]):
            raise InputError(f"row {line} has {len(row)} cells, and the header has {len(names)}")
    numbers = [places[name] for name in _NUMBERS if name in places]
    commas = delimiter != "," and not any("." in row[i] for _, row in rows for i in numbers)

    def value(name: str, line: int, cell: str) -> Any:
        word = cell.strip()
        try:
            if name == "fell_back":
                return _TRUTH[word.lower()]
            if name in _TEXT:
                return unguarded(cell) if name == "label" else word
            if commas or not re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", word):  # Or it is thousands.
                word = word.replace(",", ".")
            return float(word.replace("−", "-") or "nan")
        except (KeyError, ValueError):
            raise InputError(f"row {line}: {cell[:40]!r} is no value for {name}") from None

    return {
        name: np.array([value(name, line, row[i]) for line, row in rows])
        for name, i in places.items()
    }
