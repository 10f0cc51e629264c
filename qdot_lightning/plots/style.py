"""This module holds what all figures and pages share. Nothing here touches pyplot or global settings."""

import base64
import html
import io
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from qdot_lightning.files import atomic_write
from qdot_lightning.units import with_unit

# This is Okabe and Ito's palette, which stays distinct for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
SYMBOLS = {"omega": "Ω", "gamma_up": "γ↑", "gamma_down": "γ↓", "gamma_in": "γ in", "gamma_out": "γ out"}
DPI = 110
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


def label_sparsely(axis: Axis) -> None:
    """Label a logarithmic axis at few enough places that no two labels touch. Its limits must be set already."""
    if axis.get_scale() == "log":
        low, high = sorted(axis.get_view_interval())
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 30 * low else (1,), numticks=5))
        axis.set_major_formatter(
            FuncFormatter(lambda value, _: f"{value:.4g}".replace("e+0", "e").replace("e-0", "e-"))
        )
        axis.set_minor_formatter(NullFormatter())


def literal(text: str) -> str:
    """Escape a user's text, so that Matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")


def signal_label(unit: str | None) -> str:
    return literal(with_unit("signal", unit))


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
