"""The options that `compare` and `solve` share, and the scheme that they describe."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from enum import StrEnum
from functools import wraps
from inspect import Parameter, signature
from pathlib import Path
from typing import Annotated, Any, Literal, cast

import numpy as np
from typer import Option

from fairopt.allocation import Allocation
from fairopt.channel import Channel, Rayleigh
from fairopt.cli import parsing
from fairopt.cli.terminal import plain
from fairopt.errors import FairoptError, InputError, warn
from fairopt.io.channels import read_channel
from fairopt.measures import to_db
from fairopt.methods.solve import Staged
from fairopt.objectives.base import Objective
from fairopt.schemes.antennas import AntennaScheme
from fairopt.schemes.dpc import DPC
from fairopt.schemes.zero_forcing import ZF, ZFDPC
from fairopt.studies.ordering import best_order

LOW_SNR_DB = -40
SCHEMES: dict[str, type[AntennaScheme]] = {"zfdpc": ZFDPC, "zf": ZF, "dpc": DPC}


class SchemeName(StrEnum):
    zfdpc = "zfdpc"
    zf = "zf"
    dpc = "dpc"


class OnError(StrEnum):
    RAISE = "raise"
    NAN = "nan"


Text = str | None


@dataclass(frozen=True)
class Setting:
    scheme: Annotated[SchemeName, Option(help="Which rates can be reached.")] = SchemeName.zfdpc
    power: Annotated[Text, Option(help="Total power, linear. The default is 10.")] = None
    power_db: Annotated[Text, Option(help="Total power in dB, or in dBm if the noise is.")] = None
    noise: Annotated[Text, Option(help="Noise, linear: one, or one a user. The default is 1.")] = (
        None
    )
    noise_db: Annotated[Text, Option(help="Noise in dB, or in dBm if the power is.")] = None
    axes: Annotated[Text, Option(help="The array's axes, as in 'tx user draw'.")] = None
    variable: Annotated[Text, Option(help="The array: H, s.H, 'H{2}', or Hr,Hi for two parts.")] = (
        None
    )
    header: Annotated[bool | None, Option(help="Whether a text file's first row is names.")] = None
    index: Annotated[bool | None, Option(help="Whether its first column is names.")] = None
    users: Annotated[Text, Option(help="The users to keep, from 0: 0,2,5 or 0-3.")] = None
    order: Annotated[Text, Option(help="ZF-DPC's order: greedy, best, or as in 2,0,1.")] = None
    weights: Annotated[Text, Option(help="One weight a user: 1,2,1.")] = None
    min_rate: Annotated[str, Option(help="Rate floor in bit/s/Hz: one, or one a user.")] = "0"
    solver: Annotated[Text, Option(help="NATIVE or a cvxpy solver. The default is the best.")] = (
        None
    )
    on_error: Annotated[OnError, Option(help="nan carries on past bad draws.")] = OnError.RAISE
    json: Annotated[bool, Option("--json", help="Print JSON alone on standard output.")] = False

    def objective(self, name: str) -> Objective:
        weights = None if self.weights is None else parsing.numbers(self.weights, "--weights")
        return parsing.objective(name, weights)

    @contextmanager
    def opened(self, file: Path | None) -> Iterator[AntennaScheme]:
        """A person hears how the file was read at once. In a pipe an error stays the only line."""
        channel, source = self._channel(file)
        scheme, watched = self._scheme(self._selected(channel)), sys.stdout.isatty()
        if watched:
            self._describe(source, scheme)
        try:
            with redirect_stdout(sys.stderr):  # A user's class may print.
                yield scheme
        except FairoptError as error:
            notes = [
                f"read as {scheme.channel}" + ("" if self.axes or not file else "; see --axes"),
                _low_snr(scheme),
            ]
            raise type(error)(f"{error} [{'; '.join(filter(None, notes))}]") from None
        if not watched:
            self._describe(source, scheme)

    def _scheme(self, channel: Channel) -> AntennaScheme:
        power = parsing.level("power", self.power, self.power_db, 10)
        noise = parsing.level("noise", self.noise, self.noise_db, 1)
        if self.order is None:
            return SCHEMES[self.scheme](channel, power, noise)
        if self.scheme != SchemeName.zfdpc:
            raise InputError(
                "--order is for --scheme zfdpc: ZF has none, and DPC shares time between orders"
            )
        named = {"greedy": "greedy", "best": None, "given": None}
        order = (
            named[self.order]
            if self.order in named
            else parsing.whole_numbers(self.order, "--order")
        )
        return ZFDPC(channel, power, noise, order)

    def _channel(self, file: Path | None) -> tuple[Channel, str]:
        """The channel, and where it came from."""
        if file is not None:
            channel, name = read_channel(
                file.expanduser(), self.variable, self.axes, self.header, self.index
            )
            return channel, f"{file}, variable {name}" if name else str(file)
        if (self.variable, self.axes, self.header, self.index) != (None,) * 4:
            raise InputError("--variable, --axes, --header and --index need a file")
        draws = 3 if self.scheme == SchemeName.dpc else 1000
        return Rayleigh(8, 8).sample(draws, seed=0), "Rayleigh fading, seed 0"

    def _selected(self, channel: Channel) -> Channel:
        if self.users is None:
            return channel
        users = parsing.whole_numbers(self.users, "--users")
        chosen = channel.select(users)
        chosen.labels = chosen.labels or tuple(f"row {user}" for user in users)
        return chosen

    def solve(self, objective: Objective, scheme: AntennaScheme) -> Allocation:
        min_rate = parsing.one_or_each(self.min_rate, "--min-rate")
        if self.order == "best":
            # A design that improves on a reference takes the order that suits the reference.
            judge = objective
            while isinstance(judge, Staged) or hasattr(judge, "keep_weakest"):
                judge = judge.reference  # type: ignore[attr-defined]
            scheme = best_order(judge, cast(ZFDPC, scheme), min_rate=min_rate)
        on_error: Literal["raise", "nan"] = "nan" if self.on_error == OnError.NAN else "raise"
        return objective.solve(scheme, solver=self.solver, min_rate=min_rate, on_error=on_error)

    def _describe(self, source: str, scheme: AntennaScheme) -> None:
        """Say how the input was read, and whether its scale looks like a mistake."""
        noise = to_db(np.unique([scheme.noise.min(), scheme.noise.max()]))
        print(
            f"{plain(source)}: {scheme.channel}\n{type(scheme).__name__}, power {scheme.power:g} "
            f"({to_db(scheme.power):.4g} dB), noise {' to '.join(f'{n:.4g}' for n in noise)} dB",
            file=sys.stderr if self.json else sys.stdout,
        )
        if hint := _low_snr(scheme):
            warn(hint)


def _low_snr(scheme: AntennaScheme) -> str:
    snr_db = to_db(scheme.power * np.median(scheme.strength[scheme.strength > 0]) ** 2)
    if snr_db >= LOW_SNR_DB:
        return ""
    return (
        f"the SNR is very low, {snr_db:.0f} dB for a typical user with all the power; "
        "if the channel includes path loss, set --noise-db, in the unit of --power-db"
    )


def with_setting(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the fields of `Setting` as options, in place of its `setting` parameter."""
    shared = signature(Setting).parameters
    own = [p for p in signature(command).parameters.values() if p.name != "setting"]

    @wraps(command)
    def run(**options: Any) -> None:
        command(Setting(**{name: options.pop(name) for name in shared}), **options)

    parameters = [p.replace(kind=Parameter.KEYWORD_ONLY) for p in (*own, *shared.values())]
    run.__signature__ = signature(command).replace(parameters=parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in parameters}
    return run
