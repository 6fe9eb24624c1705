"""Names for the rows of a study."""

from collections.abc import Iterable, Mapping
from typing import Any

from fairopt import arguments
from fairopt.errors import InputError
from fairopt.objectives.base import Objective


def labelled(items: Any, kind: type, name: str) -> dict[str, Any]:
    """One item, a list or a dict by label, as a dict. Equal labels are numbered."""
    if isinstance(items, Mapping):
        pairs = [(str(label), item) for label, item in items.items()]
    else:
        several = isinstance(items, Iterable) and not isinstance(items, kind | str)
        pairs = [
            (repr(item).removesuffix("()").strip("<>"), item)
            for item in (items if several else [items])
        ]
    if not pairs:
        raise InputError(f"{name} is empty")
    found: dict[str, Any] = {}
    for label, item in pairs:
        names = (label if n == 1 else f"{label} #{n}" for n in range(1, len(pairs) + 1))
        found[next(each for each in names if each not in found)] = item
    return found


def labelled_objectives(objectives: Any) -> dict[str, Objective]:
    found = labelled(objectives, Objective, "objectives")
    return {
        label: arguments.instance(item, Objective, "each of objectives")
        for label, item in found.items()
    }
