"""Loading cvxpy takes seconds, during which Ctrl-C must not make the command print a traceback.

Only the `fairopt` command is affected. Its `main` puts Python's own handler back.
"""

import os
import signal
import sys
from pathlib import Path


def leave(*_: object) -> None:
    os._exit(130)


_script = Path("".join(sys.orig_argv[1:2])).name in ("fairopt", "fairopt.exe")
_module = sys.orig_argv[1:3] == ["-m", "fairopt"]
if (_script or _module) and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, leave)
