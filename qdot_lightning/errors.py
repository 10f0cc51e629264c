"""This module has the one exception that stands for bad input, and prints errors for the command."""

import importlib
import sys
from types import ModuleType


class QdotError(ValueError):
    """A `QdotError` reports bad input, in one line that names the file or key, the cause and the remedy."""


def print_error(error: object) -> None:
    print("error:", " ".join(str(error).splitlines()), file=sys.stderr, flush=True)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise QdotError(
            f"{purpose} needs the '{extra}' extra; run pip install 'qdot-lightning[{extra}]'"
        ) from error
