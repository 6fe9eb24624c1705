"""A channel as a table of text, one user a row: titles, a header, labels and paired columns."""

import re
from pathlib import Path

import numpy as np

from fairopt.arguments import Array
from fairopt.errors import InputError, warn
from fairopt.io.cells import Row, decode, number, split

MAX_BYTES = 2**26

_MEANT_AS_NUMBER = re.compile(
    r"[-+(]*[.,]?\d(?!.*[a-z]{2}).*"
    r"|[-+(]*(nan|inf(inity)?)\b.*|#?n/?a|null|none|#[a-z/0]+[!?]",
    re.I,
)
_LABEL_HEADING = re.compile(
    r"|#|k|no\.?|nr\.?|row|idx|index|id|name|label|unnamed: 0"
    r"|(user|ue)s?([ _]?(id|index|idx|name|no\.?))?",
    re.I,
)
_TOTAL = re.compile(r"(grand )?total:?|sum|mean|average", re.I)
_PART_NAMES = (({"re", "real"}, {"im", "imag", "imaginary"}), ({"r"}, {"i"}), ({"i"}, {"q"}))
_POLAR = {"mag", "magnitude", "abs", "amp", "amplitude", "phase", "angle", "arg", "db"}


def read_table(
    path: Path, header: bool | None, index: bool | None
) -> tuple[Array, tuple[str, ...] | None]:
    """The matrix, and its rows' labels if it has any."""
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"a text file may have {MAX_BYTES >> 20} MiB at most; use .npy or .mat")
    rows, delimiter = split(decode(path.read_bytes()))
    body, headings = _body(rows, header)
    width = _width(body, headings)
    heading = _heading(headings, width)
    first, labels = _labels(body, heading, width, index)
    values = _values(body, first, width, delimiter)
    return _paired(values, heading[first:] if heading else []), labels


def _is_data(row: Row, last: Row) -> bool:
    """A damaged row of data must count as data, so that it is reported and not skipped."""
    cells = [cell for cell in row.cells if cell]
    meant = [bool(_MEANT_AS_NUMBER.fullmatch(cell)) for cell in cells]
    if all(number(cell) is not None for cell in cells):
        return True
    width = len([cell for cell in last.cells if cell])
    if meant[0]:
        return len(cells) == width or 2 * sum(meant) > len(meant)
    labelled = number(last.cells[0]) is None
    if all(meant[1:]):
        return any(meant) and (labelled or len(cells) >= width)
    return any(meant) and len(cells) == width and 2 * sum(meant) >= len(meant) - 1


def _body(rows: list[Row], header: bool | None) -> tuple[list[Row], list[Row]]:
    """The rows of data, and those above them."""
    table = [row for row in rows if not row.comment]
    start = next((i for i, row in enumerate(table) if _is_data(row, table[-1])), None)
    if start is None:
        raise InputError("it has no row of numbers")
    top, *rest = table[start:]
    named = start > 0 and sum(map(bool, table[start - 1].cells)) >= max(
        sum(map(bool, top.cells)) - 1, 2
    )
    if rest and not named and header is not False:
        corner = number(top.cells[0]) is None
        others = [cell for row in rest for cell in row.cells[1:] if cell]
        counted = _counts_up([cell for cell in top.cells[corner:] if cell])
        # pandas numbers the columns, under an empty corner or above numbers in parentheses.
        certain = bool(_LABEL_HEADING.fullmatch(top.cells[0])) and rest[0].cells[0] != ""
        certain |= (
            not corner
            and all(cell.startswith("(") or cell.endswith("j") for cell in others)
            and "(" in "".join(others)
        )
        if header or (counted and certain):
            start += 1
        elif counted:
            _doubt(
                top.cells[corner:],
                [cell for row in rest for cell in row.cells[corner:]],
                f"row {top.line}",
                "header",
            )
    return table[start:], [row for row in rows if row.line < table[start].line]


def _counts_up(cells: list[str]) -> bool:
    return any(cells == [str(start + i) for i in range(len(cells))] for start in (0, 1))


def _doubt(counted: list[str], others: list[str], where: str, option: str) -> None:
    """Whole numbers that count up, among numbers that are not whole, may be names."""
    whole = sum(bool(re.fullmatch(r"[-+]?\d+", cell)) for cell in others)
    if len(counted) > 1 and 4 * whole < len(others):
        message = f"{where} counts up ({', '.join(counted[:3])}), so it may hold names"
        advice = f"say which with {option}=True or {option}=False"
        if len(counted) > 2:
            raise InputError(f"{message}; {advice}")
        warn(f"{message}; it was read as the channel; {advice}")


def _width(body: list[Row], headings: list[Row]) -> int:
    """The number of columns, less those at the right that are empty in every row."""

    def filled(row: Row) -> int:
        return max(i for i, cell in enumerate(row.cells, start=1) if cell)

    width = max(map(filled, body))
    above = [row for row in headings if not row.comment][-1:]
    return max([width, *(filled(row) for row in above if filled(row) <= len(body[0].cells))])


def _heading(headings: list[Row], width: int) -> list[str] | None:
    """The columns' names. A comment counts if it names parts, as `numpy.savetxt` writes them."""
    found = None
    for row in headings:
        cells = row.cells[:width] if not any(row.cells[width:]) else []
        cells = ["", *cells] if len(cells) == width - 1 else cells  # R leaves out the corner.
        if len(cells) == width and sum(map(bool, cells)) >= max(width - 1, 1):
            if sum(map(bool, _parts(cells))) >= max(width - 2, 2):
                return cells
            if not row.comment and (len(row.cells) >= width or width > 2):
                found = cells if len(row.cells) >= width else ["?", *cells[1:]]
        elif (
            not row.comment
            and len(row.cells) >= width // 2
            and any(_parts(row.cells))
            and all(len(c) < 12 for c in row.cells)
        ):
            raise InputError(
                f"row {row.line} names real and imaginary parts, but not {width} columns"
            )
    return found


def _labels(
    body: list[Row], heading: list[str] | None, width: int, index: bool | None
) -> tuple[int, tuple[str, ...] | None]:
    """The first column of the channel, and the users' labels from the columns before it."""
    first, labels = 0, None
    while first < width - 1:
        cells = [row.cells[first] if first < len(row.cells) else "" for row in body]
        words = all(cell and not _MEANT_AS_NUMBER.fullmatch(cell) for cell in cells)
        words &= any(number(cell) is None for cell in cells)
        headed = bool(heading and _LABEL_HEADING.fullmatch(heading[first]))
        if heading and not heading[first]:  # An empty corner stands over whole numbers, or words.
            headed = all(cell.isdigit() for cell in cells)
        told = index and (labels is None or _counts_up(cells))
        if not any(cells) and not (heading and heading[first]) and len(body) > 1:
            first += 1
        elif words or told or (headed and index is not False):
            labels = (
                tuple(f"{a} {b}" for a, b in zip(labels, cells, strict=True))
                if labels and not words and not _counts_up(list(labels))
                else tuple(cells)
            )
            first, index = first + 1, index if words else None if index else index
        else:
            if index is None and _counts_up(cells):
                others = [cell for row in body for cell in row.cells[first + 1 : width]]
                _doubt(cells, others, f"column {first + 1}", "index")
            break
    if labels and _TOTAL.fullmatch(labels[-1]):
        raise InputError(f"row {body[-1].line} is a {labels[-1]!r} and no user; remove it")
    return first, labels


def _values(body: list[Row], first: int, width: int, delimiter: str) -> Array:
    values = np.empty((len(body), width - first), dtype=complex)
    marks: dict[str, tuple[str, str]] = {}
    only_thousands = True
    for i, row in enumerate(body):
        for column in range(first, width):
            cell = row.cells[column] if column < len(row.cells) else ""
            value, where = number(cell), f"row {row.line}, column {column + 1}"
            if not cell:
                raise InputError(f"{where} is empty, in a table of {width} columns")
            if value is None or not np.isfinite(value):
                raise InputError(f"{where}: {cell[:40]!r} is not a finite number")
            values[i, column - first] = value
            for mark in ".,":
                if mark in cell:
                    marks.setdefault(mark, (where, cell))
            only_thousands &= "," not in cell or bool(
                re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell)
            )
    if "," in marks and ("." in marks or (only_thousands and delimiter != ";")):
        where, cell = marks[","]
        raise InputError(
            f"{where}: the comma in {cell!r} may be decimal or may divide thousands; "
            "use decimal points throughout, or decimal commas with semicolons"
        )
    return values


def _words(name: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", name)]


def _parts(names: list[str]) -> list[tuple[bool, tuple[str, ...]] | None]:
    """For each column that names a part: whether it is imaginary, and the rest of its name."""
    for real, imag in _PART_NAMES:
        parts: list[tuple[bool, tuple[str, ...]] | None] = []
        for name in names:
            words = [
                w
                for word in _words(name)
                for w in re.sub(r"^h(?=(re|im|real|imag|r|i)$)", "h ", word).split()
            ]
            mark = next((word for word in words if word in real | imag), None)
            parts.append(
                None if mark is None else (mark in imag, tuple(w for w in words if w != mark))
            )
        kinds = {part[0] for part in parts if part}
        if len(kinds) == 2 or (kinds and "re" in real):
            return parts
    return [None] * len(names)


def _paired(values: Array, names: list[str]) -> Array:
    """Join the columns that the header names as real and imaginary parts."""
    if polar := [name for name in names if _POLAR & set(_words(name))]:
        raise InputError(
            f"column {polar[0]!r} is a magnitude, phase or level; give real and imaginary parts"
        )
    parts = _parts(names)
    if not any(parts):
        return values
    waiting = {i: part[1] for i, part in enumerate(parts) if part and part[0]}
    columns = []
    for i, part in enumerate(parts):
        if part and part[0]:
            continue
        partner = next((j for j, name in waiting.items() if part and name == part[1]), None)
        if partner is None:
            raise InputError(
                f"the header names real and imaginary parts, but {names[i]!r} has no partner"
            )
        del waiting[partner]
        columns.append(values[:, i].real + 1j * values[:, partner].real)
    if waiting:
        raise InputError(
            f"the header names real and imaginary parts, but {names[min(waiting)]!r} has no partner"
        )
    if values.imag.any():
        raise InputError("the header names real and imaginary parts, but some cells are complex")
    return np.column_stack(columns)
