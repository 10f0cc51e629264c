"""Pooled traces are drawn as an image, with a row for each shot, beside the image of their decoded levels."""

from collections.abc import Mapping
from itertools import cycle
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from qdot_lightning.fit.output.result import Fit
from qdot_lightning.plots.sheet import Row, legend_above
from qdot_lightning.plots.style import COLOURS, label_axis, literal, tick_times
from qdot_lightning.units import digits_to_resolve, format_quantity

_MOST_ROWS, _MOST_COLUMNS = 240, 1200  # An image has at most so many rows and columns.
_MOST_SAMPLES = 2**22  # Fewer rows are drawn if they would hold more samples than this.


class Shot(NamedTuple):
    """A shot is a `part` of the trace with this `number`. `edges` says how many steps in each stage begins."""

    number: int
    part: slice = slice(None)
    edges: Mapping[str, int] = {}


class Order(NamedTuple):
    """The shots are sorted by the condition with this `name`, of which each has its entry of `values`."""

    name: str
    unit: str
    values: np.ndarray


def rows(fit: Fit, shots: list[Shot], dt_s: float, unit: str | None, order: Order | None = None) -> list[Row]:
    """Return the row of images, or none unless several shots were pooled."""
    has_shots = fit.traces.pooled and len(shots) > 1
    return [Row(3.2, lambda panel: _draw(panel, fit, shots, dt_s, unit, order))] if has_shots else []


def _draw(
    panel: SubFigure, fit: Fit, shots: list[Shot], dt_s: float, unit: str | None, order: Order | None
) -> None:
    total, length = len(shots), len(fit.indices(shots[0].number)[shots[0].part])
    count = int(np.clip(_MOST_SAMPLES // length, 2, min(total, _MOST_ROWS)))
    shots = [shots[place] for place in np.linspace(0, total - 1, count).astype(int)]
    indices = [np.asarray(fit.indices(shot.number)[shot.part]) for shot in shots]
    longest = max(own[-1] + 1 - own[0] for own in indices)
    width = -(-longest // _MOST_COLUMNS)

    def image(values: list[np.ndarray]) -> np.ndarray:
        """Average each shot's values over the columns. What is missing, or lies beyond its end, stays blank."""
        means = np.full((count, -(-longest // width)), np.nan)
        for row, own, each in zip(means, indices, values, strict=True):
            columns = ((own - own[0]) // width)[np.isfinite(each)]
            counts = np.bincount(columns, minlength=len(row))
            np.divide(
                np.bincount(columns, each[np.isfinite(each)], len(row)), counts, out=row, where=counts > 0
            )
        return means

    left, *right = panel.subplots(1, 1 + fit.has_levels, sharex=True, sharey=True, squeeze=False).flat
    measured, extent = image([fit.raw.take(own) for own in indices]), (0, longest * dt_s, -0.5, total - 0.5)
    low, high = np.nanquantile(measured, (0.005, 0.995)) if np.isfinite(measured).any() else (0, 1)
    style = {"aspect": "auto", "origin": "lower", "extent": extent, "interpolation": "nearest"}
    bar = panel.colorbar(left.imshow(measured, vmin=low, vmax=high, cmap="gray", **style))
    label_axis(bar.ax.yaxis, "signal", unit)
    left.set_ylabel(literal(f"shots, by {order.name}") if order else "shot")
    if order:
        _tick_conditions(left, order)
    tick_times(left.xaxis)
    for axes in right:
        levels = {shot.number: np.empty(0) for shot in shots}
        for number in sorted(levels):
            levels[number] = np.concatenate([each.argmax(axis=1) for each in fit.probabilities(number)])
        signals = fit.estimate.levels or [0, 1]
        # Each level then looks as it does on the left.
        shades = "gray" if signals[-1] > signals[0] else "gray_r"
        decoded = image([levels[shot.number][shot.part].astype(float) for shot in shots])
        shown = axes.imshow(decoded, vmin=-0.3, vmax=len(signals) - 0.7, cmap=shades, **style)
        panel.colorbar(shown, label="decoded level", ticks=range(len(signals)))
        _mark_stages(axes, shots, np.linspace(0, total - 1, count), dt_s)


def _tick_conditions(axes: Axes, order: Order) -> None:
    """Give a few values of the condition, each at the middle of the rows that share it."""
    firsts = np.flatnonzero(np.diff(order.values, prepend=np.nan) != 0)
    ends = np.append(firsts[1:], len(order.values))
    chosen = np.unique(np.searchsorted(ends, np.linspace(0, ends[-1] - 1, 5).round(), side="right"))
    values = order.values[firsts[chosen]]
    values[np.abs(values) < 1e-9 * np.abs(values).max()] = 0  # A sweep through zero may miss it by rounding.
    digits = max(3, digits_to_resolve(values, 2))
    labels = [literal(format_quantity(value, order.unit, digits)).replace("-", "−") for value in values]
    axes.set_yticks((firsts + ends - 1)[chosen] / 2, labels)


def _mark_stages(axes: Axes, shots: list[Shot], heights: np.ndarray, dt_s: float) -> None:
    names = dict.fromkeys(name for shot in shots for name in shot.edges)
    for name, colour in zip(names, cycle(COLOURS), strict=False):
        times = np.array([shot.edges.get(name, np.nan) * dt_s for shot in shots])
        axes.plot(times, heights, color=colour, drawstyle="steps-mid", label=literal(f"{name} begins"))
    if names:
        legend_above(axes, columns=3)
