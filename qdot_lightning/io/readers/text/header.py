"""This module finds the names and units of a text table's columns in the lines above it."""

import itertools
import re

from qdot_lightning.io.readers.core import Label
from qdot_lightning.io.readers.core.labels import is_unit
from qdot_lightning.io.readers.text.dialect import NUMBER, Dialect, cell_at, is_comment, is_value, uncommented
from qdot_lightning.units import seconds_per

_COLUMN = re.compile(r"\s*(?:col(?:umn)?|field)\.? ?#?(\d{1,3})\s*[:=.)-]\s*(.*)", re.IGNORECASE)
_PROPERTY = re.compile(r"\s*(name|label|units?)\s*[:=]\s*(.*)", re.IGNORECASE)
_NO_UNIT = re.compile(r"-+|n/a", re.IGNORECASE)
_MAX_LINES_BETWEEN = 100  # A header is looked for up to this many lines above the numbers.


def find_header(above: list[str], columns: tuple[int, ...], dialect: Dialect) -> tuple[list[str], list[str]]:
    """Return the row of names and the row of units, either of which may be empty."""
    nearest = _last_rows(above, columns, dialect)
    if nearest[0] and (not is_comment(above[-1]) or _time_labels(nearest, columns)):
        return nearest
    if len((listed := _listed_columns(above))[0]) > columns[-1]:
        return listed
    # Remarks and marks such as [DATA] may follow the header. Only one that names a time is beyond doubt.
    for end in range(len(above) - 1, max(len(above) - _MAX_LINES_BETWEEN, 0), -1):
        names, units = _last_rows(above[:end], columns, dialect)
        is_metadata = any(re.search(r"^[\W\d]|[:=]", name) for name in names)
        if len(columns) < 2 or is_metadata or any(names[columns[-1] + 1 :]):
            continue
        times = _time_labels((names, units), columns)
        # With no unit, "Time constant" between spaces would pass for two names.
        if any(label.unit_s for label in times) or (times and dialect.delimiter and not nearest[0]):
            return names, units
    return nearest


def _time_labels(header: tuple[list[str], list[str]], columns: tuple[int, ...]) -> list[Label]:
    labels = [Label.parse(cell_at(header[0], i), cell_at(header[1], i)) for i in columns]
    return [label for label in labels if label.is_named_time or (label is labels[0] and label.unit_s)]


def _listed_columns(above: list[str]) -> tuple[list[str], list[str]]:
    """Read names and units from "Column 1: Time (ms)", or from QTLab's "Column 1:" above "name: Time (ms)"."""
    entries: dict[int, dict[str, str]] = {}
    entry: dict[str, str] = {}
    for text in (uncommented(line).rstrip(",;\t ") for line in above):
        if match := _COLUMN.fullmatch(text):
            entry = entries.setdefault(int(match[1]), {"label": match[2]})
        elif match := _PROPERTY.fullmatch(text):
            entry.setdefault(match[1].lower().removesuffix("s"), match[2])
    listed = [
        entries.get(number, {}) for number in range(0 if 0 in entries else 1, max(entries, default=0) + 1)
    ]
    return [e.get("label") or e.get("name", "") for e in listed], [e.get("unit", "") for e in listed]


def _last_rows(above: list[str], columns: tuple[int, ...], dialect: Dialect) -> tuple[list[str], list[str]]:
    """Return the names and units that stand in the very last lines."""
    rows: list[list[str]] = []
    for line in reversed(above[-4:]):
        text = uncommented(line)
        if not rows and all(NUMBER.fullmatch(word) for word in text.split()) and is_comment(line):
            continue  # QCoDeS counts its points here.
        if not rows and re.fullmatch(r"[-=_\s,;|]+", text):
            continue
        if (cells := _header_cells(text, columns, dialect)) is None:
            break
        rows.append(cells)
    if not rows or [cell_at(rows[0], i) for i in columns] == [str(i) for i in range(len(columns))]:
        return [], []
    # Origin puts a row of comments under the units.
    for row, names in itertools.pairwise(rows[:3]):
        units = ["" if _NO_UNIT.fullmatch(cell) else cell for cell in row]
        cells = [cell for i in columns if (cell := cell_at(units, i))]
        if cells and all(re.fullmatch(r"[(\[].*[)\]]", cell) or is_unit(cell) for cell in cells):
            return names, units
        starts_with_axis = len(cells) > 1 and (is_unit(cells[0]) or cells[0] == "Sequence")
        has_time = any(
            seconds_per(cell_at(units, i)) and Label.parse(cell_at(names, i)).is_named_time for i in columns
        )
        if row is rows[0] and (starts_with_axis or has_time) and not any(map(is_value, cells)):
            return names, ["" if cell == "Sequence" else cell for cell in units]
    # Channels may be called 1 and 2, but "gain,2.5" is metadata.
    is_metadata = any(is_value(cell := cell_at(rows[0], i)) and not cell.isdigit() for i in columns[1:2])
    return [] if is_metadata and len(columns) == 2 else rows[0], []


def _header_cells(text: str, columns: tuple[int, ...], dialect: Dialect) -> list[str] | None:
    """Return the line's cells if it can head these columns. A header often has another delimiter than the numbers."""
    width = columns[-1] + 1
    if dialect.delimiter and len(cells := dialect.split(text)) >= width:
        return cells if any(cells[i] for i in columns[1:] or columns) else None
    if width == 1:
        return None if re.search(r"[=:]|[,;\t ]\d", text) else [text.strip().strip("\"',;")]
    splits = [
        *(Dialect(delimiter).split(text.strip()) for delimiter in "\t,;"),
        re.split(r"\s{2,}", text.strip()),
        [cell.strip('"') for cell in re.findall(r'"[^"]*"|[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?', text)],
        re.split(r"(?<=[)\]])\s+", text.strip()),
    ]
    fitting = (cells for cells in splits if len(cells) == width and not any(map(is_value, cells[1:2])))
    cells = next(fitting, [])
    # Two words above two columns may be a title. Time comes first wherever it is named at all.
    first = Label.parse(cells[0]) if cells else None
    return cells if first and (dialect.delimiter is None or first.may_be_time or first.unit) else None
