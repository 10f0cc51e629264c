"""This module finds where the numbers of a text table start, what its columns are called and what its preamble says."""

import re
from collections import Counter
from dataclasses import dataclass, replace

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers.core import Label, Metadata
from qdot_lightning.io.readers.core.labels import is_unit
from qdot_lightning.io.readers.text.dialect import (
    COMPLEX,
    NUMBER,
    Dialect,
    cell_at,
    is_comment,
    is_value,
    uncommented,
)
from qdot_lightning.io.readers.text.header import find_header
from qdot_lightning.units import split_quantity
from qdot_lightning.wording import option

_STATEMENT = re.compile(r"""["'\s]*([^\W\d][^=:,;|\t"]*?)(?:["'\s]*[=:,;|\t]["'\s=:,;|]*|\s+(?=[\d.]))(.+)""")
_THOUSANDS = re.compile(r"[+-]?\d{1,3}([,. '’])\d{3}(\1\d{3})*([.,]\d+)?")
_TIME_IN = re.compile(r"\b[Tt]imes? (?:is |are )?in ([pnuµμm]?s|\w*seconds)\b")
_SAMPLE_ROWS = 100  # The columns are judged from this many rows.


@dataclass(frozen=True)
class TableLayout:
    """A `TableLayout` says where the numbers of a text table are.

    `first_row` is the index of the first line of numbers, and `columns` are the cells of a row that hold numbers.
    `skipped` has the name and the first cell of each other column.
    """

    first_row: int
    columns: tuple[int, ...]
    labels: list[Label] | None
    metadata: Metadata
    skipped: dict[str, str]
    complex_columns: set[int]


def find_layout(lines: list[str], dialect: Dialect) -> TableLayout:
    """Lay out a table from its first lines."""
    first_row, columns = _find_numbers(lines, dialect)
    above = [line for line in lines[:first_row] if any(dialect.split(uncommented(line)))]
    names, units = find_header(above, columns, dialect)
    body = lines[first_row:]
    body = body[:_SAMPLE_ROWS] + body[_SAMPLE_ROWS :: 1 + len(body) // _SAMPLE_ROWS]
    rows = [
        cells for line in body if not is_comment(line) and any(map(is_value, cells := dialect.split(line)))
    ]
    others = {
        i: [cell_at(row, i) for row in rows] for i in range(max(map(len, [names, *rows]))) if i not in columns
    }
    # A channel that starts late or ends early still has a name, and some numbers.
    sparse = [
        i
        for i, cells in others.items()
        if i > columns[0] and cell_at(names, i) and _are_numbers(cells, dialect)
    ]
    columns = tuple(sorted({*columns, *sparse}))
    # Some oscilloscopes put their metadata beside the numbers, or under spare names in the header.
    beside = [dialect.split(line)[: columns[0]] for line in lines[first_row : first_row + 40]]
    preamble = above + [(dialect.delimiter or " ").join(cells) for cells in beside if any(cells)]
    metadata = [entry for line in preamble for entry in _stated(line, dialect)]
    spare = zip(names[columns[-1] + 1 :], units[columns[-1] + 1 :], strict=False)
    metadata += [(name, _with_point(value, dialect)) for name, value in spare]
    metadata += [("x unit", match[1]) for line in above if (match := _TIME_IN.search(line))]
    others = {
        i: cells
        for i, cells in others.items()
        if i not in columns
        and not is_value(cell_at(units, i))
        and (cell_at(names, i) or sum(map(bool, cells)) > len(rows) / 2)
    }
    # A unit that fits no column must still keep milliseconds from being read as seconds.
    metadata += [("text", text) for text in (*preamble, *(cells[0] for cells in others.values() if cells))]
    if not names:  # "Time (ms),2.5" may be a header and no metadata.
        metadata += [("text", cell) for line in above[-3:] for cell in dialect.split(line)[:1]]
    units = units or next(
        (["", *row[1:]] for row in map(dialect.split, above) if row[:1] == ["Y_Unit_Label"]), []
    )
    labels = [
        Label.parse(name, cell_at(units, i)) if (name := cell_at(names, i)) else Label(f"column {i + 1}")
        for i in columns
    ]
    return TableLayout(
        first_row,
        columns,
        _told_apart(labels, columns, above, dialect) if names else None,
        metadata,
        skipped={cell_at(names, i) or f"column {i + 1}": cell_at(cells, 0) for i, cells in others.items()},
        complex_columns={i for i in columns if any(COMPLEX.fullmatch(cell_at(row, i)) for row in rows)},
    )


def _are_numbers(cells: list[str], dialect: Dialect) -> bool:
    is_number = [is_value(cell) for cell in cells]
    return all(is_number[:2]) or (any(is_number) and all(dialect.number(cell) is not None for cell in cells))


def _find_numbers(lines: list[str], dialect: Dialect) -> tuple[int, tuple[int, ...]]:
    """Return the index of the first line of numbers, and the columns that hold them."""
    sample = []
    candidates = [
        line for line in lines if re.search(r"\d|nan", line, re.IGNORECASE) and not is_comment(line)
    ]
    for line in reversed(candidates[len(candidates) // 2 :]):
        if any(map(is_value, cells := dialect.split(line))):
            sample.append(cells)
        if len(sample) == _SAMPLE_ROWS:
            break
    if not sample:
        raise QdotError(
            f"holds no columns of numbers; save one sample a row, or if it is raw binary, give {option('dtype')}"
        )
    _refuse_formatted_numbers(sample[len(sample) // 2])
    patterns = Counter(tuple(i for i, cell in enumerate(cells) if is_value(cell)) for cells in sample)
    columns = max(patterns, key=lambda pattern: (patterns[pattern], len(pattern)))
    usual_text = Counter(i for cells in sample for i in range(columns[0]) if cell_at(cells, i))

    def starts_table(line: str) -> bool:
        cells = dialect.split(line)
        labelled = any(cell_at(cells, i) and usual_text[i] <= len(sample) / 2 for i in range(columns[0]))
        wide_enough = len(cells) > columns[min(1, len(columns) - 1)]
        return wide_enough and is_value(cells[columns[0]]) and not labelled and not is_comment(line)

    def is_full(line: str) -> bool:
        cells = dialect.split(line)
        return all(is_value(cell_at(cells, i)) for i in columns) and not is_comment(line)

    def is_header(line: str) -> bool:
        cells = dialect.split(uncommented(line))
        is_whole = len(cells) == columns[-1] + 1 and all(cells) and not any(map(is_value, cells))
        return is_whole and any(Label.parse(cell).is_surely_time for cell in cells)

    def is_damaged(line: str, above: list[str]) -> bool:
        """Return whether this is a row with a bad first cell, which must not be taken for the header."""
        cells = dialect.split(line)
        if is_comment(line) or len(cells) <= columns[-1] or any(cells[: columns[0]]):
            return False
        if len(columns) == 1:
            return bool(cells[columns[0]]) and dialect.number(cells[columns[0]]) is not None
        rest = [cells[i] for i in columns[1:]]
        if any(cells) and all(dialect.number(cells[i]) is not None for i in columns) and cells[columns[0]]:
            return True  # It starts with a mark such as NA.
        is_metadata = re.fullmatch(r"[^\W\d][\w ()/=:]{1,}", cells[columns[0]])
        # Channels may be called 1 and 2, unless the line above has named them.
        are_names = all(map(str.isdigit, rest)) and (
            Label.parse(cells[columns[0]]).unit_s is not None or not any(map(is_header, above))
        )
        is_below_header = any(map(is_header, above)) and not re.search("[=:]", cells[columns[0]])
        return all(map(is_value, rest)) and not are_names and (is_below_header or not is_metadata)

    first = next((i for i, line in enumerate(lines) if starts_table(line)), None)
    if first is None:
        first = next(i for i, line in enumerate(lines) if is_full(line))
    # Keysight's B1500 starts each line with a word for its kind: settings, each of its own kind, and then DataValue.
    if columns[0] == 1 and len(kinds := {cells[0] for cells in sample}) == 1:
        leading = [cell_at(dialect.split(line), 0) for line in lines]
        data = next(i for i, word in enumerate(leading) if word in kinds)
        settings = [leading[i] for i in range(data) if is_full(lines[i])]
        first = (
            data
            if data > first and len(set(settings)) == len(settings) and not is_full(lines[data - 1])
            else first
        )
    while first > 0 and (is_full(lines[first - 1]) or is_damaged(lines[first - 1], lines[: first - 1][-1:])):
        first -= 1
    top = [[cell_at(cells, i) for i in columns] for cells in map(dialect.split, lines[first : first + 200])]
    return first + _is_numbered_header(top, dialect), columns


def _is_numbered_header(rows: list[list[str]], dialect: Dialect) -> bool:
    """Return whether the first row is the "0,1,2" with which pandas heads unnamed columns."""
    below = [value for row in rows[1:] if (value := dialect.number(row[-1])) is not None]
    if rows[0] != [str(i) for i in range(len(rows[0]))] or all(value.is_integer() for value in below):
        return False
    return len(rows[0]) > 2 or not min(below) <= len(rows[0]) - 1 <= max(below) or rows[1][0] == "0.0"


def _refuse_formatted_numbers(row: list[str]) -> None:
    """Refuse a column of "1,234.5" or "3 mV", which must not be passed over as if it were text."""
    for cell in row:
        quantity = split_quantity(cell)
        if not is_value(cell) and (_THOUSANDS.fullmatch(cell) or (quantity and is_unit(quantity[1]))):
            raise QdotError(
                f"has cells such as {cell!r}; save plain numbers, with no units or grouped digits"
            )


def _told_apart(
    labels: list[Label], columns: tuple[int, ...], above: list[str], dialect: Dialect
) -> list[Label]:
    """Rename the columns that share a name, from a row of the preamble that has a different word over each."""
    totals = Counter(label.name for label in labels)
    twins = [
        i
        for i, label in zip(columns, labels, strict=True)
        if totals[label.name] > 1 and not label.may_be_time
    ]
    for cells in map(dialect.split, above if twins else []):
        words = {i: cell_at(cells, i) for i in twins}
        if len(set(words.values())) == len(twins) and all(word[:1].isalpha() for word in words.values()):
            return [
                replace(label, name=words.get(i, label.name))
                for i, label in zip(columns, labels, strict=True)
            ]
    return labels


def _stated(line: str, dialect: Dialect) -> Metadata:
    """Read "name, value", "name: value unit" and the like. A value may be repeated for each channel."""
    match = _STATEMENT.match(uncommented(line).rstrip())
    if not match:
        return []
    name, rest = match[1].strip(), match[2]
    if not dialect.decimal_comma and re.match(r"[1-9]\d{0,2},\d{3}\b", rest):
        return []  # "1,000,000" may be one number or three.
    cells = [
        cell.strip("\"' ") for cell in re.split(r"[;\t|]" if dialect.decimal_comma else r"[,;\t|]", rest)
    ]
    if dialect.decimal_comma and dialect.delimiter == ",":
        cells = dialect.split(line)[1:]
    cells = [_with_point(cell, dialect) for cell in cells if cell]
    if len(cells) > 1 and NUMBER.fullmatch(cells[0]) and is_unit(cells[1].strip("()[]")):
        return [(name, f"{cells[0]} {cells[1].strip('()[]')}")]
    if cells and not NUMBER.fullmatch(cells[0]):
        # Channels with different units leave the unit open.
        return [(name, cells[0])] if len(set(cells)) == 1 or cells[0][0].isdigit() else []
    return [(name, cell) for cell in cells]


def _with_point(cell: str, dialect: Dialect) -> str:
    return cell.replace(",", ".") if dialect.decimal_comma else cell
