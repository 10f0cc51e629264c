"""This module says where the package's own files lie, and writes files so that they appear whole or not at all."""

import csv
import io
import json
import os
import re
import sys
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import yaml

from qdot_lightning.errors import QdotError
from qdot_lightning.wording import option

_PACKAGE = Path(__file__).parent
# The wheel holds conf/ inside the package, and a checkout beside it.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
PRETRAINED = _PACKAGE / "pretrained"
# Replacing a file is tried again after each of these pauses, because Windows refuses it while a reader or a virus
# scanner has the file open.
_PATIENCE_S = (0.05, 0.1, 0.2, 0.4)
# A path keeps this much of a URL as its first part. A single letter is one of Windows's drives.
_URL_SCHEME = re.compile(r"[A-Za-z][\w+.:-]+:")


@contextmanager
def atomic_write(path: Path, expendable: bool = False) -> Iterator[IO[bytes]]:
    """Open a file that replaces `path` only once it is whole and on the disk.

    A file is `expendable` if it only shows what other files hold. While another program has such a file open, it is
    written as NAME.new.EXT instead.
    """
    require_local(path)
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            (_replace_or_divert if expendable else _replace)(partial, path)
        finally:
            partial.unlink(missing_ok=True)
    except (OSError, RuntimeError) as error:
        # A RuntimeError may come from torch.save, which wraps the OSError in one.
        cause = error if isinstance(error, OSError) else error.__context__
        if not isinstance(cause, OSError):
            raise
        remedy = "free some space or choose another place"
        if isinstance(cause, PermissionError):
            remedy = "close any program that has it open, or check its permissions"
        raise QdotError(
            f"{path} cannot be written ({cause.strerror or cause}); earlier files are intact, so {remedy}, and go on"
        ) from error


def _replace(partial: Path, path: Path) -> None:
    for pause_s in _PATIENCE_S:
        with suppress(PermissionError):
            partial.replace(path)
            return
        time.sleep(pause_s)
    partial.replace(path)


def _replace_or_divert(partial: Path, path: Path) -> None:
    """Replace `path`, or write NAME.new.EXT beside it if another program has it open."""
    spare = path.with_stem(f"{path.stem}.new")
    with suppress(PermissionError):  # The spare may be open too.
        try:
            _replace(partial, path)
        except PermissionError:
            if not spare.exists():
                print(f"note: {path} is open in another program; see {spare.name}", file=sys.stderr)
            partial.replace(spare)
        else:
            spare.unlink(missing_ok=True)


def write_text(path: Path, text: str, expendable: bool = False) -> None:
    with atomic_write(path, expendable) as file:
        file.write(text.encode(errors="replace"))


def write_json(path: Path, data: Any) -> None:
    write_text(path, json.dumps(data, indent=2, allow_nan=False) + "\n")


class _Dumper(getattr(yaml, "CSafeDumper", yaml.SafeDumper)):  # type: ignore[misc]
    """This dumper writes one key on each line, and lists in brackets."""


_Dumper.add_representer(
    list, lambda dumper, items: dumper.represent_sequence("tag:yaml.org,2002:seq", items, True)
)


def write_yaml(path: Path, data: Mapping[str, Any], comment: str = "") -> None:
    text = yaml.dump(dict(data), Dumper=_Dumper, sort_keys=False, allow_unicode=True)
    write_text(path, "".join(f"# {line}\n" for line in comment.splitlines()) + text)


def csv_bytes(rows: Iterable[Iterable[Any]]) -> bytes:
    """Return the rows as CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def cell(value: Any) -> Any:
        risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if risky else value

    text = io.StringIO()
    csv.writer(text).writerows(map(cell, row) for row in rows)
    return text.getvalue().encode(errors="replace")


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]], expendable: bool = False) -> None:
    """Write the rows as a CSV file, with a column for each key that any of them has."""
    keys = list(dict.fromkeys(key for row in rows for key in row))
    with atomic_write(path, expendable) as file:
        file.write(csv_bytes([keys, *(map(row.get, keys) for row in rows)]))


def require_local(path: Path) -> None:
    """Refuse to write to a URL, which the file system would take for a folder with a name like `s3:`."""
    if path.parts and _URL_SCHEME.fullmatch(scheme := path.parts[0]):
        raise QdotError(
            f"{scheme}//... is a URL, and only a local or mounted disk can be written; give a path there"
        )


def require_new(path: Path, overwrite: bool) -> None:
    """Refuse to replace a user's file unasked."""
    require_local(path)
    if path.is_dir():
        raise QdotError(f"{path} is a folder; give a file name")
    if path.exists() and not overwrite:
        raise QdotError(f"{path} exists; choose another name or add {option('overwrite', True)}")


def require_version(source: Path | str, version: Any, newest: int) -> None:
    """Refuse a format version that this release cannot read. An editor may have quoted it, or added ".0" to it."""
    if str(version).strip().removesuffix(".0") not in map(str, range(1, newest + 1)):
        raise QdotError(
            f"{source} has format version {version!r} and this release reads up to {newest}; "
            "upgrade qdot-lightning"
        )
