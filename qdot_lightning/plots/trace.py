"""These rows show a trace with its decoded charge, and its levels, dwells and spectrum beside those of the fit."""

from itertools import cycle, pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.ticker import EngFormatter, MaxNLocator

from qdot_lightning.findings import level_names
from qdot_lightning.fit.model.trial import Solution
from qdot_lightning.fit.output.result import Fit
from qdot_lightning.fit.samples.raw import RawSamples
from qdot_lightning.plots import shots, spectrum
from qdot_lightning.plots.sheet import FIT, SIGNAL, Row, grid_of, legend_above, side_by_side
from qdot_lightning.plots.style import label_axis, tick_times

_COLUMNS = 1500  # A long stretch is drawn in so many columns, as the band between each one's extremes.
_CYCLES_SHOWN = 12
_STYLES = ("--", "-", "-.", ":")  # The levels take these line styles in turn.
_LONG_TAIL = 15.0  # A longest dwell of so many medians gets a logarithmic axis. Chance gives 10.
_BULK = (0.0005, 0.9995)  # A histogram spans these quantiles, which leave out spikes.
_HISTOGRAM_SAMPLES = 2**18  # More samples than this would not change the look of a histogram.
_MANY_DWELLS = 300  # With so many dwells, the tail has enough counts for a logarithmic axis.


def rows(fit: Fit, dt_s: float, unit: str | None) -> list[Row]:
    """Return the rows for a fit, which may have found nothing. Pooled traces are drawn as an image, and end to end."""
    solution = fit.solution

    def draw_whole(panel: SubFigure) -> None:
        whole, levels = panel.subplots(1, 2, sharey=True, width_ratios=(5, 1))
        _draw_samples(whole, fit.raw, len(fit.raw), dt_s, unit)
        _draw_levels(levels, fit.raw, solution)
        if solution:
            _draw_baselines(whole, solution, dt_s)

    return [
        *shots.rows(fit, [shots.Shot(number) for number in range(fit.n_traces)], dt_s, unit),
        Row(2.0, draw_whole),
        *(_decoded_rows(solution, dt_s, unit) if solution else ()),
        *spectrum.rows(fit, dt_s, unit),
    ]


def _decoded_rows(solution: Solution, dt_s: float, unit: str | None) -> list[Row]:
    n_levels = solution.model.system.n_levels

    def draw_dwells(panel: SubFigure) -> None:
        for level, axes in enumerate(side_by_side(panel, n_levels)):
            _draw_dwells(axes, solution, level, dt_s)

    detail = Row(2.0, lambda panel: _draw_detail(panel.subplots(), solution, dt_s, unit))
    return [detail, Row(2.2 * grid_of(n_levels)[0], draw_dwells)]


def _in_file_units(solution: Solution, values: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    return solution.signal.in_file_units(values, blocks * solution.block_samples)


def _draw_samples(axes: Axes, raw: RawSamples, count: int, dt_s: float, unit: str | None) -> None:
    """Draw the first `count` samples, where they are not missing."""
    if count <= 2 * _COLUMNS:
        values = raw.read(0, count)
        indices = np.flatnonzero(np.isfinite(values))
        axes.plot(indices * dt_s, values[indices], color=SIGNAL, linewidth=0.6, label="samples")
    else:
        edges = np.linspace(0, count, _COLUMNS + 1).astype(int)
        columns = (raw.read(begin, end) for begin, end in pairwise(edges))
        low, high = np.array([(np.fmin.reduce(values), np.fmax.reduce(values)) for values in columns]).T
        axes.fill_between(edges[:-1] * dt_s, low, high, color=SIGNAL, linewidth=0.3, label="samples")
    axes.set_xlim(0, max(count, 1) * dt_s)
    label_axis(axes.yaxis, "signal", unit)
    if raw.pooled:
        axes.set_xlabel("time, with the traces joined end to end")
        axes.xaxis.set_major_formatter(EngFormatter("s"))
    else:
        tick_times(axes.xaxis)


def _draw_baselines(axes: Axes, solution: Solution, dt_s: float) -> None:
    baseline = solution.decoding.baseline
    indices = np.linspace(0, len(baseline) - 1, _COLUMNS).astype(int)
    offsets, times = solution.model.level_offsets, indices * solution.block_samples * dt_s
    for offset, name, style in zip(offsets, level_names(len(offsets)), cycle(_STYLES), strict=False):
        axes.plot(
            times,
            _in_file_units(solution, baseline[indices] + offset, indices),
            style,
            color=FIT,
            linewidth=1,
            label=name,
        )
    legend_above(axes)


def _draw_levels(axes: Axes, raw: RawSamples, solution: Solution | None) -> None:
    thinned = raw.take(np.arange(0, len(raw), len(raw) // _HISTOGRAM_SAMPLES + 1))
    thinned = thinned[np.isfinite(thinned)]
    low, high = np.quantile(thinned, _BULK) if len(thinned) else (0.0, 0.0)
    if high - low > 1e-12 * abs(high):
        # One tall spike would otherwise squeeze the levels into a line.
        span = (max(thinned.min(), low - (high - low) / 2), min(thinned.max(), high + (high - low) / 2))
        counts, edges = np.histogram(thinned, 80, span)
        density = counts / (len(thinned) * np.diff(edges))
        axes.stairs(density, edges, orientation="horizontal", fill=True, color=SIGNAL)
        axes.set_ylim(span[0] - (high - low) / 10, span[1] + (high - low) / 10)
    if solution:
        present = np.flatnonzero(solution.decoding.blocks.present)
        blocks = _in_file_units(solution, solution.decoding.blocks.values[present], present)
        edges = np.linspace(np.quantile(blocks, _BULK[0]), np.quantile(blocks, _BULK[1]), 61)
        for level, style in zip(range(solution.model.system.n_levels), cycle(_STYLES), strict=False):
            density = np.histogram(blocks[solution.decoding.level[present] == level], edges)[0] / (
                len(blocks) * np.diff(edges)
            )
            axes.plot(density, (edges[1:] + edges[:-1]) / 2, style, color=FIT, linewidth=1)
    axes.set(xticks=[], xlabel="level histogram")


def _draw_detail(axes: Axes, solution: Solution, dt_s: float, unit: str | None) -> None:
    decoding, block_samples = solution.decoding, solution.block_samples
    jumps = decoding.jumps
    count = int(jumps[2 * _CYCLES_SHOWN]) if len(jumps) > 2 * _CYCLES_SHOWN else len(decoding.blocks)
    _draw_samples(axes, solution.signal.raw, count * block_samples, dt_s, unit)
    times = (np.arange(count) + 0.5) * block_samples * dt_s
    if (block_samples > 1 or solution.signal.hum) and count <= 10 * _COLUMNS:
        means = _in_file_units(solution, decoding.blocks.values[:count], np.arange(count))
        label = f"means of {block_samples}" + (", less pick-up" if solution.signal.hum else "")
        axes.plot(times, means, color="0.2", linewidth=0.5, label=label)
    # The level also changes where one pooled trace ends and the next begins, which is no jump.
    changes = np.flatnonzero(np.diff(decoding.level[:count])) + 1
    corners = np.union1d(changes, np.linspace(0, count - 1, 200).astype(int))
    path = decoding.baseline[corners] + solution.model.level_offsets[decoding.level[corners]]
    axes.step(
        times[corners],
        _in_file_units(solution, path, corners),
        where="post",
        color=FIT,
        label="decoded charge",
    )
    legend_above(axes)


def _draw_dwells(axes: Axes, solution: Solution, level: int, dt_s: float) -> None:
    dwells, model, block_s = solution.decoding.dwells[level], solution.model, solution.block_samples * dt_s
    cut, trace_blocks = np.empty(0), (model.mean_trace_samples or np.inf) / solution.block_samples
    if model.pooled:  # A shot may hold no dwell that both begins and ends with a jump.
        dwells, cut = (
            np.append(dwells, solution.decoding.first_dwells[level]),
            solution.decoding.cut_dwells[level],
        )
    longest = max(
        [*dwells, *cut, min(3 * model.mean_dwells[level], len(solution.decoding.blocks), trace_blocks)]
    )
    logarithmic = len(dwells) > 0 and np.quantile(dwells, 0.995) > _LONG_TAIL * np.median(dwells)
    n_bins = int(np.clip(3 * np.sqrt(len(dwells)), 8, 40 if logarithmic else 80))

    def time(bins: np.ndarray) -> np.ndarray:  # It is in blocks, at so many bins along the axis.
        return 0.5 * (2 * longest) ** (bins / n_bins) if logarithmic else longest * bins / n_bins

    edges = time(np.arange(n_bins + 1))
    axes.stairs(np.histogram(dwells, edges)[0], edges * block_s, fill=True, color=SIGNAL, label="decoded")
    if len(cut):
        axes.stairs(
            np.histogram(cut, edges)[0], edges * block_s, color="0.2", label="cut short by the trace's end"
        )
    # The curve is the count expected in a bin centred on each time, so it can be compared with the bars directly.
    starts = np.linspace(0, n_bins - 1, 400)
    expected = len(dwells) * (model.survival(level, time(starts)) - model.survival(level, time(starts + 1)))
    if model.pooled:  # Only dwells that are shorter than a trace can end within it.
        expected /= 1 - model.survival(level, np.array([trace_blocks]))[0] + 1e-12
    axes.plot(time(starts + 0.5) * block_s, expected, color=FIT, label="fit")
    if len(dwells) > _MANY_DWELLS:
        axes.set(yscale="log", ylim=(0.5, None))
        label_axis(axes.yaxis, "count")
    name = level_names(model.system.n_levels)[level]
    axes.set(ylabel="count", xscale="log" if logarithmic else "linear")
    axes.set_xlim(edges[[0, -1]] * block_s)
    label_axis(axes.xaxis, f"{name} dwell")
    if not logarithmic:
        axes.xaxis.set_major_locator(MaxNLocator(12 // grid_of(model.system.n_levels)[1]))
    axes.xaxis.set_major_formatter(EngFormatter("s"))
    axes.legend(frameon=False, fontsize=9)
