"""Describes the public interface, and wrote record.json and results/ from release 1.0.0.

Those files are a promise to users, so never write them again from later code. To add a case, run
`python -m tests.release.record` with this folder copied into a checkout of d42eee9.
"""

import inspect
import json
import shlex
import tempfile
from contextlib import chdir
from pathlib import Path
from unittest.mock import patch

import numpy as np
import typer.main

import fairopt as fo
from tests.release import calls

MADE_BY_FAIROPT = ("Allocation", "MixedAllocation", "Tradeoff", "Study", "SolverReport")
PROTOCOLS = ("__getitem__", "__len__", "__iter__", "__array__")


def released():
    return json.loads((calls.HERE / "record.json").read_text(encoding="utf-8"))


def exported():
    plots = {f"plot.{name}": getattr(fo.plot, name) for name in fo.plot.__all__}
    return {name: getattr(fo, name) for name in [*fo.__all__, "__version__"]} | plots


def parameters(function):
    """Each one's name, kind and default."""

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        if isinstance(value, fo.Objective):
            return f"{type(value).__name__}()"
        if type(value) in (int, float):
            return f"{value:g}"
        return getattr(value, "__name__", repr(value))

    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, default(p.default)] for p in found if p.name != "self"]


def form(value):
    """What a user can rely on in an attribute: a switch's value, or the shape of numbers."""
    if isinstance(value, bool):
        return value
    if isinstance(value, np.ndarray | np.number | int | float):
        return list(np.shape(value))
    return None


def options():
    """Each command's flags and arguments, from the parser that `main` builds."""
    built, build = [], typer.main.get_command
    with patch("typer.main.get_command", lambda app: built.append(build(app)) or built[-1]):
        calls.run(["--version"])

    def described(option):
        default = option.default
        if isinstance(default, list | tuple):
            default = default[0] if len(default) == 1 else default or None
        return {
            "required": option.required,
            "takes_value": not getattr(option, "is_flag", False),
            "repeats": option.multiple,
            "default": None if default is None else str(getattr(default, "value", default)),
        }

    def named(command):
        places = [p for p in command.params if p.param_type_name == "argument"]
        flags = [p for p in command.params if p not in places]
        return {f"argument {i}": described(p) for i, p in enumerate(places, 1)} | {
            name: described(p) for p in flags for name in (*p.opts, *p.secondary_opts)
        }

    return {"": named(built[0])} | {name: named(c) for name, c in built[0].commands.items()}


def outcome(command):
    """Run a command in the current folder: its JSON, and its new files with their columns."""
    before, words = set(Path().rglob("*")), shlex.split(command)
    printed = calls.run(words)

    def columns(path):
        if path.suffix == ".json":
            return list(json.loads(path.read_text()))
        return (
            path.read_text("utf-8-sig").split("\n")[0].split(",") if path.suffix == ".csv" else []
        )

    new = sorted(path for path in set(Path().rglob("*")) - before if path.is_file())
    return {
        "json": json.loads(printed) if "--json" in words else {},
        "files": {path.as_posix(): columns(path) for path in new},
    }


def _class(name, kind, instance):
    public = [c for c in exported().values() if inspect.isclass(c)]
    bases = [*public, Exception, ValueError, UserWarning]
    entry = {"bases": [c.__name__ for c in bases if c is not kind and issubclass(kind, c)]}
    if instance is None:
        return entry
    members = [m for m in dir(instance) if not m.startswith("_")]
    methods = [m for m in members if inspect.isfunction(getattr(kind, m, None))]
    methods = [m for m in methods if m != "measure"]  # A setting, whose value is a function.
    return entry | {
        **({} if name in MADE_BY_FAIROPT else {"parameters": parameters(kind)}),
        "abstract": sorted(getattr(kind, "__abstractmethods__", ())),
        "protocols": [m for m in PROTOCOLS if hasattr(kind, m)],
        "methods": {m: parameters(getattr(kind, m)) for m in methods},
        "attributes": {m: form(getattr(instance, m)) for m in members if m not in methods},
    }


def _text(value, depth=0):
    """JSON with one short entry a line."""
    text = json.dumps(value, ensure_ascii=False)
    if not isinstance(value, dict) or len(text) < 110:
        return text
    lines = (f"{' ' * (depth + 1)}{json.dumps(k)}: {_text(v, depth + 1)}" for k, v in value.items())
    return "{\n" + ",\n".join(lines) + f"\n{' ' * depth}}}"


def _write():
    made, names = calls.instances(), {}
    for name, value in exported().items():
        if inspect.isclass(value):
            names[name] = _class(name, value, made.get(name))
        else:
            names[name] = {"parameters": parameters(value)} if callable(value) else {}
    calls.write_inputs()
    record = {
        "names": names,
        "tables": calls.tables(made),
        "options": options(),
        "commands": {command: outcome(command) for command in calls.COMMANDS},
    }
    (calls.HERE / "record.json").write_text(_text(record) + "\n", encoding="utf-8")
    for name, solve in calls.RESULTS.items():
        for suffix in calls.SUFFIXES:
            solve().save(calls.HERE / "results" / f"{name}{suffix}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        _write()
