"""A result describes itself once, as a `Table`, which is then printed as text or shown as HTML."""

import html
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeVar

LONGEST_LIST = 12  # A longer list would not fit on a line.
_MOST_DISPLAYED = 10  # A notebook shows so many of a list's results.
# No style names a colour for text or a background, so that a table suits a light theme and a dark one.
_CELL = "padding:.15em .8em;vertical-align:top;text-align:"
_FINDING = "margin:.3em 0;padding-left:.6em;border-left:3px solid "
_BARS = {"warning": "#D55E00", "note": "#8888"}


@dataclass(frozen=True)
class Table:
    """A `Table` has a title, rows that begin with a label, and then the warnings and the notes.

    A row is a label and a text, or a label, a value and that value's uncertainty. In a table that `is_grid`, all cells
    after the label are numbers, and rows with no label hold the headings of a block of them.
    """

    title: str
    rows: Sequence[Sequence[str]]
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    is_grid: bool = False

    def __str__(self) -> str:
        rows = self._grid_lines() if self.is_grid else self._list_lines()
        return "\n".join([self.title, *rows, *(f"  {severity}: {text}" for severity, text in self._findings)])

    def _list_lines(self) -> Iterator[str]:
        width = max([10, *(len(row[0]) for row in self.rows)]) + 1
        for label, *cells in self.rows:
            text = f"{cells[0]:>13}   {cells[1]}" if cells[1:] else cells[0]
            yield f"  {label:<{width}}{text}"

    def _grid_lines(self) -> Iterator[str]:
        """Yield the blocks with a blank line between them. Each has columns as wide as its own cells."""
        begins = [n for n in range(1, len(self.rows)) if self.rows[n - 1][0] and not self.rows[n][0]]
        for begin, end in pairwise([0, *begins, None]):
            block = self.rows[begin:end]
            widths = [
                max(map(len, column)) for column in zip(*(row for row in block if row[1:]), strict=True)
            ]
            yield from [""] * bool(begin)
            for label, *cells in block:
                yield "  ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()

    def html(self) -> str:
        """Return an element that needs no style sheet, and in which all text is escaped."""
        rows = "".join(f"<tr>{self._html_cells(*row)}</tr>" for row in self.rows)
        table = f'<table style="border-collapse:collapse;table-layout:auto;margin:.3em 0">{rows}</table>'
        findings = "".join(
            f'<div style="{_FINDING}{_BARS[severity]}"><b>{severity}:</b> {escaped(text)}</div>'
            for severity, text in self._findings
        )
        return (
            f'<div style="margin-bottom:1em"><b>{escaped(self.title)}</b>{table * bool(rows)}{findings}</div>'
        )

    @property
    def _findings(self) -> list[tuple[str, str]]:
        return [*(("warning", text) for text in self.warnings), *(("note", text) for text in self.notes)]

    def _html_cells(self, label: str, *cells: str) -> str:
        def cell(tag: str, side: str, text: str, span: int = 1) -> str:
            return f'<{tag} colspan="{span}" style="{_CELL}{side}">{escaped(text)}</{tag}>'

        if not cells:
            return cell("td", "left", label, max(map(len, self.rows)))
        if self.is_grid:
            rest = [cell("td" if label else "th", "right", text) for text in cells]
        elif cells[1:]:
            rest = [cell("td", "right;white-space:nowrap", cells[0]), cell("td", "left", cells[1])]
        else:
            rest = [cell("td", "left", cells[0], 2)]
        return "".join([cell("th", "left", label), *rest])


def escaped(text: str) -> str:
    """Escape text for HTML. A dollar sign gets its own element, or a notebook would take it for mathematics."""
    return html.escape(text).replace("$", "<span>$</span>")


class Shown:
    """A result that is `Shown` prints as its table, and a notebook displays that as HTML."""

    def __init_subclass__(cls) -> None:
        # IPython prefers a class's own `__repr__` to a `_repr_pretty_` that it only inherits.
        cls._repr_pretty_ = cls._repr_pretty_  # type: ignore[method-assign]

    def _table(self) -> Table:
        raise NotImplementedError

    def __str__(self) -> str:
        return str(self._table())

    def _repr_html_(self) -> str | None:
        return self._table().html()

    def _repr_pretty_(self, printer: Any, is_cycle: bool) -> None:
        printer.text(str(self))


Result = TypeVar("Result")


class ShownList(list[Result]):
    """A `ShownList` prints as the tables of its results, and a notebook displays the first few of them."""

    def __str__(self) -> str:
        return "\n".join(map(str, self)) or "[]"

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)  # A user's pickle then names no private class.

    def _repr_html_(self) -> str | None:
        first = [each for each in self[:_MOST_DISPLAYED] if isinstance(each, Shown)]
        if not first or len(first) < len(self[:_MOST_DISPLAYED]):
            return None
        return "".join(
            [*(each._table().html() for each in first), *(f"<p>{text}</p>" for text in self._rest)]
        )

    def _repr_pretty_(self, printer: Any, is_cycle: bool) -> None:
        printer.text("\n".join([*map(str, self[:_MOST_DISPLAYED]), *self._rest]) or "[]")

    @property
    def _rest(self) -> list[str]:
        text = f"... and {len(self) - _MOST_DISPLAYED} more; print shows all, and qdot.to_dataframe tabulates them"
        return [text] if len(self) > _MOST_DISPLAYED else []


def cell_text(value: Any) -> str:
    if isinstance(value, list):
        return (
            f"{len(value)} values" if len(value) > LONGEST_LIST else f"[{', '.join(map(cell_text, value))}]"
        )
    return "-" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)


def mapping_text(mapping: Mapping[str, Any], indent: str = "") -> str:
    """Format a nested mapping with a line for each key, and indent each level."""
    lines = []
    for key, value in mapping.items():
        if isinstance(value, dict):
            lines += [f"{indent}{key}:", mapping_text(value, indent + "  ")]
        else:
            lines.append(f"{indent}{key}: {cell_text(value)}")
    return "\n".join(filter(None, lines))


def rows_text(rows: Sequence[Mapping[str, Any]], columns: Sequence[str]) -> str:
    """Format the given columns of the rows as an aligned table under a header."""
    cells = [list(columns), *([cell_text(row.get(column)) for column in columns] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in cells)
