"""These rows show a whole experiment: its shots, its busiest trace, each law over the binned rates, and the spin."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from qdot_lightning.fit.experiment.bins import bins_along_conditions, fit_bins, series_of
from qdot_lightning.fit.experiment.design import Design
from qdot_lightning.fit.experiment.result import ExperimentFit
from qdot_lightning.plots import shots
from qdot_lightning.plots.sheet import FIT, SIGNAL, Row, legend_above
from qdot_lightning.plots.style import COLOURS, SYMBOLS, label_axis, literal, tick_times
from qdot_lightning.results import Z_95
from qdot_lightning.units import format_quantity

_TRIED_TRACES = 24  # The busiest trace is chosen among so many.
_JUMPS_SHOWN = 24
_MOST_LAWS = 4  # So many laws share a row.
_CURVE_POINTS = 200
_DEPTH = 30.0  # The axis of a rate ends at this share of the least rate or limit that a bin has measured.


def rows(fit: ExperimentFit, dt_s: float, unit: str | None) -> list[Row]:
    system, design = fit.best.model.system, fit.best.data.design
    each_shot, is_swept, order = _shots(fit), design.conditions and design.n_groups > 1, None
    if is_swept:
        name, traces = list(design.conditions)[-1], fit.best.data.traces[[shot.number for shot in each_shot]]
        order = shots.Order(name, system.conditions[name], design.conditions[name][design.group[traces]])
    found = shots.rows(fit, each_shot, dt_s, unit, order)
    found.append(Row(2.0, lambda panel: _draw_busiest(panel.subplots(), fit, unit)))
    if not is_swept:
        return found
    bins = bins_along_conditions(design, fit.n_bins)
    if system.laws:
        fitted = fit_bins(fit.best.data, fit.best.model, bins)
        groups = np.array([each.middle_group for each in fitted])
        theta, names = np.array([each.theta_per_s() for each in fitted]), list(system.laws)
        for some in (names[first : first + _MOST_LAWS] for first in range(0, len(names), _MOST_LAWS)):
            found.append(Row(3.8, lambda panel, some=some: _draw_laws(panel, fit, some, groups, theta)))  # type: ignore[misc]
    if fit.readout:
        found.append(Row(2.4, lambda panel: _draw_spin(panel.subplots(), fit, bins)))
    return found


def _shots(fit: ExperimentFit) -> list[shots.Shot]:
    """List the shots in the order of their conditions. A trace that repeats a sequence gives a shot for each time."""
    design, traces, found = fit.best.data.design, fit.best.data.traces, []
    spans, names = design.spans, list(fit.best.model.system.stages)
    for number in np.argsort(design.group[traces], kind="stable").tolist():
        own = spans.chosen(np.arange(*np.searchsorted(spans.trace, traces[number] + np.arange(2))))
        indices = np.asarray(fit.indices(number)) if design.n_stages > 1 else own.begin
        for turns in np.split(np.arange(len(own.stage)), np.flatnonzero(np.diff(own.stage) <= 0) + 1):
            begin, end = own.begin[turns[0]], own.end[turns[-1]]
            part = slice(*np.searchsorted(indices, [begin, end])) if design.n_stages > 1 else slice(None)
            edges = {names[own.stage[turn]]: own.begin[turn] - begin for turn in turns if names}
            found.append(shots.Shot(number, part, edges))
    return found


def _draw_busiest(axes: Axes, fit: ExperimentFit, unit: str | None) -> None:
    data = fit.best.data

    def jumps(number: int) -> np.ndarray:
        return np.flatnonzero(np.diff(fit.decoded(number).shares.argmax(axis=1)))

    number = max(
        np.unique(np.linspace(0, fit.n_traces - 1, _TRIED_TRACES).astype(int)), key=lambda n: len(jumps(n))
    )
    decoded, size, first = fit.decoded(number), data.block_samples, fit.indices(number)[0]
    count = min([(fit.indices(number)[-1] + 1 - first) // size or 1, *jumps(number)[_JUMPS_SHOWN:]])
    blocks = np.arange(count)
    samples, times = first + blocks * size, (blocks + 0.5) * size * data.design.step_s
    means = data.signal.in_file_units(data.signal.means(size, first // size, first // size + count), samples)
    path = data.signal.in_file_units(decoded.signals[blocks, decoded.shares[:count].argmax(axis=1)], samples)
    name = f"trace {data.traces[number]}" + f", in means of {size}" * (size > 1)
    axes.plot(times, means, color=SIGNAL, linewidth=0.6, label=name)
    axes.step(times, path, where="mid", color=FIT, label="decoded charge")
    axes.set_xlim(0, count * size * data.design.step_s)
    label_axis(axes.yaxis, "signal", unit)
    tick_times(axes.xaxis)
    legend_above(axes)


def _label_condition(axes: Axes, fit: ExperimentFit) -> None:
    name = list(fit.best.data.design.conditions)[-1]
    label_axis(axes.xaxis, name, fit.best.model.system.conditions[name])


def _draw_laws(
    panel: SubFigure, fit: ExperimentFit, names: list[str], groups: np.ndarray, theta: np.ndarray
) -> None:
    """Draw the laws `names` over `theta`, (bins, 3, parameters), which was measured around these `groups`."""
    model, design = fit.best.model, fit.best.data.design
    grid = panel.subplots(2, len(names), sharex=True, squeeze=False, height_ratios=(3, 1))
    expected = model.theta_per_s(model.decode(model.coordinates[None]), groups)[0]
    x, series = list(design.conditions.values())[-1][groups], series_of(design)[groups]
    for name, (above, below) in zip(names, grid.T, strict=True):
        place = model.system.parameters.index(name)
        (value, low, high), law = theta[:, :, place].T, expected[:, place]
        is_rate = name in model.system.jumps
        is_limit = np.logical_and(is_rate, low < high / _DEPTH**2)
        # Each residual is in units of the error on the side that faces the law.
        residuals = (value - law) / (np.where(value > law, value - low, high - value) / Z_95 + 1e-300)
        for number in np.unique(series):
            own, colour = series == number, COLOURS[number]
            curve_x, curve = _law_along(fit, design, name, groups[own])
            label = literal(_other_conditions(fit, groups[own]) or "the fitted law")
            above.plot(curve_x, curve, color=colour, label=label)
            above.vlines(
                x[own & ~is_limit], low[own & ~is_limit], high[own & ~is_limit], color=colour, linewidth=0.8
            )
            above.plot(x[own & ~is_limit], value[own & ~is_limit], "o", color=colour, markersize=4)
            above.plot(
                x[own & is_limit],
                high[own & is_limit],
                "v",
                color=colour,
                markersize=5,
                markerfacecolor="white",
            )
            below.plot(x[own], np.clip(residuals[own], -99, 99), "o", color=colour, markersize=4)
        shown = np.asarray(np.where(is_limit, high, value))
        if is_rate and shown.min() > 0:
            bottom = np.clip(law.min() / 2, shown.min() / _DEPTH, shown.min() / 3)
            above.set(yscale="log", ylim=(bottom, 3 * shown.max()))
        label_axis(above.yaxis, SYMBOLS.get(name, name), "Hz" if is_rate else "rad/s")
        below.axhspan(-Z_95, Z_95, color=SIGNAL, alpha=0.3, linewidth=0)
        below.set_ylabel("residual (σ)")
        _label_condition(below, fit)
    first = grid[0, 0]
    first.plot([], [], "o", color="0.3", markersize=4, label="a bin, with its 95% interval")
    first.plot([], [], "v", color="0.3", markersize=5, markerfacecolor="white", label="an upper limit")
    panel.legend(
        *first.get_legend_handles_labels(), loc="outside upper right", ncols=4, frameon=False, fontsize=9
    )


def _law_along(
    fit: ExperimentFit, design: Design, name: str, groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a law along the last condition, with the others as they are in the middle one of these `groups`."""
    model, (*others, last) = fit.best.model, design.conditions
    x = np.linspace(design.conditions[last].min(), design.conditions[last].max(), _CURVE_POINTS)
    given = dict(zip(model.unknowns.names, model.values["unknowns"], strict=True))
    given |= {other: design.conditions[other][groups[len(groups) // 2]] for other in others}
    return x, np.broadcast_to(model.system.formulas.value(name, given | {last: x}), x.shape)


def _other_conditions(fit: ExperimentFit, groups: np.ndarray) -> str:
    *others, _ = fit.best.data.design.conditions.items()
    units, middle = fit.best.model.system.conditions, groups[len(groups) // 2]
    return ", ".join(
        f"{name} = {format_quantity(own[middle], units[name])}" for name, own in others if np.ptp(own)
    )


def _draw_spin(axes: Axes, fit: ExperimentFit, bins: np.ndarray) -> None:
    """Draw the share of the shots that were read as spin up in each bin, and what the model expects."""
    assert fit.readout
    design, read = fit.best.data.design, fit.readout
    own = np.unique(bins[read.traces], return_inverse=True)[1]
    counts = np.bincount(own)
    x, expected, inferred = (
        np.bincount(own, each) / counts
        for each in (design.position[read.traces], read.expected, read.inferred)
    )
    series = np.bincount(own, series_of(design)[design.group[read.traces]]) // counts
    for number in np.unique(series).astype(int):
        chosen = series == number
        errors = Z_95 * np.sqrt(expected * (1 - expected) / counts)[chosen]
        # The model is known only at the conditions that were measured, so the line between them is dotted.
        label = "the model" if number == 0 else None
        axes.plot(x[chosen], expected[chosen], "_:", color=COLOURS[number], markersize=14, label=label)
        axes.errorbar(
            x[chosen],
            inferred[chosen],
            errors,
            fmt="o",
            color=COLOURS[number],
            markersize=4,
            linewidth=0.8,
            label="the shots" if number == 0 else None,
        )
    axes.set(
        ylabel=literal(f"share read as {list(fit.best.model.system.states)[read.state]}"), ylim=(0, None)
    )
    _label_condition(axes, fit)
    legend_above(axes)
