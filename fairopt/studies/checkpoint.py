"""The file that lets a study go on after it was stopped: a saved study, and what it was of."""

import json
import math
import time
from pathlib import Path
from typing import Any

import numpy as np

from fairopt.display import listing
from fairopt.errors import InputError, warn
from fairopt.io.fields import field, read_fields, reading, write_fields
from fairopt.io.output import check_output
from fairopt.studies.fingerprint import fingerprint
from fairopt.studies.study import Case, packed, unpacked
from fairopt.studies.tally import Tally

_ADVICE = "it is left as it is, so name another file or delete it"


class Checkpoint:
    def __init__(self, path: str | Path) -> None:
        with reading(path) as file:
            self.path, exists = file, file.is_file() and file.stat().st_size > 0
        check_output(file, [file.suffix.lower()])
        self.header: dict[str, Any] = {"entropy": np.random.SeedSequence().entropy, "settings": {}}
        self._saved: dict[Case, Tally] | None = None
        self._due = 0.0
        if exists:
            try:
                with reading(path):
                    fields = read_fields(file, "study")
                    if "checkpoint" not in fields:
                        raise InputError("it is a saved study, and no checkpoint")
                    header = json.loads(field(fields, "checkpoint", str, ()).item())
                    self.header = {name: header[name] for name in ("entropy", "settings", "trial")}
                    self._saved = unpacked(fields)[0]
            except InputError as error:
                raise InputError(f"checkpoint {error}; {_ADVICE}") from None

    def check_settings(self, settings: dict[str, Any]) -> None:
        prints = {name: fingerprint(value) for name, value in settings.items()}
        saved = self.header["settings"]
        if self._saved is None:
            saved |= prints
        if changed := [name for name in prints if saved.get(name) != prints[name]]:
            raise self._refusal(f"it differs in {listing(changed)}")

    def resume(self, trial: dict[Case, Tally]) -> dict[Case, Tally] | None:
        """The finished draws, if a few answers are as they were.

        That shows a change which no setting does, such as in a global that a utility reads.
        """
        means = [tally.mean.tolist() for tally in trial.values()]
        for case, now, then in zip(
            trial, means, self.header.setdefault("trial", means), strict=True
        ):
            if not np.allclose(now, then, rtol=1e-5, atol=1e-6 * now[0]):
                raise self._refusal(
                    f"{case.objective} now gives other rates on a trial draw, so the objective, "
                    "the scheme or the model has changed, or does not draw from its seed alone"
                )
        return self._saved

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"checkpoint {self.path} is of other settings: {cause}; {_ADVICE}")

    def write(
        self, tallies: dict[Case, Tally], kept: bool, swept: dict[str, str], last: bool = False
    ) -> None:
        """Writing takes a twentieth of the run at most. A full disk must not end the run."""
        if (start := time.monotonic()) < self._due and not last:
            return
        fields = packed(tallies, kept, swept) | {"checkpoint": json.dumps(self.header)}
        try:
            write_fields(self.path, fields)
        except InputError as error:
            self._due = math.inf
            warn(f"the checkpoint is behind the run: {error}")
        else:
            self._due = start + 20 * (time.monotonic() - start)
