"""This module draws rates against a swept quantity, such as a gate voltage."""

from array import array

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qdot_lightning.estimate_table import distinct_parameters, further_rates, unit_of
from qdot_lightning.plots.style import COLOURS, SYMBOLS, label_axis, literal, panels
from qdot_lightning.results import Estimate, swept_text

_Label = tuple[str, str | None]  # An axis has a name and a unit.
_PANELS_PER_ROW = 3
_MOST_PANELS = 30  # The panels beyond this number are left out.
_WIDE_RANGE = 30  # The axis of a rate is logarithmic if the greatest value is over this many times the least.


class SweptPlot:
    """A `SweptPlot` gathers estimates one by one, and draws each parameter against the swept quantity.

    For each parameter of an estimate it keeps five numbers: the swept value, the parameter's value, the two ends of its
    interval, and whether the estimate has a warning. The object is true once it holds any.
    """

    def __init__(self) -> None:
        # The points are keyed by the labels of their panel's x-axis and y-axis, and then by their source and the
        # values of any further swept quantities.
        self._points: dict[tuple[_Label, _Label], dict[str, array[float]]] = {}

    def __bool__(self) -> bool:
        return bool(self._points)

    def add(self, estimate: Estimate) -> None:
        if not (swept := estimate.swept) or swept["value"] is None:
            return
        across = swept["name"].removesuffix(f"_{swept['unit']}"), swept["unit"]
        shown = distinct_parameters(estimate)
        if len(estimate.rates or ()) > 2:
            shown |= further_rates(estimate)
        series = estimate.source + (f" at {swept_text(estimate.also_swept)}" if estimate.also_swept else "")
        for name, each in shown.items():
            label = SYMBOLS.get(name, name), unit_of(estimate, name)
            points = self._points.setdefault((across, label), {}).setdefault(series, array("d"))
            points.extend([swept["value"], each.value, each.low, each.high, bool(estimate.warnings)])

    def figure(self) -> Figure:
        shown = list(self._points.items())[:_MOST_PANELS]
        figure, grid = panels(-(-len(shown) // _PANELS_PER_ROW), min(len(shown), _PANELS_PER_ROW), 4.2, 3.2)
        sources = list(dict.fromkeys(source for _, by_source in shown for source in by_source))
        for axes, ((across, label), by_source) in zip(grid.flat, shown, strict=False):
            points = {source: np.reshape(values, (-1, 5)) for source, values in by_source.items()}
            for source, own in points.items():
                _draw(axes, own, COLOURS[sources.index(source) % len(COLOURS)], literal(source))
            values = np.concatenate(list(points.values()))[:, 1]
            if label[1] == "Hz" and values.max() > _WIDE_RANGE * values.min() > 0:
                axes.set_yscale("log")
            label_axis(axes.xaxis, *across)
            label_axis(axes.yaxis, *label)
        if 1 < len(sources) <= len(COLOURS):
            lines = {
                line.get_label(): line for axes in grid.flat for line in axes.get_legend_handles_labels()[0]
            }
            figure.legend(
                handles=list(lines.values()), loc="outside lower center", ncols=2, frameon=False, fontsize=8
            )
        for axes in grid.flat[len(shown) :]:
            axes.set_visible(False)
        figure.suptitle("bars bound 95%; an open marker has a warning", size=10)
        return figure


def _draw(axes: Axes, points: np.ndarray, colour: str, source: str) -> None:
    """Draw one source's `points`, of shape (n, 5), with an open marker for an estimate that has a warning."""
    swept, value, low, high, warned = points.T
    axes.vlines(swept, low, high, color=colour, linewidth=0.8)
    axes.plot(swept[warned == 0], value[warned == 0], "o", color=colour, markersize=4, label=f" {source}")
    axes.plot(swept[warned > 0], value[warned > 0], "o", color=colour, markersize=4, markerfacecolor="white")
