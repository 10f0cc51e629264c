"""This module reads Excel workbooks. Each sheet is turned into text for the reader of delimited text."""

import datetime
import io
import re
import zipfile
from dataclasses import replace
from pathlib import Path

from qdot_lightning.errors import QdotError, import_extra
from qdot_lightning.io.readers.core import Channel, Options
from qdot_lightning.io.readers.core.channel import MIN_SAMPLES, skipped, with_notes
from qdot_lightning.io.readers.core.metadata import IN_WORKBOOK
from qdot_lightning.io.readers.text.read import text_channels

MAX_UNPACKED_BYTES = 2**28
_MAX_CELLS = 2**25
_LAST_CELL = re.compile(rb'dimension ref="\w+:([A-Z]+)(\d+)"')
_DAY_ZERO = datetime.datetime(1899, 12, 31)
_EXACT = 1e15  # Below this, a float holds every whole number.


def read_xlsx(path: Path, options: Options) -> list[Channel]:
    calamine = import_extra("python_calamine", "xlsx", "is an Excel workbook, and reading it")
    _require_small(path)
    sheets, refusals = {}, []
    with path.open("rb") as file:
        workbook = calamine.CalamineWorkbook.from_filelike(file)
    for name in workbook.sheet_names:
        rows = workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
        if not rows:
            continue
        text = "\n".join("\t".join(map(_text, row)) for row in rows)
        try:
            sheets[name] = text_channels(io.StringIO(text), options)
        except QdotError as refusal:
            refusals.append(f"sheet {name!r} {refusal}")
    if not sheets:
        raise QdotError(f"has no usable sheet: {refusals[0]}" if refusals else "is an empty workbook")
    sizes = {name: max(channel.values.size for channel in found) for name, found in sheets.items()}
    if max(sizes.values()) >= MIN_SAMPLES:
        refusals += [f"sheet {name!r} holds too few numbers" for name in sheets if sizes[name] < MIN_SAMPLES]
        sheets = {name: found for name, found in sheets.items() if sizes[name] >= MIN_SAMPLES}
    channels = [
        replace(
            channel,
            label=channel.label.within(name if len(sheets) > 1 else ""),
            metadata=[*channel.metadata, IN_WORKBOOK],
        )
        for name, found in sheets.items()
        for channel in found
    ]
    return with_notes(channels, skipped([f"a sheet, since {refusal}" for refusal in refusals]))


def _text(cell: object) -> str:
    """Write a cell as text. Durations, times of day and dates at midnight all become full dates, which have a unit."""
    if isinstance(cell, datetime.timedelta):
        cell = _DAY_ZERO + cell
    elif isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(_DAY_ZERO, cell)
    elif type(cell) is datetime.date:
        cell = datetime.datetime.combine(cell, datetime.time())
    if isinstance(cell, bool) or (isinstance(cell, float) and cell.is_integer() and abs(cell) < _EXACT):
        return str(int(cell))
    return " ".join(cell.split()) if isinstance(cell, str) else str(cell)


def _require_small(path: Path) -> None:
    """Refuse a workbook that is too large. A sheet is loaded as a full rectangle, however few cells are used."""
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise QdotError("unpacks to more than 256 MiB, past the limit for a workbook; save it as CSV")
        for name in (name for name in archive.namelist() if name.startswith("xl/worksheets/")):
            with archive.open(name) as sheet:
                last = _LAST_CELL.search(sheet.read(4096))
            width = sum((letter - 64) * 26**i for i, letter in enumerate(last[1][::-1])) if last else 0
            if last and width * int(last[2]) > _MAX_CELLS:
                cell = (last[1] + last[2]).decode()
                raise QdotError(
                    f"has a sheet that reaches to {cell}, past the limit; delete its unused cells"
                )
