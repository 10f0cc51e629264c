"""Writing files whole or not at all, and reading YAML as plain data."""

import codecs
import csv
import io
import json
import os
import sys
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import yaml

from qdot_lightning import plain_yaml
from qdot_lightning.errors import QdotError

_PACKAGE = Path(__file__).parent
# The wheel holds conf/ inside the package, and a checkout beside it.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
PRETRAINED = _PACKAGE / "pretrained"
_PATIENCE_S = (0.05, 0.1, 0.2, 0.4)  # Windows replaces no file while a reader or a virus scanner has it
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_MOSTLY_ASCII, _MOST_ZEROS = 0.9, 0.6  # in UTF-16 nearly every other byte is zero, and few others are


@contextmanager
def atomic_write(path: Path, expendable: bool = False) -> Iterator[IO[bytes]]:
    """A file that replaces `path` only once it is whole and on the disk.

    An `expendable` one only shows what other files hold. While another program has it open, it is written as
    NAME.new.EXT instead.
    """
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
        cause = error if isinstance(error, OSError) else error.__context__  # torch.save wraps the OSError
        if not isinstance(cause, OSError):
            raise
        mend = "free some space or choose another place"
        if isinstance(cause, PermissionError):
            mend = "close any program that has it open, or check its permissions"
        raise QdotError(
            f"{path} cannot be written ({cause.strerror or cause}); earlier files are intact, so {mend}, and go on"
        ) from error


def _replace(partial: Path, path: Path) -> None:
    for pause_s in _PATIENCE_S:
        with suppress(PermissionError):
            partial.replace(path)
            return
        time.sleep(pause_s)
    partial.replace(path)


def _replace_or_divert(partial: Path, path: Path) -> None:
    spare = path.with_stem(f"{path.stem}.new")
    with suppress(PermissionError):  # the spare may be open too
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
    """One key a line, and lists in brackets."""


_Dumper.add_representer(
    list, lambda dumper, items: dumper.represent_sequence("tag:yaml.org,2002:seq", items, True)
)


def write_yaml(path: Path, data: Mapping[str, Any], comment: str = "") -> None:
    text = yaml.dump(dict(data), Dumper=_Dumper, sort_keys=False, allow_unicode=True)
    write_text(path, "".join(f"# {line}\n" for line in comment.splitlines()) + text)


def csv_bytes(rows: Iterable[Iterable[Any]]) -> bytes:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def cell(value: Any) -> Any:
        risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if risky else value

    text = io.StringIO()
    csv.writer(text).writerows(map(cell, row) for row in rows)
    return text.getvalue().encode(errors="replace")


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]], expendable: bool = False) -> None:
    """One column for each key."""
    keys = list(dict.fromkeys(key for row in rows for key in row))
    with atomic_write(path, expendable) as file:
        file.write(csv_bytes([keys, *(map(row.get, keys) for row in rows)]))


def find_encoding(start: bytes) -> str:
    """The encoding of a text that starts with these bytes. All one-byte code pages share their ASCII."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        is_mostly_ascii = high_bytes.count(0) > _MOSTLY_ASCII * len(high_bytes) > 0
        if is_mostly_ascii and start.count(0) < _MOST_ZEROS * len(start):
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def read_mapping(path: Path, names_as_text: bool = False) -> dict[str, Any]:
    """A YAML or JSON mapping, with no tags, targets or interpolations acted on. See `plain_yaml.load`."""
    try:
        raw = path.read_bytes()
        text = raw.decode(find_encoding(raw), errors="replace").removesuffix("\x1a")
        data = json.loads(text) if path.suffix.lower() == ".json" else plain_yaml.load(text, names_as_text)
    except OSError as error:
        raise QdotError(f"{path} cannot be read ({error.strerror}); check the path") from error
    except QdotError as error:
        raise QdotError(f"{path}: {error}") from error
    except yaml.MarkedYAMLError as error:
        place = f" at line {mark.line + 1}, column {mark.column + 1}" if (mark := error.problem_mark) else ""
        raise QdotError(
            f"{path} is mistyped or damaged{place} ({error.problem}); "
            "check its brackets and quotes, and indent with spaces"
        ) from error
    except (ValueError, RecursionError, yaml.YAMLError) as error:
        raise QdotError(f"{path} is damaged ({' '.join(str(error).split())}); restore it") from error
    if not isinstance(data, dict):
        raise QdotError(f"{path} holds no keys and values; give a file that qdot wrote, or one like it")
    return data


def require_new(path: Path, overwrite: bool) -> None:
    """Refuse to replace a user's file unasked."""
    if path.is_dir():
        raise QdotError(f"{path} is a folder; give a file name")
    if path.exists() and not overwrite:
        raise QdotError(f"{path} exists; choose another name or add --overwrite")


def require_version(source: Path | str, version: Any, newest: int) -> None:
    """An editor may have quoted the number, or added ".0" to it."""
    if str(version).strip().removesuffix(".0") not in map(str, range(1, newest + 1)):
        raise QdotError(
            f"{source} has format version {version!r} and this release reads up to {newest}; "
            "upgrade qdot-lightning"
        )
