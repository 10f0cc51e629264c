"""This module holds what all figures and pages share. Nothing here touches pyplot or global settings."""

import base64
import html
import io
import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from matplotlib.axis import Axis, XAxis
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter, Locator, LogLocator, MaxNLocator, NullFormatter

from qdot_lightning.files import atomic_write
from qdot_lightning.units import digits_to_resolve, format_quantity, prefixed, takes_prefix, with_unit

# This is Okabe and Ito's palette, which stays distinct for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
SYMBOLS = {"omega": "Ω", "gamma_up": "γ↑", "gamma_down": "γ↓", "gamma_in": "γ in", "gamma_out": "γ out"}
DPI = 110
_ROOM_FOR_FIVE = 9  # Five ticks with units need the room of so many plain ones.
_PAGE_STYLE = (
    "body{font:15px system-ui,sans-serif;max-width:75em;margin:2em auto;padding:0 1em}img{max-width:100%}"
    "table{border-collapse:collapse}td,th{padding:.3em .7em;border-bottom:1px solid #ccc;text-align:left}"
)


class InlineFigure(Figure):
    """An `InlineFigure` shows itself in a notebook, with or without pyplot."""

    def _repr_png_(self) -> bytes:
        return png_bytes(self)


def panels(
    rows: int, columns: int, width: float, height: float, **shared: str | bool
) -> tuple[Figure, np.ndarray]:
    """Return a figure and its axes, of shape (rows, columns). Each panel is `width` by `height` inches."""
    figure = InlineFigure(figsize=(columns * width, rows * height + 0.3), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **shared)  # type: ignore[call-overload]
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


class _LogTicks(LogLocator):
    """These are the roundest ticks of which a logarithmic axis has at least three, thinned so that none touch."""

    def __call__(self) -> list[float]:
        assert self.axis
        low, high = sorted(self.axis.get_view_interval())
        decades = 10.0 ** np.arange(math.floor(math.log10(low)), math.floor(math.log10(high)) + 1)
        choices = [np.outer(decades, steps).ravel() for steps in ((1,), (1, 3), (1, 2, 5))]
        for ticks in (*choices, *(_even_ticks(bins).tick_values(low, high) for bins in (4, 8))):
            if len(shown := [tick for tick in ticks if low <= tick <= high]) >= 3:
                break
        most = 3 if isinstance(self.axis, XAxis) and self.axis.get_tick_space() < _ROOM_FOR_FIVE else 5
        return shown[:: (len(shown) - 1) // most + 1]


def _even_ticks(bins: int) -> MaxNLocator:
    return MaxNLocator(bins, steps=(1, 2, 5, 10))


class _TickText(Formatter):
    """This writes each tick in full, as a multiple of `scale` with any `unit`, so that an axis needs no offset."""

    def __init__(self, unit: str = "", scale: float = 1.0) -> None:
        self._unit, self._scale = unit, scale

    def __call__(self, x: float, pos: int | None = None) -> str:
        assert self.axis
        text = format_quantity(
            x / self._scale, self._unit, digits_to_resolve(self.axis.get_view_interval(), 3)
        )
        return self.fix_minus(text.replace("e+0", "e").replace("e-0", "e-"))


def label_axis(axis: Axis, name: str, unit: str | None = None) -> None:
    """Label an axis whose data are in `unit`, with an SI prefix if that takes one. Draw the data first.

    A logarithmic axis may span several prefixes, so each of its ticks then has its own.
    """
    unit, is_log = "" if unit in (None, "1") else str(unit), axis.get_scale() == "log"
    shown, scale = prefixed(unit, max(map(abs, axis.get_view_interval())))
    on_ticks = is_log and takes_prefix(unit)
    axis.set_label_text(literal(name if on_ticks else with_unit(name, shown)))
    axis.set_major_locator(_LogTicks() if is_log else _even_ticks(6))
    axis.set_major_formatter(_TickText(unit) if on_ticks else _TickText(scale=scale))
    axis.set_minor_formatter(NullFormatter())


class TimeTicks(Locator):
    """These ticks lie at round times of a trace, on an axis whose data count from `start_s` of that trace."""

    start_s = 0.0

    def __call__(self) -> list[float]:
        assert self.axis
        low, high = np.add(self.axis.get_view_interval(), self.start_s)
        ticks = _even_ticks(min(self.axis.get_tick_space() // 2, 8) or 1).tick_values(low, high)
        return [tick - self.start_s for tick in ticks]

    def text(self, x: float, _: float) -> str:
        assert self.axis
        digits = digits_to_resolve(np.add(self.axis.get_view_interval(), self.start_s), 3)
        return format_quantity(x + self.start_s, "s", digits)


def tick_times(axis: Axis) -> None:
    """Tick an axis of the time along a trace, each tick with its unit."""
    axis.set_major_locator(ticks := TimeTicks())
    axis.set_major_formatter(ticks.text)


def mega_unit(name: str) -> str:
    """Return the table's unit for 1/µs of a parameter whose system is not at hand, so that its name must decide."""
    return "Mrad/s" if name in ("omega", "detuning") else "MHz"


def literal(text: str) -> str:
    """Escape a user's text, so that Matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")


def squared(unit: str) -> str:
    return f"{unit}²" if unit.isalpha() else f"({unit})²"


def png_bytes(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=DPI)
    return buffer.getvalue()


def save_figure(figure: Figure, path: Path) -> None:
    with atomic_write(path) as file:
        file.write(png_bytes(figure))


def html_image(png: bytes, description: str) -> str:
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'


def html_page(generator: str, title: str, body: Iterable[str]) -> str:
    """Return a whole page, whose `body` is HTML already. `generator` names the command that makes it."""
    head = [
        f'<!doctype html><html lang="en"><meta charset="utf-8"><meta name="generator" content="{generator}">',
        f"<title>{html.escape(title)}</title><style>{_PAGE_STYLE}</style>",
    ]
    return "\n".join([*head, *body]) + "</html>\n"
