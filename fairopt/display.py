"""Words, tables and progress bars, for messages, terminals and notebooks."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from html import escape
from typing import Any

import numpy as np
from tqdm import tqdm

_inside_bar = ContextVar("inside_bar", default=False)


def plural(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listing(items: Iterable[Any], most: int = 8) -> str:
    """The first few items, and how many more there are."""
    names = [str(item) for item in items]
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def draw_prefix(flat_index: int, shape: tuple[int, ...]) -> str:
    """How a message names one draw of a stack. It is empty for a lone channel."""
    index = tuple(int(i) for i in np.unravel_index(flat_index, shape))
    return f"draw {index[0] if len(index) == 1 else index}: " if index else ""


def html_table(caption: str, columns: Mapping[str, Sequence[Any] | Any], most: int = 20) -> str:
    """A table for Jupyter, of at most `most` rows. All text is escaped."""

    def row(tag: str, cells: Iterable[Any]) -> str:
        texts = (f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells)
        return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts) + "</tr>"

    rows = list(zip(*columns.values(), strict=True))
    body = "".join(row("td", cells) for cells in rows[:most])
    if len(rows) > most:
        body += row("td", ["…"] * len(columns))
    return f"<p>{escape(caption)}</p><table>{row('th', columns)}{body}</table>"


@contextmanager
def progress_bar(
    total: int, label: str, show: bool | None = None, unit: str = "draw"
) -> Iterator[Callable[[float], Any]]:
    """Yield a function that advances a bar on standard error.

    By default only the outermost bar shows, only in a terminal or a notebook, and only once the
    work has taken a second.
    """
    delay = 0 if show else 1
    if show is None:
        watched = "ipykernel" in type(sys.stderr).__module__ or (sys.stderr and sys.stderr.isatty())
        show = bool(watched) and total > 1 and not _inside_bar.get()
    token = _inside_bar.set(_inside_bar.get() or total > 1)
    try:
        if show:
            with tqdm(total=total, desc=label, unit=unit, delay=delay, leave=False) as bar:
                yield bar.update
        else:
            yield lambda steps: None
    finally:
        _inside_bar.reset(token)
