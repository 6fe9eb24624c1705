"""The command line. Commands import `fairopt.plot` only when they draw, because it is slow."""

import signal
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from io import TextIOWrapper
from typing import Annotated, Any

import typer

from fairopt import startup
from fairopt.cli.allocate import compare, solve
from fairopt.cli.bench import bench
from fairopt.cli.reproduce import reproduce
from fairopt.cli.study import show, study
from fairopt.cli.terminal import tell
from fairopt.errors import FairoptError, FairoptWarning, InfeasibleError, InputError

app = typer.Typer(
    help="Fair power allocation in the multi-antenna downlink.",
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (compare, solve, study, show, reproduce, bench):
    app.command()(command)


@app.callback(invoke_without_command=True)
def _options(
    asked: Annotated[bool, typer.Option("--version", help="Show the version.")] = False,
) -> None:
    if asked:
        print(f"fairopt {version('fairopt')}")


def main(args: Sequence[str] | None = None) -> None:
    """Exit with 2 for bad input, 1 for a solver's failure, and 130 after Ctrl-C."""
    args = sys.argv[1:] if args is None else args
    if isinstance(sys.stdout, TextIOWrapper):  # A label must not crash an ASCII terminal.
        sys.stdout.reconfigure(errors="backslashreplace")
    seen: set[str] = set()

    def show_once(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            tell("warning", message)

    with warnings.catch_warnings(action="always", category=FairoptWarning):
        warnings.showwarning = show_once
        try:
            if signal.getsignal(signal.SIGINT) is startup.leave:
                signal.signal(signal.SIGINT, signal.default_int_handler)
            status = app(list(args) or ["--help"], prog_name="fairopt", standalone_mode=False)
        except FairoptError as error:
            tell("error", error)
            status = 2 if isinstance(error, InputError | InfeasibleError) else 1
        except (typer.Abort, KeyboardInterrupt):
            status = 130
        except Exception as error:
            # Typer's usage errors come from Click or from its own copy of it, by version.
            if not hasattr(error, "format_message"):
                raise
            tell("error", error.format_message())
            status = 2
    sys.exit(status or 0)
