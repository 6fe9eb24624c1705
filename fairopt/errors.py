"""What fairopt raises and warns."""

import re
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from inspect import currentframe


class FairoptError(Exception):
    """The base of every error that fairopt raises on purpose."""


class InputError(FairoptError, ValueError):
    """An argument, a file or a user's class is unsound."""


class NobodyServedError(InputError):
    """A scheme can serve no user in any of its draws."""


class InfeasibleError(FairoptError):
    """No rates that the scheme can reach meet the constraints."""


class SolverError(FairoptError):
    """No answer passed the check."""


class UnsupportedError(InputError, SolverError):
    """The solver that was asked for cannot take this problem."""


class FairoptWarning(UserWarning):
    """A result stands, with a caveat: a user was not served, or an answer is inaccurate."""


@contextmanager
def blaming(culprit: str, advice: str = "") -> Iterator[None]:
    """Turn whatever a user's method raises into an error that names the method."""
    try:
        yield
    except (FairoptError, MemoryError):
        raise
    except Exception as error:
        cause = textwrap.shorten(re.sub(r"\S*https?://\S*", "", str(error)), 200, placeholder=" …")
        raise InputError(f"{culprit} raised {type(error).__name__}: {cause}{advice}") from error


def warn(message: str) -> None:
    """Issue a `FairoptWarning` that points at the first caller outside the package."""
    frame, level = currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "fairopt":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FairoptWarning, stacklevel=level)
