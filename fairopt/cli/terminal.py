"""Tables on standard output, and one-line messages on standard error."""

import re
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

# The library's messages name Python arguments. Here they name the options.
_OPTIONS = {
    r"\b(header|index)=True or \1=False": r"--\1 or --no-\1",
    r"\bon_error=": "--on-error ",
    r"\b(variable|axes|order)=": r"--\1 ",
    r"'(nan|greedy)'(?= (marks|or))": r"\1",
    r"\bchannel\.select\b": "--users",
    r"\bn_jobs\b": "--jobs",
    r"\bmake the scheme a Pooled\b": "use pooled: on every --scheme",
    r"\bmin_rate\b": "--min-rate",
    r"\bsolver=None\b": "no --solver",
    r"\bsolver=": "--solver ",
    r"\buse ZFDPC or DPC\b": "use --scheme zfdpc or dpc",
    r"; DPC serves\b": "; DPC (--scheme dpc) serves",
}


def plain(text: Any) -> str:
    """One line, with no control characters for a terminal to act on."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", "?", " ".join(str(text).split()))


def tell(kind: str, message: Any) -> None:
    text = plain(message)
    for pattern, option in _OPTIONS.items():
        text = re.sub(pattern, option, text)
    print(f"{kind}: {text}", file=sys.stderr)


def print_table(
    headings: Sequence[str], rows: Iterable[Sequence[Any]], digits: int = 6, left: int = 1
) -> None:
    """The first `left` columns are names."""

    def cell(value: Any) -> Text:
        if not isinstance(value, float):
            return Text(plain(value))
        small = 0 < abs(value) < 1e-3
        return Text("-" if value != value else f"{value:.2e}" if small else f"{value:.{digits}f}")

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for i, heading in enumerate(headings):
        table.add_column(heading, justify="left" if i < left else "right", no_wrap=True)
    for row in rows:
        table.add_row(*map(cell, row))
    # Wider than a narrow terminal if need be: a cut number would be a wrong one.
    Console(width=1000).print(table, crop=False)
