"""Pooled traces are drawn as an image, with a row for each shot, beside the image of their decoded levels."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.ticker import EngFormatter, MaxNLocator

from qdot_lightning.fit.experiment.result import ExperimentFit
from qdot_lightning.fit.output.result import Fit
from qdot_lightning.plots.sheet import ESTIMATE, Row
from qdot_lightning.plots.style import literal

_MOST_ROWS, _MOST_COLUMNS = 240, 1200  # An image has at most so many rows and columns.
_MOST_SAMPLES = 2**22  # Fewer rows are drawn if they would hold more samples than this.


class _Shot(NamedTuple):
    """A shot is a `part` of the trace with this `number`. Its stages begin so many steps in as `edges` says."""

    number: int
    part: slice
    edges: dict[int, int]


def rows(fit: Fit, dt_s: float) -> list[Row]:
    """Return the row of images, or none if the fit has no shots."""
    shots = _shots(fit) if fit.traces.pooled else []
    return [Row(3.2, lambda panel: _draw(panel, fit, shots, dt_s))] if len(shots) > 1 else []


def _shots(fit: Fit) -> list[_Shot]:
    """List the shots in the order of their conditions. A trace that repeats a sequence gives a shot for each time."""
    if not isinstance(fit, ExperimentFit):
        return [_Shot(number, slice(None), {}) for number in range(fit.n_traces)]
    design, traces, shots = fit.best.data.design, fit.best.data.traces, []
    spans = design.spans
    for number in np.argsort(design.group[traces], kind="stable").tolist():
        own = spans.chosen(np.arange(*np.searchsorted(spans.trace, traces[number] + np.arange(2))))
        indices = np.asarray(fit.indices(number)) if design.n_stages > 1 else own.begin
        for turns in np.split(np.arange(len(own.stage)), np.flatnonzero(np.diff(own.stage) <= 0) + 1):
            begin, end = own.begin[turns[0]], own.end[turns[-1]]
            part = slice(*np.searchsorted(indices, [begin, end])) if design.n_stages > 1 else slice(None)
            shots.append(
                _Shot(number, part, dict(zip(own.stage[turns], own.begin[turns] - begin, strict=True)))
            )
    return shots


def _draw(panel: SubFigure, fit: Fit, shots: list[_Shot], dt_s: float) -> None:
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
    panel.colorbar(left.imshow(measured, vmin=low, vmax=high, cmap="gray", **style), label="signal")
    left.set_ylabel(literal(_order(fit)))
    left.xaxis.set_major_locator(MaxNLocator(5))
    left.xaxis.set_major_formatter(EngFormatter("s"))
    for axes in right:
        levels = {shot.number: np.empty(0) for shot in shots}
        for number in sorted(levels):
            levels[number] = np.concatenate([each.argmax(axis=1) for each in fit.probabilities(number)])
        signals = fit.estimate.levels or [0, 1]
        shades = (
            "gray" if signals[-1] > signals[0] else "gray_r"
        )  # Each level then looks as it does on the left.
        decoded = image([levels[shot.number][shot.part].astype(float) for shot in shots])
        shown = axes.imshow(decoded, vmin=-0.3, vmax=len(signals) - 0.7, cmap=shades, **style)
        panel.colorbar(shown, label="decoded level", ticks=range(len(signals)))
        if isinstance(fit, ExperimentFit):
            _mark_stages(
                axes, list(fit.best.model.system.stages), shots, np.linspace(0, total - 1, count), dt_s
            )


def _order(fit: Fit) -> str:
    names = list(fit.best.data.design.conditions) if isinstance(fit, ExperimentFit) else []
    return f"shots, by {names[-1]}" if names else "shot"


def _mark_stages(axes: Axes, names: list[str], shots: list[_Shot], heights: np.ndarray, dt_s: float) -> None:
    for stage, name in enumerate(names):
        times = np.array([shot.edges.get(stage, np.nan) * dt_s for shot in shots])
        if np.isfinite(times).any():
            axes.plot(times, heights, color=ESTIMATE, linewidth=0.8, drawstyle="steps-mid")
            where = (times[np.isfinite(times)][-1], 1.01)
            axes.text(
                *where,
                name,
                transform=axes.get_xaxis_transform(),
                size=8,
                color=ESTIMATE,
                rotation=30,
                parse_math=False,
            )
