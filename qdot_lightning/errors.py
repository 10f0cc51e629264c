"""This module has the one exception that stands for bad input, and prints errors for the command."""

import importlib
import re
import sys
from types import ModuleType

_DISTRIBUTION = "qdot-lightning"


class QdotError(ValueError):
    """A `QdotError` reports bad input, in one line that names the file or key, the cause and the remedy."""


def print_error(error: object) -> None:
    print("error:", " ".join(str(error).splitlines()), file=sys.stderr, flush=True)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it. The package is on no index, so pip cannot fetch it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        remedy = f'run pip install ".[{extra}]" in a clone, with -e if it is installed as editable'
        if packages := " ".join(f'"{each}"' for each in _packages_of(extra)):
            remedy += f"; with no clone, run pip install {packages}"
        raise QdotError(f"{purpose} needs the '{extra}' extra; {remedy}") from error


def _packages_of(extra: str) -> list[str]:
    """List what an extra installs, by the installed metadata, with the packages of any extra that it includes."""
    from importlib import metadata

    try:
        requirements = metadata.requires(_DISTRIBUTION) or []
    except metadata.PackageNotFoundError:
        return []
    packages = []
    for requirement, _, marker in (each.partition(";") for each in requirements):
        if re.search(rf"""extra == ["']{extra}["']""", marker):
            included = re.fullmatch(rf"{_DISTRIBUTION}\[(.*)\]", requirement.strip())
            names = included[1].split(",") if included else []
            packages += [each for name in names for each in _packages_of(name)] or [requirement.strip()]
    return packages
