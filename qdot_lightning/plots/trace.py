"""The figure of `qdot estimate --plot` shows one trace and what was made of it."""

import textwrap
from itertools import cycle, pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import EngFormatter, MaxNLocator

from qdot_lightning.findings import level_names
from qdot_lightning.fit.model.trial import Solution
from qdot_lightning.fit.output.result import Fit
from qdot_lightning.fit.samples.raw import RawSamples
from qdot_lightning.plots.style import SYMBOLS, InlineFigure
from qdot_lightning.results import Z_95, Estimate, Parameter, is_fixed, where_swept

_SIGNAL, _FIT, _ESTIMATE, _WARNING = "0.62", "#0072B2", "#D55E00", "#B00020"
_COLUMNS = 1500  # A long stretch is drawn in so many columns, as the band between each one's extremes.
_CYCLES_SHOWN = 12
_STYLES = ("--", "-", "-.", ":")  # The levels take these line styles in turn.
_LONG_TAIL = (
    15.0  # Dwells get a logarithmic axis if the longest is so many times the median. Chance gives 10.
)
_ACROSS = 4  # A row has at most so many panels.
_BULK = (0.0005, 0.9995)  # A histogram spans these quantiles, which leave out spikes.
_HISTOGRAM_SAMPLES = 2**18  # More samples than this would not change the look of a histogram.
_MANY_DWELLS = 300  # With so many dwells, the tail has enough counts for a logarithmic axis.
_NIL = 0.1  # A rate whose interval reaches below this share of its value cannot be told from zero.


def plot_trace(estimate: Estimate, fit: Fit) -> Figure:
    """Draw the trace with its decoded charge, its levels, its dwells against the fit, and the posteriors.

    `estimate` may come from any method and may be empty. `fit` is that of the same samples. Pooled traces are
    drawn end to end.
    """
    solution, dt_s = fit.solution, estimate.dt_s * fit.traces.step
    raw = solution.signal.raw if solution else RawSamples(fit.traces.samples)
    lines = [line for warning in estimate.warnings for line in textwrap.wrap(f"warning: {warning}", 150)]
    n_levels = solution.model.system.n_levels if solution else 0
    rows = {"whole": 2.0} | ({"detail": 2.0, "dwells": 2.2 * _grid(n_levels)[0]} if solution else {})
    shown = _shown(estimate)
    rows |= {"posteriors": 2.2 * _grid(len(shown))[0]} if shown else {}
    rows |= {"warnings": 0.2 * len(lines) + 0.1} if lines else {}
    figure = InlineFigure(figsize=(11, sum(rows.values()) + 0.6), layout="constrained")
    panels = dict(
        zip(
            rows,
            figure.subfigures(len(rows), squeeze=False, height_ratios=list(rows.values()))[:, 0],
            strict=True,
        )
    )
    which = f"{len(fit.traces.indices)} traces end to end" if fit.traces.pooled else f"trace {estimate.index}"
    title = f"{estimate.source}, {which}{where_swept(estimate)}: {estimate.system}, by {estimate.method}"
    figure.suptitle(title, parse_math=False)

    whole, levels = panels["whole"].subplots(1, 2, sharey=True, width_ratios=(5, 1))
    _draw_samples(whole, raw, len(raw), dt_s)
    _draw_levels(levels, raw, solution)
    if solution:
        _draw_baselines(whole, solution, dt_s)
        _draw_detail(panels["detail"].subplots(), solution, dt_s)
        for level, axes in enumerate(_side_by_side(panels["dwells"], n_levels)):
            _draw_dwells(axes, solution, level, dt_s)
    if shown:
        row = _side_by_side(panels["posteriors"], len(shown))
        for axes, (name, parameter) in zip(row, shown.items(), strict=True):
            fitted = None if estimate.method == "fit" else fit.estimate.parameters.get(name)
            _draw_posterior(axes, name, parameter, fitted, estimate.is_angular(name))
    if lines:
        panels["warnings"].text(
            0.01, 0.95, "\n".join(lines), va="top", color=_WARNING, size=9, parse_math=False
        )
    return figure


def _shown(estimate: Estimate) -> dict[str, Parameter]:
    """Return the parameters or, where the fit found more levels, the rates between them that are not zero."""
    if "more_levels" not in [found.code for found in estimate.findings] or not estimate.rates:
        return estimate.parameters
    rates = {f"{i} → {j}": rate for i, row in enumerate(estimate.rates) for j, rate in enumerate(row) if rate}
    return {name: rate for name, rate in rates.items() if rate.low > _NIL * rate.value}


def _grid(count: int) -> tuple[int, int]:
    rows = -(-count // _ACROSS)
    return rows, -(-count // rows)


def _side_by_side(panel: SubFigure, count: int) -> list[Axes]:
    grid = panel.add_gridspec(*_grid(count))
    return [panel.add_subplot(grid[place]) for place in range(count)]


def _in_file_units(solution: Solution, values: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    return solution.signal.in_file_units(values, blocks * solution.block_samples)


def _draw_samples(axes: Axes, raw: RawSamples, count: int, dt_s: float) -> None:
    """Draw the first `count` samples, where they are not missing."""
    if count <= 2 * _COLUMNS:
        values = raw.read(0, count)
        indices = np.flatnonzero(np.isfinite(values))
        axes.plot(indices * dt_s, values[indices], color=_SIGNAL, linewidth=0.6, label="samples")
    else:
        edges = np.linspace(0, count, _COLUMNS + 1).astype(int)
        columns = (raw.read(begin, end) for begin, end in pairwise(edges))
        low, high = np.array([(np.fmin.reduce(values), np.fmax.reduce(values)) for values in columns]).T
        axes.fill_between(edges[:-1] * dt_s, low, high, color=_SIGNAL, linewidth=0.3, label="samples")
    axes.set(xlim=(0, max(count, 1) * dt_s), ylabel="signal")
    axes.xaxis.set_major_formatter(EngFormatter("s"))


def _draw_baselines(axes: Axes, solution: Solution, dt_s: float) -> None:
    baseline = solution.decoding.baseline
    indices = np.linspace(0, len(baseline) - 1, _COLUMNS).astype(int)
    offsets, times = solution.model.level_offsets, indices * solution.block_samples * dt_s
    for offset, name, style in zip(offsets, level_names(len(offsets)), cycle(_STYLES), strict=False):
        axes.plot(
            times,
            _in_file_units(solution, baseline[indices] + offset, indices),
            style,
            color=_FIT,
            linewidth=1,
            label=name,
        )
    _legend_above(axes)


def _draw_levels(axes: Axes, raw: RawSamples, solution: Solution | None) -> None:
    thinned = raw.take(np.arange(0, len(raw), len(raw) // _HISTOGRAM_SAMPLES + 1))
    thinned = thinned[np.isfinite(thinned)]
    low, high = np.quantile(thinned, _BULK) if len(thinned) else (0.0, 0.0)
    if high - low > 1e-12 * abs(high):
        # One tall spike would otherwise squeeze the levels into a line.
        span = (max(thinned.min(), low - (high - low) / 2), min(thinned.max(), high + (high - low) / 2))
        counts, edges = np.histogram(thinned, 80, span)
        density = counts / (len(thinned) * np.diff(edges))
        axes.stairs(density, edges, orientation="horizontal", fill=True, color=_SIGNAL)
        axes.set_ylim(span[0] - (high - low) / 10, span[1] + (high - low) / 10)
    if solution:
        present = np.flatnonzero(solution.decoding.blocks.present)
        blocks = _in_file_units(solution, solution.decoding.blocks.values[present], present)
        edges = np.linspace(np.quantile(blocks, _BULK[0]), np.quantile(blocks, _BULK[1]), 61)
        for level, style in zip(range(solution.model.system.n_levels), cycle(_STYLES), strict=False):
            density = np.histogram(blocks[solution.decoding.level[present] == level], edges)[0] / (
                len(blocks) * np.diff(edges)
            )
            axes.plot(density, (edges[1:] + edges[:-1]) / 2, style, color=_FIT, linewidth=1)
    axes.set(xticks=[], xlabel="level histogram")


def _draw_detail(axes: Axes, solution: Solution, dt_s: float) -> None:
    decoding, block_samples = solution.decoding, solution.block_samples
    jumps = decoding.jumps
    count = int(jumps[2 * _CYCLES_SHOWN]) if len(jumps) > 2 * _CYCLES_SHOWN else len(decoding.blocks)
    _draw_samples(axes, solution.signal.raw, count * block_samples, dt_s)
    times = (np.arange(count) + 0.5) * block_samples * dt_s
    if (block_samples > 1 or solution.signal.hum) and count <= 10 * _COLUMNS:
        means = _in_file_units(solution, decoding.blocks.values[:count], np.arange(count))
        label = f"means of {block_samples}" + (", less pick-up" if solution.signal.hum else "")
        axes.plot(times, means, color="0.2", linewidth=0.5, label=label)
    corners = np.unique(np.concatenate([jumps[jumps < count], np.linspace(0, count - 1, 200).astype(int)]))
    path = decoding.baseline[corners] + solution.model.level_offsets[decoding.level[corners]]
    axes.step(
        times[corners],
        _in_file_units(solution, path, corners),
        where="post",
        color=_FIT,
        label="decoded charge",
    )
    _legend_above(axes)


def _draw_dwells(axes: Axes, solution: Solution, level: int, dt_s: float) -> None:
    dwells, model, block_s = solution.decoding.dwells[level], solution.model, solution.block_samples * dt_s
    longest = max(dwells.max(initial=0), min(3 * model.mean_dwells[level], len(solution.decoding.blocks)))
    logarithmic = len(dwells) > 0 and np.quantile(dwells, 0.995) > _LONG_TAIL * np.median(dwells)
    n_bins = int(np.clip(3 * np.sqrt(len(dwells)), 8, 40 if logarithmic else 80))

    def time(bins: np.ndarray) -> np.ndarray:  # It is in blocks, at so many bins along the axis.
        return 0.5 * (2 * longest) ** (bins / n_bins) if logarithmic else longest * bins / n_bins

    edges = time(np.arange(n_bins + 1))
    axes.stairs(np.histogram(dwells, edges)[0], edges * block_s, fill=True, color=_SIGNAL, label="decoded")
    # The curve is the count expected in a bin centred on each time, so it can be compared with the bars directly.
    starts = np.linspace(0, n_bins - 1, 400)
    expected = len(dwells) * (model.survival(level, time(starts)) - model.survival(level, time(starts + 1)))
    axes.plot(time(starts + 0.5) * block_s, expected, color=_FIT, label="fit")
    if len(dwells) > _MANY_DWELLS:
        axes.set(yscale="log", ylim=(0.5, None))
    name = level_names(model.system.n_levels)[level]
    axes.set(xlabel=f"{name} dwell", ylabel="count", xscale="log" if logarithmic else "linear")
    axes.set_xlim(edges[[0, -1]] * block_s)
    if not logarithmic:
        axes.xaxis.set_major_locator(MaxNLocator(12 // _grid(model.system.n_levels)[1]))
    axes.xaxis.set_major_formatter(EngFormatter("s"))
    axes.legend(frameon=False, fontsize=9)


def _draw_posterior(
    axes: Axes, name: str, parameter: Parameter, fitted: Parameter | None, angular: bool
) -> None:
    size = abs(parameter.value) or max(abs(parameter.low), abs(parameter.high), 1.0)
    power = int(np.clip(np.log10(size) // 3, 0, 3))
    scale, unit = 1e3**power, ("rad/" if angular else "1/") + ("s", "ms", "µs", "ns")[power]
    value, low, high = parameter.value / scale, parameter.low / scale, parameter.high / scale
    if parameter.candidates is not None and parameter.probabilities is not None:
        candidates = np.array(parameter.candidates) / scale
        widths = 0.8 * np.gradient(candidates) if len(candidates) > 1 else 0.1 * candidates
        axes.bar(candidates, parameter.probabilities, widths, color=_ESTIMATE)
        axes.set_ylabel("probability")
    elif 0 < low < value < high:
        # Each side is the Gaussian in the logarithm that has the interval's end at 95%.
        z = np.linspace(-3.3, 3.3, 201)
        curve = value * np.where(z < 0, value / low, high / value) ** (z / Z_95)
        axes.plot(curve, np.exp(-(z**2) / 2), color=_ESTIMATE)
        axes.set(ylabel="relative likelihood", ylim=(0, 1.05), xscale="log" if high > 5 * low else "linear")
    axes.axvspan(low, high, color=_ESTIMATE, alpha=0.15, linewidth=0)
    if fitted:
        axes.axvline(fitted.value / scale, color=_FIT, label="fit")
        axes.legend(frameon=False, fontsize=9)
    symbol = SYMBOLS.get(name, name)
    doubt = "fixed" if is_fixed(parameter) else f"95% in [{low:.4g}, {high:.4g}]"
    axes.set_title(f"{symbol} = {value:.4g} {unit.removeprefix('1')}\n{doubt}", size=10, parse_math=False)
    axes.set_xlabel(f"{symbol} ({unit})", parse_math=False)


def _legend_above(axes: Axes) -> None:
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=9, frameon=False, fontsize=9, borderaxespad=0)
