"""The language of `--model`: cell:users=4,antennas=8,shadowing_db=0/4/8."""

from dataclasses import dataclass, fields
from typing import Any

from fairopt import arguments
from fairopt.cell import Cell
from fairopt.channel import Channel, Rayleigh
from fairopt.cli import parsing
from fairopt.errors import InputError

DEFAULT_BLOCKS = 20


@dataclass(frozen=True)
class BlockRayleigh(Rayleigh):
    """With `blocks`, each draw has an axis of that many independent fading blocks."""

    blocks: int | None = None

    def sample(self, draws: int | None = None, seed: Any = None) -> Channel:
        if self.blocks is None:
            return super().sample(draws, seed)
        flat = super().sample((draws or 1) * arguments.count(self.blocks, "blocks"), seed)
        return flat.with_blocks(flat.blocks.reshape(-1, self.blocks, *flat.blocks.shape[1:]))


_MODELS = {"rayleigh": BlockRayleigh, "cell": Cell}


def models(text: str, has_blocks: bool) -> dict[float | None, Any]:
    """By the value of the setting that is swept, or by None if there is none."""
    name, _, rest = text.partition(":")
    if name not in _MODELS:
        raise InputError(f"--model must be rayleigh or cell, as in cell:users=4, not {text!r}")
    known = [field.name for field in fields(_MODELS[name])]
    settings: dict[str, list[Any]] = {"users": [8], "antennas": [8]}
    settings["blocks"] = [DEFAULT_BLOCKS if has_blocks else None]
    for item in filter(None, rest.split(",")):
        key, _, values = item.strip().partition("=")
        if (key := key.replace("-", "_")) not in known:
            raise InputError(f"--model {name} has the settings {', '.join(known)}, not {key!r}")
        numbers = [parsing.number(word, f"--model's {key}") for word in values.split("/")]
        settings[key] = [int(number) if number.is_integer() else number for number in numbers]
    first = {key: values[0] for key, values in settings.items()}
    swept = [key for key, values in settings.items() if len(values) > 1]
    if len(swept) > 1:
        raise InputError(f"--model can sweep one setting, not {' and '.join(swept)}")
    if not swept:
        return {None: _MODELS[name](**first)}
    return {value: _MODELS[name](**first | {swept[0]: value}) for value in settings[swept[0]]}
