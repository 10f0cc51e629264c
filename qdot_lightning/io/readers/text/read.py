"""This is the one reader of delimited text, whatever instrument wrote it."""

import datetime
import gzip
import io
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers.channels.from_columns import array_channels, non_numeric_notes, table_channels
from qdot_lightning.io.readers.core import Channel, Label, Matrix, Options
from qdot_lightning.io.readers.core.channel import with_notes
from qdot_lightning.io.readers.core.lazy_array import require_loadable
from qdot_lightning.io.readers.text.dialect import (
    COMPLEX,
    DATE,
    Dialect,
    find_dialect,
    is_comment,
    is_value,
    text_encoding,
    tidy,
)
from qdot_lightning.io.readers.text.structure import TableLayout, find_layout

MAX_TEXT_BYTES = 2**30
_HEAD_CHARACTERS = 2**17  # The layout of a table is judged from this many characters.
_BATCH_CHARACTERS = 2**19  # The rest is parsed in batches of this many characters.
_PREVIEW_BYTES = 2**20  # A preview ends once its numbers take this many bytes.
_MAX_GZIP_RATIO = 1040  # Deflate can pack no tighter than this, so a larger stated size is damage.
# An irregular batch of up to this many lines is parsed line by line, and a longer one is split.
_FEW_LINES = 200
# This many lines of text among and after the numbers are kept, since they may name a unit.
_MAX_REMARKS = 100


def read_text(path: Path, options: Options) -> list[Channel]:
    _require_short(path.stat().st_size)
    with path.open("rb") as file:
        return _decoded_channels(file, options)


def read_gzip(path: Path, options: Options) -> list[Channel]:
    with path.open("rb") as file:
        size = file.seek(-4, io.SEEK_END)
        if MAX_TEXT_BYTES < int.from_bytes(file.read(), "little") < _MAX_GZIP_RATIO * size:
            raise QdotError(
                "was cut short, or unpacks to over 1 GiB, past the limit; copy it again, or split it"
            )
        file.seek(0)
        # That recorded size is only the last part's, and unpacking is far quicker than parsing.
        with gzip.open(file) as unpacked:
            while not options.preview and unpacked.read(2**24):
                _require_short(unpacked.tell())
        file.seek(0)
        with gzip.open(file) as unpacked:
            return _decoded_channels(unpacked, options)


def _require_short(n_bytes: int) -> None:
    if n_bytes > MAX_TEXT_BYTES:
        raise QdotError("is text of more than 1 GiB, past the limit; split it, or save it as .npy or HDF5")


def _decoded_channels(file: Any, options: Options) -> list[Channel]:
    encoding = text_encoding(file.read(2**16))
    file.seek(0)
    with io.TextIOWrapper(file, encoding, errors="replace") as text:
        return text_channels(text, options)


def text_channels(file: TextIO, options: Options) -> list[Channel]:
    head = [tidy(line).rstrip("\n") for line in file.readlines(_HEAD_CHARACTERS)]
    dialect = find_dialect(head)
    layout = find_layout(head, dialect)
    body = _Body(dialect, layout, head[layout.first_row :])
    body.add("\n".join(head[layout.first_row :]))
    while not (options.preview and body.n_bytes > _PREVIEW_BYTES) and (text := file.read(_BATCH_CHARACTERS)):
        body.add(tidy(text + file.readline()).removesuffix("\n"))
    values = np.concatenate(body.tiles)
    metadata = layout.metadata + [("text", remark) for remark in body.remarks]
    is_mixed = 0 < len(layout.complex_columns) < len(layout.columns)
    if layout.labels or body.dates or is_mixed or layout.columns[0] > 0:
        labels = layout.labels or [Label(f"column {i + 1}") for i in layout.columns]
        columns = [
            (
                Label(label.name, "s", label.name) if i in body.dates else label,
                Matrix.of(column if i in layout.complex_columns else column.real),
            )
            for i, label, column in zip(layout.columns, labels, values.T, strict=True)
        ]
        channels = table_channels(columns, metadata, _by_position(options, layout))
    else:
        channels = array_channels(Label("signal"), Matrix.of(values), metadata, _by_position(options, layout))
    if clock := next((cell for cell in layout.skipped.values() if re.search(r"\d:\d\d", cell)), None):
        why = f"has no time step, since times such as {clock!r} are not read (2024-06-04T12:00:00 is)"
        channels = [replace(channel, why_no_dt=why) for channel in channels]
    return with_notes(channels, non_numeric_notes(list(layout.skipped)) + body.notes())


def _by_position(options: Options, layout: TableLayout) -> Options:
    """Renumber `time_column`, since the user counts all columns and the table keeps only those of numbers."""
    wanted = str(options.time_column).strip()
    if not wanted.isdigit():
        return options
    place = layout.columns.index(int(wanted) - 1) + 1 if int(wanted) - 1 in layout.columns else 0
    return replace(options, time_column=str(place))


class _Body:
    """A `_Body` gathers the rows of numbers. NumPy parses regular batches, and odd ones are read line by line."""

    def __init__(self, dialect: Dialect, layout: TableLayout, first_lines: list[str]) -> None:
        self.dialect, self.columns = dialect, layout.columns
        first_rows = map(dialect.split, reversed(first_lines[:10]))
        self.dates = {i: _date(c) for row in first_rows for i, c in enumerate(row) if DATE.fullmatch(c)}
        self.remarks: list[str] = []
        self._complex_columns = layout.complex_columns
        self._dtype = complex if layout.complex_columns else float
        self.tiles: list[np.ndarray] = []
        self._n_lines, self.n_bytes = layout.first_row, 0
        self._footer: tuple[int, str] | None = None
        self._blank_line: int | None = None
        self._inner_blank_line: int | None = None

    def add(self, text: str) -> None:
        lines = text.split("\n")
        tile = self._parse_regular(text)
        if tile is None and len(lines) > _FEW_LINES and not self.dates:
            size = len(lines) // 16  # A few odd lines need not slow all the others.
            for first in range(0, len(lines), size):
                self.add("\n".join(lines[first : first + size]))
            return
        if tile is None:
            rows = [self._parse_line(line, self._n_lines + i) for i, line in enumerate(lines, start=1)]
            tile = np.array([row for row in rows if row], self._dtype).reshape(-1, len(self.columns))
        self._n_lines += len(lines)
        self.n_bytes += tile.nbytes
        require_loadable(self.n_bytes)
        self.tiles.append(tile)

    def notes(self) -> list[str]:
        notes = [self.dialect.note] if self.dialect.note else []
        if self._footer:
            notes.append(f"ignored the text after the numbers, from line {self._footer[0]}")
        if self._inner_blank_line:
            notes.append(f"skipped blank lines among the numbers, the first at line {self._inner_blank_line}")
        return notes

    def _parse_regular(self, text: str) -> np.ndarray | None:
        delimiter = self.dialect.delimiter
        if self._footer or self._blank_line or self.dates or not text.strip():
            return None
        if self.dialect.decimal_comma:
            if "." in text or delimiter == ",":
                return None
            text = text.replace(",", ".")
        lines = text.split("\n")
        if len(self.columns) > 1:
            lines = list(filter(None, lines))
        n_lines, first = len(lines), self.dialect.split(lines[0])
        used = None if len(first) == len(self.columns) else self.columns
        # NumPy checks the width of each row only when it reads every column.
        if used and (
            delimiter is None
            or text.count(delimiter) != n_lines * (len(first) - 1)
            or any(map(is_value, first[self.columns[-1] + 1 :]))
        ):
            return None
        try:
            tile = np.loadtxt(
                lines, self._dtype, delimiter=delimiter, usecols=used, comments=None, quotechar='"', ndmin=2
            )
        except ValueError:
            return None
        return tile if tile.shape == (n_lines, len(self.columns)) else None

    def _parse_line(self, line: str, number: int) -> list[complex] | None:
        if len(self.remarks) < _MAX_REMARKS and not line.lstrip(" +-.")[:1].isdigit() and line.strip():
            self.remarks.append(line)
        if is_comment(line):
            return None
        cells = self.dialect.split(line)
        if not any(cells):
            # With no time column, nothing shows whether a blank line stands for a lost sample.
            if len(self.columns) == 1:
                self._blank_line = self._blank_line or number
            return None
        cells += [""] * (self.columns[-1] + 1 - len(cells))
        row = [self._value(cells[i], i) for i in self.columns]
        values = [value for value in row if value is not None]
        if len(values) < len(row):
            bad = cells[self.columns[row.index(None)]]
            self._footer = self._footer or (number, bad)
            if not is_value(cells[self.columns[0]]) and not is_value(bad):
                return None
        if self._footer:
            raise QdotError(
                f"has {self._footer[1][:40]!r} in place of a number at line {self._footer[0]}; "
                "mend or remove that line"
            )
        if is_value("".join(cells[self.columns[-1] + 1 :][:1])) and self.columns[0] == 0:
            raise QdotError(
                f"has more numbers at line {number} than in its other rows; mend or remove that line"
            )
        self._inner_blank_line, self._blank_line = self._inner_blank_line or self._blank_line, None
        return values

    def _value(self, cell: str, column: int) -> complex | None:
        if column in self._complex_columns and COMPLEX.fullmatch(cell):
            return complex(cell.strip("()").replace(" ", "").replace("+-", "-")[:-1] + "j")
        if column in self.dates and DATE.fullmatch(cell):
            return (_date(cell) - self.dates[column]).total_seconds()
        return self.dialect.number(cell)


def _date(cell: str) -> datetime.datetime:
    return datetime.datetime.fromisoformat(cell)
