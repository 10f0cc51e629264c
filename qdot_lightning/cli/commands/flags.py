"""These functions declare the flags that several commands share, and turn their values into Python's arguments."""

import textwrap
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from qdot_lightning.errors import QdotError
from qdot_lightning.units import parse_seconds

# The help reads the folder itself, since importing the physics would slow the start of every command.
_SYSTEM_FILES = sorted((Path(__file__).parents[2] / "systems").glob("*.yaml"))
SYSTEMS = ", ".join(path.stem for path in _SYSTEM_FILES)


def system_group() -> str:
    """Return the help's lines for Hydra's group `system`. Those commands cannot take a system with conditions."""
    names = [path.stem for path in _SYSTEM_FILES if b"\nconditions:" not in path.read_bytes()]
    text = f"system={'| '.join(names)}| FILE.yaml"
    return textwrap.fill(text, 92, subsequent_indent=" " * 9).replace("| ", "|")


def add_json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON and nothing else")


def add_file_options(parser: ArgumentParser) -> None:
    """Add the flags that say how a file is to be read."""
    parser.add_argument(
        "--dtype", metavar="TYPE", help="for raw binary: a sample's type, such as int16 or >f4"
    )
    parser.add_argument("--time-column", metavar="NAME", help="the column of times, by name or number from 1")
    parser.add_argument("--time-unit", metavar="UNIT", help="the unit of those times, such as ms")
    parser.add_argument("--run", metavar="ID", help="the run of a QCoDeS database, by id, GUID or name")


def add_trace_options(parser: ArgumentParser) -> None:
    """Add the flags for a file, and those that say which trace to take from it and what its samples mean."""
    parser.add_argument(
        "--system",
        metavar="NAME_OR_YAML",
        default="auto",
        help=f"auto (the default), {SYSTEMS} or a file",
    )
    parser.add_argument("--dt", help="the time step, such as 10ns, where the file has none")
    parser.add_argument("--channel", metavar="NAME", help="the channel to read; A,B takes two as I and Q")
    add_file_options(parser)
    parser.add_argument(
        "--occupied",
        choices=["low", "high"],
        help="the signal of an occupied dot (default: low, or what --detector says)",
    )


def add_allow(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--allow", action="append", metavar="MODULE.CLASS", help="let a checkpoint import this class of yours"
    )


def add_conditions(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--condition",
        action="append",
        metavar="NAME=V,...",
        help="a system's condition, such as wait=1ms,2ms: one value, or one for each trace or file",
    )


def conditions(items: Sequence[str] | None) -> dict[str, list[str]] | None:
    """Split the values of `--condition`. They stay text, since each may have a unit."""
    found = {}
    for item in items or ():
        name, sign, values = item.partition("=")
        if not (name and sign and values):
            raise QdotError(f"--condition takes a name and values, such as gate=1mV,2mV; got {item!r:.80}")
        if name in found:
            raise QdotError(
                f"--condition gives {name:.80} twice; list its values once, with commas between them"
            )
        found[name] = values.split(",")
    return found or None


def seconds(flag: str, text: str | None) -> float | None:
    """Convert a flag's value, such as 10ns, to seconds. A flag that was not given stays None."""
    try:
        return None if text is None else parse_seconds(text)
    except QdotError as error:
        raise QdotError(f"{flag} {error}") from error


def given(options: Namespace, *names: str) -> dict[str, Any]:
    """Return the values of the named flags as keyword arguments."""
    return {name: getattr(options, name) for name in names}


def file_options(options: Namespace) -> dict[str, Any]:
    """Return the flags of `add_file_options` as keyword arguments."""
    return given(options, "dtype", "time_column", "time_unit", "run")


def trace_options(options: Namespace) -> dict[str, Any]:
    """Return the flags of `add_trace_options`, except for `--system`, as keyword arguments."""
    return {
        "dt_s": seconds("--dt", options.dt),
        "channel": options.channel,
        **file_options(options),
        "occupied": options.occupied or "low",
    }
