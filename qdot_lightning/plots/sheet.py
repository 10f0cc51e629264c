"""The figure of one estimate is a sheet of rows. It has a title, and ends with the parameters and the warnings."""

import textwrap
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from qdot_lightning.estimate_table import coded_warnings, distinct_parameters, unit_of, value_and_interval
from qdot_lightning.fit.output.result import Fit
from qdot_lightning.plots.style import SYMBOLS, InlineFigure, TimeTicks, label_axis
from qdot_lightning.results import Estimate, Parameter, level_rates, where_swept

SIGNAL, FIT, ESTIMATE, _WARNING = "0.62", "#0072B2", "#D55E00", "#B00020"
_ACROSS = 4  # A row has at most so many panels.
_TITLE_LETTERS = 32  # So many letters fit above the narrowest panel.
_WIDE = 10  # A rate whose interval spans this factor gets a logarithmic axis.
_NIL = 0.1  # A rate whose interval reaches below this share of its value cannot be told from zero.


class Row(NamedTuple):
    """A row is `height` inches high, and `draw` fills it."""

    height: float
    draw: Callable[[SubFigure], object]


def sheet(estimate: Estimate, fit: Fit, rows: list[Row], start_s: float) -> Figure:
    """Draw the rows and all that follows them. The samples were cut from their trace at `start_s`."""
    shown = _shown(estimate)
    lines = [
        line for warning in coded_warnings(estimate) for line in textwrap.wrap(f"warning: {warning}", 150)
    ]

    def draw_posteriors(panel: SubFigure) -> None:
        for axes, (name, parameter) in zip(side_by_side(panel, len(shown)), shown.items(), strict=True):
            fitted = None if estimate.method == "fit" else fit.estimate.parameters.get(name)
            _draw_posterior(axes, estimate, name, parameter, fitted)

    def draw_warnings(panel: SubFigure) -> None:
        panel.text(0.01, 0.95, "\n".join(lines), va="top", color=_WARNING, size=9, parse_math=False)

    height = 2.2 if any(each.probabilities for each in shown.values()) else 1.4
    rows = rows + ([Row(height * grid_of(len(shown))[0], draw_posteriors)] if shown else [])
    rows += [Row(0.2 * len(lines) + 0.1, draw_warnings)] if lines else []
    heights = [row.height for row in rows]
    figure = InlineFigure(figsize=(11, sum(heights) + 0.6), layout="constrained")
    for row, panel in zip(
        rows, figure.subfigures(len(rows), squeeze=False, height_ratios=heights).flat, strict=True
    ):
        row.draw(panel)
    for axes in figure.axes:
        if isinstance(ticks := axes.xaxis.get_major_locator(), TimeTicks):
            ticks.start_s = start_s
    which = f"{fit.n_traces} traces" if fit.traces.pooled else f"trace {estimate.index}"
    title = f"{estimate.source}, {which}{where_swept(estimate)}: {estimate.system}, by {estimate.method}"
    figure.suptitle(textwrap.fill(title, 3 * _TITLE_LETTERS, break_on_hyphens=False), parse_math=False)
    return figure


def _shown(estimate: Estimate) -> dict[str, Parameter]:
    """Return the parameters or, where the fit found more levels, the rates between them that are not zero."""
    if "more_levels" not in [found.code for found in estimate.findings] or not estimate.rates:
        return distinct_parameters(estimate)
    rates = level_rates(estimate)
    return {f"{i} → {j}": rate for i, j, rate in rates if rate.low > _NIL * rate.value}


def grid_of(count: int) -> tuple[int, int]:
    rows = -(-count // _ACROSS)
    return rows, -(-count // rows)


def side_by_side(panel: SubFigure, count: int) -> list[Axes]:
    grid = panel.add_gridspec(*grid_of(count))
    return [panel.add_subplot(grid[place]) for place in range(count)]


def _draw_posterior(
    axes: Axes, estimate: Estimate, name: str, parameter: Parameter, fitted: Parameter | None
) -> None:
    value, low, high, unit = parameter.value, parameter.low, parameter.high, unit_of(estimate, name)
    if parameter.candidates is not None and parameter.probabilities is not None:
        candidates = np.array(parameter.candidates)
        gaps = np.diff(candidates, prepend=-np.inf, append=np.inf)
        widths = 0.8 * np.minimum(gaps[:-1], gaps[1:]) if len(candidates) > 1 else 0.1 * candidates
        axes.bar(candidates, parameter.probabilities, widths, color=ESTIMATE)
        axes.set_ylabel("probability")
    else:  # Only the value and the interval are known, and not the shape of the likelihood.
        axes.plot([low, value, high], [0, 0, 0], "o-", markevery=[1], color=ESTIMATE)
        # Only a rate cannot have either sign.
        is_wide_rate = unit == "Hz" and high > _WIDE * low > 0
        axes.set(yticks=[], xscale="log" if is_wide_rate else "linear", xmargin=0.2)
        if low >= 0 > axes.get_xlim()[0]:
            axes.set_xlim(left=0)
    axes.axvspan(low, high, color=ESTIMATE, alpha=0.15, linewidth=0)
    if fitted:
        axes.axvline(fitted.value, color=FIT, label="fit")
        axes.legend(frameon=False, fontsize=9)
    symbol, (written, interval) = SYMBOLS.get(name, name), value_and_interval(estimate, name, parameter)
    title = f"{symbol} = {written}"
    if len(title) > _TITLE_LETTERS:
        title, symbol = f"{textwrap.fill(symbol, _TITLE_LETTERS)}\n= {written}", "value"
    axes.set_title(f"{title}\n{interval}", size=9, parse_math=False)
    label_axis(axes.xaxis, symbol, unit)


def legend_above(axes: Axes, columns: int = 9) -> None:
    axes.legend(
        loc="lower right", bbox_to_anchor=(1, 1), ncols=columns, frameon=False, fontsize=9, borderaxespad=0
    )
