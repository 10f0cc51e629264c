"""The `qdot` command line finds the command that was asked for, runs it, and turns its errors into an exit status."""

import argparse
import errno
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from qdot_lightning.cli.commands import (
    adapt,
    calibrate,
    estimate,
    evaluate,
    inspect,
    plan,
    report,
    simulate,
    train,
)
from qdot_lightning.cli.stage_line import StageLine
from qdot_lightning.errors import QdotError, print_error
from qdot_lightning.progress import LISTENER, setting
from qdot_lightning.version import __version__
from qdot_lightning.wording import as_command

# `qdot --help` lists the commands in this order.
_COMMANDS = {
    "estimate": estimate,
    "plan": plan,
    "train": train,
    "simulate": simulate,
    "evaluate": evaluate,
    "calibrate": calibrate,
    "adapt": adapt,
    "inspect": inspect,
    "report": report,
}
# These commands take Hydra's overrides, so argparse never sees their arguments.
_HYDRA_COMMANDS = ("train", "simulate")
_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class _Parser(argparse.ArgumentParser):
    """This parser reports a mistake in one line, like any other bad input."""

    def error(self, message: str) -> NoReturn:
        raise QdotError(f"{message}; see {self.prog} --help")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="qdot", description="Rabi frequency and tunnelling rates from a charge-sensor trace."
    )
    parser.add_argument("--version", action="version", version=f"qdot-lightning {__version__}")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, command in _COMMANDS.items():
        own = subparsers.add_parser(
            name, help=command.SUMMARY, description=command.SUMMARY, allow_abbrev=False
        )
        if name not in _HYDRA_COMMANDS:
            command.add_arguments(own)
    return parser


def _parse(parser: argparse.ArgumentParser, arguments: list[str]) -> argparse.Namespace:
    """Parse the arguments, among which files or overrides may stand both before and after the flags."""
    options, rest = parser.parse_known_args(arguments)
    # argparse stops collecting positionals at the first flag, and leaves the later ones in `rest`.
    listed = getattr(options, "files", getattr(options, "overrides", None))
    if options.command != "adapt":
        _refuse_overrides([*(listed or ()), *rest], options)
    if rest and (listed is None or any(word.startswith("-") for word in rest)):
        manual = " ".join(filter(None, ["qdot", options.command, "--help"]))
        raise QdotError(f"unrecognised arguments: {' '.join(rest)}; see {manual}")
    if listed is not None:
        listed += rest
    return options


def _refuse_overrides(words: Sequence[str], options: argparse.Namespace) -> None:
    """Refuse a flag that is written as one of Hydra's overrides.

    Otherwise system=mine.yaml would pass for a missing file, and the other files would be estimated without that
    system.
    """
    flags = vars(options).keys() - {"command", "file", "files", "directory"}
    for word in words:
        key, equals, value = word.partition("=")
        if equals and key.replace("-", "_") in flags and not os.path.exists(word):  # noqa: PTH110
            flag = f"--{key.replace('_', '-')} {value}"
            raise QdotError(f"qdot {options.command} takes flags, and no {word}; write {flag}")


def _run(arguments: list[str]) -> int:
    if arguments and arguments[0] in _HYDRA_COMMANDS:
        command = _COMMANDS[arguments[0]]
        if {"-h", "--help"} & set(arguments):
            print(command.HELP)
            return 0
        return command.run(arguments[1:])
    parser = _parser()
    options = _parse(parser, arguments)
    if options.command is None:
        parser.print_help()
        return 0
    return _COMMANDS[options.command].run(options)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status, which is 2 for bad input."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # Not every terminal can show Ω and µ.
            stream.reconfigure(errors="replace")
    try:
        on_terminal = sys.stderr and sys.stderr.isatty()
        with as_command(), setting(LISTENER, StageLine() if on_terminal else None):
            status = _run(list(sys.argv[1:] if arguments is None else arguments))
        if sys.stdout:
            sys.stdout.flush()  # A full disk must show here, and not once Python is shutting down.
        return status
    except QdotError as error:
        print_error(error)
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # The reader has gone, as in `qdot ... | head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        if error.errno not in _NO_SPACE:
            raise
        _abandon_stdout()
        what = error.filename or "the output"
        print_error(f"{what} cannot be written ({error.strerror}); free some space or choose another place")
        return 2


def _abandon_stdout() -> None:
    """Discard what stdout cannot take, which Python would otherwise try to write again as it shuts down."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
