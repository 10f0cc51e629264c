"""This module finds how a text file is encoded, and how it separates cells and decimals."""

import csv
import math
import re
from dataclasses import dataclass

from qdot_lightning.errors import QdotError
from qdot_lightning.text_encoding import find_encoding
from qdot_lightning.wording import option

NUMBER = re.compile(r"[+-]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?|nan|inf(?:inity)?)", re.IGNORECASE)
_REAL = r"(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf)"
COMPLEX = re.compile(rf"\(?(?:[+-]?{_REAL} ?(?:\+-|[+-]) ?|[+-])?{_REAL}[ij]\)?", re.IGNORECASE)
DATE = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d([.,]\d+)?(Z|[+-]\d\d:?\d\d)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[,.]\d{3}")
_SPREADSHEET_ERROR = re.compile(r"\s*#(N/A|[A-Z/0]+[!?])")
_MISSING = {"", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None"}  # Case matters, since "nA" is a unit.
# Meters and the C library of Windows write these in place of numbers.
_OVER_RANGE = re.compile(r"[+-]?(?:1[.,]#INF0*|OL|OVLD|over(?:load|flow|[ -]?range))", re.IGNORECASE)
_NO_NUMBER = re.compile(r"[+-]?(?:1[.,]#(?:IND|QNAN|QNB)0*|nan\(ind\))", re.IGNORECASE)
_LOOKALIKES = {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": "", "\u200b": "", "∞": "inf"}
_FEW_COMMAS = 0.1  # Up to this many commas for each decimal point are damage, and no decimal commas.


@dataclass(frozen=True)
class Dialect:
    """A `Dialect` splits lines into cells and reads their numbers. A `delimiter` of None means white space."""

    delimiter: str | None
    decimal_comma: bool = False
    note: str | None = None

    def split(self, line: str) -> list[str]:
        if '"' not in line:
            cells = line.split(self.delimiter)
        elif self.delimiter is None:
            cells = re.findall(r'"[^"]*"|\S+', line)
        else:
            cells = next(csv.reader([line.rstrip("\n")], delimiter=self.delimiter, skipinitialspace=True))
        return [cell.strip().strip("\"'").strip() for cell in cells]

    def number(self, cell: str) -> float | None:
        """Return the cell's value, which is NaN if it is marked as missing and None if it is no number here."""
        if not NUMBER.fullmatch(cell):
            if _OVER_RANGE.fullmatch(cell):
                return -math.inf if cell[0] == "-" else math.inf
            return math.nan if cell in _MISSING or _NO_NUMBER.fullmatch(cell) else None
        # Beside decimal commas, the point of "1.234" may group thousands; that of "1.2e-3" cannot.
        foreign = "." in cell and _GROUPED.fullmatch(cell) if self.decimal_comma else "," in cell
        return None if foreign else float(cell.replace(",", "."))


def text_encoding(start: bytes) -> str:
    encoding = find_encoding(start)
    if not encoding.startswith(("utf-16", "utf-32")) and re.search(
        rb"[\x00-\x08\x0e-\x19]", start.rstrip(b"\0")
    ):
        raise QdotError(
            f"is in no known format; if it is raw binary, give {option('dtype')}, "
            "and otherwise save it as CSV, .npy or HDF5"
        )
    return encoding


def tidy(text: str) -> str:
    """Undo what word processors and old systems do to plain text."""
    if not text.isascii():
        # These are full-width.
        text = re.sub("[\uff01-\uff5e]", lambda wide: chr(ord(wide[0]) - 0xFEE0), text)
        for odd, usual in _LOOKALIKES.items():
            text = text.replace(odd, usual)
    return text.replace("\x1a", "").replace("\0", "") if "\x1a" in text or "\0" in text else text


def cell_at(cells: list[str], index: int) -> str:
    return cells[index] if index < len(cells) else ""


def is_value(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or DATE.fullmatch(cell) or COMPLEX.fullmatch(cell))


def find_dialect(lines: list[str]) -> Dialect:
    """Judge the dialect by the later of the lines that hold digits, since a preamble follows no rules."""
    rows = [line for line in lines if re.search(r"\d", line) and not is_comment(line)]
    rows = rows[len(rows) // 2 :][-100:]

    delimiter = _find_delimiter(rows)
    if delimiter == "," and all(NUMBER.fullmatch(row.strip()) for row in rows[:-1] or rows):
        delimiter = "," if _comma_separates(lines, rows) else None
    numbers = [cell for row in rows for cell in Dialect(delimiter).split(row) if NUMBER.fullmatch(cell)]
    with_comma = [cell for cell in numbers if "," in cell]
    if len(with_comma) <= _FEW_COMMAS * sum("." in cell for cell in numbers):
        return Dialect(delimiter)
    if delimiter == ";" or not all(_GROUPED.fullmatch(cell) for cell in with_comma):
        return Dialect(delimiter, decimal_comma=True)
    if any(re.fullmatch(r"[+-]?\d{3}", cell) or "." in cell for cell in numbers):
        raise QdotError(
            f"has numbers such as {with_comma[0]}, whose comma may group thousands; save them ungrouped"
        )
    return Dialect(
        delimiter, True, f"the comma in numbers such as {with_comma[0]} is read as a decimal comma"
    )


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%", "//", "!")) and not _SPREADSHEET_ERROR.match(line)


def uncommented(line: str) -> str:
    return re.sub(r"^ *(?:[#%!]+|//) *", "", line)


def _find_delimiter(rows: list[str]) -> str | None:
    for delimiter in ("\t", ";", "|", None, ","):
        table = [Dialect(delimiter).split(row) for row in rows]
        # White space also pads other delimiters, so it counts only where it leaves nothing but numbers.
        enough = all if delimiter is None else any
        if sum(len(cells) > 1 and enough(map(is_value, cells)) for cells in table) > len(rows) / 2:
            return delimiter
    return None


def _comma_separates(lines: list[str], rows: list[str]) -> bool:
    """Return whether rows such as "4,25" are two whole numbers, and not one with a decimal comma."""
    pairs = [row.strip().partition(",") for row in rows if NUMBER.fullmatch(row.strip())]
    if any(not comma or left == "-0" or re.match(r"0\d", right) for left, comma, right in pairs):
        return False
    above = [line for line in lines if line.strip() and not NUMBER.fullmatch(line.strip())]
    if above and len(Dialect(",").split(above[-1])) == 2:
        return True
    firsts = [int(left or 0) for left, _, _ in pairs]
    if firsts == sorted(set(firsts)):
        return True
    if above or any("e" in right.lower() for _, _, right in pairs):
        return False
    raise QdotError(
        f"has rows such as {rows[0].strip()!r}, which may be one number or two; "
        "add a header that names each column"
    )
