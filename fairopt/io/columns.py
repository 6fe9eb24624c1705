"""The columns of a table of text, and which of them are words and not numbers."""

import re

from fairopt.errors import InputError
from fairopt.io.cells import MAX_BYTES, Row, number
from fairopt.io.headings import names_remarks, names_users

MEANT_AS_NUMBER = re.compile(
    r"(?!\d+[-/.]\d+[-/.]\d+( |T|$))[-+(]*[.,]?\d(?!.*[a-z]{2}).*"  # Not a date, nor a word.
    r"|[-+(]*(nan|inf(inity)?)\b.*|#?n/?a|null|none|#[a-z/0]+[!?]",
    re.I,
)


def column_of(rows: list[Row], i: int) -> list[str]:
    return [row.cells[i] if i < len(row.cells) else "" for row in rows]


def check_filled(body: list[Row], width: int) -> None:
    """Refuse a table of more cells than a file may have bytes, before its rows are padded."""
    if width * len(body) > MAX_BYTES:
        short = next(row for row in body if len(row.cells) < width)
        raise InputError(f"row {short.line} is short, in a table of {width:,} columns")


def is_words(cells: list[str]) -> bool:
    words = all(cell and not MEANT_AS_NUMBER.fullmatch(cell) for cell in cells)
    return words and any(number(cell) is None for cell in cells)


def _is_prose(cells: list[str]) -> bool:
    return any(cells) and all(number(c) is None and not MEANT_AS_NUMBER.fullmatch(c) for c in cells)


def without_remarks(rows: list[Row]) -> tuple[list[Row], dict[int, str]]:
    """Take out the headed columns of text that are not labels, and give their places and names."""
    table = [row for row in rows if not row.comment]
    numeric = (i for i, row in enumerate(table) if any(number(c) is not None for c in row.cells))
    start = next(numeric, 0)
    if table and any(map(names_remarks, table[start].cells)):  # The other headings are numbers.
        start += 1
    if not 0 < start < len(table):
        return rows, {}
    head, body = table[start - 1], table[start:]
    check_filled(body, len(head.cells))
    remarks, after_numbers = {}, False
    for i, name in enumerate(head.cells):
        cells = column_of(body, i)
        if not name or names_users(name):
            continue
        numbers = sum(number(cell) is not None for cell in cells)
        if names_remarks(name) and numbers < len(cells):
            if after_numbers or not is_words(cells):  # In front, words for all are the labels.
                remarks[i] = name
        elif after_numbers and not re.search(r"\d", name) and _is_prose(cells):
            remarks[i] = name
        else:
            after_numbers = after_numbers or 2 * numbers > len(cells)

    def without(row: Row) -> Row:
        cells, last = row.cells, len(head.cells) - 1
        if last in remarks and len(cells) > last and number(cells[last]) is None:
            cells = cells[:last]  # The last remark may hold the delimiter.
        return Row(row.line, [cell for i, cell in enumerate(cells) if i not in remarks] or [""])

    if remarks:
        rows = [row if row.comment or row.line < head.line else without(row) for row in rows]
    return rows, remarks
